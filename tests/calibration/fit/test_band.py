"""An array that is scanned at several frequencies, and used across 96 MHz."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.scans.scan import Scan
from pilotfix.calibration.scans.scan_file import HEADER, scan_rows
from pilotfix.core.errors import PilotfixError
from pilotfix.estimation.paths.link import LinkEstimator
from pilotfix.files.tables.table import write_table
from tests.estimation.support import SPACING, SPARSE, estimate, model, noise, session
from tests.support import call_pilotfix

CARRIER = 3.5e9
OFFSETS = 1e6 * np.array([-50, -20, 0, 25, 50])
CABLES = 1e-9 * np.array([1.9, -1.2, 0.3, -2.4, 0.8, 0.6])
ARRAY = replace(model("circle"), wideband=True, feed_delays_s=CABLES)


def response(offset_hz, azimuth, coelevation):
    return ARRAY.detuned(offset_hz, CARRIER).response(azimuth, coelevation)[..., 0]


def write_sweep(path, offsets=OFFSETS, locked=True):
    """Over a range of 4.3 m, whose delay is no part of the array."""
    rng, rows = np.random.default_rng(len(offsets)), []
    phi, theta = (grid.ravel() for grid in np.meshgrid(np.arange(0, 360, 12), [90, 100, 110, 120]))
    for offset_hz in offsets:
        values = response(offset_hz, *np.radians([phi, theta])) + 0.002 * noise(rng, len(phi), 6)
        turns = offset_hz * 14.3e-9 + (0 if locked else rng.random((len(phi), 1)))
        values = values * np.exp(-2j * np.pi * turns)
        rows += scan_rows(Scan.from_degrees(phi, theta, 0, values, CARRIER + offset_hz))
    write_table(path, HEADER, rows)
    return path


def fitted(*scans):
    out = scans[0].with_name("array.npz")
    figures = json.loads(call_pilotfix("calibrate", "fit", *scans, "--out", out, "--json"))
    return load_array(out), figures


@pytest.fixture(scope="module")
def array_file(tmp_path_factory):
    scan = write_sweep(tmp_path_factory.mktemp("band") / "scan.csv")
    _, figures = fitted(scan)
    band = [figures[key] for key in ("band_from_hz", "carrier_hz", "band_to_hz")]
    assert band == [3.45e9, 3.5e9, 3.55e9]
    return scan.with_name("array.npz")


def misfit(array, offset_hz):
    """The RMS share of the true response that no gain of the model's explains."""
    angles = array.sector.spread(80)
    true, modelled = response(offset_hz, *angles), array.response(*angles)[..., 0]
    match = (
        abs(np.vecdot(true, modelled)) ** 2 / np.vecdot(true, true) / np.vecdot(modelled, modelled)
    )
    return np.sqrt(1 - match.real.mean())


@pytest.mark.parametrize("locked", [True, False])
def test_the_model_holds_between_the_scanned_frequencies_of_two_files(tmp_path, locked):
    parts = zip("ab", (OFFSETS[:2], OFFSETS[2:]), strict=True)
    array, _ = fitted(*(write_sweep(tmp_path / f"{n}.csv", each, locked) for n, each in parts))
    for offset_hz in (-43e6, 11e6, 38e6):
        assert misfit(array.at(CARRIER + offset_hz), offset_hz) < 0.01
    assert misfit(array, 38e6) > 0.2
    assert misfit(array.at(CARRIER - 30e6).at(CARRIER + 38e6), 38e6) < 0.01
    assert array.at(CARRIER + 70e6).carrier_hz == CARRIER + 50e6


def test_a_pilot_on_one_side_of_the_carrier_gives_one_path_at_the_right_place(array_file):
    array, subcarriers, rng = load_array(array_file), SPARSE[SPARSE > 100], np.random.default_rng(0)
    direction, hertz = np.radians([77, 104]), subcarriers * SPACING
    values = np.array([response(each, *direction) for each in hertz]).T
    values = values * np.exp(-2j * np.pi * hertz * 300e-9) + 0.003 * noise(rng, *values.shape)

    def errors(array):
        link = LinkEstimator(session(), "an0", "car", array)
        *_, found = (link.update(estimate(values, pilot, subcarriers)) for pilot in range(6))
        angles = np.degrees([found.array_azimuth, found.array_coelevation] - direction)
        return abs(np.r_[found.toa_ps / 1e3 - 300, angles]), found.paths

    error, paths = errors(array)
    assert paths == 1
    assert np.all(error < [0.02, 0.05, 0.3]), error
    assert errors(replace(array, band=None))[0][1:].max() > 1


def test_scans_of_two_bands_and_a_damaged_band_are_refused(array_file, tmp_path):
    far = write_sweep(tmp_path / "far.csv", [-1.1e9])
    with pytest.raises(PilotfixError, match="Choose one with --frequency-hz"):
        fitted(far, array_file.with_name("scan.csv"))
    with pytest.raises(PilotfixError, match=r"far\.csv: this holds no frequency near"):
        fitted(far, array_file.with_name("scan.csv"), "--frequency-hz=3.5e9")
    arrays = dict(np.load(array_file))
    np.savez(tmp_path / "a.npz", **arrays | {"band_offsets_hz": OFFSETS[::-1]})
    with pytest.raises(PilotfixError, match="damaged"):
        load_array(tmp_path / "a.npz")
