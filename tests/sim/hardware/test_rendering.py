from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.pilots.allocations import Pilot
from pilotfix.core.records import Block, Event
from pilotfix.session import Waveform
from pilotfix.sim.hardware import arrays
from pilotfix.sim.hardware.frontend import FrontEnd, noise_for_snr
from pilotfix.sim.hardware.radio import START_NS, Gap, PathRadio
from pilotfix.sim.hardware.rendering import Link, Listener, render
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import NO_PATHS, Paths
from pilotfix.sim.world.clocks import ARTICLE_SKEW_WALK, Clock

WAVEFORM = Waveform(
    carrier_hz=3.5e9,
    subcarrier_spacing_hz=30e3,
    fft_size=512,
    cyclic_prefix=72,
    symbols=3,
    period_s=0.002,
)
RATE = WAVEFORM.sample_rate_hz
PILOT = Pilot(np.arange(-200, 200, 3), np.exp(1j * np.random.default_rng(0).uniform(0, 7, 134)))
PATHS = Paths.of([211.3e-9, 390.7e-9], [0.4, -2.0], [1.7, 1.2], v=[1, 0.5j], doppler_hz=140)
ARRAY = arrays.circle(3)


def read_all(radio):
    return list(iter(radio.read, None))


def as_complex(samples):
    return samples[..., 0] + 1j * samples[..., 1]


def two_users():
    return [
        Link(Transmitter(WAVEFORM, PILOT, Clock(3e-5, 40e-6)), PATHS),
        Link(Transmitter(WAVEFORM, PILOT, Clock(-4e-5, -9e-6)), PATHS[1:]),
    ]


@pytest.mark.parametrize("counter_start", [0, 2**53 + 1])
def test_samples_equal_the_continuous_signal_read_on_both_clocks(counter_start):
    user, node = Clock(37.1e-6, 90e-6), Clock(-11.7e-6, -13e-6)
    transmitter = Transmitter(WAVEFORM, PILOT, user, level=1.0, frequency_offset_hz=777.0)
    listener = Listener(ARRAY, clock=node, counter_start=counter_start)
    (sending,) = transmitter.sendings(0.005, 0.007)
    burst = render(transmitter, sending, PATHS, listener)

    reading = (burst.index - counter_start + np.arange(len(burst.samples))) / RATE
    time = (reading + 11.7e-6) / (1 - 13e-6)
    left = time[:, None] - PATHS.delay_s
    user_reading = left * (1 + 90e-6) + 37.1e-6
    into_burst = (user_reading - 0.006) * RATE
    tones = np.exp(2j * np.pi * (into_burst % 584 - 72)[..., None] * PILOT.subcarriers / 512)
    cycles = 3.5e9 * (user_reading + PATHS.delay_s - reading[:, None])
    cycles += 777.0 * left + 140 * (left - sending.time_s)
    signal = tones @ PILOT.values / np.sqrt(134) * np.exp(2j * np.pi * cycles)
    expected = signal @ ARRAY.receive(PATHS, np.eye(3))

    for symbol in range(3):  # band-limiting rounds the symbols' edges, so compare on the pilots
        start = np.searchsorted(into_burst[:, 0], 584 * symbol + 36)
        got, wanted = (
            np.fft.fft(x[start : start + 512], axis=0)[PILOT.subcarriers + 12]
            for x in (burst.samples, expected)
        )
        assert np.linalg.norm(got - wanted) < 10 ** (-66 / 20) * np.linalg.norm(wanted)


def test_each_path_keeps_its_own_doppler_shift_from_symbol_to_symbol():
    paths = Paths.of([1e-7, 1e-7], [0.0, np.pi / 2], doppler_hz=[900.0, -400.0])
    transmitter = Transmitter(WAVEFORM, PILOT)
    burst = render(transmitter, transmitter.sendings(0, 1e-3)[0], paths, Listener(ARRAY))
    separated = burst.samples @ np.linalg.pinv(ARRAY.receive(paths, np.eye(3)))
    turn = np.angle(np.sum(separated[644:1156] * separated[60:572].conj(), axis=0))
    np.testing.assert_allclose(turn / (2 * np.pi) * RATE / 584, [900, -400], atol=1)


@pytest.mark.parametrize("size", [997, 40_001])
def test_segments_and_blocks_of_any_size_hold_the_same_samples(size):
    listener = Listener(ARRAY, clock=Clock(2e-4, 5e-6), seed=4)
    blocks = read_all(PathRadio(WAVEFORM, listener, two_users(), 0.006, block_samples=size))
    assert [block.index for block in blocks[1:]] == [block.stop for block in blocks[:-1]]
    stream = np.concatenate([block.samples for block in blocks])
    segments = read_all(PathRadio(WAVEFORM, listener, two_users(), 0.006))
    assert len(segments) == 3  # the two users overlap
    outside = np.ones(len(stream), bool)
    for segment in segments:
        there = slice(segment.index - blocks[0].index, segment.stop - blocks[0].index)
        np.testing.assert_array_equal(segment.samples, stream[there])
        outside[there] = False
    assert np.abs(stream[outside]).max() < 10 < 100 < np.abs(stream).max()
    host_s = [(segment.host_time_ns - START_NS) / 1e9 for segment in segments]
    np.testing.assert_allclose(host_s, [0.002, 0.004, 0.006], atol=1e-4)


def test_snr_per_subcarrier_is_as_asked():
    front_end = FrontEnd(noise_for_snr(13, 0.05, 134, 512), bits=None)
    listener = Listener(arrays.line(32, element="isotropic"), front_end=front_end)
    link = Link(Transmitter(WAVEFORM, PILOT), Paths.of(0.0, 0.0))
    samples = PathRadio(WAVEFORM, listener, [link], 1).samples(round(0.002 * RATE) + 72, 512)
    channel = np.fft.fft(as_complex(samples), axis=0)[PILOT.subcarriers] / PILOT.values[:, None]
    assert 10 * np.log10(abs(channel.mean()) ** 2 / channel.var()) == pytest.approx(13, abs=0.2)


def test_background_is_white_circular_and_has_the_interference_covariance():
    direction = np.array([1, 1j, -0.5])
    covariance = 4e-4 * np.outer(direction, direction.conj())
    noise = FrontEnd(0.01, covariance).background(7, 123, 200_000, 3).astype(complex)
    moment = lambda a, b: a.T @ b / len(a)  # noqa: E731
    np.testing.assert_allclose(
        moment(noise, noise.conj()), covariance + 1e-4 * np.eye(3), atol=5e-6
    )
    np.testing.assert_allclose(moment(noise, noise), 0, atol=5e-6)
    np.testing.assert_allclose(moment(noise[1:], noise[:-1].conj()), 0, atol=5e-6)


def test_converter_adds_image_and_dc_then_clips():
    signal = np.array([[0.1 + 0.2j], [3 - 3j]], np.complex64)
    counts = FrontEnd(image=0.1, dc=0.01j, bits=8).convert(signal)
    assert counts.tolist() == [[[round(0.11 * 127), round(0.19 * 127)]], [[127, -127]]]


def test_phase_noise_has_the_linewidth():
    clean = Transmitter(WAVEFORM, PILOT).emit(1, 1.0, 0.0)
    phase = np.angle(Transmitter(WAVEFORM, PILOT, linewidth_hz=200).emit(1, 1.0, 0.0) / clean)
    assert np.diff(np.unwrap(phase)).var() == pytest.approx(2 * np.pi * 200 / RATE, rel=0.1)


def test_gaps_are_reported_and_an_unknown_one_starts_a_new_epoch():
    gaps = [Gap(0.001, 0.0005), Gap(0.003, 0.0002, known_size=False)]
    radio = PathRadio(WAVEFORM, Listener(ARRAY), two_users(), 0.004, block_samples=10**6, gaps=gaps)
    output = read_all(radio)
    assert [type(item) for item in output] == [Block, Event, Block, Event, Block]
    assert [(b.epoch, b.index) for b in output[::2]] == [(0, 0), (0, 23040), (1, 0)]


def test_a_link_without_paths_gives_no_segment():
    link = Link(Transmitter(WAVEFORM, PILOT), lambda time: PATHS if time > 0.005 else NO_PATHS)
    assert len(read_all(PathRadio(WAVEFORM, Listener(ARRAY), [link], 0.008))) == 2


def test_clock_skew_walks_as_in_the_article_and_sums_to_the_offset():
    clock = Clock(1e-4, 25e-6, ARTICLE_SKEW_WALK, seed=3)
    times = np.arange(0.005, 300, 0.01)
    skews = np.array([clock.skew(time) for time in times])
    assert np.diff(skews[::10]).std() == pytest.approx(6.3e-8, rel=0.05)
    assert clock.offset(300.0) == pytest.approx(1e-4 + skews.sum() * 0.01, abs=1e-13)
    assert clock.time_at(77.7 + clock.offset(77.7)) == pytest.approx(77.7, abs=1e-13)


def test_a_wideband_array_delays_each_port_by_its_place_and_its_feed():
    waveform = WAVEFORM.model_copy(update={"subcarrier_spacing_hz": 480e3, "symbols": 1})
    feeds = np.linspace(-1.3e-9, 0.9e-9, 9)
    narrow = arrays.line(9, element="isotropic")
    transmitter, paths = Transmitter(waveform, PILOT), Paths.of(31.3e-9, 0.9)

    def channel(array):
        burst = render(transmitter, transmitter.sendings(0, 1e-3)[0], paths, Listener(array))
        return np.fft.fft(burst.samples[60:572], axis=0)[PILOT.subcarriers]

    ratio = channel(replace(narrow, wideband=True, feed_delays_s=feeds)) / channel(narrow)
    delays = feeds - (np.arange(9) - 4) * 0.5 * np.sin(0.9) / 3.5e9
    expected = np.exp(-2j * np.pi * np.outer(480e3 * PILOT.subcarriers, delays))
    np.testing.assert_allclose(ratio, expected, atol=3e-3)
