import math
import resource
import signal
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.files import logs

PLAIN = Measurement(time_ps=1_500_000_000_123, node="an0", user="rover", azimuth=0.5, epoch=0)


def maybe(low, high):
    return st.none() | (st.integers if isinstance(low, int) else st.floats)(low, high)


measurements = st.builds(
    Measurement,
    time_ps=st.integers(-(10**21), 10**21),
    node=st.just("an 0"),
    user=st.just("Zoë"),
    azimuth=maybe(-math.pi, math.pi),
    sigma_azimuth=maybe(1e-9, 3.0),
    coelevation=maybe(0.0, math.pi),
    toa_ps=maybe(-(10**21), 10**21),
    sigma_toa_s=maybe(1e-14, 1e-3),
    epoch=maybe(0, 2**53),
    host_time_ns=maybe(0, 2**62),
    frequency_offset_hz=maybe(-1e6, 1e6),
    los_probability=maybe(0.0, 1.0),
    paths=maybe(0, 32),
    range_m=maybe(-1.0, 1e4),
    sigma_range_m=maybe(1e-4, 10.0),
)


def written(path, records, log=logs.MEASUREMENTS):
    with logs.LogWriter(path, log) as writer:
        for record in records:
            writer.write(record)
    return path


@given(measurements)
def test_a_measurement_reads_back_as_logged(tmp_path_factory, measurement):
    logged = logs.as_logged(measurement)
    path = written(tmp_path_factory.getbasetemp() / "log.csv", [measurement, logged])
    assert list(logs.read_measurements(path)) == [logged, logged]
    for field in ("time_ps", "toa_ps", "epoch", "host_time_ns"):
        assert getattr(logged, field) == getattr(measurement, field)
    assert logged.azimuth == pytest.approx(measurement.azimuth, abs=1e-7)


def test_nan_is_logged_as_missing():
    assert logs.as_logged(replace(PLAIN, azimuth=math.nan)).azimuth is None


def test_a_cut_off_last_row_is_left_out(tmp_path):
    path = written(tmp_path / "log.csv", [PLAIN, PLAIN])
    path.write_bytes(path.read_bytes()[:-20])
    assert len(list(logs.read_measurements(path))) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,node,user,coelevation_deg\n0,a,u,-12\n", "line 2: coelevation_deg is -12"),
        ("time_s,node,user,toa_ns,sigma_toa_ns\n0,a,u,5,-1\n", "line 2: sigma_toa_ns is -1"),
        ("time_s,node,user,azimut_deg\n0,a,u,1\n", "Call it azimuth_deg"),
        ("time_s,node,user,toa_ns\n1.7e18,a,u,1\n", "Give times in seconds"),
        ("time_s,node,user,snr_db\n0,a,u,1\n", "no azimuth_deg, coelevation_deg, toa_ns, range_m"),
    ],
)
def test_bad_logs_are_explained(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(PilotfixError, match=message):
        list(logs.read_measurements(tmp_path / "log.csv"))


def test_event_text_cannot_become_a_formula(tmp_path):
    path = written(tmp_path / "events.csv", [(None, Event("an0", "gap", "=1+1,\n2"))], logs.EVENTS)
    assert path.read_text().splitlines()[1] == ',an0,gap,"\'=1+1, 2",note'


def test_a_full_disk_leaves_whole_rows_and_writing_goes_on(tmp_path):
    path, limits = tmp_path / "log.csv", resource.getrlimit(resource.RLIMIT_FSIZE)
    with logs.LogWriter(path, logs.MEASUREMENTS) as writer:
        writer.write(PLAIN)
        writer.flush()
        writer.write(replace(PLAIN, epoch=1))
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 10, limits[1]))
        try:
            with pytest.raises(OSError, match=r"log\.csv"):
                writer.flush()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        writer.write(replace(PLAIN, epoch=2))
    assert [each.epoch for each in logs.read_measurements(path)] == [0, 2]


def test_a_log_may_hold_nothing_but_ranges_or_phases(tmp_path):
    for column, field, value in (
        ("range_m", "range_m", 90.0),
        ("carrier_phase_deg", "phase", math.pi / 2),
    ):
        (tmp_path / "log.csv").write_text(f"time_s,node,user,{column}\n0,a,u,90\n")
        (measurement,) = logs.read_measurements(tmp_path / "log.csv")
        assert getattr(measurement, field) == pytest.approx(value)
