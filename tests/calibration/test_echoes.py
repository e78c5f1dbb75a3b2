import numpy as np
import pytest

from pilotfix.calibration.receiver.chains import port_delays
from pilotfix.calibration.receiver.echoes import direct_path

SUBCARRIERS = np.r_[-601:0:2, 1:601:2]
CELL = 1 / 1200


def phase_errors_deg(found, true):
    return abs(np.angle(found / true / np.sum(found / true), deg=True))


@pytest.mark.parametrize("echo_cells", [(), (0.7,), (0.6, 1.9)])
def test_echoes_within_a_cell_or_two_stay_out_of_the_gains_and_delays(echo_cells):
    plain, resolved, delay_errors = [], [], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        gains, cables = np.exp(2j * np.pi * rng.random(5)), rng.normal(0, 0.1, 5) * CELL
        air = np.ones((5, len(SUBCARRIERS)), complex)
        for cells in echo_cells:
            ramp = np.exp(-2j * np.pi * SUBCARRIERS * cells * CELL)
            air += np.outer(0.25 * np.exp(2j * np.pi * rng.random(5)), ramp)
        channel = gains[:, None] * air * np.exp(-2j * np.pi * np.outer(cables + 0.01, SUBCARRIERS))
        flat, delays = port_delays(
            channel + rng.normal(0, 0.02, (*air.shape, 2)) @ [1, 1j], SUBCARRIERS
        )
        found, more = direct_path(flat, SUBCARRIERS)
        plain.append(phase_errors_deg(flat.mean(axis=1), gains).max())
        resolved.append(phase_errors_deg(found, gains).max())
        delay_errors.append(np.ptp(delays + more - cables) / CELL)
    assert np.median(resolved) < 1 and max(resolved) < 3 and np.median(delay_errors) < 0.02
    assert np.median(plain) > 3 or not echo_cells
