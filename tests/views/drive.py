"""A made-up run with known errors, for the views to show."""

import io
import math
import time

import numpy as np
from PIL import Image  # comes with Bokeh

from pilotfix.core.picture import AZIMUTHS, DELAYS, EARLY_DELAYS, pack_picture
from pilotfix.core.records import ClockOffset, Event, Fix, Measurement, TrackedPath
from pilotfix.core.status import NodeStatus, UserStatus
from pilotfix.files.tables.table import write_table
from pilotfix.session import parse_session
from pilotfix.testbed.results import ResultWriter

START_S = 1_700_000_000
PLACES = {"an0": (-30, 8, 7), "an1": (5, -9, 7), "R&D 2": (35, 10, 7)}
SESSION = parse_session(
    {
        "waveform": {
            "carrier_hz": 3.5e9,
            "subcarrier_spacing_hz": 75e3,
            "fft_size": 2048,
            "cyclic_prefix": 144,
            "period_s": 0.1,
        },
        "users": {"rover": {"height_m": 1.5}, "beacon": {"position_m": [0, 12, 1]}},
        "nodes": {name: {"position_m": place} for name, place in PLACES.items()},
    }
)


def route(step):
    return 30 * math.sin(step / 60), 4 * math.cos(step / 25)


def records(steps):
    """Each fix is 6 cm east and 8 cm north of the route, and each clock 0.25 ns ahead."""
    for step in range(steps):
        time_ps = START_S * 10**12 + step * 10**11
        x, y = route(step)
        for index, (node, place) in enumerate(PLACES.items()):
            azimuth = math.atan2(y - place[1], x - place[0])
            yield Measurement(time_ps=time_ps, node=node, user="rover", azimuth=azimuth, snr_db=25)
            if index:
                offset_ps = index * 10**8 + 250
                yield ClockOffset(time_ps=time_ps, node=node, offset_ps=offset_ps, sigma_s=2e-10)
        yield Fix(
            time_ps=time_ps,
            user="rover",
            position_m=(x + 0.06, y + 0.08, 1.5),
            sigma_m=(0.05, 0.04, np.float64(0)),
            correlation_xy=0.5,
            clock_offset_ps=step * 10**6 + 250,
            sigma_clock_s=3e-10,
            nodes=3,
        )
    yield Event("an1", "gap", "Lost <img src=x onerror=alert(1)></script> samples.")


def write_run(folder, steps=100, truth=True):
    with ResultWriter(folder, SESSION, command="replay", report=False) as results:
        for record in records(steps):
            results.write(record)
    times = [f"{START_S + step // 10}.{step % 10}" for step in range(steps)]
    if truth:
        rows = [(t, "rover", *route(step), 1000 * step) for step, t in enumerate(times)]
        write_table(folder / "truth.csv", ["time_s", "user", "x_m", "y_m", "clock_offset_ns"], rows)
        rows = [(t, node, 10**5 * index) for t in times for index, node in enumerate(PLACES)]
        write_table(folder / "truth-clocks.csv", ["time_s", "node", "offset_ns"], rows)


def wait_for(browser, script, timeout_s=90):
    """The script's value as soon as it is true."""
    deadline = time.monotonic() + timeout_s
    while not (value := browser.execute_script(f"return {script}")):
        assert time.monotonic() < deadline, (script, browser.get_log("browser")[:5])
        time.sleep(0.1)
    return value


def shown(browser, path):
    """The page's text, once every chart is drawn with no error and no request."""
    browser.get(path.as_uri())
    wait_for(browser, "document.body.dataset.drawn")
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    return browser.execute_script("return document.body.innerText")


def status(node, state="running", **more):
    """A node that hears the rover at +90°, and an echo at −90° that comes 100 ns later."""
    power = np.full((DELAYS, AZIMUTHS), 1e-4)
    power[EARLY_DELAYS, 54], power[EARLY_DELAYS + 20, 18] = 1, 0.1
    paths = (TrackedPath(math.pi / 2, 1.6, 0.0, 0.0), TrackedPath(-math.pi / 2, 1.6, 1e-7, -10))
    picture = pack_picture(power, 5e-9)
    heard = UserStatus(user="rover", locked=True, snr_db=25, paths=paths, picture=picture)
    return NodeStatus(node=node, state=state, level_dbfs=-18, users=(heard,), **more)


def painted_share(browser, selector, colour, within=60):
    """The share of an element's pixels that a screenshot shows in about this colour."""

    picture = browser.find_element("css selector", selector).screenshot_as_png
    pixels = np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"), float)
    wanted = list(bytes.fromhex(colour[1:]))
    return np.mean(np.linalg.norm(pixels - wanted, axis=-1) < within)
