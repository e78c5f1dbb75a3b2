from itertools import combinations

import numpy as np
import pytest

from pilotfix.calibration.eadf import Eadf
from pilotfix.calibration.receiver.sources import subspaces, unexplained
from pilotfix.diagnosis.fitting.beams import Beams
from tests.estimation.support import noise


@pytest.mark.parametrize("pols", [1, 2])
def test_the_misfit_with_two_ports_swapped_equals_that_of_the_swapped_values(pols):
    rng = np.random.default_rng(pols)
    array = Eadf(noise(rng, 6, pols, 5, 9))
    beams, values = Beams(array, below=True), noise(rng, 5, 6)
    pairs = list(combinations(range(6), 2))
    orders = [[{a: b, b: a}.get(port, port) for port in range(6)] for a, b in pairs]
    spans = subspaces(array, beams._directions[beams._candidates.best(values)])
    plain = unexplained(values[:, orders], spans[:, None])
    np.testing.assert_allclose(beams.misfits_if_swapped(values, np.array(pairs)), plain, atol=1e-12)
