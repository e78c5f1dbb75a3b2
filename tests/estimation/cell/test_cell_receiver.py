"""A cell's receiver on simulated phones. An arrival within 2 ns also shows whose pilot it is."""

import math
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.samples import SampleRun
from pilotfix.estimation.cell import receiver
from pilotfix.estimation.cell.phone import separate
from pilotfix.estimation.cell.search import Search
from pilotfix.estimation.cell.symbols import Demodulator
from pilotfix.session.pilot_loading import load_cell
from pilotfix.sim.cell.phone import PhonePort
from pilotfix.sim.seeds import uniform
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.receivers import open_receiver
from tests.cell_support import cell_session, positioning_srs, srs

TRAFFIC = {"simulation.cell.gnb_m": [1, 1, 1], "simulation.cell.slots": "DDDDDDSUUU"}
HOPPING = {"comb": 2, "c_srs": 7, "b_srs": 1, "hopping": "groupHopping", "sequence": 77}
THREE_HOPS = {"comb": 2, "c_srs": 2, "b_srs": 1}


def listen(session, listed=None, block_samples=None, change=lambda block: block):
    """`listed` is the session that the node is given, if that is not the true one."""
    world, receiver = World(session), open_receiver(listed or session, 4)
    estimates = []
    for block in SimulatedRadio(world, "an0", block_samples).blocks():
        estimates += receiver.feed(change(block))
    estimates += receiver.flush()
    return SimpleNamespace(
        world=world,
        estimates=estimates,
        events=[event.kind for event in receiver.news()],
        why_silent=receiver.why_silent(),
    )


def arrival_s(estimate):
    """Of a lone path, from the slope of the phase, on the alias that the receiver chose."""
    hz = estimate.subcarriers * estimate.subcarrier_spacing_hz
    turned = estimate.values * np.exp(2j * np.pi * hz * estimate.delay_s)
    phase = np.angle(turned.sum(axis=1).conj() @ turned)
    return estimate.time_ps / 1e12 + estimate.delay_s - np.polyfit(hz, phase, 1)[0] / math.tau


def true_arrivals_s(world, user):
    flight_s = math.dist(world.session.users[user].position_m, (0, 0, 1)) / SPEED_OF_LIGHT
    clock, times_s = world.clock("an0"), [each.time_s for each in world.sendings(user)]
    return np.array([time_s + flight_s + clock.offset(time_s) for time_s in times_s])


def check(heard, users=None, within_s=2e-9, after_s=0.3):
    """Every pilot is its own phone's, and none that was sent after the lock is missing."""
    for user in users or heard.world.users:
        true_s = true_arrivals_s(heard.world, user)
        mine = [each for each in heard.estimates if each.user == user and not each.more_bands]
        misses_s = np.subtract.outer([arrival_s(each) for each in mine], true_s)
        assert abs(misses_s).min(axis=1).max() < within_s, user
        assert (late := true_s > after_s).sum() > 2
        assert abs(misses_s[:, late]).min(axis=0).max() < within_s, user
        assert len(set(abs(misses_s).argmin(axis=1))) == len(mine)


CELLS = {
    "combs, as srsRAN": [srs(), srs(comb_offset=1, ports=2), srs(comb_offset=2)],
    "slots, as OAI": [srs(40, n, comb=2, start=1, ports=1 + n % 2) for n in (8, 9, 18)],
    "symbols": [srs(), srs(start=1), srs(start=3)],
    "cyclic shifts": [srs(shift=0), srs(shift=3), srs(shift=7, comb_offset=0)],
    "four ports on one comb and on two": [srs(ports=4, shift=1), srs(offset=8, ports=4, shift=7)],
    "hops and two periods": [srs(20, 8, symbols=2, **HOPPING), srs(40, 19, **HOPPING)],
    "sequence hopping": [srs(8, 7, comb=2, symbols=2, repetition=2, hopping="sequenceHopping")],
    "staggered combs": [positioning_srs(), positioning_srs(comb=8, symbols=8, offset=8)],
}


@pytest.mark.parametrize("name", CELLS)
def test_each_phone_gets_its_own_pilots(name):
    changes = {} if name in ("sequence hopping", "staggered combs") else TRAFFIC
    heard = listen(cell_session(CELLS[name], changes))
    check(heard)
    assert heard.events == ["cell-lock"] and heard.why_silent is None


def test_a_symbols_pilots_taken_together_are_as_each_alone(monkeypatch):
    widths = [srs(comb_offset=n % 4, shift=5 * (n // 4), c_srs=4 + n % 2 * 2) for n in range(8)]
    session = cell_session(widths, seconds=0.25)
    find_all, offsets_of = Demodulator.find_all, Demodulator.offsets_of
    together = listen(session).estimates

    def one_by_one(self, spectrum, due):
        return {each: find_all(self, spectrum, {each: due[each]})[each] for each in due}

    def each_offset(self, run, pilots):
        return [offsets_of(self, run, [each])[0] for each in pilots]

    monkeypatch.setattr(Demodulator, "find_all", one_by_one)
    monkeypatch.setattr(Demodulator, "offsets_of", each_offset)
    monkeypatch.setattr(receiver, "separate", lambda heard: [separate([h]) for h in heard])
    assert {each.user for each in together if each.filtered} == set(session.users)
    for one, other in zip(together, listen(session).estimates, strict=True):
        assert (one.user, one.time_ps, one.delay_s) == (other.user, other.time_ps, other.delay_s)
        for mine, its in ((one.values, other.values), (one.profile.taps, other.profile.taps)):
            np.testing.assert_allclose(mine, its, atol=1e-5 * abs(its).max())


@pytest.mark.parametrize(("spacing_hz", "period"), [(15e3, 10), (60e3, 5)])
def test_other_spacings_with_a_pilot_across_the_long_prefix(spacing_hz, period):
    resources = [
        srs(period, 3, comb=2, symbols=2, repetition=2, start=7, comb_offset=n) for n in (0, 1)
    ]
    heard = listen(cell_session(resources, spacing_hz=spacing_hz, seconds=0.22))
    check(heard, after_s=0.18)


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_phone_on_a_comb_is_told_from_its_neighbours_by_the_drift(seed):
    """It could as well be either neighbour with another frequency offset, but for that."""
    changes = {"simulation.seed": seed, "simulation.cell.clock.skew_ppm": 13.0 * seed - 21}
    changes |= {f"simulation.users.{name}.phone.skipped_share": 1 for name in "ac"}
    heard = listen(cell_session([srs(comb_offset=n) for n in range(3)], changes))
    check(heard, "b")
    assert {estimate.user for estimate in heard.estimates} == {"b"}


@pytest.mark.parametrize(("silent", "misplaced"), [("a", 0), ("b", 48)])
def test_a_lone_phone_on_a_cyclic_shift_is_told_by_its_prefix(silent, misplaced, monkeypatch):
    """Also if noise puts the first detections where the other phone's shift would fit them."""

    def detection(*arguments, true=Search._detection):
        found = true(*arguments)
        return found._replace(body=found.body + misplaced * (found.body < 0.05 * 11.52e6))

    monkeypatch.setattr(Search, "_detection", detection)
    changes = {f"simulation.users.{silent}.phone.skipped_share": 1}
    heard = listen(cell_session([srs(shift=0), srs(shift=6)], changes, seconds=0.6))
    check(heard, sending := "ab".replace(silent, ""), after_s=0.5)
    assert {estimate.user for estimate in heard.estimates} == {sending}


def test_a_strong_neighbour_that_is_off_frequency_is_not_taken_for_a_silent_phone():
    changes = {
        "simulation.users.a": {"power_dbm": 10, "phone": {"carrier_error_ppm": 0.1}},
        "simulation.users.b.phone.skipped_share": 1,
        "simulation.users.c": {"power_dbm": 10, "phone": {"carrier_error_ppm": 0.1}},
    }
    heard = listen(cell_session([srs(comb_offset=n) for n in range(3)], changes))
    assert {estimate.user for estimate in heard.estimates} == {"a", "c"}


def test_neither_another_sequence_nor_data_at_the_bands_edge_is_taken_for_a_pilot():
    session = cell_session([srs(comb=2, c_srs=4, sequence=5)])
    cell, random = load_cell(session), np.random.default_rng(0)
    (own,) = cell.soundings(7)["a"]
    demodulator = Demodulator(cell, session.waveform, 1, 1e-6)

    def is_found(pilot, delay=0):
        samples = np.tile(np.roll(pilot.body(384), delay), 2).view(float).reshape(-1, 1, 2)
        run = SampleRun(Block(random.normal(samples, 0.01).astype(np.float32), 0))
        return demodulator.find(demodulator.spectrum(run, 384, 0.0, 0.0, 0.0), own) is not None

    for group, delay in product(range(30), range(0, 192, 12)):
        found = is_found(own.sent._replace(group=group).pilot, delay)
        assert found == (group == 5 and delay in (0, 12, 180))
    for count in range(4, 40):
        data = Pilot(own.sent.first + np.arange(count), 1j ** random.integers(4, size=count))
        assert not is_found(data)


@pytest.mark.parametrize("other", [srs(80, 8), srs(80, 7, start=1)], ids=["slot", "symbol"])
def test_one_of_two_phones_that_differ_only_by_time_is_held_back_until_both_send(other):
    changes = {"simulation.users.b.start_s": 2.6}
    heard = listen(cell_session([srs(80, 7), other], changes, seconds=3.2))
    assert heard.events == ["ambiguous-phone", "cell-lock"]
    assert min(estimate.time_ps for estimate in heard.estimates) > 2.6e12
    check(heard, after_s=2.9)


@pytest.mark.parametrize(
    "alike",
    [[srs(20, 7), srs(20, 17)], [srs(position=n, **THREE_HOPS) for n in range(3)]],
    ids=["half a period apart", "on every hop"],
)
def test_phones_that_could_all_change_places_are_never_told_apart(alike):
    heard = listen(cell_session(alike, seconds=0.3))
    assert not heard.estimates and heard.why_silent.kind == "ambiguous-phone"


def test_a_third_phone_is_followed_while_two_cannot_be_told_apart():
    heard = listen(cell_session([srs(80, 9, sequence=2), srs(160, 7), srs(160, 87)], seconds=2.8))
    check(heard, "a", after_s=0.6)
    assert {estimate.user for estimate in heard.estimates} == {"a"}
    assert heard.events == ["cell-lock", "ambiguous-phone"]


def test_a_phone_that_is_not_listed_is_not_taken_for_the_listed_one():
    heard = listen(cell_session([srs(20, 7), srs(20, 9)]), cell_session([srs(20, 7)]))
    assert not heard.estimates and heard.why_silent.kind == "ambiguous-phone"
    on_combs = [srs(comb_offset=n) for n in (1, 0, 2)]
    check(listen(cell_session(on_combs), cell_session(on_combs[:1])), "a")


def test_a_sleeping_phone_with_a_longer_period_holds_no_other_back():
    changes = {"simulation.users.b.start_s": 0.4}
    heard = listen(cell_session([srs(20, 7), srs(80, 9, sequence=2)], changes, seconds=0.9))
    check(heard, "a")
    check(heard, "b", after_s=0.7)


def test_ports_that_the_log_did_not_yet_show_do_no_harm():
    check(listen(cell_session([srs(ports=4)]), cell_session([srs()])))


def test_after_all_have_slept_one_phone_alone_is_known_and_a_newcomer_is_not_taken_for_it():
    changes = {
        "simulation.users.a.phone.sleeps": [{"start_s": 0.6, "length_s": 3.4}],
        "simulation.users.b.stop_s": 0.6,
        "simulation.users.c": {"power_dbm": -15, "start_s": 3.0},
    }
    resources = [srs(80, 7), srs(80, 8), srs(80, 27)]
    heard = listen(cell_session(resources, changes, seconds=4.8), cell_session(resources[:2]))
    check(heard, "a", after_s=4.5)
    check(heard, "b", after_s=0.45)


def test_steps_of_four_timing_advances_lose_no_pilot():
    phone = {"advance_steps": 2, "advance_interval_s": 0.05, "power_step_db": 3}
    changes = {f"simulation.users.{name}.phone": phone for name in "ab"}
    heard = listen(cell_session([srs(), srs(comb_offset=1)], changes, seconds=1.2))
    steps_s = np.diff([each.late_s for each in heard.world.sendings("a")])
    assert abs(steps_s).max() > 0.9e-6
    check(heard)


def test_hops_are_followed_across_the_wrap_of_the_frame_number():
    resources = [srs(20, 7, **THREE_HOPS)]
    heard = listen(cell_session(resources, {"simulation.cell.clock.offset_s": 10.24 - 0.4}))
    check(heard, within_s=10e-9)


def test_hops_are_joined_if_their_phases_are_continuous_and_else_used_alone(monkeypatch):
    session = cell_session([srs(symbols=2, **HOPPING)])
    joined = listen(session).estimates[-1]
    assert len(joined.subcarriers) == 144 and not joined.more_bands

    def with_a_new_phase_at_each_hop(port, number, *rest, emit=PhonePort.emit):
        burst = emit(port, number, *rest)
        burst[len(burst) // 2 :] *= np.exp(2j * np.pi * uniform(0, number))
        return burst

    monkeypatch.setattr(PhonePort, "emit", with_a_new_phase_at_each_hop)
    heard = listen(session)
    assert [(len(each.subcarriers), each.more_bands) for each in heard.estimates[-2:]] == [
        (72, True),
        (72, False),
    ]


def test_the_frequency_offset_of_several_symbols_is_free_of_the_phase_term():
    changes = {"simulation.users.a.phone.carrier_error_ppm": 0}
    heard = listen(cell_session([srs(symbols=4, repetition=4)], changes))
    single = listen(cell_session([srs()], changes)).estimates[-1]
    last = heard.estimates[-1]
    assert last.frequency_offset_hz == pytest.approx(11.3e-6 * 3489.42e6, abs=60)
    assert 10 * np.log10(single.noise / last.noise) == pytest.approx(6, abs=1.5)
    assert np.linalg.norm(last.values) == pytest.approx(np.linalg.norm(single.values), rel=0.05)


def test_a_wrong_carrier_is_named_and_separate_oscillators_work_once_declared():
    def detuned(block):
        iq = block.samples.astype(np.float32).view(np.complex64)
        turns = 1.7 / 384 * np.arange(block.index, block.stop)[:, None, None]
        return replace(block, samples=(iq * np.exp(2j * np.pi * turns)).astype("c8").view("f4"))

    session = cell_session([srs()], seconds=0.8)
    heard = listen(session, change=detuned)
    assert not heard.estimates and heard.events == ["no-pilot"]
    declared = cell_session([srs()], {"fusion.shared_oscillator": False})
    check(listen(session, declared, change=detuned))


def test_a_new_sample_counter_gets_a_new_lock():
    gap = {"start_s": 0.3, "length_s": 0.0137, "known_size": False}
    session = cell_session(
        [srs(), srs(offset=8)], {"simulation.front_end.gaps": [gap]}, seconds=0.7
    )
    estimates = listen(session).estimates
    assert {(each.epoch, each.arc) for each in estimates} == {(0, 1), (1, 2)}


def test_a_faint_pilot_under_a_loud_downlink_is_found_whatever_the_blocks(monkeypatch):
    """The pilot is about as strong as the noise on its subcarriers, and the downlink 45 dB more."""
    changes = TRAFFIC | {"simulation.users.a.power_dbm": -48, "simulation.cell.power_dbm": -5}
    session = cell_session([srs(10, 7, comb=2)], changes, seconds=0.35)
    transforms, spectrum = [], Demodulator.spectrum
    monkeypatch.setattr(
        Demodulator, "spectrum", lambda *args: transforms.append(args[2]) or spectrum(*args)
    )
    heard = listen(session, block_samples=50_000)
    check(heard, within_s=30e-9)
    last_tenth = [index for index in transforms if index > transforms[-1] - 0.0999 * 11.52e6]
    assert len(last_tenth) == 20  # only where it is due
    again = listen(session, block_samples=7001)
    assert [(each.time_ps, each.delay_s) for each in again.estimates] == [
        (each.time_ps, each.delay_s) for each in heard.estimates
    ]


def test_data_and_downlink_alone_give_no_pilot():
    changes = TRAFFIC | {"simulation.users.a.phone.skipped_share": 1}
    heard = listen(cell_session([srs()], changes, seconds=0.1), block_samples=50_000)
    assert not heard.estimates and "no phone's SRS" in heard.why_silent.text
