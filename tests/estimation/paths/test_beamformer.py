import numpy as np
import pytest

from pilotfix.calibration.eadf import Eadf
from pilotfix.estimation.paths.tracking.beamformer import Beamformer, DirectionGrid
from tests.estimation.support import noise


@pytest.mark.parametrize("pols", [1, 2])
def test_each_direction_holds_the_projection_on_its_whitened_responses(pols):
    rng = np.random.default_rng(pols)
    array = Eadf(noise(rng, 12, pols, 5, 9))
    grid = DirectionGrid(array, array.sector)
    whitening = (np.eye(12) + 0.1 * noise(rng, 12, 12)).astype(np.complex64)
    vector = noise(rng, 12).astype(np.complex64)
    spans = np.linalg.qr(whitening @ array.response(*grid.directions.T))[0]
    plain = np.sum(abs(vector.conj() @ spans) ** 2, axis=1)
    beamformer = Beamformer(grid, whitening)
    np.testing.assert_allclose(beamformer.energies(vector), plain, atol=0.02 * plain.max())
    assert beamformer.scan(vector)[:2] == tuple(grid.directions[plain.argmax()])
