from dataclasses import replace

import numpy as np
import pytest

from pilotfix.calibration.fit import quality
from pilotfix.calibration.fit.fitting import fit
from pilotfix.core.errors import PilotfixError
from pilotfix.sim.hardware import arrays
from tests.calibration.support import CUT, SPHERE, Dipoles, grid, noise, scan_of, true_error

RANDOM = np.random.default_rng(5)
SCANS = {
    "sphere": (SPHERE, (0, 1)),
    "sphere, H alone": (SPHERE, (1,)),
    "cut": (CUT, (0,)),
    "upright cut": (grid([40], np.arange(10, 171, 2)), (0, 1)),
    "band": (grid(np.arange(0, 360, 9), np.arange(60, 131, 10)), (0,)),
    "sector across 180°": (grid(np.arange(110, 251, 5), np.arange(70, 121, 5)), (0, 1)),
    "uneven cut": (grid(np.r_[-60:60:1.5, 60:300:9]), (0,)),
    "scattered": ([RANDOM.uniform(0, 360, 600), RANDOM.uniform(40, 140, 600)], (0, 1)),
}


def findings(result):
    return " ".join(quality.judge_fit(result, quality.survey(result.array, 20)).findings)


@pytest.mark.parametrize("name", SCANS)
def test_the_fit_beats_the_scans_noise_and_knows_its_own_error(name):
    model, scan = Dipoles(), scan_of(Dipoles(), *SCANS[name])
    result, noise_share = fit(scan), 0.01 / scan.power**0.5
    error = true_error(result.array, model)
    assert error < 0.6 * noise_share
    assert result.array.model_error == pytest.approx(error, rel=0.2)
    assert result.noise == pytest.approx(noise_share, rel=0.1)
    assert max(result.array.coefficients.shape[2:]) <= 19
    assert not result.gains_removed


def test_the_sector_is_what_was_scanned():
    def sector(name):
        return np.degrees(list(vars(fit(scan_of(Dipoles(3), *SCANS[name])).array.sector).values()))

    np.testing.assert_allclose(sector("sector across 180°"), [110, 140, 70, 120])
    np.testing.assert_allclose(sector("uneven cut"), [-180, 360, 90, 90])
    np.testing.assert_allclose(sector("upright cut"), [40, 0, 10, 170])


def test_the_modes_follow_the_aperture_the_noise_and_the_tolerance():
    def modes(radius=0.45, sigma=0.001, **options):
        scan = scan_of(Dipoles(radius=radius), CUT, sigma=sigma)
        return fit(scan, **options).array.coefficients.shape[3]

    assert max(modes(sigma=0.1), modes(tolerance=0.05)) < modes() < 40 < modes(radius=3)


def test_a_physical_field_changes_sign_over_the_poles():
    array = fit(scan_of(Dipoles(3), SPHERE, (0, 1))).array
    np.testing.assert_allclose(array.response(0.4 + np.pi, -0.3), -array.response(0.4, 0.3))


def test_a_table_that_no_antenna_could_give_is_fitted_too():
    model = arrays.circle(4, element="isotropic")  # V does not vanish at the poles
    assert true_error(fit(scan_of(model, SPHERE, sigma=0)).array, model) < 0.002


@pytest.mark.parametrize(("name", "spread"), [("cut", 9), ("band", 9), ("sphere", 9), ("cut", 0.1)])
def test_a_common_gain_and_phase_that_jump_are_removed(name, spread):
    model, scan = Dipoles(), scan_of(Dipoles(), *SCANS[name])
    level, phase = np.random.default_rng(1).normal(size=(2, len(scan.values), 1))
    result = fit(replace(scan, values=scan.values * np.exp(0.1 * level + 1j * spread * phase)))
    error = true_error(result.array, model, free_gains=True)
    assert result.gains_removed
    assert error < 0.01
    assert result.array.model_error == pytest.approx(error, rel=0.35)


def test_missing_values_repeats_and_disturbed_rows_do_little_harm():
    model = Dipoles()
    scan = scan_of(model, [np.tile(angles, 2)[:120] for angles in CUT])
    scan.values[np.random.default_rng(2).random(scan.values.shape) < 0.03] = np.nan
    scan.values[[37, 61, 62]] += noise((3, 7), 9)
    result = fit(scan)
    assert true_error(result.array, model) < 0.006
    assert "3 of 90 rows are faded or disturbed" in findings(result)
    assert "values are missing" in findings(result)


def test_ports_may_each_have_angles_of_their_own():
    model, scan = Dipoles(3), scan_of(Dipoles(3), grid(np.arange(0, 360, 1.5)))
    scan.values[np.arange(240)[:, None] % 3 != np.arange(3)] = np.nan
    assert true_error(fit(scan).array, model) < 0.6 * 0.01 / scan.power**0.5


def test_a_scan_that_is_too_coarse_does_not_claim_a_good_model():
    model = Dipoles(radius=3)
    result = fit(scan_of(model, grid(np.arange(0, 360, 15))))
    assert true_error(result.array, model, free_gains=True) > 0.1
    assert "The model is poor" in findings(result)


def test_faulty_ports_are_named():
    scan = scan_of(Dipoles(), CUT)
    assert "Port" not in findings(fit(scan))
    scan.values[:, 2] = 0.01 * noise((90,), 4)
    scan.values[:, 6] = scan.values[:, 5]
    scan.values[:, 1] *= np.exp(0.4j * np.random.default_rng(0).normal(size=90))
    text = findings(fit(scan))
    assert "Port 2 is dead" in text
    assert "Ports 5 and 6 have the same pattern" in text
    assert text.count("worse than the others") == text.count("Port 1 fits") == 1


@pytest.mark.parametrize("rows", [0, 2])
def test_too_few_directions_are_refused(rows):
    with pytest.raises(PilotfixError, match="fewer than 3 directions"):
        fit(scan_of(Dipoles(), CUT).rows(np.arange(rows)))
