import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.views.report.series import Series, peaks


@given(st.lists(st.integers(1, 300), min_size=1, max_size=12))
def test_a_series_stays_bounded_even_and_keeps_both_ends(sizes):
    series, total = Series(["time_s"], limit=50), sum(sizes)
    for rows in np.split(np.arange(float(total))[:, None], np.cumsum(sizes)[:-1]):
        series.add(rows)
    kept = series["time_s"]
    assert series.count == total
    assert min(total, 25) <= len(kept) <= 51
    assert (kept[0], kept[-1]) == (0, total - 1)
    assert len(set(np.diff(kept[:-1]))) <= 1
    assert (np.diff(kept) > 0).all()


def test_thinning_errors_hides_no_spike():
    sizes = np.zeros(10_007)
    sizes[[3, 5001, 10_006]] = 1
    kept = peaks(sizes, 100)
    assert len(kept) <= 100
    assert sizes[kept].sum() == 3
    assert peaks(np.empty(0), 100).size == 0
