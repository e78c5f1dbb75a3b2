import threading
from types import SimpleNamespace

import numpy as np
import pytest

from pilotfix.core.records import Block, Event
from pilotfix.radio.protocol import RadioInfo
from pilotfix.session import Waveform
from pilotfix.testbed.live.backlog import Backlog
from pilotfix.testbed.live.notices import Throttle
from pilotfix.testbed.live.recorder import BurstCutter
from pilotfix.testbed.live.source import RightOfWay, read_ahead, read_radio
from pilotfix.testbed.live.stopping import Stop

FULL = Event("an0", "overload", "Samples were skipped.")
WAVEFORM = Waveform(carrier_hz=1e9, subcarrier_spacing_hz=1e3 / 16, fft_size=16, cyclic_prefix=4)


def block(index, count=10, epoch=0, **fields):
    """At 1000 samples a second. Each sample holds its own counter value."""
    samples = np.arange(index, index + count, dtype=np.int16).repeat(2).reshape(-1, 1, 2)
    return Block(samples, index, epoch, **{"host_time_ns": index * 10**6} | fields)


def spans(items):
    return [item.kind if isinstance(item, Event) else (item.index, item.stop) for item in items]


def radio(items):
    items, info = iter(items), RadioInfo(name="radio", ports=1, sample_rate_hz=1e3)
    return SimpleNamespace(info=info, read=lambda: next(items, None))


@pytest.mark.parametrize("seed", range(5))
def test_blocks_that_wait_in_the_reserve_come_out_whole_and_stay_so(seed):
    rng, backlog = np.random.default_rng(seed), Backlog(10_000, FULL)
    backlog.reserve(1, 500)  # a quarter of what may wait, so it wraps and overflows
    taken, sent, received = iter(backlog), [], []
    for _ in range(30):
        for _ in range(rng.integers(25)):
            sent.append(block(len(sent), rng.integers(1, 300)))
            backlog.put(sent[-1], wait=False)
            if len(sent) - len(received) > 30:
                received.append(next(taken))
        received += [next(taken) for _ in range(rng.integers(len(sent) - len(received) + 1))]
    backlog.close()
    pairs = list(zip(sent, [*received, *taken], strict=True))
    assert all(a.index == b.index and np.array_equal(a.samples, b.samples) for a, b in pairs)
    assert np.mean([a.samples is not b.samples for a, b in pairs]) > 0.5


def test_a_full_backlog_drops_until_it_is_empty_and_says_so_in_that_place():
    backlog = Backlog(30, FULL)
    taken = iter(backlog)
    for index in range(0, 40, 10):
        backlog.put(block(index))
    first = next(taken)
    backlog.put(block(40))  # there is room, but only for a stray block
    rest = [next(taken), next(taken)]
    backlog.put(block(50))
    backlog.close()
    assert spans([first, *rest, *taken]) == [(0, 10), (10, 20), (20, 30), "overload", (50, 60)]
    assert backlog.dropped == 2


def test_a_source_that_can_wait_loses_nothing_even_in_blocks_larger_than_the_backlog():
    blocks = [block(index) for index in range(0, 500, 10)]
    assert spans(read_ahead(iter(blocks), Backlog(5, FULL), True, Stop())) == spans(blocks)


def test_reading_goes_on_while_nobody_estimates():
    all_read, backlog = threading.Event(), Backlog(30, FULL)

    def blocks():
        yield from (block(index) for index in range(0, 1000, 10))
        all_read.set()

    items = read_ahead(blocks(), backlog, False, Stop())
    first = next(items)
    assert all_read.wait(60)
    kept = [item for item in [first, *items] if isinstance(item, Block)]
    assert len(kept) <= 4 and len(kept) + backlog.dropped == 100


def test_a_radio_that_fails_does_so_after_its_last_block():
    def blocks():
        yield block(0)
        raise OSError("unplugged")

    items = read_ahead(blocks(), Backlog(30, FULL), False, Stop())
    assert next(items).index == 0
    with pytest.raises(OSError, match="unplugged"):
        next(items)


def test_the_duration_is_air_time_across_gaps_and_new_clocks():
    blocks = [block(500), block(600), block(0, epoch=1, host_time_ns=700 * 10**6)]
    blocks.append(block(10, epoch=1))
    read = list(read_radio(radio(blocks), 0.213, Stop(), first_epoch=40))
    assert spans(read) == [(500, 510), (600, 610), (0, 10), (10, 13)]
    assert [each.epoch for each in read] == [40, 40, 41, 41]


def test_a_radio_that_stalls_for_ever_does_not_outlast_the_duration():
    stalls = iter(lambda: Event("radio", "stall", "No samples are coming."), None)
    assert set(spans(read_radio(radio(stalls), 1e-3, Stop(), 0))) == {"stall"}


@pytest.mark.parametrize("size", [7, 64, 1000])
def test_bursts_are_cut_out_whole_and_in_order_though_reported_late(size):
    pieces, due = [], {430: (300, 320), 390: (350, 370), 720: (700, 720)}  # reported at: span
    cutter = BurstCutter(WAVEFORM, pieces.append)
    for index in range(0, 1000, size):
        for at in [at for at in due if at < index + size]:
            cutter.want(SimpleNamespace(epoch=0, span=due.pop(at)))
        cutter.feed(block(index, size), settled_index=index + size - 140)
    cutter.flush()
    kept = np.concatenate([piece.samples[:, 0, 0] for piece in pieces])
    assert kept.tolist() == [*range(292, 328), *range(342, 378), *range(692, 728)]
    assert all(p.host_time_ns == 10**6 * p.index == 10**6 * int(p.samples[0, 0, 0]) for p in pieces)


def test_a_repeating_fault_is_told_at_once_and_then_with_a_count():
    throttle = Throttle()
    assert [len(throttle.admit(FULL, 0.1 * step)) for step in range(4)] == [1, 0, 0, 0]
    assert throttle.due(1.0) == []
    assert [event.text for event in throttle.due(6.0)] == [f"{FULL.text} (2 more like it.)"]
    assert throttle.due(12.0) == []
    assert throttle.admit(FULL, 12.0) == [FULL]


def test_estimation_waits_from_when_the_reader_is_behind_until_it_has_caught_up():
    arrivals_ms = iter([4, 8, 20, 50, 50, 50, 50, 50, 50, 50, 50, 50, 500, 900])
    way, free = RightOfWay(1000, lambda: next(arrivals_ms) * 10**6), []
    for number in range(12):
        way.note(block(4 * number, 4))
        free.append(way.clear.is_set())
    assert free == [True] * 3 + [False] * 8 + [True]
    way.note(block(48, 4))
    assert not way.clear.is_set()
    assert list(way.give(iter([FULL]))) == [FULL]  # but not for ever
    way.note(block(52, 4))
    assert way.clear.is_set()
