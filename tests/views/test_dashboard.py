import http.client
import json
import math
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from urllib.parse import urlsplit

import pytest

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Fix, Measurement, Pose, Residual
from pilotfix.core.standing import withdrawal
from pilotfix.core.status import Drops
from pilotfix.views.dashboard import server
from pilotfix.views.dashboard.server import Dashboard
from pilotfix.views.dashboard.state import DashboardState
from tests.support import read_page
from tests.views.drive import PLACES, SESSION, painted_share, records, status, wait_for

RED, GREEN, BLUE = "#ff5d5d", "#3ecf8e", "#2f8ff0"
AMBER = "#f5b73d"
# The nodes' cards in reading order, as they lie on the screen.
CARDS = """return [...document.querySelectorAll(".node")]
    .map((card) => [card.getBoundingClientRect(), card.dataset.node])
    .sort(([a], [b]) => a.top - b.top || a.left - b.left).map(([, name]) => name)"""
FIX = Fix(time_ps=0, user="rover", position_m=(0, 0, 0), sigma_m=(0.1, 0.1, 0))


@pytest.fixture
def dashboard(monkeypatch):
    monkeypatch.setattr("pilotfix.views.dashboard.state.monotonic", lambda: 0.0)  # nothing ages
    with Dashboard(SESSION, port=0) as opened:
        yield opened


def request(dashboard, path, method="GET", **headers):
    with closing(http.client.HTTPConnection(urlsplit(dashboard.url).netloc, timeout=60)) as link:
        link.request(method, path, headers=headers)
        response = link.getresponse()
        return response.status, response.read()


def text_of(selector):
    return f"document.querySelector('{selector}')?.innerText"


def test_the_page_shows_a_run_and_makes_a_silent_node_obvious(browser, dashboard):
    browser.get(dashboard.url)
    wait_for(browser, f"{text_of('#health')}.includes('an0 waiting')")
    for record in records(150):
        dashboard.offer(record)
    health = {"latency_s": 0.004, "calibration_age_s": 420, "drops": Drops(radio=2)}
    for node in PLACES:
        dashboard.offer(status(node, clipped_share=0.015, **health))
    wait_for(browser, f"{text_of('#health')} == '3 of 3 nodes locked'")

    card = wait_for(browser, text_of('[data-node="an1"]'))
    for fact in ("25 dB", "1.50 %", "4 ms", "7 min ago", "radio 2", "100,000.25 ± 0.20 ns"):
        assert fact in card
    assert "18.41, 3.87, 1.50 m" in wait_for(browser, text_of("#users"))
    assert "<img src=x onerror=alert(1)>" in wait_for(browser, text_of("#events"))
    assert painted_share(browser, '[data-node="an1"] canvas', GREEN) > 1e-3  # the direct path
    assert painted_share(browser, "#map", BLUE) > 1e-3  # the track
    assert painted_share(browser, "#close-up", BLUE) > 1e-3
    assert painted_share(browser, "#map", RED) == 0

    cards = browser.execute_script(CARDS)
    assert cards == list(PLACES)
    dashboard.offer(status("an1", "silent", silent_s=12))
    wait_for(browser, f"{text_of('#health')} == 'an1 silent 12 s'")
    assert "an1 silent" in browser.title
    assert painted_share(browser, "#health", RED) > 0.5
    assert painted_share(browser, "#map", RED) > 1e-4
    assert browser.execute_script(CARDS) == cards
    assert browser.get_log("browser") == []
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert all(entry["name"].startswith(dashboard.url) for entry in loaded)


def test_a_problem_stays_on_top_however_many_notes_follow(browser, dashboard):
    dashboard.offer(Event("an1", "survey", "Set its <yaw> to 94°.", "problem"))
    for number in range(300):
        dashboard.offer(Event("an0", "gap", f"Gap {number}."))
    for node in PLACES:
        dashboard.offer(status(node))
    browser.get(dashboard.url)
    assert wait_for(browser, text_of("#problems")).endswith("an1\nSet its <yaw> to 94°.")
    wait_for(browser, f"{text_of('#health')} == '1 problem with the set-up'")

    cause = Event("an0", "orientation", "Turn it.", "problem")
    dashboard.offer(cause)
    wait_for(browser, f"{text_of('#health')} == '2 problems with the set-up'")
    banner = wait_for(browser, text_of("#problems"))
    assert banner.index("Turn it.") < banner.index("Set its <yaw>")  # the cause, then its symptom
    dashboard.offer(withdrawal(cause, "It fits after all."))
    wait_for(browser, f"!{text_of('#problems')}.includes('Turn it.')")
    dashboard.offer(withdrawal(Event("an1", "survey", ""), "So does this."))
    wait_for(browser, f"{text_of('#health')} == '3 of 3 nodes locked'")
    assert not browser.find_element("id", "problems").is_displayed()
    assert browser.get_log("browser") == []


def test_a_click_on_a_node_opens_its_pose_bearings_and_paths(browser, dashboard):
    link = {"time_ps": 0, "node": "an1", "user": "rover"}
    sigmas = {"sigma_position_m": (0.01,) * 3, "sigma_orientation": (0.01,) * 3}
    for record in (
        FIX,
        status("an1", clipped_share=0.2),
        status("an0"),
        Pose(node="an1", position_m=(5.25, -9, 7), orientation=(0, 0, 0), **sigmas),
        Measurement(**link, azimuth=math.radians(121), sigma_azimuth=math.radians(0.4)),
        Residual(**link, bearing=math.radians(119), direct=0.9, azimuth=math.radians(2)),
        Event("an1", "clipping", "Lower its gain.", "problem"),
    ):
        dashboard.offer(record)
    browser.get(dashboard.url)
    wait_for(browser, "document.body.dataset.number")
    assert "clipping\n20.00 %" in wait_for(browser, text_of('[data-node="an1"]'))
    assert painted_share(browser, '[data-node="an1"] dl', AMBER) > 0
    assert painted_share(browser, '[data-node="an0"] dl', AMBER) == 0

    def click_on_map(x, y):
        place = """const view = Bokeh.index.find_one(dashboard.map);
            const { left, top } = view.el.getBoundingClientRect();
            return [left + view.frame.x_scale.compute(arguments[0]),
                    top + view.frame.y_scale.compute(arguments[1])].map(Math.round);"""
        left, top = browser.execute_script(place, x, y)
        for kind in ("mousePressed", "mouseReleased"):
            event = {"type": kind, "x": left, "y": top, "button": "left", "clickCount": 1}
            browser.execute_cdp_cmd("Input.dispatchMouseEvent", event)

    click_on_map(5.25, -9)
    wait_for(browser, "detail.open && !!dashboard.detail.chart")
    text = wait_for(browser, text_of("#detail"))
    for fact in (
        *("Lower its gain.", "x\t5.000 ± 0.030 m\t5.250 ± 0.010 m\t0.250 m"),
        *("azimuth\t121.0° ± 0.4°", "angle residual\t2.0°", "line of sight\t90 %"),
        *("direct\t90.0°\t91.7°\t0.0 dB", "100.0 ns\t-90.0°\t91.7°\t-10.0 dB"),
    ):
        assert fact in text
    dashboard.offer(Measurement(**link, azimuth=math.radians(125)))
    wait_for(browser, f"{text_of('#bearings')}.includes('125.0°')")
    assert painted_share(browser, "#azimuths", GREEN) > 0
    browser.find_element("css selector", "#detail button").click()
    browser.find_element("css selector", '[data-node="R&D 2"]').click()
    assert wait_for(browser, text_of("#detail-name")) == "R&D 2waiting"
    assert "Lower its gain." not in wait_for(browser, text_of("#detail"))
    assert browser.get_log("browser") == []


def test_a_track_keeps_growing_on_an_open_page(browser, dashboard):
    browser.get(dashboard.url)
    shares = []
    for stretch in (range(-20, -10), range(-10, 30)):
        for x in stretch:
            dashboard.offer(replace(FIX, position_m=(x, 0, 0)))
        wait_for(browser, f"{text_of('#users')}.includes('{x}.00, 0.00')")
        shares.append(painted_share(browser, "#map", BLUE))
    assert shares[1] > 2 * shares[0] > 0


def test_the_page_tells_a_lost_host_from_an_ended_run_and_follows_a_new_one(browser, monkeypatch):
    monkeypatch.setattr("pilotfix.views.dashboard.state.monotonic", lambda: 0.0)
    with Dashboard(SESSION, port=0) as first:
        browser.get(first.url)
        first.offer(list(records(1))[-1])
        wait_for(browser, text_of("#events"))
        first.end = lambda: None  # as if it were killed
    wait_for(browser, f"{text_of('#health')} == 'The host does not answer'")
    with Dashboard(SESSION, port=urlsplit(first.url).port) as second:
        second.offer(status("an0", "stalled"))
        wait_for(browser, f"{text_of('#health')} == 'an0 radio stalled'")
        assert not browser.execute_script(f"return {text_of('#events')}")
        # A page in the background hardly ever asks for news, and must be told all the same.
        browser.execute_script("dashboard.refresh = async () => {}")
    wait_for(browser, "dashboard.ended")
    browser.execute_script("delete dashboard.refresh")
    wait_for(browser, f"{text_of('#health')} == 'The run has ended'")


@pytest.mark.parametrize("lost", ["/bokeh.min.js", "/site"])
def test_the_page_recovers_if_the_host_stops_while_it_loads(browser, dashboard, monkeypatch, lost):
    answer, host = server._Handler._answer, {"down": False}

    def failing(handler):
        host["down"] |= handler.path == lost
        if not host["down"]:  # else the connection is closed with no answer
            answer(handler)

    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(server._Handler, "_answer", failing)
        browser.get(dashboard.url)
        wait_for(browser, f"{text_of('#health')}.includes('Trying again')")
    wait_for(browser, f"{text_of('#health')}?.includes('an0 waiting')")


def test_the_guides_command_shows_the_demos_buildings_and_pictures(browser, tmp_path):
    guide = read_page("dashboard.md")
    words = re.search(r"^    pilotfix (demo .*)", guide, re.M)[1].replace("8050", "0").split()
    command = [sys.executable, "-m", "pilotfix", *words]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as demo:
        try:
            browser.get(next(line for line in demo.stdout if "http://" in line).split()[-1])
            wait_for(browser, f"/\\d nodes/.test({text_of('#users')})", timeout_s=600)
            wait_for(browser, "document.querySelector('canvas:not(.old)')")
            assert painted_share(browser, "#map", "#1f2b3d", within=4) > 0.2  # the buildings
            assert (
                painted_share(browser, "#nodes", "#76309a", within=30) > 1e-4
            )  # paths in the pictures
            assert browser.get_log("browser") == []
        finally:
            demo.kill()


def test_browsers_that_stop_reading_hold_up_neither_the_run_nor_other_browsers(dashboard):
    url = urlsplit(dashboard.url)
    with ExitStack() as stack:
        for line in (b"GET /bokeh.min.js HTTP/1.0\r\n\r\n", b"GET /sta") * 4:
            stuck = stack.enter_context(socket.socket())
            stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stuck.connect((url.hostname, url.port))
            stuck.sendall(line)
        for record in records(200):
            dashboard.offer(record)
        assert len(json.loads(request(dashboard, "/state")[1])["fixes"]) == 200


def test_the_server_is_read_only_on_loopback_and_serves_only_its_own_files(dashboard):
    assert urlsplit(dashboard.url).hostname == "127.0.0.1"
    assert request(dashboard, "/", Host="localhost:9999")[0] == 200  # through an SSH tunnel
    assert request(dashboard, "/site", Host="elsewhere.example")[0] == 403
    assert request(dashboard, "/state", "POST")[0] == 501
    assert request(dashboard, "/../assets.py")[0] == 404
    assert request(dashboard, "/state?after=soon")[0] == 400


def test_a_busy_port_is_explained(dashboard):
    with pytest.raises(PilotfixError, match="Choose another port"):
        Dashboard(SESSION, port=urlsplit(dashboard.url).port)


def test_a_snapshot_holds_only_the_news_and_history_is_bounded():
    state = DashboardState(SESSION)
    for x in range(20_000):
        state.offer(replace(FIX, position_m=(x, 0, 0)))
    first = state.snapshot(0, "rover")
    assert len(first["fixes"]) < 10_000
    assert first["fixes"][-1] == ("rover", 19_999, 0)
    state.offer(FIX)
    state.offer(replace(FIX, user="stranger"))
    assert state.snapshot(first["number"], "rover")["fixes"] == [("rover", 0, 0)]


def test_nothing_grows_older_once_the_run_has_ended(monkeypatch):
    state, clock_s = DashboardState(SESSION), iter(range(0, 1000, 10))
    monkeypatch.setattr("pilotfix.views.dashboard.state.monotonic", lambda: next(clock_s))
    state.offer(FIX)
    state.end()
    assert [state.snapshot(0, "")["users"][0]["age_s"] for _ in range(2)] == [10, 10]


def test_old_bearings_leave_the_map():
    state = DashboardState(SESSION)
    for step, record in enumerate(records(20)):
        if getattr(record, "node", None) != "an1" or step < 30:
            state.offer(record)
    assert [bearing["node"] for bearing in state.snapshot(0, "")["bearings"]] == ["an0", "R&D 2"]
