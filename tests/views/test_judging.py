"""What the report singles out, and what it keeps quiet about. These need no browser."""

import math
import re

import numpy as np
import pytest

from pilotfix.core.records import Event, Pose, Residual
from pilotfix.core.standing import withdrawal
from pilotfix.files.tables.table import write_table
from pilotfix.session import parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.results import ResultWriter
from pilotfix.views.report.report import write_report
from tests.views.drive import PLACES, SESSION, START_S, records, route


def report(folder, more, session=SESSION):
    with ResultWriter(folder, session, command="replay", report=False) as results:
        for record in (*records(100), *more):
            results.write(record)
    return re.search("<main>(.*)</main>", write_report(folder, session).read_text("utf-8"), re.S)[1]


def marked(page):
    return re.findall(r'<tr class="marked"><td[^>]*>(.*?)</td><td[^>]*>(.*?)</td>', page)


def residuals(bias_deg):
    """All scatter by half a degree, an0 also has strong echoes, and an1 may be biased."""
    random = np.random.default_rng(0)
    for step in range(100):
        for node in PLACES:
            echo = 30 * (node == "an0" and step % 20 == 0)
            error = random.normal(0, 0.5) + echo + bias_deg * (node == "an1")
            link = {"time_ps": START_S * 10**12 + step * 10**11, "node": node, "user": "rover"}
            yield Residual(**link, bearing=0, direct=1, azimuth=math.radians(error))


def pose(node, yaw_deg=0.0, sigma_m=0.029, sigma_deg=0.95):
    """The survey's sigmas are 3 cm and 1°."""
    turn, sigmas = (math.radians(yaw_deg), 0, 0), (math.radians(sigma_deg), 0.008, 0.008)
    place = {"position_m": PLACES[node], "sigma_position_m": (sigma_m,) * 3}
    return Pose(node=node, **place, orientation=turn, sigma_orientation=sigmas)


@pytest.mark.parametrize(
    ("bias_deg", "more", "expected"),
    [
        (0, [pose("an1", 2)], []),
        (1.5, [], [("an1", "azimuth fits worst by far")]),
        (0, [pose("an0", 3.5), pose("an1", -6)], [("an1", "yaw is 6.0σ off its survey")]),
        (1.5, [Event("an0", "mirrored", "Swap them.", "problem")], [("an0", "problem: mirrored")]),
    ],
)
def test_the_table_points_at_the_wrong_node_not_the_one_with_echoes(
    tmp_path, bias_deg, more, expected
):
    assert marked(report(tmp_path, [*residuals(bias_deg), *more])) == expected


def test_only_problems_that_stand_are_on_top_even_if_the_writer_was_killed(tmp_path):
    report(tmp_path, [])
    refuted = Event("an0", "position", "Move it.", "problem")
    events = [Event("an1", "survey", "It has moved.", "problem"), refuted]
    events += [Event("an1", "mirrored", "Swap them.", "problem"), withdrawal(refuted, "Do not.")]
    rows = [(START_S, each.source, each.kind, each.text, each.severity) for each in events]
    write_table(tmp_path / "events.csv", ["time_s", "source", "kind", "text", "severity"], rows)
    page = write_report(tmp_path, SESSION).read_text("utf-8")
    top = re.search('role="alert">(.*?)</div>', page)[1]
    assert re.findall("</b> (.*?)</p>", top) == ["Swap them.", "It has moved."]
    assert marked(page) == [("an1", "problem: mirrored; problem: survey")]


@pytest.mark.parametrize("given", [True, False])
def test_what_was_given_gets_no_accuracy_figure(tmp_path, given):
    rows = [(START_S + n / 10, "rover", *route(n), 1.52) for n in range(100)]
    write_table(tmp_path / "truth.csv", ["time_s", "user", "x_m", "y_m", "z_m"], rows)
    rows = [(row[0], node, 10**5 * n) for row in rows for n, node in enumerate(PLACES)]
    write_table(tmp_path / "truth-clocks.csv", ["time_s", "node", "offset_ns"], rows)
    header = ["node", "x_m", "y_m", "z_m", "yaw_deg", "pitch_deg", "roll_deg"]
    rows = [(node, x + 0.01, y, z, 0.3, 0, 0) for node, (x, y, z) in PLACES.items()]
    write_table(tmp_path / "truth-nodes.csv", header, rows)
    changes = {"fusion": {"clocks": "synchronized"}} if given else {"users": {"rover": {}}}
    session = parse_session(as_content(SESSION, tmp_path) | changes, tmp_path)
    learnt = pose("an1") if given else pose("an1", sigma_m=0.01, sigma_deg=0.2)
    page = report(tmp_path, [pose("an0"), learnt], session)
    for figure in (
        *("<b>2.00 cm</b><span>height RMSE", "<b>0.25 ns</b><span>node clock RMSE"),
        *("<b>1.00 cm</b><span>node position RMSE, of the 1", "<b>0.30°</b><span>node yaw RMSE"),
        *("Height error", "Node clock error", "estimate minus truth", "<th>height RMSE"),
    ):
        assert (figure in page) != given, figure
