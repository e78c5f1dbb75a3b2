import itertools
from collections import defaultdict

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.core.status import NodeStatus
from pilotfix.files.digits import measurement_of
from pilotfix.network import merge as merging
from pilotfix.network.merge import PATIENCE_S, Merge
from pilotfix.network.peer import SILENT_S, Sequence
from tests.network.support import measurement, message

WAIT_S = 0.25


class Bench:
    """Two running nodes, a and b, and a merge. Times on the air are small integers."""

    def __init__(self, live=True):
        self.merge = Merge({"a": live, "b": live}, WAIT_S)
        self.sequences = defaultdict(itertools.count)
        for node in "ab":
            self.state(node, "running")
        self.merge.take_events()

    def next(self, node, record=None, progress_ns=None, start=1):
        return message(record, node, next(self.sequences[node, start]), start, progress_ns)

    def state(self, node, state, now=0.0, start=1):
        self.merge.add(self.next(node, NodeStatus(node=node, state=state), start=start), now)

    def pilot(self, node, time_ns, now=0.0, start=1):
        return self.merge.add(self.next(node, measurement(node, time_ns), time_ns + 5, start), now)

    def due(self, now=0.0):
        return [(m.node, m.order_ns) for m in map(measurement_of, self.merge.release(now))]

    def told(self):
        return [(event.source, event.kind) for event in self.merge.take_events()]


def test_measurements_go_on_as_soon_as_every_node_is_past_them():
    bench = Bench()
    bench.pilot("b", 102)
    assert bench.due() == []
    bench.pilot("a", 100)
    assert bench.due() == [("a", 100), ("b", 102)]


def test_the_wait_for_a_slow_node_is_bounded_and_its_measurement_counts_as_late():
    bench = Bench()
    bench.pilot("a", 100, now=0.1)
    assert bench.due(0.1 + WAIT_S - 0.01) == []
    assert bench.due(0.1 + WAIT_S + 0.01) == [("a", 100)]
    bench.pilot("b", 99, now=0.4)
    assert bench.due(1.0) == []
    assert bench.told() == [("b", "late")]
    assert bench.merge.peers["b"].status(1.0).drops.late == 1


def test_nobody_waits_for_a_stalled_stopped_or_silent_node():
    for state in ("stalled", "stopped"):
        bench = Bench()
        bench.state("b", state)
        bench.pilot("a", 100)
        assert bench.due() == [("a", 100)]
    bench, now = Bench(), SILENT_S + 0.1
    bench.pilot("a", 100, now)
    assert bench.due(now) == [("a", 100)]
    assert bench.merge.peers["b"].status(now).state == "silent"
    bench.pilot("b", 200, now)
    assert bench.told() == [("b", "silent"), ("b", "back")]


def test_a_recording_is_waited_for_while_its_node_is_heard():
    bench = Bench(live=False)
    bench.pilot("a", 100)
    bench.state("a", "stopped")
    bench.state("b", "running", now=1000.0)
    assert bench.due(1001.0) == []
    assert not bench.merge.finished(1001.0)
    assert bench.due(1001.0 + PATIENCE_S) == [("a", 100)]
    assert bench.merge.finished(1001.0 + PATIENCE_S)


def test_a_recording_whose_times_step_back_loses_nothing():
    bench, due = Bench(live=False), []
    bench.state("b", "stopped")
    for time_ns in (300, 100, 200):
        bench.pilot("a", time_ns)
        due += bench.due()
    assert (len(due), bench.told()) == (3, [])


def test_a_node_that_compiles_is_given_longer_before_it_counts_as_silent():
    bench = Bench()
    bench.state("b", "starting")
    bench.due(3 * SILENT_S)
    assert bench.told() == [("a", "silent")]
    bench.due(60.0)
    assert bench.told() == [("b", "silent")]


def test_only_a_node_that_is_ahead_is_told_how_much_is_held():
    bench = Bench(live=False)
    bench.pilot("a", 200)
    bench.merge.add(bench.next("b", measurement("b", 150), progress_ns=100), 0.0)
    assert bench.due() == []
    assert [bench.merge.receipt(node).held for node in "ab"] == [1, 0]


def test_a_host_with_no_node_yet_or_with_live_ones_never_finishes():
    assert not Merge({"a": False}, WAIT_S).finished(1e6)
    assert not Bench().merge.finished(1e6)


def test_a_restarted_host_waits_for_a_node_at_work_before_it_has_had_its_status():
    bench = Bench()
    bench.merge = Merge({"a": True, "b": True}, WAIT_S)
    bench.pilot("b", 50)
    bench.pilot("a", 100)
    assert bench.due() == [("b", 50)]


def test_a_repeated_message_is_used_once():
    bench = Bench()
    sent = bench.next("a", measurement("a", 100))
    assert bench.merge.add(sent, 0.0)
    assert not bench.merge.add(sent, 0.0)
    assert len(bench.merge.flush()) == 1
    assert bench.told() == [("a", "duplicate")]


def test_a_message_that_never_comes_is_counted_and_holds_things_up_only_briefly():
    bench = Bench()
    bench.next("a")
    bench.pilot("a", 100)
    bench.pilot("b", 100)
    assert bench.due() == []
    assert len(bench.due(WAIT_S)) == 2
    assert bench.told() == [("a", "lost")]
    assert bench.merge.peers["a"].status(WAIT_S).drops.network == 1


def test_a_restarted_node_counts_from_zero_and_its_old_process_is_ignored():
    bench = Bench()
    assert bench.pilot("a", 100, start=2)
    assert not bench.pilot("a", 101, start=1)
    assert bench.told() == [("a", "restarted"), ("a", "stale")]


def test_a_node_whose_computer_clock_was_set_back_can_still_rejoin():
    bench = Bench()
    bench.due(SILENT_S + 1)
    assert bench.pilot("a", 100, now=SILENT_S + 1, start=0)


def test_fusion_goes_on_after_all_computers_clocks_are_set_back_an_hour():
    bench, due = Bench(), []
    for step in range(40):
        for node in "ab":
            bench.pilot(node, step * 10**8 + (3600 * 10**9 if step < 5 else 0), now=step / 10)
        due += bench.due(step / 10)
    assert [time_ns for _, time_ns in due[-20::2]] == [step * 10**8 for step in range(30, 40)]


def test_what_is_held_is_bounded(monkeypatch):
    monkeypatch.setattr(merging, "MAX_HELD", 3)
    bench = Bench(live=False)
    for time_ns in range(100, 150, 10):
        bench.pilot("a", time_ns)
    assert bench.due() == [("a", 100), ("a", 110)]
    assert bench.merge.peers["a"].held == 3


@given(st.integers(0, 1000))
def test_any_shuffle_with_repeats_within_the_wait_gives_every_measurement_once_in_order(seed):
    bench, random = Bench(), np.random.default_rng(seed)
    pilots = [(node, 10 * count + (node == "b")) for count in range(20) for node in "ab"]
    sent = [bench.next(node, measurement(node, at), at + 5) for node, at in pilots] * 2
    due = []
    for index in random.permutation(len(sent)):
        bench.merge.add(sent[index], 0.0)
        due += bench.due()
    assert due == pilots


def test_a_huge_jump_in_sequence_costs_no_memory():
    sequence = Sequence(0)
    assert sequence.add(0) and sequence.add(2**62) and not sequence.add(1)
    assert sequence.missing == 2**62 - 1
