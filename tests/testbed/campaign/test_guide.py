"""docs/campaigns.md, followed as it is written but with fewer routes."""

import contextlib
import csv
import math
import re

import numpy as np
import pytest

from pilotfix.testbed.campaign.campaign_file import CampaignFile, Setting, load_campaign
from pilotfix.testbed.campaign.results.tables import TABLES
from tests.support import DOCS, call_pilotfix, read_page

PAGE = read_page("campaigns.md")


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    for name, content in re.findall(r"```yaml\n# (\S+)\n(.*?)```", PAGE, re.DOTALL):
        (folder / name).write_text(content)
    words = re.search(r"^\$ pilotfix (.*)", PAGE, re.M)[1].split()
    with contextlib.chdir(folder):
        (folder / "printed.txt").write_text(call_pilotfix(*words, "--routes", 3))
    return folder


def rows(guide, name, **wanted):
    with (guide / "compare" / name).open() as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def test_the_console_prints_what_the_page_shows_but_for_the_figures(guide):
    def outline(text):
        return re.sub(
            r"[\d.]+(,\d{3})*( [cm]?m\b)?|better|worse|no clear difference", "#", text
        ).split()

    shown = re.search(r"^\$ pilotfix .*\n((?:[^`].*\n)*)", PAGE.replace("\n\n", "\n"), re.M)[1]
    assert outline((guide / "printed.txt").read_text()) == outline(shown)


def test_the_table_of_errors_gives_the_figures_and_the_pages_equations_give_the_interval(guide):
    def rmse(setting, without=None):
        found = [row for row in errors if row["setting"] == setting and row["route"] != without]
        return math.sqrt(np.mean([float(r["x_m"]) ** 2 + float(r["y_m"]) ** 2 for r in found]))

    errors = rows(guide, "errors.csv", kind="position", scored="1")
    for row in rows(guide, "results.csv"):
        assert float(row["position_rmse_m"]) == pytest.approx(rmse(row["setting"]), rel=1e-3)
    (row,) = rows(guide, "comparisons.csv", setting="article", figure="position_rmse_m")
    assert (row["baseline"], row["shares"]) == ("default", "samples")
    logs = np.log([rmse("article", route) / rmse("default", route) for route in "012"])
    half = 4.303 * math.sqrt(2 / 3 * np.sum((logs - logs.mean()) ** 2))
    expected = rmse("article") / rmse("default") * np.exp([-half, 0, half])
    found = [float(row[name]) for name in ("ratio_low", "ratio", "ratio_high")]
    assert found == pytest.approx(expected, rel=2e-3)


def test_each_route_is_another_walk_which_all_settings_share_and_refining_helps(guide):
    def places(setting, route):
        found = rows(guide, "errors.csv", kind="position", setting=setting, route=route)
        return np.array([(row["true_x_m"], row["true_y_m"]) for row in found[-20:]], float)

    np.testing.assert_allclose(places("refined", "0"), places("default", "0"), atol=1e-3)
    assert np.linalg.norm(places("default", "0") - places("default", "1"), axis=1).mean() > 0.5
    assert len(list((guide / "compare/trials").iterdir())) == 3
    online, _, refined = (float(row["position_median_m"]) for row in rows(guide, "results.csv"))
    assert refined < online < 0.3


def test_the_page_names_every_key_and_column_and_its_other_campaigns_load(guide):
    names = {*CampaignFile.model_fields, *Setting.model_fields}
    for table in TABLES:
        names |= set(rows(guide, table)[0])
    assert {name for name in names if f"`{name}`" not in PAGE} == set()
    (guide / "examples").symlink_to(DOCS.parent / "examples")
    assert len(load_campaign(guide / "own.yaml").rows) == 8
