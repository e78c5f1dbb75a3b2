from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.pilots.allocations import Pilot, seeded_pilot
from pilotfix.core.pilots.srs import srs_symbol
from pilotfix.core.records import Block
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.session import Waveform
from pilotfix.session.sections.estimation import ReceiverSettings
from pilotfix.session.sections.pilots import SeededPilot, SrsPilot
from pilotfix.sim.hardware import arrays
from pilotfix.sim.hardware.frontend import FrontEnd, noise_for_snr
from pilotfix.sim.hardware.radio import Gap, PathRadio
from pilotfix.sim.hardware.rendering import Link, Listener
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import NO_PATHS, Paths
from pilotfix.sim.world.clocks import Clock
from tests.estimation.support import noise

WAVEFORM = Waveform(
    carrier_hz=3.5e9, subcarrier_spacing_hz=30e3, fft_size=1024, cyclic_prefix=72, period_s=0.003
)
ARRAY, DELAY = arrays.circle(3), 333.3e-9
PATH = Paths.of(DELAY, 0.7)


def srs(sequence=7, **settings):
    return Pilot(*srs_symbol(SrsPilot(kind="srs", c_srs=13, sequence_id=sequence, **settings)))


PILOTS = {
    "contiguous": seeded_pilot(SeededPilot(kind="contiguous"), "a"),
    "sparse": seeded_pilot(SeededPilot(kind="sparse", count=151), "a"),
    "srs2": srs(comb=2),
    "srs4": srs(comb=4, comb_offset=1),
    "srs8": srs(comb=8, cyclic_shift=2),
}


def link(pilot, clock, paths=PATH, waveform=WAVEFORM):
    return Link(Transmitter(waveform, pilot, clock), paths)


def radio(links, pilots=8, snr_db=15, waveform=WAVEFORM, front_end=None, start=0, **options):
    level = noise_for_snr(snr_db, 0.05, 256, waveform.fft_size)
    front_end = FrontEnd(noise=level, **(front_end or {}))
    listener = Listener(ARRAY, front_end=front_end, counter_start=start)
    return PathRadio(waveform, listener, links, pilots * waveform.period_s, **options)


def receive(blocks, pilot, waveform=WAVEFORM, settings=None, **options):
    receiver = Receiver(waveform, pilot, settings or ReceiverSettings(), 3, **options)
    return [found for block in blocks for found in receiver.feed(block)] + receiver.flush()


def arrival_errors(estimates, clock, delay=DELAY):
    """Seconds, against the sending times that the user's clock implies."""
    arrivals = np.array([found.time_ps / 1e12 + found.delay_s for found in estimates])
    slots = np.round((arrivals + clock.offset(0)) / WAVEFORM.period_s) * WAVEFORM.period_s
    return arrivals - delay - [clock.time_at(slot) for slot in slots]


@pytest.mark.parametrize("name", PILOTS)
@pytest.mark.parametrize("ppm", [-99.5, -17.1, 4.3, 99.5])
def test_time_and_frequency_are_found_up_to_100_ppm(name, ppm):
    clock = Clock(41.7e-6, ppm * 1e-6)
    found = receive(radio([link(PILOTS[name], clock)]).blocks(), PILOTS[name])
    assert len(found) == 8
    assert not found[-1].ambiguous
    assert np.abs(arrival_errors(found, clock)).max() < 0.05 * found[0].grid.resolution_s
    errors = [each.frequency_offset_hz - 3500 * ppm for each in found]
    assert np.abs(errors).max() < 0.02 * 30e3


def test_a_long_pilots_frequency_offset_is_within_its_sigma():
    waveform, pilot = WAVEFORM.model_copy(update={"symbols": 4}), PILOTS["contiguous"]
    source = radio([link(pilot, Clock(1e-5, 7e-6), waveform=waveform)], 100, 20, waveform)
    found = receive(source.blocks(), pilot, waveform)
    misses = [(x.frequency_offset_hz - 3500 * 7) / x.sigma_frequency_offset_hz for x in found]
    assert len(misses) == 100 and 0.3 < np.sqrt(np.mean(np.square(misses))) < 1.3


@pytest.mark.parametrize("symbols", [1, 5])
def test_channel_and_noise_estimates_are_true_under_dc_leakage_and_skew(symbols):
    waveform, pilot = WAVEFORM.model_copy(update={"symbols": symbols}), PILOTS["contiguous"]
    clock, front_end = Clock(1e-5, 63e-6), {"dc": np.array([0.1, -0.05j, 0.02]), "bits": None}
    source = radio([link(pilot, clock, waveform=waveform)], 12, 20, waveform, front_end)
    *_, last = found = receive(source.blocks(), pilot, waveform)
    delay = last.delay_s - arrival_errors(found, clock)[-1]
    ideal = np.outer(
        ARRAY.receive(PATH, np.eye(3))[0], np.exp(-2j * np.pi * pilot.subcarriers * 30e3 * delay)
    )
    gain = np.vdot(ideal, last.values) / np.vdot(ideal, ideal)
    expected_noise = 0.05**2 / 100 / symbols
    assert abs(gain) == pytest.approx(0.05, rel=0.02)
    assert np.mean(abs(last.values - gain * ideal) ** 2) == pytest.approx(expected_noise, rel=0.25)
    assert last.noise == pytest.approx(expected_noise, rel=0.25)


@pytest.mark.parametrize("offset_ns", range(0, 130, 26))
def test_a_long_pilot_is_not_taken_a_symbol_early_or_late(offset_ns):
    waveform, pilot = (
        WAVEFORM.model_copy(update={"symbols": 14}),
        seeded_pilot(SeededPilot(kind="contiguous", count=300), "a"),
    )
    clock, settings = Clock(offset_ns * 1e-9, 0.3e-6), ReceiverSettings(max_offset_ppm=1)
    source = radio([link(pilot, clock, waveform=waveform)], 1, 10, waveform, margin_samples=4000)
    found = receive(source.blocks(), pilot, waveform, settings)
    assert arrival_errors(found, clock) == pytest.approx([0], abs=5e-9)


def test_results_do_not_depend_on_the_block_size():
    pilot, clock = PILOTS["sparse"], Clock(-2e-4, 31e-6)
    runs = [
        receive(radio([link(pilot, clock)], block_samples=size).blocks(), pilot)
        for size in (397, 5003, 10**6)
    ]
    assert len(runs[0]) == 8
    for other in runs[1:]:
        assert [found.time_ps for found in other] == [found.time_ps for found in runs[0]]
        assert all(np.array_equal(a.values, b.values) for a, b in zip(other, runs[0], strict=True))


@pytest.mark.parametrize("block_samples", [None, 4099])
def test_reacquires_after_silence_at_another_time_and_frequency(block_samples):
    pilot, before, after = PILOTS["sparse"], Clock(1e-4, 20e-6), Clock(-9e-4, -45e-6)
    links = [
        link(pilot, before, lambda t: PATH if t < 0.0105 else NO_PATHS),
        link(pilot, after, lambda t: PATH if t > 0.0345 else NO_PATHS),
    ]
    found = receive(radio(links, 16, block_samples=block_samples).blocks(), pilot)
    assert len(found) == 3 + 5
    errors = np.r_[arrival_errors(found[:3], before), arrival_errors(found[3:], after)]
    assert np.abs(errors).max() < 3e-9


def test_a_pilot_cut_by_a_gap_is_dropped_and_the_new_clock_is_named():
    pilot = PILOTS["contiguous"]
    gap = Gap(0.009 + 15e-6, 2e-6, known_size=False)
    found = receive(radio([link(pilot, Clock())], block_samples=3000, gaps=[gap]).blocks(), pilot)
    assert [each.epoch for each in found] == [0] * 2 + [1] * 5


def test_counters_near_two_to_the_53_lose_no_precision():
    pilot, start = PILOTS["sparse"], 30_720_000 * (2**53 // 30_720_000)
    blocks = list(radio([link(pilot, Clock(0, 9e-6))]).blocks())
    near = receive(blocks, pilot)
    far = receive((replace(block, index=block.index + start) for block in blocks), pilot)
    assert {b.time_ps - a.time_ps for a, b in zip(near, far, strict=True)} == {
        start // 30_720_000 * 10**12
    }


@pytest.mark.parametrize("colour", [0.0, 30.0])
def test_false_alarms_stay_under_the_stated_rate_in_noise_of_any_colour(colour):
    rng, length, count = np.random.default_rng(5), WAVEFORM.burst_samples, 300

    def alarms(rate):
        def block(epoch):
            signal = noise(rng, 2 * length, 3) + colour * noise(rng, 2 * length, 1) * [1, 1j, -1]
            samples = np.stack([signal.real, signal.imag], -1).astype(np.float32)
            return Block(samples, 0, epoch, ends_run=True)

        settings = ReceiverSettings(false_alarm=rate, max_offset_ppm=10)
        return len(receive(map(block, range(count)), PILOTS["contiguous"], settings=settings))

    assert 0 < alarms(0.2) <= 0.2 * count
    assert alarms(1e-4) == 0


@pytest.mark.filterwarnings("error")
def test_dead_inputs_give_nothing():
    assert receive([Block(np.zeros((9000, 3, 2), np.int16), 0)], PILOTS["sparse"]) == []


def test_a_pilot_under_a_far_stronger_interferer_is_found():
    pilot, clock, steering = PILOTS["contiguous"], Clock(0, 30e-6), np.array([1, -1, 1j])
    jammer = {"interference": 25 * np.outer(steering, steering.conj()), "bits": None}
    found = receive(radio([link(pilot, clock)], front_end=jammer).blocks(), pilot)
    assert len(found) == 8
    assert np.abs(arrival_errors(found, clock)).max() < 0.1 * found[0].grid.resolution_s


def test_the_quiet_share_of_the_search_finds_a_pilot_too_weak_to_raise_the_level():
    pilot = PILOTS["contiguous"]

    def count(share):
        blocks = radio([link(pilot, Clock())], 30, -9, block_samples=50_000).blocks()
        settings = ReceiverSettings(search_share=share, max_offset_ppm=2)
        return len(receive(blocks, pilot, settings=settings))

    assert count(1.0) >= 28
    assert count(0.3) >= 15


@pytest.mark.parametrize(
    ("other", "offset_s"),
    [
        (srs(19, comb=2, comb_offset=1), 0.0),
        (srs(comb=2, cyclic_shift=4), 0.0),
        (PILOTS["sparse"], 4e-5),
    ],
    ids=["comb", "cyclic shift", "time"],
)
def test_users_share_a_band(other, offset_s):
    pilots, clocks = [srs(comb=2), other], [Clock(0, 5e-6), Clock(offset_s, 5.05e-6)]
    paths = [PATH, Paths.of(DELAY + 90e-9, -2.0, v=2)]
    links = [link(*each) for each in zip(pilots, clocks, paths, strict=True)]
    for user in (0, 1):
        found = receive(radio(links, snr_db=25).blocks(), pilots[user], others=[pilots[1 - user]])
        assert len(found) == 8
        errors = arrival_errors(found, clocks[user], paths[user].delay_s[0])
        assert np.abs(errors).max() < 3e-9
        beam = ARRAY.receive(paths[user], np.eye(3))[0]
        along = np.linalg.norm(beam.conj() @ found[-1].values) / np.linalg.norm(beam)
        assert along > 0.99 * np.linalg.norm(found[-1].values)


def test_another_users_cyclic_shift_is_not_taken_for_an_absent_user():
    absent, present = srs(comb=2), srs(comb=2, cyclic_shift=1)
    source = radio([link(present, Clock(0, 5e-6))], snr_db=25)
    assert receive(source.blocks(), absent, others=[present]) == []
