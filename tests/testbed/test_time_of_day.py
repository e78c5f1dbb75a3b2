"""A fix's time of day and covariance, in files and messages."""

import msgspec
import numpy as np
import pytest

import pilotfix
from pilotfix import Fix, Measurement
from pilotfix.files import logs
from pilotfix.network.messages import encode_published
from pilotfix.testbed.time_of_day import dated

START_NS = 1_772_442_000 * 10**9 + 123_456_789
SESSION = pilotfix.load_session(
    {
        "waveform": {
            "carrier_hz": 3.5e9,
            "subcarrier_spacing_hz": 60e3,
            "fft_size": 64,
            "cyclic_prefix": 8,
            "period_s": 0.1,
        },
        "users": {"robot": {}},
        "nodes": {"a": {"position_m": [0, 0, 2]}, "b": {"position_m": [9, 0, 2]}},
    }
)


def heard(node, step, clock_s=0, computer_ms=0, epoch=0):
    return Measurement(
        time_ps=step * 10**11 + clock_s * 10**12,
        node=node,
        user="robot",
        epoch=epoch,
        host_time_ns=START_NS + step * 10**8 + computer_ms * 10**6,
    )


def fix_at(time_ps, **fields):
    return Fix(time_ps=time_ps, user="robot", position_m=(1, 2, 3), sigma_m=(1, 2, 4), **fields)


class OnClockOfA:
    def __init__(self, session):
        pass

    def update(self, measurements):
        return [fix_at(measurements[0].time_ps)]


def test_online_fixes_follow_the_reference_through_a_restart_and_show_a_wrong_computer():
    log = [heard("a", n, 7) if n < 40 else heard("a", n, -4, epoch=1) for n in range(60)]
    log += [heard("b", n, 500, computer_ms=12 * (n >= 20)) for n in range(60)]
    fixes = pilotfix.fuse(SESSION, log, filter=OnClockOfA)
    assert [fix.host_time_ns for fix in fixes] == [START_NS + n * 10**8 for n in range(60)]
    assert fixes[15].sigma_host_time_s == pytest.approx(1e-3, rel=0.01)
    assert fixes[35].sigma_host_time_s == pytest.approx(12e-3, rel=0.01)


def test_the_sigma_grows_while_the_reference_is_silent_and_a_log_without_host_times_gives_none():
    log = [heard("a", n, 7) for n in range(10)]
    near, far = dated(SESSION, log, [fix_at(7 * 10**12), fix_at(408 * 10**12)])
    assert (near.host_time_ns, far.host_time_ns) == (START_NS, START_NS + 401 * 10**9)
    assert far.sigma_host_time_s == pytest.approx(0.01, rel=0.01)
    (fix,) = dated(SESSION, [Measurement(time_ps=0, node="a", user="robot")], [fix_at(0)])
    assert fix.host_time_ns is None


def test_a_track_file_and_a_message_hold_the_whole_covariance(tmp_path):
    covariance = ((1.0, 0.6, -2.0), (0.6, 4.0, 1.6), (-2.0, 1.6, 16.0))
    fix = fix_at(0, correlation_xy=0.3, covariance_m2=covariance, host_time_ns=START_NS)
    with logs.LogWriter(tmp_path / "track.csv", logs.TRACK) as writer:
        writer.write(fix)
    (row,) = pilotfix.read_results(tmp_path)["track"]
    for pair in ("xy", "xz", "yz"):
        product = row[f"correlation_{pair}"] * np.prod([row[f"sigma_{a}_m"] for a in pair])
        assert product == pytest.approx(covariance["xyz".index(pair[0])]["xyz".index(pair[1])])
    assert "1772442000.123456789" in (tmp_path / "track.csv").read_text()
    sent = msgspec.msgpack.decode(encode_published(fix, 0)[1])
    assert (sent["covariance_m2"], sent["host_time_ns"]) == (list(map(list, covariance)), START_NS)
