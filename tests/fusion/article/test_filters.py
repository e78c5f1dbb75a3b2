import math

import numpy as np
import pytest

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Fix, Measurement
from pilotfix.fusion import Fusion
from pilotfix.fusion.article import ekf
from tests.fusion.scenario import Scenario, make_session, rms

CAR = {"rover": {"height_m": 1.5, "motion": "vehicle"}}
WIDE = {"a": (-150, -120, 7), "b": (160, -90, 7), "c": (10, 170, 7)}


def own_model_errors(session, seed, steps=60, dt=0.1):
    """Errors over sigmas at the last pilot, for a user and a clock drawn as the filter assumes."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    scales = np.array([ekf.ACCELERATION] * 2 + [ekf.SKEW_WALK * SPEED_OF_LIGHT])
    state = np.array([rng.normal(0, [20, 20, 3e4]), rng.normal(0, [5, 5, 9e3])])  # levels, rates
    offsets_m = rng.normal(0, 3e4, 3) * [0, 1, 1] * (session.fusion.clocks != "synchronized")
    measurements = []
    for step in range(steps):
        state = np.array([[1, dt], [0, 1]]) @ state + root @ rng.normal(size=(2, 3)) * scales
        for (name, place), offset_m in zip(WIDE.items(), offsets_m, strict=True):
            x, y, z = np.append(state[0, :2], 1.5) - place
            arrival_m = math.hypot(x, y, z) + offset_m + state[0, 2] + rng.normal(0, 0.2)
            measurements.append(
                Measurement(
                    time_ps=step * 10**11,
                    node=name,
                    user="rover",
                    azimuth=(math.atan2(y, x) + rng.normal(0, 0.003)) % math.tau,
                    sigma_azimuth=0.003,
                    toa_ps=round(arrival_m / SPEED_OF_LIGHT * 1e12),
                    sigma_toa_s=0.2 / SPEED_OF_LIGHT,
                )
            )
    outputs = list(Fusion(session).process(measurements))
    fix = [each for each in outputs if isinstance(each, Fix)][-1]
    errors = {"position": (fix.position_m[:2] - state[0, :2]) / fix.sigma_m[:2]}
    if fix.clock_offset_ps is not None:
        error_s = fix.clock_offset_ps * 1e-12 + state[0, 2] / SPEED_OF_LIGHT
        errors["user clock"] = error_s / fix.sigma_clock_s
    if isinstance(last := outputs[-1], ClockOffset):
        errors["node clock"] = (
            last.offset_ps * 1e-12 - offsets_m[2] / SPEED_OF_LIGHT
        ) / last.sigma_s
    return errors


@pytest.mark.parametrize(
    ("method", "clocks", "estimates"),
    [
        ("doa-only", "phase-locked", {"position"}),
        ("article", "synchronized", {"position", "user clock"}),
        ("article", "phase-locked", {"position", "user clock", "node clock"}),
    ],
    ids=["DoA-only", "Pos&Clock", "Pos&Sync"],
)
def test_errors_match_covariances_on_the_filters_own_model(method, clocks, estimates):
    session = make_session(WIDE, CAR, waveform=None, method=method, clocks=clocks)
    runs = [own_model_errors(session, seed) for seed in range(150)]
    assert set(runs[0]) == estimates
    for estimate in estimates:  # 150 draws pin a standard deviation to 6%
        assert rms([run[estimate] for run in runs]) == pytest.approx(1, abs=0.18), estimate


def test_arrivals_are_used_after_twenty_pilots_and_beat_angles_alone():
    results = {
        method: Scenario(make_session(method=method), persistence=0, sigmas=(1, None, 0.3)).fuse()
        for method in ("article", "doa-only")
    }
    known = [fix.clock_offset_ps is not None for _, fix in results["article"].fixes(-1)]
    assert known.index(True) == ekf.START_PILOTS
    assert results["article"].rmse_m(5) < 0.7 * results["doa-only"].rmse_m(5)


def test_a_car_that_enters_from_outside_and_hands_over_along_a_street():
    nodes = {f"an{n}": (50 * n, 7 * (-1) ** n, 7) for n in range(6)}

    def two_nearest(t, user, node, position):
        nearest = sorted(nodes, key=lambda name: abs(nodes[name][0] - position[0]))[:2]
        return position if node in nearest else None

    route = {"rover": lambda t: np.array([-35 + 12 * t, -1.5, 1.5])}
    session = make_session(nodes, CAR, method="article")
    result = Scenario(session, route, 23, path=two_nearest, persistence=0).fuse()
    assert result.rmse_m() < 0.5
    assert rms(result.node_clock_ns(22)[0]) < 2
    assert len(result.node_clock_ns(22, node="an1")[0])  # kept long after it has left view
