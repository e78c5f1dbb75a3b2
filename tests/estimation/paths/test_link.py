from dataclasses import replace

import numpy as np
import pytest

from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis, wrap_angle
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.paths.link import LinkEstimator
from pilotfix.session.pilot_loading import load_pilot
from pilotfix.sim.hardware.frontend import FrontEnd, noise_for_snr
from pilotfix.sim.hardware.radio import PathRadio
from pilotfix.sim.hardware.rendering import Link, Listener
from pilotfix.sim.hardware.transmitter import Transmitter
from pilotfix.sim.paths import Paths
from pilotfix.sim.world.clocks import Clock
from tests.estimation.support import SPACING, SPARSE, channel, eadf, estimate, model, noise, session


def observe(name, paths_at, pilots=1, level=0.03, extra=None, array=None, **settings):
    rng = np.random.default_rng(2)
    link = LinkEstimator(session(**settings), "an0", "car", array or eadf(name))
    results = []
    for pilot in range(pilots):
        values = channel(name, paths_at(pilot))
        values = values + level * noise(rng, *values.shape) + (extra(rng) if extra else 0)
        results.append(link.observe(estimate(values, pilot)))
    return results


def errors(observation, delay_ns, azimuth):
    """Nanoseconds and degrees."""
    found = observation.measurement
    turn = np.degrees(wrap_angle(found.azimuth - np.radians(azimuth)))
    return np.array([found.toa_ps / 1e3 - delay_ns, turn])


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
def test_errors_from_samples_are_within_a_fifth_of_the_cramer_rao_bound(snr_db):
    truth, count = np.array([123.4, 201.0, 122.0]), 300

    def values(x):
        return channel("circle", [(*x[:3], x[3] + 1j * x[4])]).ravel()

    at = np.r_[truth, 1.0, 0.0]
    slopes = np.array([(values(at + h) - values(at - h)) / 2e-4 for h in 1e-4 * np.eye(5)])
    bound = np.sqrt(np.diag(np.linalg.inv(2 * (slopes.conj() @ slopes.T).real))[:3])
    bound *= 10 ** (-snr_db / 20)

    # Pilots so far apart that no tracker remembers one at the next.
    sessions = [session(method, period_s=1.5) for method in ("article", "multipath")]
    waveform, pilot, clock = (
        sessions[0].waveform,
        load_pilot(sessions[0], "car"),
        Clock(1e-4, 23e-6),
    )
    front_end = FrontEnd(noise=noise_for_snr(snr_db, 0.05, 256, 2048))
    path = Paths.of(truth[0] * 1e-9, *np.radians(truth[1:]))
    links = [Link(Transmitter(waveform, pilot, clock), path)]
    radio = PathRadio(waveform, Listener(model("circle"), front_end=front_end), links, 1.5 * count)
    receiver = Receiver(waveform, pilot, sessions[0].receiver, 6)
    estimates = [found for block in radio.blocks() for found in receiver.feed(block)]
    assert len(estimates) == count
    sent_ns = [1e9 * clock.time_at(1.5 * (n + 1)) for n in range(count)]
    for settings in sessions:
        link = LinkEstimator(settings, "an0", "car", eadf("circle"))
        found = [link.observe(each).measurement for each in estimates]
        rows = [
            (m.time_ps / 1e3, *np.degrees([m.azimuth % (2 * np.pi), m.coelevation])) for m in found
        ]
        error = np.array(rows) - truth - np.outer(sent_ns, [1, 0, 0])
        ratio = np.sqrt(np.mean(error**2, axis=0)) / bound
        assert np.all((ratio > 0.85) & (ratio < 1.2)), ratio


def canyon(pilot):
    """The wall's echo is the strongest, and all delays jump by microseconds with the clocks."""
    jump, turn = 400 + 170 * (pilot * 7 % 5), 1.5 * pilot
    paths = [
        (0, 350 + turn, 100, 0.6),
        (6, 25 - turn, 99, 1.0),
        (15, 300, 97, 0.5),
        (70, 170, 93, 0.3),
    ]
    return [
        (jump + d, az, co, g * np.exp(2j * pilot * (n + 1)))
        for n, (d, az, co, g) in enumerate(paths)
    ]


def test_the_direct_path_is_reported_though_weaker_and_crossing_360_degrees():
    results = observe("cylinder", canyon, 15)
    for pilot, observation in enumerate(results):
        found, error = observation.measurement, errors(observation, *canyon(pilot)[0][:2])
        assert np.all(np.abs(error) < [0.15, 0.5])
        assert np.all(
            np.abs(error) < 4 * np.array([1e9 * found.sigma_toa_s, np.degrees(found.sigma_azimuth)])
        )
    assert results[-1].tracked.ages[results[-1].direct] >= 10  # tracked, and not found anew
    assert results[-1].measurement.rice_db < -3
    assert max(results[-1].paths, key=lambda path: path.power_db).excess_delay_s == pytest.approx(
        6e-9, abs=5e-10
    )


def test_the_articles_filter_follows_the_strongest_path():
    *_, last = observe("cylinder", canyon, 6, method="article")
    assert last.measurement.paths == 1
    assert abs(errors(last, *canyon(5)[1][:2])[0]) < 3 < abs(errors(last, *canyon(5)[0][:2])[0])


def test_paths_are_born_and_dropped_as_they_come_and_go():
    def paths(pilot):
        return [(300, 40, 115, 1.0)] + [(322, 150, 110, 0.4j)] * (3 <= pilot < 6)

    counts = [each.measurement.paths for each in observe("circle", paths, 9, level=0.1)]
    assert counts == [1, 1, 1, 2, 2, 2, 1, 1, 1]


def test_equal_echoes_on_few_ports_are_all_found():
    echoes = [(310, 150, 90, 0.3j), (316, -20, 90, -0.3), (304, 100, 90, 0.3)]
    paths = [(300, 40, 90, 1.0), *echoes]
    last = observe("circle", lambda _: paths, 12, level=0.003)[-1]
    assert last.measurement.paths == 4
    assert np.all(np.abs(errors(last, 300, 40)) < [0.05, 0.1])


def test_a_far_echo_does_not_widen_the_error_bars_of_a_clear_path():
    alone, with_echo = (
        observe("cylinder", lambda _, n=n: [(300, 40, 115, 1.0), (500, 200, 95, 0.3)][:n], 5)[-1]
        for n in (1, 2)
    )
    assert with_echo.measurement.paths == 2
    assert with_echo.measurement.sigma_azimuth < 3 * alone.measurement.sigma_azimuth
    assert with_echo.measurement.sigma_toa_s < 3 * alone.measurement.sigma_toa_s


def test_a_strong_interferer_is_whitened_away():
    steering = model("circle").response(np.radians(100), np.radians(95))[:, :1]

    def rmse(method):
        results = observe(
            "circle", lambda _: [(300, 40, 115, 1.0)], 40, 0.1,
            lambda rng: 3 * steering * noise(rng, 256), method=method,
        )  # fmt: skip
        return np.sqrt(np.mean([errors(each, 300, 40)[1] ** 2 for each in results]))

    assert rmse("multipath") < 0.2 * rmse("article")


def test_a_wrong_array_model_gives_one_path_and_wide_error_bars():
    rng = np.random.default_rng(4)
    faults = 1 + 0.25 * noise(rng, 4, 1)
    ripple = 1 + 0.3 * noise(rng, 4, 1) * np.cos(SPARSE / 170 + rng.uniform(0, 6, (4, 1)))
    values = faults * ripple * channel("line", [(300, 20, 90, 1.0)]) + 0.003 * noise(rng, 4, 256)
    observation = LinkEstimator(session(), "an0", "car", eadf("line")).observe(estimate(values))
    found, error = observation.measurement, errors(observation, 300, 20)
    assert abs(error[1]) < min(5, 3 * np.degrees(found.sigma_azimuth))


def test_angles_and_their_sigmas_are_in_the_world_frame():
    orientation, own = (130, 25, -40), (70, 110)
    results = observe("cylinder", lambda _: [(300, *own, 1.0)], 150, 2.0, orientation=orientation)
    truth = direction_angles(array_to_world(orientation) @ spherical_basis(*np.radians(own))[0])
    found = [each.measurement for each in results]
    error = np.array([(m.azimuth, m.coelevation) for m in found]) - truth
    normalised = error / [(m.sigma_azimuth, m.sigma_coelevation) for m in found]
    assert np.sqrt(np.mean(normalised**2, axis=0)) == pytest.approx([1, 1], abs=0.3)


@pytest.mark.parametrize(("height", "coelevation"), [(1.5, 120), (30.0, 60), (None, 120)])
def test_a_flat_array_takes_up_or_down_from_the_users_height(height, coelevation):
    (result,) = observe("circle", lambda _: [(300, 40, coelevation, 1.0)], height=height)
    assert abs(errors(result, 300, 40)[1]) < 0.2
    if height is None:
        assert result.measurement.coelevation is None
    else:
        assert np.degrees(result.measurement.coelevation) == pytest.approx(coelevation, abs=0.5)


@pytest.mark.parametrize("name", ["line", "planar"])
def test_an_upright_array_reports_its_front_and_a_line_no_coelevation(name):
    for azimuth in (-50, -10, 35):
        (result,) = observe(name, lambda _, azimuth=azimuth: [(300, azimuth, 92, 1.0)])
        assert abs(errors(result, 300, azimuth)[1]) < 0.3
        assert (result.measurement.coelevation is None) == (name == "line")


def test_no_direction_outside_the_calibrated_sector_is_reported():
    array = eadf("circle")
    array = replace(array, sector=replace(array.sector, azimuth_start=-1.0, azimuth_span=2.0))
    (result,) = observe("circle", lambda _: [(300, 66, 115, 1.0)], array=array, method="article")
    assert result.measurement.azimuth is None
    assert result.measurement.toa_ps / 1e3 == pytest.approx(300, abs=0.5)


def test_receive_chains_that_differ_are_taken_out():
    rng = np.random.default_rng(6)
    delays, gains = (
        rng.normal(0, 4e-9, (6, 1)),
        rng.uniform(0.7, 1.3, (6, 1)) * np.exp(rng.normal(size=(6, 1)) * 2j),
    )
    response = gains * np.cos(SPARSE / 450) * np.exp(-2j * np.pi * SPARSE * SPACING * delays)
    raw = estimate(response * channel("circle", [(300, 40, 115, 1.0)]) + 0.03 * noise(rng, 6, 256))

    def observed(found):
        return LinkEstimator(session(), "an0", "car", eadf("circle")).observe(found)

    result = observed(raw.equalised(response))
    assert result.measurement.paths == 1
    assert np.all(np.abs(errors(result, 300, 40)) < [0.03, 0.15])
    assert abs(np.degrees(observed(raw).tracked.parameters[0, 1]) - 40) > 5


def test_line_of_sight_is_doubted_when_the_first_path_fades_and_moves_away():
    def paths(pilot):
        blocked = [(500, 10, 93, 0.02), (540, 60, 92, 0.04)]
        return [(300, 40, 110, 1.0), (340, 90, 105, 0.2)] if pilot < 4 else blocked

    belief = [each.measurement.los_probability for each in observe("cylinder", paths, 8, 0.01)]
    assert min(belief[:4]) > 0.8 > 0.4 > max(belief[5:])
