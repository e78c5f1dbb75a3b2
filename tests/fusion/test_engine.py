"""Time and the faults of a live network: order, repeats, gaps and restarted clocks."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import ClockOffset, Fix
from pilotfix.core.time import counter_to_ps, wrap_ps
from pilotfix.fusion import Fusion
from tests.fusion.scenario import (
    BEACON_ROUTES,
    PERIOD_PS,
    WAVEFORM,
    WITH_BEACON,
    Result,
    Scenario,
    make_session,
    rms,
)


@pytest.fixture(scope="module", params=range(4))
def scenario(request):
    return Scenario(make_session(), seed=request.param, frequency_sigma_hz=20)


def moved(measurement, step_ps, **changes):
    time_ps = measurement.time_ps + step_ps
    return replace(measurement, time_ps=time_ps, toa_ps=wrap_ps(time_ps, PERIOD_PS), **changes)


def fixes(outputs):
    return [each for each in outputs if isinstance(each, Fix)]


def test_a_fix_is_timed_by_the_reference_clock_when_the_pilot_was_sent(scenario):
    times_s = [t for t, _ in scenario.fuse().fixes(-1)]
    np.testing.assert_allclose(times_s, scenario.sent["rover"], rtol=0, atol=3e-9)


@pytest.mark.parametrize("method", ["robust", "article"])
def test_counters_near_2_to_the_53_lose_nothing(method):
    scenario = Scenario(make_session(method=method), duration_s=5)
    steps = {node: counter_to_ps(2**53 - 10**12 * n, 30.72e6) for n, node in enumerate("abcd")}
    late = [moved(each, steps[each.node]) for each in scenario.measurements]
    for plain, huge in zip(scenario.fuse().outputs, scenario.fuse(late).outputs, strict=True):
        if not isinstance(plain, Fix | ClockOffset):
            continue
        assert huge.time_ps - plain.time_ps == pytest.approx(steps["a"], abs=2, rel=0)
        if isinstance(plain, Fix):
            assert math.dist(huge.position_m, plain.position_m) < 1e-3
        else:
            assert abs(huge.offset_ps - plain.offset_ps - steps[plain.node] + steps["a"]) <= 3


def test_a_users_offset_passes_half_a_period():
    scenario = Scenario(make_session(), duration_s=5)
    offset_ps = scenario.fuse().fixes(3)[0][1].clock_offset_ps
    later = [moved(each, offset_ps + PERIOD_PS // 2) for each in scenario.measurements]
    offsets_ps = [fix.clock_offset_ps for fix in fixes(scenario.fuse(later).outputs)]
    assert min(offsets_ps) < -0.49 * PERIOD_PS and max(offsets_ps) > 0.49 * PERIOD_PS
    pairs = zip(fixes(scenario.fuse(later).outputs), fixes(scenario.fuse().outputs), strict=True)
    assert max(math.dist(one.position_m, other.position_m) for one, other in pairs) < 1e-3


def test_order_and_repeats_change_nothing(scenario):
    rng, fusion, outputs = np.random.default_rng(0), Fusion(scenario.session), []
    twice = 2 * scenario.measurements
    arrivals = sorted(twice, key=lambda each: each.order_ns + rng.uniform(0, 3e8))
    for measurement in arrivals:
        outputs += fusion.feed(measurement)
    assert outputs + fusion.flush() == scenario.fuse().outputs
    assert fusion.dropped == len(scenario.measurements)


def test_time_closes_a_pilot_within_milliseconds_and_a_latecomer_is_dropped(scenario):
    fusion, heard = Fusion(scenario.session), [m for m in scenario.measurements if m.node != "d"]
    for measurement in heard[:-3]:
        list(fusion.take([], measurement.order_ns - 50_000_000))
        fusion.feed(measurement)
    list(fusion.take([], heard[-3].order_ns))
    assert not [output for measurement in heard[-3:] for output in fusion.feed(measurement)]
    assert len(fixes(fusion.take([], heard[-1].order_ns + 4_000_000))) == 1
    assert fusion.feed([m for m in scenario.measurements if m.node == "d"][-1]) == []
    assert (fusion.dropped, fixes(fusion.flush())) == (1, [])


@pytest.mark.parametrize("clocks", ["synchronized", "phase-locked", "free-running"])
@pytest.mark.parametrize("step_ps", [-6_510, -3_000_000, -4 * 10**9, 10**9, -PERIOD_PS, 10**16])
@pytest.mark.parametrize("reported", [True, False])
def test_a_nodes_clock_jumps(clocks, step_ps, reported):
    seed = abs(step_ps) % 997 + len(clocks) + reported  # each case has another draw
    scenario = Scenario(
        make_session(clocks=clocks), seed=seed, frequency_sigma_hz=20, sigmas=(0.3, 0.5, 0.1)
    )
    result = scenario.fuse(
        [
            moved(m, step_ps, epoch=2**53 * reported)
            if m.node == "b" and scenario.time_s(m) > 5
            else m
            for m in scenario.measurements
        ]
    )
    assert result.events == {"new-clock" if reported else "clock-jump": 1}
    assert len(result.problems) == (not reported and abs(step_ps) > 10**6)  # or an echo may do it
    assert len(result.fixes()) == 70
    assert result.worst_sigmas() < 4.5
    assert rms(result.node_clock_ns(8, node="b", jump_ps=step_ps)[0]) < 1


def test_the_references_new_clock_becomes_the_time(scenario):
    step_ps = 7 * 10**15
    outputs = scenario.fuse(
        [
            moved(m, step_ps, epoch=1) if m.node == "a" and scenario.time_s(m) > 5 else m
            for m in scenario.measurements
        ]
    ).outputs
    after = [
        replace(x, time_ps=x.time_ps - step_ps)
        for x in outputs
        if isinstance(x, Fix | ClockOffset) and x.time_ps > step_ps
    ]
    result = Result(scenario, after)
    renewed = [m for m in scenario.measurements if m.node == "a" and scenario.time_s(m) > 5]
    assert len(result.fixes()) == len(renewed) > 48
    assert result.rmse_m() < 0.2
    assert rms(result.node_clock_ns(jump_ps=-step_ps)[0]) < 1


def test_a_transmitter_restarts(scenario):
    step_ps = 23 * 10**9
    restarted = [
        moved(m, step_ps, host_time_ns=m.host_time_ns + step_ps // 1000)
        if scenario.time_s(m) > 5
        else m
        for m in scenario.measurements
    ]
    result = scenario.fuse(restarted)
    assert not result.events
    assert result.rmse_m() < 0.2
    assert rms(result.node_clock_ns()[0]) < 0.6
    step_ns = step_ps / 1e3 * (1 + scenario.clocks["rover"].skew(5))
    assert rms(result.user_clock_ns(5.5)[0] + step_ns) < 3


@pytest.mark.parametrize("clocks", ["phase-locked", "free-running"])
def test_snapshots_use_arrivals_against_the_beacon(clocks):
    session, errors_m = make_session(users=WITH_BEACON, clocks=clocks), []
    for seed in range(4):
        scenario = Scenario(session, BEACON_ROUTES, 15, seed, (3, None, 0.2), frequency_sigma_hz=5)
        steps = scenario.rng.integers(-(10**9), 10**9, (200, 4))
        start_s = scenario.sent["beacon"][0] - 0.005  # each snapshot begins just before the beacon
        snapshots = []
        for each in scenario.measurements:
            number = 1 + math.floor((scenario.time_s(each) - start_s) / 0.1)
            snapshots.append(moved(each, int(steps[number, "abcd".index(each.node)]), epoch=number))
        result = scenario.fuse(snapshots)
        angles_alone = scenario.fuse([replace(each, toa_ps=None) for each in snapshots])
        assert result.events == {"new-clock": 4}
        assert result.worst_sigmas() < 4.5
        errors_m.append((result.rmse_m(), angles_alone.rmse_m()))
    with_arrivals_m, without_m = np.mean(errors_m, axis=0)
    assert with_arrivals_m < 0.5 * without_m


def test_without_a_period_only_differences_of_arrivals_count(scenario):
    session = make_session(waveform=WAVEFORM | {"period_s": None})
    measurements = [replace(each, toa_ps=each.time_ps) for each in scenario.measurements]
    result = Result(scenario, list(Fusion(session).process(measurements)))
    assert result.rmse_m() < 0.2
    assert rms(result.node_clock_ns()[0]) < 0.6
    assert {fix.clock_offset_ps for _, fix in result.fixes()} == {None}


def test_without_host_times_the_counters_tell_the_pilots_apart(scenario):
    result = scenario.fuse([replace(each, host_time_ns=None) for each in scenario.measurements])
    assert len(result.fixes()) == 70
    assert result.rmse_m() < 0.2


def test_host_clocks_that_are_set_back_cost_only_seconds(scenario):
    fusion, outputs = Fusion(scenario.session), []
    for each in scenario.measurements:
        back_ns = 3600 * 10**9 * (scenario.time_s(each) > 4)
        outputs += fusion.feed(replace(each, host_time_ns=each.host_time_ns - back_ns))
    assert Result(scenario, outputs + fusion.flush()).rmse_m(7) < 0.2


def test_bearings_that_never_coincide_in_a_log_from_elsewhere(scenario):
    start_ps = scenario.reference.start_ps
    staggered = [
        replace(
            each,
            time_ps=start_ps + round(scenario.time_s(each) * 1e12),
            epoch=None,
            host_time_ns=None,
            coelevation=None,
            toa_ps=None,
        )
        for each in scenario.measurements
    ]
    assert scenario.fuse(staggered).rmse_m() < 0.4


@pytest.mark.parametrize("method", ["robust", "article"])
def test_nonsense_gives_no_nan(method):
    scenario = Scenario(make_session(method=method, clocks="free-running"), frequency_sigma_hz=20)
    rng, odd = np.random.default_rng(0), [None, 0.0, math.nan, math.inf, 1e300, -1.0, 1e-300]
    fields = [
        "azimuth",
        "coelevation",
        "frequency_offset_hz",
        "los_probability",
        "snr_db",
        "rice_db",
    ]
    fields += ["sigma_azimuth", "sigma_coelevation", "sigma_toa_s", "sigma_frequency_offset_hz"]
    spoilt = [
        replace(each, **{rng.choice(fields): odd[rng.integers(len(odd))]})
        if scenario.time_s(each) < 5
        else each
        for each in scenario.measurements
    ]
    result = scenario.fuse(spoilt)
    assert np.isfinite([(*fix.position_m, *fix.sigma_m) for fix in fixes(result.outputs)]).all()
    assert method == "article" or result.rmse_m(8) < 0.5


def test_an_unknown_name_is_refused(scenario):
    with pytest.raises(PilotfixError, match=r"no user rower\. Did you mean rover"):
        Fusion(scenario.session).feed(replace(scenario.measurements[0], user="rower"))


@pytest.mark.parametrize(
    "odd",
    [
        {"array_axis": (math.inf, 0.0, 0.0), "sigma_cone": 0.01},
        {"rivals": ((0.3, 1e300, 0.9), (math.inf, 1.0, 0.5))},
    ],
)
def test_a_nonsensical_axis_or_rival_leaves_the_bearing(odd):
    scenario = Scenario(make_session(), duration_s=4)
    log = [
        replace(
            m,
            array_azimuth=m.azimuth,
            array_coelevation=m.coelevation,
            sigma_array_azimuth=m.sigma_azimuth,
            sigma_array_coelevation=m.sigma_coelevation,
            **odd,
        )
        for m in scenario.measurements
    ]
    assert scenario.fuse(log).rmse_m(1) < 1.5 * scenario.fuse().rmse_m(1)
