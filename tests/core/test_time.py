from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.core.time import counter_to_ps, format_fixed, parse_fixed, to_ps, wrap_ps


@pytest.mark.parametrize("index", [2**53 - 1, 2**53 + 1, 2**63 + 7])
def test_counters_near_two_to_the_53_lose_no_precision(index):
    exact = Fraction(index, 153_600_000) * 10**12 + Fraction("1234.4")
    assert abs(counter_to_ps(index, 153.6e6, 1.2344e-9) - exact) <= 0.5


def test_a_typed_period_is_exact():
    assert to_ps(0.1) == 10**11
    assert wrap_ps(10**11 * 10**9 - 7, to_ps(0.1)) == -7


@given(st.integers(-(10**27), 10**27), st.sampled_from([3, 9, 12]))
def test_fixed_point_text_round_trips(count, decimals):
    assert parse_fixed(format_fixed(count, decimals), decimals) == count


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999999", "ten"])
def test_text_that_is_no_time_is_refused(text):
    with pytest.raises(ValueError):
        parse_fixed(text, 3)
