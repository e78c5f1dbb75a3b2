import numpy as np
import pytest

from pilotfix.calibration.receiver.sources import gains_with_sigmas, subspaces
from pilotfix.calibration.receiver.walk import trims_from_walk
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


@pytest.mark.parametrize("name", ["line", "circle"])
def test_a_few_steps_undo_what_the_beacons_echoes_did_but_for_a_shift(name):
    array, left = eadf(name), []
    beacon = array.response(-0.5, COELEVATION)[:, 0]
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gains = np.exp(1j * (rng.normal(0, 0.2, array.ports) + 1.6 * (np.arange(array.ports) == 1)))
        values = gains * heard(name, np.linspace(0.2, 0.9, 30), rng)
        trims = trims_from_walk(array, values, beacon)
        errors = phase_errors(1 if trims is None else trims, gains)
        if name == "line":
            errors -= np.polyval(np.polyfit(range(4), errors, 1), range(4))
        left.append(np.degrees(errors.std()))
    assert np.median(left) < (4 if name == "line" else 12)


def test_nothing_is_learnt_from_a_user_that_stands_or_a_calibration_that_fits():
    array, rng = eadf("line"), np.random.default_rng(1)
    beacon = array.response(-0.5, COELEVATION)[:, 0]
    standing = heard("line", np.array([0.4]), rng, echo=0.9) + 0.02 * noise(rng, 30, 4)
    assert trims_from_walk(array, standing, beacon) is None
    assert trims_from_walk(array, heard("line", np.linspace(0.2, 0.9, 30), rng), beacon) is None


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
