from dataclasses import replace

import pytest

from pilotfix.network.messages import BadMessage
from pilotfix.network.wall_clocks import WallClocks
from tests.network.support import message

MS = 10**6


def told(leads_ms, queued=False, tolerance_s=0.025):
    clocks = WallClocks(tolerance_s, max_wait_s=0.25)
    return [
        event.text
        for step, lead_ms in enumerate(leads_ms)
        for event in clocks.check(
            replace(message(), sent_ns=(250 * step + lead_ms) * MS), 250 * step * MS, queued
        )
    ]


def test_slow_messages_are_not_taken_for_a_wrong_clock():
    assert told([-900, -400, -3, -70] * 20) == []


def test_nor_is_the_time_in_transit_however_fast_the_pilots_come():
    assert told([-1] * 80, tolerance_s=2.5e-4) == []
    assert len(told([-3] * 80, tolerance_s=2.5e-4)) == 1


def test_nor_are_those_that_waited_for_a_busy_host():
    assert told([-300] * 80, queued=True) == []
    assert len(told([60] * 80, queued=True)) == 1


@pytest.mark.parametrize(("lead_ms", "words"), [(60, "60 ms ahead of"), (-4000, "4000 ms behind")])
def test_a_wrong_clock_is_told_once(lead_ms, words):
    (text,) = told([lead_ms, lead_ms - 20] * 40)
    assert words in text


def test_a_node_far_ahead_is_refused_before_it_makes_the_others_late():
    with pytest.raises(BadMessage, match=r"3600\.00 s ahead"):
        told([3_600_000])
