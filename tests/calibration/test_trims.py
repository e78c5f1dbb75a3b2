import numpy as np
import pytest

from pilotfix.calibration.receiver.sources import gains_with_sigmas, subspaces
from pilotfix.calibration.receiver.trims import Walk
from pilotfix.core.geometry import spherical_basis
from tests.estimation.support import eadf, model, noise

COELEVATION = 1.7


def heard(name, azimuths, rng, echo=0.35):
    """A direct path and, at each step, another echo. Shape (pilots, ports)."""
    direct, echoes = (
        model(name).response(each, COELEVATION + 0 * each)[..., 0]
        for each in (azimuths, rng.uniform(-1.2, 1.2, len(azimuths)))
    )
    turns = np.exp(2j * np.pi * rng.random((2, len(azimuths), 1)))
    return direct * turns[0] + echo * echoes * turns[1]


def phase_errors(found, true):
    return np.angle(found / true / np.sum(found / true))


def trimmed(name, chains, spoilt, stretches):
    """The gains after a walk, if the beacon's echoes have `spoilt` what it showed of the chains."""
    array, gains = eadf(name), chains * spoilt
    beacon = array.response(-0.5, COELEVATION)[:, 0]
    walk = Walk(array, beacon, beacon * gains, gains)
    gains = gains * walk.first_trims()
    for values in stretches:
        trims = walk.feed(chains * values / gains)
        gains = gains if trims is None else gains * trims
    return gains


def steps(name, rng, count=4):
    return np.array_split(heard(name, np.linspace(0.2, 0.9, 12 * count), rng), count)


@pytest.mark.parametrize("name", ["line", "circle"])
def test_a_few_steps_undo_what_the_beacons_echoes_did_but_for_a_shift(name):
    ports, left = eadf(name).ports, []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        chains = np.exp(2j * np.pi * rng.random(ports))
        spoilt = np.exp(-1j * (rng.normal(0, 0.2, ports) + 1.6 * (np.arange(ports) == 1)))
        errors = phase_errors(trimmed(name, chains, spoilt, steps(name, rng)), chains)
        if name == "line":
            errors -= np.polyval(np.polyfit(range(4), errors, 1), range(4))
        left.append(np.degrees(errors.std()))
    assert np.median(left) < (4 if name == "line" else 12)


@pytest.mark.parametrize(("echo", "count", "limit_deg"), [(0.15, 0, 5), (0.8, 8, 4)])
def test_two_chips_leave_no_shift_open(echo, count, limit_deg):
    left = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        chains = np.exp(2j * np.pi * rng.random() * np.array([0, 0, 1, 1]))
        spoilt = np.exp(1j * echo * rng.normal(size=4))
        found = trimmed("line", chains, spoilt, steps("line", rng, count) if count else [])
        left.append(np.degrees(phase_errors(found, chains).std()))
    assert np.median(left) < limit_deg


def test_trims_from_an_earlier_run_stay_on_top_of_the_first_guess():
    array, learnt = eadf("line"), np.exp(1j * np.array([0.1, -0.1, 0.05, 0.12]))
    beacon = array.response(-0.5, COELEVATION)[:, 0]
    shown = np.exp(1j * np.array([0.05, -0.1, 2.1, 1.95]))
    first = shown * Walk(array, beacon, beacon * shown, shown).first_trims()
    again = shown * learnt * Walk(array, beacon, beacon * shown, shown * learnt).first_trims(learnt)
    assert abs(np.angle(first[1] / first[0])) < 1e-6
    assert abs(phase_errors(again, first * learnt)).max() < 1e-6


def test_nothing_is_learnt_from_a_user_that_stands_or_a_calibration_that_fits():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        chains = np.exp(1j * np.array([0.3, 2.0, -1.1, 0.9]))
        standing = heard("line", np.array([0.4]), rng, echo=0.9) + 0.02 * noise(rng, 4, 12, 4)
        for stretches in standing, steps("line", rng):
            assert abs(phase_errors(trimmed("line", chains, 1, stretches), chains)).max() < 1e-9


def test_gains_from_a_known_track_are_within_their_sigmas():
    azimuths, scores = np.linspace(-1, 1, 200), []
    spans = subspaces(eadf("line"), spherical_basis(azimuths, COELEVATION)[0])
    for seed in range(20):
        rng = np.random.default_rng(seed)
        gains = np.exp(rng.normal(0, 0.2, 4) + 2j * np.pi * rng.random(4))
        found, sigmas = gains_with_sigmas(gains * heard("line", azimuths, rng), spans, np.ones(200))
        assert np.ptp(np.log(abs(found / gains))) < 0.1 and sigmas.max() < 0.05
        scores.append(phase_errors(found, gains) / sigmas)
    assert 0.6 < np.std(scores) < 2
