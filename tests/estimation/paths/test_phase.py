"""Carrier phase from samples, against the simulator's geometry and clocks."""

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import LinkEstimator
from pilotfix.session import parse_session
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.simulate import fitted_array
from pilotfix.testbed.receivers import open_receiver

CARRIER, PERIOD = 3.5e9, 0.02
WAVEFORM = {"carrier_hz": CARRIER, "subcarrier_spacing_hz": 120e3, "fft_size": 256}
WAVEFORM |= {"cyclic_prefix": 32, "period_s": PERIOD}
WALK = {"waypoints_m": [[4, 2], [9, 5]], "speed_km_h": 4}
CLOCK = {"offset_s": 0.0037, "skew_ppm": 17, "offset_walk_ns": 0.5}
ROOM = {"room": {"outline_m": [[0, 0], [12, 0], [12, 8], [0, 8]], "height_m": 3}}


def follow(user=None, duration_s=1.2, gains=None, **simulation):
    """Each pilot's time, arc, phase less the true one, and sigma.

    `gains` (pilots, ports) are taken out as a receiver's calibration is.
    """
    usual = {"duration_s": duration_s, "scene": "free-space", "array": {"shape": "line"}}
    usual["users"] = {"u": {"power_dbm": -20, "route": WALK, "clock": CLOCK} | (user or {})}
    session = parse_session(
        {
            "waveform": WAVEFORM,
            "users": {"u": {"pilot": {"kind": "contiguous", "count": 150}, "height_m": 1.2}},
            "nodes": {"a": {"position_m": [0.5, 0.6, 2.2], "orientation_deg": [35, 0, 0]}},
            "simulation": usual | simulation,
        }
    )
    world = World(session)
    receiver = open_receiver(session, 4)
    link = LinkEstimator(session, "a", "u", fitted_array(world.array("a"), CARRIER))
    blocks = SimulatedRadio(world, "a").blocks()
    estimates = [each for block in blocks for each in receiver.feed(block)]
    if gains is not None:
        responses = gains[..., None] * np.ones(150)
        estimates = map(ChannelEstimate.equalised, estimates, responses)
    found = [link.update(each) for each in estimates]
    walker, clock = world.users["u"], world.clock("a")
    middle_s = session.waveform.burst_samples / session.waveform.sample_rate_hz / 2
    times = np.array([clock.time_at(each.time_ps * 1e-12) + middle_s for each in found])
    flight = np.linalg.norm(walker.position(times) - world.poses["a"].position_m, axis=1)
    offsets = [clock.offset(t) - walker.transmitter.clock.offset(t) for t in times]
    true = -2 * np.pi * CARRIER * (flight / SPEED_OF_LIGHT + offsets)
    arcs, phases, sigmas = np.array([(m.arc, m.phase, m.sigma_phase) for m in found]).T
    return times, arcs, np.exp(1j * (phases - true)), sigmas


def about_mean(turns, where=slice(None)):
    return np.angle(turns / turns[where].mean())


def test_the_phase_follows_a_walker_with_a_stop_and_a_wandering_clock_in_one_arc():
    route = {"waypoints_m": [[4, 2], [4.3, 2.2], [4.3, 2.2], [9, 5]], "pauses_s": [0, 0.4]}
    times, arcs, turns, sigmas = follow({"route": WALK | route})
    assert len(times) == 60
    assert not np.ptp(arcs)
    assert sigmas.max() < 0.02  # 0.3 mm
    assert np.all(abs(about_mean(turns)) < 3 * sigmas)


def test_an_announced_retune_starts_an_arc_and_a_silent_slip_spoils_only_one_step():
    retunes = [{"time_s": 0.41}, {"time_s": 0.81, "announced": False}]
    times, arcs, turns, _ = follow(front_end={"retunes": retunes})
    jumps = np.flatnonzero(abs(np.angle(turns[1:] / turns[:-1])) > 0.1)
    assert jumps.tolist() == (np.searchsorted(times, [0.41, 0.81]) - 1).tolist()
    assert np.flatnonzero(np.diff(arcs)).tolist() == [jumps[0]]


def test_a_trim_of_the_calibration_breaks_the_arc_only_if_it_may_turn_the_phase():
    chips, alike = np.array([-1, -1, 1, 1]), np.ones(4)
    turns_deg = np.repeat([0 * alike, 10 * chips, 10 * chips + 20, -40 * chips + 20], 15, axis=0)
    _, arcs, turns, _ = follow(gains=np.exp(1j * np.radians(turns_deg)))
    assert np.flatnonzero(np.diff(arcs)).tolist() == [29, 44]
    assert abs(about_mean(turns[:30], slice(15))).max() < 0.06


def test_a_user_who_was_lost_comes_back_in_a_new_arc():
    blockages = [{"start_s": 0.4, "length_s": 0.5, "loss_db": 80}]
    times, arcs, _, _ = follow(nodes={"a": {"blockages": blockages}})
    (gap,) = np.flatnonzero(np.diff(times) > 0.2)
    assert np.flatnonzero(np.diff(arcs)).tolist() == [gap]


def test_in_a_room_a_blocked_stretch_widens_the_sigma_and_the_phase_comes_back():
    blockages = [{"start_s": 1.0, "length_s": 0.8, "loss_db": 15}]
    tracing = {"scatterers_per_m2": 0.1, "scatterer_rcs_m2": 0.3, "reverberation_s": 18e-9}
    times, arcs, turns, sigmas = follow(
        None, 2.8, scene=ROOM, tracing=tracing, nodes={"a": {"blockages": blockages}}
    )
    before, during, after = times < 0.9, abs(times - 1.4) < 0.3, times > 1.9
    errors = about_mean(turns, before)
    assert not np.ptp(arcs)
    assert np.sqrt(np.mean(errors[after] ** 2)) < 0.3
    assert np.median(sigmas[during]) > 1.5 * np.median(sigmas[before | after])
    assert np.mean(abs(errors) < 3 * sigmas) > 0.95


def test_a_tumbling_antenna_winds_the_phase_smoothly():
    user = {"dipole_axis": [0.5, 0, 0.866], "antenna": {"spin_rpm": 50, "phase_ripple_deg": 10}}
    _, arcs, turns, _ = follow(user, array={"shape": "line", "columns": 2, "dual_polarized": True})
    assert not np.ptp(arcs)
    assert abs(np.angle(turns[1:] / turns[:-1])).max() < 0.15
    assert 0.1 < np.std(about_mean(turns)) < 0.3
