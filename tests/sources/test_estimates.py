"""Channel estimates from a file, over ZeroMQ and from a plug-in."""

import runpy
import threading
import time

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pilotfix
from pilotfix.session import save_session
from pilotfix.sources.estimate_messages import decode
from pilotfix.testbed.estimates import EstimatePipeline
from pilotfix.testbed.live.node import LiveNode, NodeOptions
from tests.network.support import free_ports
from tests.sources.support import (
    AZIMUTH,
    BAND,
    CARRIER,
    SPACING,
    column,
    damaged,
    delay_at,
    measured,
    noisy,
    plane_wave,
    session_with,
)
from tests.support import DOCS, call_pilotfix, code_blocks

TIMES = 3.3 + 0.02 * np.arange(60)
WALK = noisy(plane_wave(delay_at(TIMES)))
INTEL = np.r_[-28:0:2, -1, 1:28:2, 28]


def stored(folder, channel=WALK, subcarriers=BAND, times=TIMES, radio=(), arrays=(), **sections):
    arrays = {"channel": channel, "subcarriers": subcarriers, "time_s": times} | dict(arrays)
    np.savez(folder / "an0.npz", **arrays)
    radio = {"driver": "estimates", "path": folder / "an0.npz"} | dict(radio)
    return session_with(folder, radio, channel.shape[1], **sections)


def assert_walk(found, times=TIMES, within_ns=1.0):
    late_ns = (column(found, "time_ps") / 1e12 - times - delay_at(times)) * 1e9
    assert abs(late_ns).max() < within_ns
    np.testing.assert_allclose(column(found, "array_azimuth"), AZIMUTH, atol=0.01)


def phase_errors(found, times):
    turned = np.exp(1j * (column(found, "phase") + 2 * np.pi * CARRIER * delay_at(times)))
    return abs(np.angle(turned / np.nanmean(turned)))


@pytest.mark.parametrize("irregular", [False, True])
def test_the_carrier_phase_follows_the_distance_once_it_has_proved_steady(tmp_path, irregular):
    times = TIMES + irregular * np.random.default_rng(1).uniform(0, 0.015, len(TIMES))
    found, events = measured(stored(tmp_path, noisy(plane_wave(delay_at(times))), times=times))
    assert_walk(found, times)
    assert found[5].phase is None and not events
    assert phase_errors(found[15:], times[15:]).max() < 0.03
    assert len({each.arc for each in found[15:]}) == 1


def test_a_random_phase_is_left_out_and_said_to_be_unless_the_session_wants_it(tmp_path):
    channel = WALK * np.exp(2j * np.pi * np.random.default_rng(2).random((len(WALK), 1, 1)))
    found, (event,) = measured(stored(tmp_path, channel))
    assert {each.phase for each in found} == {None} and event.kind == "random-phase"
    found, events = measured(stored(tmp_path, channel, radio={"phase": "continuous"}))
    assert None not in {each.phase for each in found} and not events


def test_random_timing_is_noticed_and_a_key_keeps_the_bearings_on_shared_times(tmp_path):
    early_s = np.random.default_rng(3).uniform(0, 300e-9, (len(WALK), 1, 1))
    channel, waveform = WALK * np.exp(-2j * np.pi * SPACING * BAND * early_s), {"period_s": 0.02}
    found, (event,) = measured(stored(tmp_path, channel, waveform=waveform))
    assert "radio.timing to random" in event.text and event.severity == "problem"
    assert {each.toa_ps for each in found[25:]} == {None}

    times = TIMES + 1.8e9 + np.random.default_rng(4).normal(0, 1e-3, len(TIMES))
    found, events = measured(stored(tmp_path, channel, times=times, radio={"timing": "random"}))
    assert {(each.toa_ps, each.epoch) for each in found} == {(None, None)} and not events
    assert [each.time_ps // 10**10 for each in found] == list(range(180000000330, 180000000450, 2))
    np.testing.assert_allclose(column(found, "array_azimuth"), AZIMUTH, atol=0.01)


def test_missing_bins_filler_bins_and_empty_pilots_cost_only_themselves(tmp_path):
    channel = WALK.copy()
    channel[::3, 1, 7], channel[1::3, :, 30:41], channel[20] = np.nan, 0, np.nan
    filler = np.full((len(WALK), 4, 3), 9 - 7j)
    found, events = measured(
        stored(tmp_path, np.dstack([channel, filler]), np.r_[BAND, 0, -32, 31])
    )
    assert_walk(found, np.delete(TIMES, 20))
    assert phase_errors(found[15:], np.delete(TIMES, 20)[15:]).max() < 0.03
    assert [event.kind for event in events] == ["filler-bins", "dropped"]
    assert "-32, 0, 31" in events[0].text


def test_no_arrival_is_a_ghost_on_the_intel_5300s_uneven_grid(tmp_path):
    """An echo that cancels the path across DC lifts the ghost, 1.6 µs later, above both."""
    turns = np.exp(2j * np.pi * np.arange(60) / 60)[:, None, None]
    channel = noisy(plane_wave(120e-9, INTEL) + 0.95 * turns * plane_wave(165e-9, INTEL), 0.003)
    delays_ns = np.arange(0, 3200, 5)
    beams = np.exp(2j * np.pi * SPACING * np.outer(INTEL, delays_ns * 1e-9))
    assert delays_ns[abs(channel[:, 0] @ beams).argmax(axis=1)].max() > 1500
    found, _ = measured(stored(tmp_path, channel, INTEL))
    assert abs(column(found, "time_ps") / 1e3 - TIMES * 1e9 - 120).max() < 70
    for delay_s in (-350e-9, 1150e-9):  # at the ends of what is taken
        found, _ = measured(stored(tmp_path, noisy(plane_wave(delay_s + 0 * TIMES, INTEL)), INTEL))
        np.testing.assert_allclose(column(found, "time_ps") / 1e12, TIMES + delay_s, 0, 1e-9)


def test_thirty_subcarriers_are_enough_to_find_the_onset_before_stronger_echoes(tmp_path):
    rng = np.random.default_rng(5)
    gains = rng.normal(0, 0.2, (len(TIMES), 30, 1, 1, 2)) @ [1, 1j]
    echoes = plane_wave(125e-9 + rng.exponential(60e-9, (len(TIMES), 30)), INTEL, ports=1)
    channel = noisy(plane_wave(100e-9, INTEL, ports=1) + (gains * echoes).sum(axis=1), 0.01)
    found, _ = measured(stored(tmp_path, channel, INTEL))
    late_ns = column(found, "time_ps") / 1e3 - TIMES * 1e9 - 100
    assert np.sqrt(np.mean(late_ns**2)) < 15


def test_a_splitter_calibrates_the_receiver_at_once_or_through_a_file(tmp_path):
    chains = np.array([1, 0.7j, -1.2, 0.5 - 0.5j])[:, None] * np.exp(
        0.004j * np.outer(range(4), BAND)
    )
    channel, users = WALK.copy(), np.array(["cable"] * 15 + ["robot"] * 45)
    channel[:15] = noisy(plane_wave(50e-9 + 0 * TIMES[:15], azimuth=0), 0.003)
    channel[3, :, 5] = np.nan

    def session(**calibration):
        node, both = {"calibration": calibration or None}, {"robot": {}, "cable": {}}
        return stored(tmp_path, chains * channel, arrays={"user": users}, node=node, users=both)

    save_session(session(), tmp_path / "session.yaml")
    file = tmp_path / "receiver.npz"
    call_pilotfix(
        "calibrate", "receiver", tmp_path / "session.yaml", "--splitter", "cable", "--out", file
    )
    for calibration, right in (({}, False), ({"splitter": "cable"}, True), ({"file": file}, True)):
        azimuths = column(measured(session(**calibration))[0][-45:], "array_azimuth")
        assert (abs(azimuths - AZIMUTH).max() < 0.01) == right


def test_a_single_antenna_gives_arrivals_and_phases_but_no_bearing(tmp_path):
    call_pilotfix(
        "calibrate", "model", "line:1", "--carrier-hz", CARRIER, "--out", tmp_path / "line1.npz"
    )
    found, _ = measured(stored(tmp_path, WALK[:, :1]))
    assert {(each.azimuth, each.sigma_array_azimuth, each.sigma_cone) for each in found} == {
        (None, None, None)
    }
    assert abs(column(found, "time_ps") / 1e12 - TIMES - delay_at(TIMES)).max() < 1e-9
    assert phase_errors(found[15:], TIMES[15:]).max() < 0.05


def message(row, **changes):
    fields = {"channel": WALK[row].astype("<c8").tobytes(), "subcarriers": BAND.tolist()}
    return msgspec.msgpack.encode(fields | {"time_s": round(TIMES[row].item(), 2)} | changes)


def test_a_live_node_measures_what_a_file_gives_and_its_recording_replays(tmp_path):
    port, *own = free_ports(3)
    session = session_with(
        tmp_path,
        {"driver": "estimates", "address": f"tcp://127.0.0.1:{port}"},
        network={"port": own[0], "publish_port": own[1]},
    )
    guide = {}
    exec(code_blocks("tools.md", "python")[0].replace("5555", str(port)), guide)

    def send():
        for row in range(31):
            guide["send"](WALK[row], BAND, round(TIMES[row] * 20e6))
            if row == 9:
                for bad in (
                    b"\xc1",
                    message(9),
                    message(10, user="robt"),
                    message(10, channel=b""),
                ):
                    guide["socket"].send(bad)
            time.sleep(0.02)

    sender, events = threading.Thread(target=send, daemon=True), []
    sender.start()
    options = NodeOptions(record="all", duration_s=0.59)
    LiveNode(session, "an0", tmp_path / "out", options, events.append).run()
    sender.join()
    guide["socket"].close()
    live = pilotfix.read_measurements(tmp_path / "out/logs/an0-001.csv")
    assert_walk(live, TIMES[:30])
    assert abs(live[0].host_time_ns - time.time_ns()) < 300e9
    assert sum(event.kind == "dropped" for event in events) == 4
    again, _ = measured(pilotfix.load_session(tmp_path / "out/session.yaml"))
    from_file, _ = measured(stored(tmp_path, WALK[:30].astype("c8"), times=TIMES[:30].round(2)))
    for other in (again, from_file):
        assert [each.time_ps for each in other] == [each.time_ps for each in live]

    recording = tmp_path / "out/recordings/an0/001.estimates"
    recording.write_bytes(recording.read_bytes()[:-9])
    with pytest.raises(pilotfix.PilotfixError, match="cut off"):
        pilotfix.replay(pilotfix.load_session(tmp_path / "out/session.yaml"), tmp_path / "again")
    assert len(pilotfix.read_measurements(tmp_path / "again/measurements.csv")) == 29


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    return EstimatePipeline(stored(tmp_path_factory.mktemp("estimates")), "an0")


@given(st.lists(st.tuples(st.integers(-120, 60), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_message_is_refused_or_dropped_or_gives_finite_values(pipeline, edits):
    try:
        estimate = decode(damaged(message(0, epoch=abs(hash(tuple(edits))) >> 2), edits), 20e6)
    except ValueError:
        return
    for result in pipeline.feed(estimate):
        assert isinstance(result, pilotfix.Event) or np.isfinite(result.measurement.array_azimuth)


def test_the_example_source_is_read_and_a_plug_ins_fault_is_told_with_its_line(tmp_path):
    rows = [
        f"{round(time_s * 1e9)},{port},{subcarrier},{value.real},{value.imag}\n"
        for time_s, channel in zip(TIMES[:5], WALK, strict=False)
        for port, values in enumerate(channel)
        for subcarrier, value in zip(BAND, values, strict=True)
    ]
    (tmp_path / "an0.csv").write_text("".join(["time_ns,port,subcarrier,real,imag\n", *rows]))
    driver = runpy.run_path(str(DOCS.parent / "examples/csv_source.py"))["read"]

    def session(**changes):
        radio = {"driver": driver, "estimates": True, "options": {"path": "an0.csv"}} | changes
        made = session_with(tmp_path, radio, users={"robot": {"pilot": "contiguous"}})
        made._path = tmp_path / "session.yaml"
        return made

    assert_walk(measured(session())[0], TIMES[:5])
    with pytest.raises(pilotfix.PilotfixError, match=r"csv_source\.py, line \d+: FileNotFound"):
        measured(session(options={"path": "absent.csv"}))
    with pytest.raises(pilotfix.PilotfixError, match="neither built in nor installed"):
        measured(session(driver="elsewhere"))


@pytest.mark.parametrize(
    ("radio", "said"),
    [
        ({"driver": "estimate", "path": "a"}, "driver is 'estimate'. Did you mean estimates"),
        ({"driver": "uhd", "gain_db": 3}, "driver is 'uhd'. Use one of: sigmf"),
        ({"path": "a"}, "driver is missing"),
        ({"driver": "estimates"}, "needs either path or address"),
        ({"driver": "zmq", "address": "tcp://*:5555", "ports": 4}, "not an address to connect"),
    ],
)
def test_a_mistaken_radio_section_is_explained(tmp_path, radio, said):
    with pytest.raises(pilotfix.PilotfixError, match=said):
        session_with(tmp_path, radio)
