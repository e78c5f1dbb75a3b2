"""docs/tutorial.md, followed as a newcomer would. PILOTFIX_WRITE_PICTURES=1 renews its pictures."""

import os
import re

import numpy as np
import pytest

import pilotfix
from tests.support import DOCS, read_page, run_guide
from tests.views.conftest import start_browser
from tests.views.drive import shown

PICTURES = {  # the page, and the headings of its cards
    "plan": ("plan/plan.html", "Nodes in sight", "With echoes"),
    "array": ("recording/array.html", "Gain, V at co-elevation 90°", "Ambiguity function"),
    "track": ("refined/report.html", "Map", "Position error"),
}
KEEP_CARDS = """
const cards = [...document.querySelectorAll(".card")];
const kept = arguments[0].map((text) => cards.find(
  (card) => card.querySelector("h2")?.textContent.startsWith(text)));
const main = document.querySelector("main");
for (const part of [...main.children, document.querySelector("nav")])
  if (!kept.includes(part)) part.style.display = "none";
for (const card of kept) card.classList.remove("wide");
main.style.cssText = "padding: 12px; width: 1040px";
return main;
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run_guide("tutorial.md", made := tmp_path_factory.mktemp("tutorial"))
    return made


def test_the_plan_says_what_the_page_does(folder):
    cells = np.genfromtxt(folder / "plan/coverage.csv", delimiter=",", names=True)
    assert np.nanmedian(cells["bound_m"]) < 0.01
    assert np.nanmedian(cells["with_survey_m"]) == pytest.approx(0.1, rel=0.5)
    assert np.nanmedian(cells["with_echoes_m"]) > 0.5


def test_the_walk_wins_most_of_it_back_and_the_survey_improves(folder):
    truth = folder / "recording/truth.csv"
    online, refined = (pilotfix.score(folder / name, truth) for name in ("result", "refined"))
    shape = pilotfix.score(folder / "refined", truth, align="frame")
    assert refined["position_rmse_m"] < online["position_rmse_m"] / 2
    assert shape["position_rmse_m"] < 0.04
    assert pilotfix.score(folder / "refined/online-track.csv", truth)["position_rmse_m"] == (
        pytest.approx(online["position_rmse_m"])
    )
    assert "problem" not in pilotfix.read_results(folder / "result")["events"]["severity"]

    true = np.genfromtxt(folder / "recording/truth-nodes.csv", delimiter=",", names=True)
    misses_deg = []
    for name in ("recording", "refined"):
        nodes = pilotfix.load_session(folder / name / "session.yaml").nodes.values()
        turns = [node.orientation_deg[0] for node in nodes] - true["yaw_deg"]
        misses_deg.append(np.linalg.norm((turns + 180) % 360 - 180))
    assert misses_deg[1] < 0.7 * misses_deg[0]


def test_the_scoring_page_explains_every_figure(folder):
    figures = pilotfix.score(folder / "result", folder / "recording/truth.csv")
    assert [key for key in figures if f"`{key}`" not in read_page("scoring.md")] == []


def test_the_pages_draw_what_the_pictures_show(folder):
    assert re.findall(r"images/tutorial-(\w+)\.png", read_page("tutorial.md")) == list(PICTURES)
    with start_browser() as browser:
        for name, (page, *headings) in PICTURES.items():
            text = shown(browser, folder / page)
            assert all(heading in text for heading in headings)
            assert browser.get_log("browser") == []
            if os.environ.get("PILOTFIX_WRITE_PICTURES"):
                cards = browser.execute_script(KEEP_CARDS, headings)
                browser.execute_async_script("setTimeout(arguments[0], 2000)")  # to lay out again
                cards.screenshot(str(DOCS / f"images/tutorial-{name}.png"))
