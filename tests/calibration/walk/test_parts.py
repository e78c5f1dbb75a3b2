"""The carrier, the bearings and the patterns, each against a closed form."""

import math
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.calibration.ideal import ideal_array, parse_geometry
from pilotfix.calibration.walk import bearings, carrier
from pilotfix.calibration.walk.patterns import Snapshots, is_guess, learn_pattern, with_gains
from pilotfix.calibration.walk.pilots import Measured, Pilots
from pilotfix.core.geometry import direction_angles, spherical_basis
from pilotfix.core.records import Measurement
from pilotfix.sim.hardware import arrays
from pilotfix.testbed.bearing_errors import BearingErrors
from tests.calibration.walk.scenes import missed

WAVELENGTH_M = 0.0857
NODES = np.array([0, 11, 10 + 7j])
LINE = ideal_array(parse_geometry("line:4", 3.5e9), 3.5e9)


def noise(random, *shape):
    return random.normal(size=(*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def pilots(time_s, distances_m, clocks_m, random, speed_m_s=1.2):
    """With a new carrier phase at every pilot, arrivals good to 0.3 m, and phases to 10°."""
    late_m = distances_m + clocks_m + random.normal(0, 50, (len(time_s), 1))
    phasors = np.exp(-1j * math.tau * late_m / WAVELENGTH_M) * np.exp([1j, 2j, -3j])
    arrivals = Measured(
        random.normal(late_m + np.array([40, -7, 3]), 0.3), np.full(late_m.shape, 0.3)
    )
    none = Measured(np.nan * late_m, np.nan * late_m)
    phasors += 0.25 * noise(random, *late_m.shape)
    return Pilots(
        "u",
        time_s,
        1.0,
        speed_m_s,
        0.7,
        arrivals,
        none,
        none,
        none,
        none,
        np.zeros((3, 3)),
        phasors,
        WAVELENGTH_M,
        [],
    )


@pytest.mark.parametrize("free", [False, True])
def test_paths_are_followed_though_they_change_by_a_cycle_between_pilots(free):
    """Free clocks part by 2 ppm, which is 350 cycles in a period, and they wander."""
    random, time_s = np.random.default_rng(1), np.arange(0, 15, 0.05)

    def clocks_m(at_s):
        return free * (np.outer(at_s, [0, 600, -410]) + np.outer(np.sin(at_s / 3), [0, 3, -2]))

    distances_m = abs((5 + 3.5j + 2.8 * np.exp(1j * (0.45 * time_s + 1)))[:, None] - NODES)
    heard = pilots(time_s, distances_m, clocks_m(time_s), random)
    heard.carrier[random.random(heard.carrier.shape) < 0.03] = 0
    if free:
        beacon_s = np.r_[time_s - 0.017, time_s[-1] + 0.033] * (1 + 3e-6)
        heard = carrier.without_clocks(
            heard, pilots(beacon_s, abs(4j - NODES), clocks_m(beacon_s), random, 0.0)
        )
    assert abs(np.diff(distances_m[:, 0] - distances_m[:, 2])).max() > WAVELENGTH_M
    error_m = carrier.follow(heard, heard.carrier).length_m.value - distances_m
    assert np.std(error_m[:, 1:] - error_m[:, :1], axis=0).max() < 0.004


@pytest.mark.parametrize("shape", ["line:4", "circle:5", "grid:2x2"])
def test_a_sweep_gives_the_direction_up_to_a_constant_whatever_the_chains(shape):
    random, array = np.random.default_rng(2), ideal_array(parse_geometry(shape, 3.5e9), 3.5e9)
    azimuth, coelevation = (
        np.linspace(-0.9, 1.1, 50),
        np.linspace(1.6, 2.0, 50) if shape != "line:4" else math.pi / 2,
    )
    clean = array.response(azimuth, coelevation)[..., 0] * np.exp(
        2j * np.pi * random.random((50, 1))
    )
    vectors = clean * np.exp(2j * np.pi * random.random(array.ports))
    elements = bearings.like_elements(array)
    found = bearings.sweep(elements, vectors).cosines
    true = spherical_basis(azimuth, coelevation)[0] @ elements.axes.T
    assert (
        true.shape[1] == (1 if shape == "line:4" else 2) and (found - true).std(axis=0).max() < 0.01
    )
    assert bearings.are_as_scanned(array, clean) and not bearings.are_as_scanned(array, vectors)
    found = bearings.sweep(elements, clean).cosines
    assert abs(found + bearings.known_shift(array, elements, clean, found) - true).max() < 0.02


def snapshots(built, azimuth, random, chains=1.0):
    values = built.response(azimuth, math.pi / 2)[..., 0] * chains
    values = values + 0.1 * abs(values).mean() * noise(random, *values.shape)
    return Snapshots(
        spherical_basis(azimuth, math.pi / 2)[0], values * noise(random, len(values), 1), 1.0
    )


def home_made(seed):
    ideal = arrays.line(4, element="isotropic").displaced(seed, 0.02).with_ripple(seed, 4)
    return ideal.with_errors(seed, 0.12, 1, 90)


def errors(built, learnt, azimuth):
    return missed(
        built.response(azimuth, math.pi / 2)[..., 0], learnt.response(azimuth, math.pi / 2)[..., 0]
    )


LEFT, RIGHT = np.linspace(0, 0.8, 25), np.linspace(-1.2, -0.5, 25)


def test_a_patterns_error_is_honest_where_the_walk_went_and_where_it_did_not():
    found = []
    for seed in range(12):
        (learnt,) = learn_pattern(
            LINE, [snapshots(built := home_made(seed), LEFT, np.random.default_rng(seed))]
        )
        found.append(
            [(errors(built, learnt, at), learnt.error_at(at, math.pi / 2)) for at in (LEFT, RIGHT)]
        )
    (walked, its_claim), (beyond, that_claim) = np.sqrt(np.mean(np.square(found), axis=(0, 3)))
    assert 0.4 < walked / its_claim < 1.2 and 0.4 < beyond / that_claim < 1.2
    assert walked < 0.04 and that_claim > 3 * its_claim


def test_a_further_walk_and_another_array_of_the_build_each_fill_in_the_pattern(tmp_path):
    random, built = np.random.default_rng(3), home_made(3)
    left = snapshots(built, LEFT, random)
    (first,) = learn_pattern(LINE, [left])
    save_array(first, tmp_path / "first.npz")
    first = load_array(tmp_path / "first.npz")
    assert is_guess(first) and errors(built, first, RIGHT).mean() > 0.08
    # The chains are new each time, so only an overlap ties two walks together.
    chains = np.exp([1j, -2j, 0, 3j])
    other = snapshots(built, np.linspace(-1.2, 0.4, 40), random, chains)
    (second,) = learn_pattern(first, [other])
    shared, _ = learn_pattern(LINE, [left, other])
    assert errors(built, with_gains(second, 1 / chains), np.r_[LEFT, RIGHT]).mean() < 0.05
    assert errors(built, shared, RIGHT).mean() < 0.05
    assert second.error_at(-0.9, math.pi / 2) < first.error_at(-0.9, math.pi / 2) / 2

    seen = Measurement(
        time_ps=0, node="a", user="u", array_coelevation=math.pi / 2, sigma_cone=0.005
    )
    walked, beyond = (
        BearingErrors(first, None).widened(replace(seen, array_azimuth=at), 0.0)
        for at in (0.4, -0.9)
    )
    assert walked.sigma_cone < 0.006 and beyond.sigma_cone > 0.015


def test_a_lines_single_cut_stands_for_every_direction_on_the_same_cone():
    toward = spherical_basis([-0.7, 0.2, 1.1], [2.3, 1.7, 1.2])[0]
    true = np.exp(1j * math.pi * np.outer(toward[:, 1], np.arange(4)))
    angles = direction_angles(bearings.onto_cut(LINE, 7 * toward))
    assert LINE.sector.contains(*angles).all()
    assert missed(true, LINE.response(*angles)[..., 0]).max() < 0.01


def test_a_second_user_across_the_view_is_not_put_on_a_grating_lobe():
    array = ideal_array(parse_geometry("line:4", 3.5e9), 3.5e9)
    true = np.concatenate([np.linspace(-0.5, 0.7, 40), np.linspace(-0.6, -0.3, 10)])
    vectors = array.response(np.arcsin(true), math.pi / 2)[..., 0] * np.exp(1j * np.arange(4) ** 2)
    found = bearings.sweep(bearings.like_elements(array), vectors, 1 * (np.arange(50) >= 40))
    assert np.ptp(found.cosines[:, 0] - true) < 0.02
