import json
import math

import numpy as np
import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.session import load_session, parse_session, save_session
from pilotfix.session.loading import as_content

LATITUDE, LONGITUDE = -33.9173, 151.2313
HERE = {"latitude_deg": LATITUDE, "longitude_deg": LONGITUDE}


def offset(east_m, north_m):
    """By WGS 84's two radii of curvature."""
    squared, sine = 0.00669437999014, math.sin(math.radians(LATITUDE))
    across = 6378137 / math.sqrt(1 - squared * sine**2)
    along = across * (1 - squared) / (1 - squared * sine**2)
    return {
        "latitude_deg": LATITUDE + math.degrees(north_m / along),
        "longitude_deg": LONGITUDE + math.degrees(east_m / across / math.sqrt(1 - sine**2)),
    }


def session(nodes, site=None, users=None):
    return parse_session({"users": users or {"u": {}}, "nodes": nodes, "site": site})


def test_without_an_origin_x_runs_east_and_y_north_from_the_first_node():
    placed = session(
        {"a": HERE | {"height_m": 7}, "b": offset(40, -25) | {"height_m": "250 cm"}},
        users={"beacon": offset(-3, 9) | {"height_m": 1.2}},
    )
    assert placed.nodes["a"].position_m == (0, 0, 7)
    assert placed.nodes["b"].position_m == pytest.approx((40, -25, 2.5), abs=1e-3)
    assert placed.users["beacon"].position_m == pytest.approx((-3, 9, 1.2), abs=1e-3)
    assert placed.site.latitude_deg == LATITUDE


def test_altitudes_count_from_the_sites_and_the_axes_follow_its_heading():
    site = HERE | {"altitude_m": 31, "heading_deg": 348, "declination_deg": 12}  # x is north
    node = session({"a": offset(40, -25) | {"altitude_m": 38, "heading_deg": 78}}, site).nodes["a"]
    assert node.position_m == pytest.approx((-25, -40, 7), abs=1e-3)
    assert node.orientation_deg == (270, 0, 0)  # it faces east


@pytest.mark.parametrize(("heading", "yaw"), [(0, 90), (90, 0), (135, 315), (270, 180)])
def test_a_heading_runs_clockwise_from_north_and_keeps_the_tilt(heading, yaw):
    node = {"position_m": [1, 2, 3], "heading_deg": heading, "orientation_deg": [0, 10, -2]}
    assert session({"a": node}).nodes["a"].orientation_deg == (yaw, 10, -2)


def test_degrees_minutes_and_seconds_are_read():
    typed = {"latitude_deg": "33°55'02.28\" S", "longitude_deg": "E 151°13.878′", "height_m": 2}
    site = session({"a": typed}).site
    assert (site.latitude_deg, site.longitude_deg) == pytest.approx((LATITUDE, LONGITUDE))


def test_local_and_geodetic_coordinates_are_inverses():
    site = session({"a": {"position_m": [0, 0, 0]}}, HERE | {"heading_deg": 17}).site
    points = np.array([[900.0, -20.0], [-350.0, 4.0], [12.0, 1.5]])
    assert np.array(site.to_local(*site.to_geodetic(*points))) == pytest.approx(points, abs=1e-6)


def test_a_session_survives_a_new_pose_and_saving(tmp_path):
    plan = {"file": "plan.png", "width_m": 12}
    first = session(
        {"a": HERE | {"altitude_m": 7, "heading_deg": 30}, "b": offset(9, 2) | {"altitude_m": 6}},
        {"floor_plan": plan},
    )
    pose = {"position_m": (0.1, 0.2, 7.0), "orientation_deg": (63.0, 1.0, 0.0)}
    nodes = first.nodes | {"a": first.nodes["a"].model_copy(update=pose)}
    save_session(first.model_copy(update={"nodes": nodes}), tmp_path / "session.yaml")
    again = load_session(tmp_path / "session.yaml")
    assert again.nodes == nodes
    assert again.site.to_geodetic(*again.nodes["b"].position_m) == pytest.approx(
        (*offset(9, 2).values(), 6), abs=1e-5
    )
    in_full = json.loads(json.dumps(as_content(again, tmp_path, defaults=True)))
    assert parse_session(in_full, tmp_path).nodes == nodes


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"position_m": [1, 2, 3]}, "site.latitude_deg is missing"),
        (HERE | {"altitude_m": 40}, "site.altitude_m is missing"),
        (HERE, "nodes.b needs either height_m or altitude_m"),
        ({"latitude_deg": 1, "height_m": 2}, "nodes.b.longitude_deg is missing"),
        (HERE | {"position_m": [1, 2, 3]}, "nodes.b.position_m and latitude_deg both"),
        ({"position_m": [1, 2, 3], "height_m": 3}, "nodes.b.height_m goes with latitude_deg"),
        (HERE | {"latitude_deg": -LATITUDE, "height_m": 2}, r"nodes.b lies 7,\d+ km"),
        (HERE | {"latitude_deg": "24.8 E", "height_m": 2}, "latitude_deg is marked E"),
        (
            HERE | {"height_m": 2, "heading_deg": 5, "orientation_deg": [85, 0, 0]},
            "nodes.b.heading_deg and orientation_deg both",
        ),
    ],
)
def test_a_place_that_is_unclear_is_refused(other, message):
    with pytest.raises(PilotfixError, match=message):
        session({"a": HERE | {"height_m": 7}, "b": other})
