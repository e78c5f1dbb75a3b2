"""Exact time. Clock readings are whole picoseconds in Python integers, which never round.

A float holds seconds since 1970 only in steps of 238 ns, so floats carry differences alone.
See docs/conventions.md.
"""

from decimal import Decimal
from fractions import Fraction

PS_PER_S = 10**12
PS_PER_NS = 10**3
NS_PER_S = 10**9


def to_ps(seconds: float) -> int:
    """A duration as typed: 0.1 gives exactly 10**11, not the float's own neighbour of it."""
    return round(Fraction(str(seconds)) * PS_PER_S)


def counter_to_ps(index: int, sample_rate_hz: float, plus_s: float = 0.0) -> int:
    """The clock reading `plus_s` after the sample counter stood at `index`."""
    numerator, denominator = sample_rate_hz.as_integer_ratio()
    whole, rest = divmod(index * denominator * PS_PER_S, numerator)
    return whole + round(rest / numerator + plus_s * PS_PER_S)


def wrap_ps(time_ps: int, period_ps: int) -> int:
    """The distance from the nearest multiple of the period, in [-period/2, period/2)."""
    return (time_ps + period_ps // 2) % period_ps - period_ps // 2


def format_fixed(count: int, decimals: int) -> str:
    """`count` / 10**decimals with every digit: (1500, 3) gives '1.500'."""
    whole, rest = divmod(abs(count), 10**decimals)
    return f"{'-' * (count < 0)}{whole}.{rest:0{decimals}d}"


def parse_fixed(text: str, decimals: int) -> int:
    """The inverse of `format_fixed`. Raises ValueError unless the text is a usable number."""
    try:
        number = Decimal(text)
        if not number.is_finite() or number.adjusted() > 24:
            raise ValueError(text)
        sign, digits, exponent = number.as_tuple()
        return int(Decimal((sign, digits, int(exponent) + decimals)).to_integral_value())
    except ArithmeticError:
        raise ValueError(text) from None
