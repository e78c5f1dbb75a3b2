"""What the report says of a node at fault, and what its charts save."""

import csv
import io
import math
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from pilotfix.core.records import Event, Pose, Residual
from pilotfix.files.tables.table import write_table
from pilotfix.session import parse_session
from pilotfix.session.loading import as_content
from pilotfix.testbed.results import ResultWriter
from pilotfix.views.charts import Heat, curve, heat_chart, polar_chart, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.report import write_report
from pilotfix.views.report.track import spaced
from pilotfix.views.site import site_map
from tests.support import call_pilotfix
from tests.views.drive import (
    PLACES,
    SESSION,
    START_S,
    painted_share,
    records,
    route,
    shown,
    wait_for,
    write_run,
)


def changed(folder, **sections):
    return parse_session(as_content(SESSION, folder) | sections, folder)


def saved(browser, heading, ending):
    """The text that a chart's button hands to the browser."""
    browser.execute_script(
        """window.saved = null;
        URL.createObjectURL = (blob) => void blob.text().then((text) => (window.saved = text));
        HTMLAnchorElement.prototype.click = () => {};
        const card = [...document.querySelectorAll(".card h2")].find(
          (each) => each.textContent === arguments[0]).parentElement;
        [...card.querySelectorAll(".save button")].find(
          (each) => each.textContent === arguments[1]).click();""",
        heading,
        ending,
    )
    text = wait_for(browser, "window.saved")
    return list(csv.reader(io.StringIO(text))) if ending == "CSV" else ElementTree.fromstring(text)


def legend_of(svg):
    return ["".join(entry.itertext()) for entry in svg.findall("{*}g[@class='legend']")]


def write_refined(folder):
    """an1 faces 94°, not 90°, reads 2° and 0.5 ns high, and is blocked for the second quarter."""
    nodes = {n: {"position_m": p, "orientation_deg": [90, 0, 0]} for n, p in PLACES.items()}
    session = changed(folder, nodes=nodes)
    with ResultWriter(folder, session, command="refine", report=False) as results:
        for record in records(100):
            results.write(record)
        for node, place in PLACES.items():
            bad = node == "an1"
            for step in range(100):
                blocked = bad and 25 <= step < 50
                link = {"time_ps": START_S * 10**12 + step * 10**11, "node": node, "user": "rover"}
                errors = {
                    "azimuth": math.radians(40 if blocked else 2 * bad),
                    "delay_s": 5e-10 * bad,
                }
                bearing = math.radians(100 + step / 10)
                results.write(Residual(**link, bearing=bearing, direct=1.0 - blocked, **errors))
            turn = (math.radians(90 + 4 * bad), 0, 0)
            sigmas = {"sigma_position_m": (0.01,) * 3, "sigma_orientation": (0.002,) * 3}
            results.write(Pose(node=node, position_m=place, orientation=turn, **sigmas))
        for number in range(300):
            results.write(Event("an0", "gap", f"Gap {number}."))
        results.write(Event("an1", "survey", "Set its <yaw> to 94°.", "problem"))
    header = ["time_s", "user", "x_m", "y_m"]
    for name, off_m in [("truth.csv", 0), ("online-track.csv", 0.7)]:
        rows = [(START_S + n / 10, "rover", route(n)[0] + off_m, route(n)[1]) for n in range(100)]
        write_table(folder / name, header, rows)
    return session


def test_the_report_points_at_the_node_at_fault(browser, tmp_path):
    text = shown(browser, write_report(tmp_path, write_refined(tmp_path)))
    assert text.index("1 problem with") < text.index("Set its <yaw> to 94°.") < text.index("fixes")
    assert "10.0 cm\nposition RMSE\n70.0 cm\nonline RMSE" in text
    assert "Look at an1." in text
    figures = "yaw 94.0°\t100\t25.0 dB\t75 %\t2.00°\t0.50 ns\t0.0 mm\t4.00°"
    assert f"an1\tproblem: survey\t{figures}" in text
    kinds = {row[1] for row in saved(browser, "Map", "CSV")}
    assert {"refined", "online", "truth", "node"} < kinds
    blocked = [row for row in saved(browser, "Line of sight", "CSV") if row[2] == "0"]
    assert {row[1] for row in blocked} == {"an1"}
    assert [float(blocked[n][0]) for n in (0, -1)] == pytest.approx([2.5, 4.9], abs=0.2)

    assert "yaw\t90.00° ± 1.00°\t94.00° ± 0.11°\t4.00°\t4.0" in text
    rows = saved(browser, "an1: azimuth residual over bearing", "CSV")
    assert [row for row in rows if row[2] in ("6", "9")] == [
        ["blocked", "dots", "9", "40"],
        ["rover", "dots", "6", "2"],
    ]
    assert legend_of(saved(browser, "Map", "SVG")) == [
        *("rover, refined", "online", "truth", "3σ ellipse"),
        *("node, estimated", "node, surveyed", "beacon"),
    ]
    browser.find_elements("css selector", ".tabs button")[0].click()
    assert "an0: pose" in wait_for(
        browser, "document.body.dataset.drawn && document.body.innerText"
    )
    assert browser.get_log("browser") == []


def test_the_largest_error_is_given_and_one_beyond_the_axis_is_marked_when_saved_too(
    browser, tmp_path
):
    write_run(tmp_path)
    off_m = {5: 1.17, 64: 0.4}  # the first is before the filter has settled
    rows = [
        (START_S + n / 10, "rover", route(n)[0] + 0.06 - off_m.get(n, 0.1), route(n)[1] + 0.08)
        for n in range(100)
    ]
    write_table(tmp_path / "truth.csv", ["time_s", "user", "x_m", "y_m"], rows)
    text = shown(browser, write_report(tmp_path, SESSION))
    assert "40.0 cm\nlargest error, at 6.4 s" in text
    assert "which are not scored, the error reaches 1.17 m" in text
    svg = saved(browser, "Position error", "SVG")
    assert {"up to 1.17", "largest scored: 40.0 cm"} < set(svg.itertext())
    assert legend_of(svg) == ["3σ claimed", "rover", "outside the axis"]
    browser.execute_script("document.querySelectorAll('#drawing-1 .legend button')[1].click()")
    assert "up to 1.17" not in saved(browser, "Position error", "SVG").itertext()


def test_on_a_phone_a_swipe_over_a_chart_scrolls_and_no_column_is_out_of_view(phone, tmp_path):
    shown(phone, write_report(tmp_path, write_refined(tmp_path)))
    boxes = "[document.documentElement, ...document.querySelectorAll('.scroll')]"
    assert phone.execute_script(f"return {boxes}.every((e) => e.scrollWidth <= e.clientWidth)")
    assert phone.execute_script("return innerWidth") == 390
    label = "getComputedStyle(document.querySelector('.marked').lastChild, '::before').content"
    assert phone.execute_script(f"return {label}") == '"turned"'
    phone.execute_script("document.getElementById('drawing-1').scrollIntoView({block: 'center'})")
    before = phone.execute_script("return scrollY")
    for kind, y in [("touchStart", 420), *(("touchMove", y) for y in range(400, 200, -20))]:
        touch = {"type": kind, "touchPoints": [{"x": 200, "y": y}]}
        phone.execute_cdp_cmd("Input.dispatchTouchEvent", touch)
    phone.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    wait_for(phone, f"scrollY > {before} + 100", timeout_s=20)


def test_every_kind_of_chart_saves_its_points_and_keeps_text_as_text(browser, tmp_path):
    name, page = '=1+<b a="&">,', Page("Charts")
    line = curve(name, "#ff00ff", [1, 2, 3], [-4.5, -8, -6])
    other = curve("other", "#00ffff", [1, 2], [-1, -2])
    heat = Heat([10, 20, 30], [0, 1], [[1, 2, 3], [4, np.nan, 0]], name, steps=True)
    page.draw(xy_chart("x", "y", [line, other]), "xy")
    page.draw(polar_chart("x", "y", [line, other], (-30, 0)), "polar")
    page.draw(heat_chart("x", "y", heat), "heat")
    page.draw(site_map(SESSION, heat=heat), "map")
    page.save(tmp_path / "page.html")
    shown(browser, tmp_path / "page.html")
    assert painted_share(browser, "#drawing-2", "#fde724") > 0.05  # the highest step
    for kind in ("xy", "polar", "heat", "map"):
        rows, svg = saved(browser, kind, "CSV"), saved(browser, kind, "SVG")
        assert name in svg.itertext()
        if kind in ("xy", "polar"):
            assert rows[1] == [f"'{name}", "line", "1", "-4.5"]
            assert "#ff00ff" in {each.get("stroke") for each in svg.iter()}
        else:
            assert [row[-3:] for row in rows[-3:-1]] == [["10", "1", "4"], ["20", "1", ""]]
            assert svg.find(".//{*}image") is not None


def test_a_floor_plan_lies_under_the_map_and_a_bad_one_costs_nothing(browser, tmp_path):
    write_run(tmp_path, steps=10)
    Image.new("RGB", (40, 20), "#00ff00").save(tmp_path / "plan.png")
    site = {"floor_plan": {"file": "plan.png", "width_m": 30, "corner_m": [-20, -5]}}
    session = changed(tmp_path, site=site)
    shown(browser, write_report(tmp_path, session))
    assert 0.05 < painted_share(browser, "#drawing-0", "#66ff66", within=10) < 0.4
    assert saved(browser, "Map", "SVG").find(".//{*}image") is not None
    (tmp_path / "plan.png").write_text("no picture")
    assert "plan.png is not shown" in shown(browser, write_report(tmp_path, session))


def test_ellipses_never_touch_and_the_last_fix_has_one():
    x = np.linspace(0, 20, 500)
    fixes = np.column_stack([x, 0 * x, 0.1 + x / 20, 0.1 + 0 * x, 0 * x])
    chosen = np.array(spaced(fixes, 20))
    assert chosen[0, 0] == 20
    assert len(chosen) > 3
    assert (-np.diff(chosen[:, 0]) > 3 * (chosen[1:, 2] + chosen[:-1, 2])).all()


def test_a_moved_folder_whose_writer_was_killed_still_gets_its_report(tmp_path):
    write_run(tmp_path / "first")
    folder = shutil.move(tmp_path / "first", tmp_path / "moved")
    track = folder / "track.csv"
    track.write_bytes(track.read_bytes()[:-60])
    (folder / "events.csv").write_text("")
    call_pilotfix("report", folder)
    assert "<b>10.0 cm</b><span>position RMSE" in (folder / "report.html").read_text("utf-8")
