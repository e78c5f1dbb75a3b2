"""What a node makes of faults in its own samples."""

import math
import re

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Block, Event
from pilotfix.diagnosis.samples.channel_watch import _count_extremes, clipped_shares
from pilotfix.estimation.acquisition.samples import flattened
from pilotfix.radio.recordings.sigmf_writer import SigmfWriter
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.testbed.bench.calibrate import calibrate_receiver
from pilotfix.testbed.pipeline import NodePipeline
from tests.diagnosis.support import RATE, problems, spoilt

BLOCKS = 30  # 1.5 s


@pytest.fixture(scope="module")
def sound(yard):
    measurements, events = yard.measure("an1", blocks=BLOCKS)
    assert len(measurements) == BLOCKS and not events
    return measurements


def gaps(measurements, sound):
    """Medians of the differences in azimuth (degrees) and arrival (ns)."""
    pairs = list(zip(measurements, sound, strict=True))
    azimuths = [abs(wrap_angle(one.array_azimuth - other.array_azimuth)) for one, other in pairs]
    arrivals = [abs(one.time_ps - other.time_ps) for one, other in pairs]
    return math.degrees(np.median(azimuths)), np.median(arrivals) / 1e3


def at_port(port, change):
    def spoil(signal, index):
        signal[:, port] = change(signal)
        return signal

    return spoil


@pytest.mark.parametrize(
    ("port", "change", "kind", "words"),
    [
        (2, lambda s: 0, "dead-channel", "dead"),
        (0, lambda s: 17 - 3j, "dead-channel", "dead"),
        (3, lambda s: s[:, 1], "doubled-channel", "repeats port 1"),
        (1, lambda s: np.resize(s[:40, 1], len(s)), "deaf-channel", "20 dB worse"),
        (3, lambda s: np.roll(s[:, 3], 1), "late-channel", r"1 sample\(s\) late"),
        (0, lambda s: np.roll(s[:, 0], -2), "late-channel", r"2 sample\(s\) early"),
    ],
)
def test_a_faulty_port_is_named_and_the_bearings_survive(yard, sound, port, change, kind, words):
    measurements, events = yard.measure("an1", at_port(port, change), blocks=BLOCKS)
    (event,) = problems(events)
    assert event.kind == kind and re.match(rf"Port {port} .*{words}", event.text)
    assert gaps(measurements, sound)[0] < 3


def test_a_fade_at_one_port_is_no_fault_and_a_port_that_hears_again_is_cleared(yard):
    blocks = yard.recording("an1")[1]
    deafened = at_port(1, lambda s: np.resize(s[:40, 1], len(s)))

    def spoil(signal, index):
        return deafened(signal, index) if index[0, 0] < blocks[50].index else signal

    walker = {"users": {"walker": yard.content["users"]["walker"]}, "simulation": None}
    assert not problems(yard.measure("an1", spoil, walker, 80)[1])
    kinds = [event.kind for event in yard.measure("an1", spoil, blocks=80)[1]]
    assert kinds == ["deaf-channel", "deaf-channel-withdrawn"]


def test_clipping_far_below_the_words_range_widens_the_sigmas_or_stops_the_node(yard, sound):
    level = np.median([block.samples.std() for block in yard.recording("an1")[1][:BLOCKS]])
    measurements, events = yard.measure("an1", lambda s, n: 1200 / level * s, blocks=BLOCKS)
    assert [event.kind for event in problems(events)] == ["clipping"]
    assert measurements[-2].sigma_array_azimuth > 1.5 * sound[-2].sigma_array_azimuth
    measurements, events = yard.measure("an1", lambda s, n: 2e4 / level * s, blocks=BLOCKS)
    assert not measurements and [event.kind for event in problems(events)] == ["clipping"]


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_ports_clipped_share_counts_both_its_rails_in_i_and_q_alike(dtype):
    rows = np.random.default_rng(0).normal(0, 500, (3, 1000, 2)).clip(-3000, 3000)
    rows[1, :30, 0], rows[1, 40:60, 1] = 3100, -3300
    rows[2, :30, 0], rows[2, 0, 1], rows[2, 1, 1] = 3100, 3200, -3200  # a plateau, but no rail
    shares = clipped_shares(rows.astype(dtype).transpose(1, 0, 2))
    assert shares.tolist() == [0, 50 / 2000, 0]


@pytest.mark.parametrize("tone_hz", [1_234_567, -7_020_000])
def test_a_tone_above_the_pilots_is_taken_out(yard, sound, tone_hz):
    level = max(abs(block.samples).max() for block in yard.recording("an1")[1][:BLOCKS])

    def spoil(signal, index):
        tone = np.exp(2j * np.pi * (index * tone_hz % int(RATE)) / RATE + 1j * np.arange(4))
        return 300 * signal / level + 1600 * tone

    measurements, (event,) = yard.measure("an1", spoil, blocks=BLOCKS)
    assert event.severity == "note" and f"{tone_hz / 1e3:+.1f} kHz" in event.text
    azimuth_deg, arrival_ns = gaps(measurements, sound)
    assert azimuth_deg < 0.3 and arrival_ns < 0.3


@pytest.mark.parametrize(
    ("spoil", "advice"),
    [
        (lambda s, n: 1j * s.conj(), "I and Q exchanged.*nodes.an1.radio.swap_iq"),
        (lambda s, n: s * np.exp(2j * np.pi * 0.05 * n), r"about 1[456]\d\d kHz above"),
        (lambda s, n: scipy.signal.resample(s, round(len(s) * 40e6 / RATE)), "is 40 MS/s"),
        (lambda s, n: 0 * s, "never change"),
        (lambda s, n: np.resize(s[:50], s.shape), "nor found one.*transmitter is on"),
    ],
)
def test_a_node_that_finds_no_pilot_says_what_would(yard, spoil, advice):
    measurements, events = yard.measure("an1", spoil, blocks=4)
    assert not measurements
    assert re.search(advice, problems(events)[-1].text)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (at_port(2, lambda s: 0), "port 2 is dead"),
        (lambda s, n: (100 * s.view(float)).clip(-1000, 1000).view(complex), r"port \d clips"),
        (lambda s, n: 1j * s.conj(), "I and Q exchanged"),
    ],
)
def test_a_calibration_refuses_bad_samples_with_their_cause(yard, tmp_path, spoil, message):
    info, blocks = yard.recording("an1")
    with SigmfWriter(tmp_path / "an1.sigmf-meta", info) as writer:
        for block in blocks[:BLOCKS]:
            writer.write(spoilt(block, spoil))
    radio = {"driver": "sigmf", "path": str(tmp_path / "an1.sigmf-meta")}
    session, settings = (
        yard.session({"nodes.an1.radio": radio}),
        CalibrationSettings(beacon="beacon"),
    )
    with pytest.raises(PilotfixError, match=message):
        calibrate_receiver(session, "an1", settings, tmp_path / "receiver.npz")


HOSTILE = {
    "tone": lambda s, n, x: s + 2000 * np.exp(2j * np.pi * (x - 0.5) * n),
    "tone alone": lambda s, n, x: 0 * s + 2000 * np.exp(2j * np.pi * round(64 * x) / 64 * n),
    "chirp": lambda s, n, x: s + 900 * np.exp(1j * x * 1e-3 * n**2),
    "step": lambda s, n, x: s + 2000 * (n > x * len(s)),
    "impulse": lambda s, n, x: 0 * s + 2000 * (n == int(x * len(s))),
    "zeros": lambda s, n, x: s * (n > x * len(s)),
    "one port": lambda s, n, x: s * (np.arange(4) == int(3.9 * x)),
    "saturation": lambda s, n, x: 2047 * (np.sign(s.real) + 1j * np.sign(s.imag)),
    "noise": lambda s, n, x: np.random.default_rng(1).normal(0, 1e3 * x, (*s.shape, 2)) @ [1, 1j],
    "cut": lambda s, n, x: s[: int(x * len(s))],
    "pilot": lambda s, n, x: s,
}


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from(list(HOSTILE)), st.floats(0, 1)), min_size=1, max_size=6),
    st.sampled_from([None, 1e-30, 1e-9, 1.0, 1e9, 1e30]),
)
def test_hostile_samples_give_no_error_and_only_finite_measurements(yard, steps, scale):
    info, blocks = yard.recording("an1")
    pipeline, results = NodePipeline(yard.session(), "an1", info), []
    for (name, size), block in zip(steps, blocks, strict=False):
        signal = block.samples @ [1, 1j]
        signal = HOSTILE[name](signal, np.arange(len(signal))[:, None], size)
        parts = np.stack([signal.real, signal.imag], axis=-1)
        samples = parts.astype(np.int16) if scale is None else (scale * parts).astype(np.float32)
        results += pipeline.feed(Block(samples, block.index, host_time_ns=block.host_time_ns))
    for result in [*results, *pipeline.flush()]:
        if not isinstance(result, Event):
            values = [getattr(result.measurement, name) for name in result.measurement.__slots__]
            assert np.isfinite([value for value in values if isinstance(value, float)]).all()
            assert np.isfinite(result.measurement.port_values).all()


@pytest.mark.parametrize(("count", "ports"), [(3, 2), (8, 1), (67, 4), (500, 20)])
def test_the_count_of_extremes_equals_the_plain_one(count, ports):
    samples = np.random.default_rng(count).normal(0, 3, (count, ports, 2)).astype(np.int16)
    low, high = samples.min((0, 2), keepdims=True), samples.max((0, 2), keepdims=True)
    plain = ((samples == low) | (samples == high)).sum(axis=(0, 2))
    assert _count_extremes(flattened(samples), ports).tolist() == plain.tolist()
