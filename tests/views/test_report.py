import re
import subprocess
import sys

from pilotfix import __version__
from pilotfix.views.charts import curve, xy_chart
from pilotfix.views.page import Page
from pilotfix.views.report.report import write_report
from tests.views.drive import SESSION, painted_share, shown, write_run


def body(path):
    return re.search("<main>(.*)</main>", path.read_text(encoding="utf-8"), re.S)[1]


def test_a_report_with_truth_shows_the_errors_that_were_put_in(browser, tmp_path):
    write_run(tmp_path)
    text = shown(browser, write_report(tmp_path, SESSION))
    for label in ("position RMSE", *(f"{p}th percentile" for p in (50, 67, 80, 90))):
        assert f"10.0 cm\n{label}" in text
    assert "0.25 ns\nuser clock RMSE" in text
    assert "0.25 ns\nnode clock RMSE" in text
    assert re.search(r"R&D 2\s+100\s+25.0 dB", text)
    assert re.search(r"R&D 2\s+node\s+200,000.25 ± 0.20 ns", text)
    assert f"pilotfix {__version__} replay" in text
    assert "Lost <img src=x onerror=alert(1)></script> samples." in text
    for index, heading in enumerate(["Map", "Position error", "Error distribution"]):
        assert heading in text
        assert painted_share(browser, f"#drawing-{index}", "#2f8ff0") > 1e-3


def test_without_truth_the_report_claims_no_accuracy(browser, tmp_path):
    write_run(tmp_path, truth=False)
    text = shown(browser, write_report(tmp_path, SESSION))
    assert "Position uncertainty" in text
    assert "RMSE" not in text
    assert "max_offset_ppm: 100.0" in body(tmp_path / "report.html")


def test_a_run_that_found_nothing_says_so(browser, tmp_path):
    write_run(tmp_path, steps=0)
    assert "No user was located." in shown(browser, write_report(tmp_path, SESSION))


def test_a_bad_or_foreign_truth_is_explained_on_the_page(tmp_path):
    write_run(tmp_path)
    for truth, message in [("time_s,user,x\n", "no column y_m"), ("1,rover,0,0", "no row belongs")]:
        header = "" if truth.startswith("time") else "time_s,user,x_m,y_m\n"
        (tmp_path / "truth.csv").write_text(header + truth)
        assert message in body(write_report(tmp_path, SESSION))


def test_a_short_run_is_scored_from_its_start_and_says_so(tmp_path):
    write_run(tmp_path, steps=5)
    page = body(write_report(tmp_path, SESSION))
    assert "10.0 cm" in page
    assert "start counts too" in page


def test_the_page_does_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr("pilotfix.views.report.series._POINTS_PER_CHART", 300)
    sizes = []
    for steps in (300, 3000):
        write_run(tmp_path / str(steps), steps)
        page = write_report(tmp_path / str(steps), SESSION).read_text(encoding="utf-8")
        sizes.append(len(re.search('id="drawings">(.*?)</script>', page)[1]))
    assert sizes[1] < 1.5 * sizes[0]


def test_writing_a_report_imports_neither_bokeh_nor_numba():
    code = "import sys, pilotfix.views.report.report; print({'bokeh', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_page_keeps_text_as_text(browser, tmp_path):
    markup = "</script><h1>&amp;"
    page, line = Page(markup, markup), curve(markup, "#ff00ff", [0, 1], [0, 1])
    page.draw(xy_chart("x", "y", [line], rows=[markup, "$$x$$"]), markup, markup)
    page.tiles([(markup, markup)])
    page.table(markup, [markup], [[markup]])
    page.text(markup, markup)
    page.save(tmp_path / "page.html")
    assert shown(browser, tmp_path / "page.html").count(markup) == 11
    assert painted_share(browser, "#drawing-0", "#ff00ff") > 1e-3
