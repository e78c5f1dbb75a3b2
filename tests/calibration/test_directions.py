import numpy as np
import pytest

from pilotfix.calibration.directions import angle_between, direction_bound, find_directions
from pilotfix.calibration.fit import quality
from pilotfix.calibration.fit.checking import check
from pilotfix.calibration.fit.fitting import fit
from pilotfix.calibration.ideal import ideal_array, parse_geometry
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT, spherical_basis
from pilotfix.sim.hardware import arrays
from tests.calibration.support import CUT, SPHERE, Dipoles, grid, noise, scan_of

CARRIER = 2.4e9
PROBE = grid(np.arange(2.3, 360, 7))


def ideal(geometry, wavelengths=0.5, **options):
    positions = parse_geometry(geometry, CARRIER, wavelengths * SPEED_OF_LIGHT / CARRIER)
    return ideal_array(positions, CARRIER, **options)


@pytest.fixture(scope="module")
def sphere():
    return fit(scan_of(Dipoles(), SPHERE, (0, 1), sigma=0)).array


@pytest.fixture(scope="module")
def cut():
    return fit(scan_of(Dipoles(), CUT)).array


def test_derivatives_equal_finite_differences(sphere):
    for by in [(1, 0), (0, 1)]:
        ahead, behind = (sphere.response(*([2.9, 1.1] + s * np.array(by))) for s in (1e-6, -1e-6))
        np.testing.assert_allclose(
            sphere.response(2.9, 1.1, by), (ahead - behind) / 2e-6, atol=1e-7
        )


def test_sources_of_any_polarisation_are_found(sphere):
    truth = sphere.sector.spread(60)
    snapshots = (Dipoles().response(*truth) @ noise((60, 2, 1), 0))[..., 0]
    peaks = find_directions(sphere, snapshots)
    errors = angle_between((peaks.azimuth[:, 0], peaks.coelevation[:, 0]), truth)
    assert np.degrees(errors).max() < 0.1


def test_the_bound_of_a_line_array_equals_its_closed_form():
    azimuth = np.radians([-50.0, 0, 23])
    bound, fixed = direction_bound(ideal("line:5"), azimuth, np.full(3, np.pi / 2), 20)
    expected = np.sqrt(6 / (100 * 5 * (5**2 - 1))) / (np.pi * np.cos(azimuth))
    np.testing.assert_allclose(bound, expected, rtol=0.01)
    assert np.isnan(fixed).all()


def test_errors_in_noise_reach_the_bound(sphere):
    where = np.array([3.1]), np.array([1.3])
    response = sphere.response(*where)[0]
    snapshot = response @ np.linalg.svd(response)[2][0].conj()
    gain = (abs(sphere.response(*sphere.sector.spread(500))) ** 2).sum(-1).mean()
    peaks = find_directions(sphere, snapshot + np.sqrt(gain / 1000) * noise((500, 7), 1))
    errors = np.angle(np.exp(1j * (peaks.azimuth[:, 0] - 3.1))), peaks.coelevation[:, 0] - 1.3
    for error, bound in zip(errors, direction_bound(sphere, *where, 30), strict=True):
        assert np.sqrt(np.mean(error**2)) == pytest.approx(bound[0], rel=0.1)


@pytest.mark.parametrize(("wavelengths", "share"), [(0.4, 0), (1.0, 1)])
def test_grating_lobes_are_reported_as_ambiguous(wavelengths, share):
    array = ideal("line:4", wavelengths)
    verdict = quality.judge_array(array, quality.survey(array))
    assert verdict.figures["ambiguous_share"] == pytest.approx(share, abs=0.1)
    assert bool(verdict.findings) == bool(share)


def test_a_line_array_is_judged_with_its_coelevation_given():
    array = ideal("line:4", coelevation_deg=(70, 130))
    probe = scan_of(arrays.line(4), grid(np.arange(-50, 51, 10), [110]), sigma=0.001)
    verdict = quality.judge_check(check(array, probe), array, quality.survey(array, 50))
    assert verdict.figures["given_coelevation_p90_deg"] < 0.2
    assert verdict.figures["azimuth_p90_deg"] > 1
    assert "line array" in verdict.findings[0]


@pytest.mark.parametrize(
    ("geometry", "model"),
    [("circle:5", arrays.circle(5)), ("grid:3x2", arrays.planar(3, 2))],
)
def test_ideal_geometry_agrees_with_the_simulator(geometry, model):
    checked = check(ideal(geometry), scan_of(model, grid([-41, 8, 33], [52, 77]), sigma=0))
    assert np.degrees(abs(checked.azimuth_error)).max() < 0.1
    assert checked.findings == []


def test_positions_come_from_a_table(tmp_path):
    (tmp_path / "p.csv").write_text("x_m,y_m\n0.01,0\n0.05,0.01\n0.02,0.06\n")
    positions = parse_geometry(str(tmp_path / "p.csv"), CARRIER)
    response = ideal_array(positions, CARRIER).response(2.0, 1.2)[:, 0]
    phases = 2 * np.pi * positions @ spherical_basis(2.0, 1.2)[0] * CARRIER / SPEED_OF_LIGHT
    np.testing.assert_allclose(response / response[0], np.exp(1j * (phases - phases[0])), atol=0.01)


@pytest.mark.parametrize("geometry", ["line:0", "grid:4", "circle:x", "line:9999", "line:400"])
def test_a_geometry_that_makes_no_sense_is_refused(geometry):
    with pytest.raises(PilotfixError):
        ideal(geometry)


def test_a_misspelt_shape_is_not_taken_for_a_file():
    with pytest.raises(PilotfixError, match="Write line:4"):
        ideal("lin:4")


def test_a_good_scan_checks_clean_whatever_its_common_phase(cut):
    probe = scan_of(Dipoles(), PROBE, seed=1)
    probe.values[:] *= noise((52, 1), 2) + 3j
    checked = check(cut, probe)
    assert np.degrees(abs(checked.azimuth_error)).max() < 0.5
    assert checked.residual < 0.015
    assert checked.findings == []


def test_an_upright_cut_is_checked_in_coelevation_alone():
    array = fit(scan_of(Dipoles(), grid([40], np.arange(20, 161, 4)))).array
    checked = check(array, scan_of(Dipoles(), grid([40], [33, 71, 118])))
    figures = quality.judge_check(checked, array, quality.survey(array, 20)).figures
    assert figures["coelevation_p90_deg"] < 0.5
    assert figures["azimuth_median_deg"] is figures["azimuth_bound_deg"] is None


def test_swapped_dead_and_detuned_ports_are_named(cut):
    def findings(order=range(7), gains=1):
        probe = scan_of(Dipoles(), PROBE, seed=1)
        probe.values[:] = probe.values[:, order] * gains * np.exp(9j * noise((52, 1), 2).real)
        return check(cut, probe).findings

    first, second = findings(order=[0, 4, 2, 3, 1, 5, 6])
    assert first.startswith("Port 1 of this scan has the pattern of the array's port 4")
    assert second.startswith("Port 4 of this scan has the pattern of the array's port 1")
    (dead,) = findings(gains=np.array([1, 1, 1, 0.01, 1, 1, 1]))
    assert dead.startswith("Port 3 is dead")
    (detuned,) = findings(gains=np.array([1, 1, 1, 1, 1, 1j, 1j]))
    assert "+90°), 6 (" in detuned


def test_rows_outside_the_sector_are_skipped_not_scored(cut):
    assert check(cut, scan_of(Dipoles(), grid([10, 20], [80, 90]), (0, 1))).skipped == 6
    with pytest.raises(PilotfixError, match="no complete row"):
        check(cut, scan_of(Dipoles(), grid([10, 20], [80])))
    with pytest.raises(PilotfixError, match="3 ports but the array file has 7"):
        check(cut, scan_of(Dipoles(3), PROBE))
