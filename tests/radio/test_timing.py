import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotfix.radio.timing import HostClock, from_ticks, to_ticks, whole_samples

RATE, BLOCK, NOW = 30.72e6, 122_880, 1_790_000_000 * 10**9


@given(st.integers(0, 2**56), st.sampled_from([RATE, 200e6 / 6, 0.521e6]), st.integers(0, 10**9))
def test_ticks_survive_nanoseconds_since_1970(ticks, rate, step):
    assert to_ticks(from_ticks(ticks, rate), rate) == ticks
    span_ns = from_ticks(ticks + step, rate) - from_ticks(ticks, rate)
    assert whole_samples(span_ns, rate) == step
    assert whole_samples(span_ns + 5, rate) is None


@pytest.mark.parametrize("skew", [-100e-6, 3e-6, 100e-6])
def test_host_time_holds_a_millisecond_through_skew_jitter_and_backlogs(skew):
    index = BLOCK * np.arange(1, 15_001)  # a minute
    true_ns = index / (RATE * (1 + skew)) * 1e9
    delay_ns = np.random.default_rng(0).exponential(2e6, len(index))
    delay_ns[5000:5500] += 100e6
    clock, times = HostClock(RATE, 0, NOW + 5_000_000), []
    for stop, arrival in zip(index.tolist(), true_ns + delay_ns, strict=True):
        clock.observe(stop, NOW + round(arrival))
        times.append(clock.time_ns(stop) - NOW)
    assert abs(times - true_ns)[100:].max() < 1e6
    steps = np.count_nonzero(abs(np.diff(times) - BLOCK / RATE * 1e9) > 1000)
    assert steps < 100  # each is one more capture in a recording
