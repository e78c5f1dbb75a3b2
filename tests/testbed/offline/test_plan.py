import csv
import json
import math
import re

import numpy as np
import pytest
from scipy.optimize import least_squares

import pilotfix
from pilotfix.calibration.array_file import save_array
from pilotfix.calibration.ideal import ideal_array, parse_geometry
from pilotfix.core.errors import PilotfixError
from pilotfix.estimation.paths.link import LinkEstimator
from pilotfix.session import parse_session
from pilotfix.testbed.offline.plan.job import plan

C, CARRIER_HZ, SPACING_HZ, SUBCARRIERS, PORTS, RADIUS_M = 299_792_458, 3.5e9, 480e3, 101, 4, 30
RING = {
    f"an{n}": {
        "position_m": [RADIUS_M * math.cos(angle), RADIUS_M * math.sin(angle), 1.5],
        "orientation_deg": [math.degrees(angle) + 180, 0, 0],
    }
    for n, angle in enumerate(0.3 + np.arange(3) * math.tau / 3)
}


@pytest.fixture(autouse=True)
def few_places_for_a_further_node(monkeypatch):
    monkeypatch.setattr("pilotfix.testbed.offline.plan.further._PLACES", 9)


def site(nodes=RING, around=(0, 0), reach_m=0.5, clocks="synchronized", **simulation):
    """Line arrays in free space. The plan covers a square about the user."""
    bounds_m = [[*(np.add(around, side * reach_m)), side * 9] for side in (-1, 1)]
    waveform = {"carrier_hz": CARRIER_HZ, "subcarrier_spacing_hz": SPACING_HZ, "period_s": 0.01}
    content = {
        "waveform": waveform | {"fft_size": 128, "cyclic_prefix": 32},
        "users": {"u": {"pilot": {"kind": "contiguous", "count": SUBCARRIERS}, "height_m": 1.5}},
        "nodes": nodes,
        "fusion": {"clocks": clocks, "bounds_m": bounds_m},
        "simulation": {
            "duration_s": 3,
            "scene": "free-space",
            "array": {"shape": "line", "columns": PORTS, "element": "isotropic"},
            "front_end": {"bits": 16, "noise_figure_db": 7, "full_scale_dbm": -50},
            "users": {"u": {"power_dbm": -10, "route": {"waypoints_m": [around]}}},
        }
        | simulation,
    }
    return parse_session(content)


def cells(session, out, step_m=1):
    plan(session, out, force=True, step_m=step_m)
    with (out / "coverage.csv").open(encoding="utf-8-sig") as file:
        return [{k: float(v or "nan") for k, v in row.items()} for row in csv.DictReader(file)]


def test_the_bound_amid_a_ring_of_nodes_is_its_closed_form(tmp_path):
    received_mw = 0.1 * 1.64 * (C / CARRIER_HZ / (4 * math.pi * RADIUS_M)) ** 2  # Friis, a dipole
    energy = PORTS * received_mw / SPACING_HZ / 10 ** ((-174 + 7) / 10)
    across = 2 * energy * (math.pi / RADIUS_M) ** 2 * (PORTS**2 - 1) / 12
    along = 2 * energy * (math.tau * SPACING_HZ / C) ** 2 * (SUBCARRIERS**2 - 1) / 12
    surveyed = 1 / (1 / across + 0.03**2 + (RADIUS_M * math.radians(1)) ** 2)

    (known,) = cells(site(), tmp_path)
    (unknown,) = cells(site(clocks="phase-locked"), tmp_path)
    assert (known["x_m"], known["y_m"], known["nodes_in_sight"]) == (0, 0, 3)
    assert known["bound_m"] == pytest.approx(math.sqrt(4 / 3 / (across + along)), rel=0.02)
    assert unknown["bound_m"] == pytest.approx(math.sqrt(4 / 3 / across), rel=0.02)
    assert unknown["with_survey_m"] == pytest.approx(math.sqrt(4 / 3 / surveyed), rel=0.02)
    assert unknown["with_echoes_m"] == unknown["bound_m"] == known["bound_unknown_clocks_m"]


def test_single_pilots_from_simulated_samples_reach_the_bound(tmp_path):
    place = np.array([7.0, -4.0])
    array = ideal_array(parse_geometry("line:4", CARRIER_HZ), CARRIER_HZ, model_error=1e-3)
    save_array(array, tmp_path / "array.npz")
    own = {"array": tmp_path / "array.npz", "radio": {"driver": "sim"}}
    session = site({name: node | own for name, node in RING.items()}, place.tolist())
    alone = [  # each by a new tracker, which remembers no earlier pilot
        [
            LinkEstimator(session, node, "u", array).observe(estimate).measurement
            for estimate in pilotfix.channel_estimates(session, node)
        ]
        for node in RING
    ]
    nodes = np.array([node["position_m"][:2] for node in RING.values()]) @ [1, 1j]
    sideways = -1j * nodes / RADIUS_M
    strengths = [10 ** (np.mean([m.snr_db for m in link]) / 20) for link in alone]

    def misfit(guess, links, timed):
        """As the RMS phase that is left over the ports, and over the band."""
        rays = complex(*guess[:2]) - nodes
        heard = [math.sin(m.array_coelevation) * math.sin(m.array_azimuth) for m in links]
        turned = (heard - (rays / abs(rays) / sideways).real) * math.pi * np.std(range(PORTS))
        late_s = (abs(rays) + guess[2]) / C - [1e-12 * (m.toa_ps - links[0].toa_ps) for m in links]
        sloped = late_s * math.tau * SPACING_HZ * np.std(range(SUBCARRIERS))
        return np.concatenate([turned * strengths, timed * sloped * strengths])

    (bounds,) = cells(session, tmp_path)
    for timed, column in [(1, "bound_known_clocks_m"), (0, "bound_unknown_clocks_m")]:
        fits = [
            least_squares(misfit, [*place, -30], args=(m, timed)) for m in zip(*alone, strict=True)
        ]
        rmse = math.sqrt(np.mean([np.sum((fit.x[:2] - place) ** 2) for fit in fits]))
        assert len(fits) >= 300
        assert rmse == pytest.approx(bounds[column], rel=0.15)


def test_a_wall_hides_the_nodes_and_the_advice_keeps_its_promise(tmp_path):
    wall = {"outline_m": [[-10, 2], [10, 2], [10, 3], [-10, 3]], "height_m": 9}
    nodes = {f"an{x}": {"position_m": [x, -14, 2], "orientation_deg": [90, 0, 0]} for x in (0, 7)}
    scene = {"ground": "none", "buildings": [wall]}
    session = site(nodes, reach_m=10, scene=scene)
    best = plan(session, tmp_path, step_m=2).advice.best[0]
    for cell in cells(session, tmp_path, 2):
        assert cell["nodes_in_sight"] == (2 if cell["y_m"] < 2 else 0)
        assert math.isnan(cell["bound_m"]) == (cell["y_m"] > 2)
    page = (tmp_path / "plan.html").read_text("utf-8")
    charts = json.loads(re.search('id="drawings">(.*?)</script>', page)[1])
    maps = [chart["heat"] for chart in charts if chart["kind"] == "map"]
    good = [heat["colours"][0 if "error" in heat["label"] else -1] for heat in maps]
    assert good == good[:1] * 6

    nodes["new"] = {"position_m": best.position_m, "orientation_deg": [best.yaw_deg, 0, 0]}
    after = cells(site(nodes, reach_m=10, scene=scene), tmp_path, 2)
    bounds = np.nan_to_num([cell["bound_m"] for cell in after if cell["open_air"]], nan=np.inf)
    assert best.position_m[1] < 2  # one line array alone would fix nothing behind the wall
    assert np.isfinite(bounds).mean() == pytest.approx(best.fixed_share)
    assert np.quantile(bounds, 0.5, method="lower") == pytest.approx(best.median_m, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step_m": 1e-5}, "cells"), ({"step_m": -1}, "not a length"), ({"user": "v"}, "user")],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(PilotfixError, match=message):
        plan(site(), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
