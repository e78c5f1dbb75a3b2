"""The frequency offset as evidence on skew (docs/fusion.md, "Measurements")."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event
from pilotfix.core.time import PS_PER_S, wrap_ps
from pilotfix.files.digits import Entry
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Placed
from pilotfix.session import Session

_NO_RATE = (math.nan, math.nan)
_BASELINE_S = 0.25  # over which the drift of a link's arrivals is taken
_SLACK_M = 50.0  # for their noise, and for a change of path
_PATIENCE_S = 2.0


@dataclass(slots=True)
class _Check:
    start: Entry
    agrees: bool = False
    missed_s: float = 0.0


class Rates:
    """Turns frequency offsets into the rates at which arrivals drift.

    They are the same only if carrier and sample clock share an oscillator at both ends, so each
    link's are checked against its arrivals.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._events = session, list[Event]()
        self._checks: dict[tuple[str, str], _Check] = {}

    def of(self, pilots: Sequence[Placed]) -> Floats | None:
        """For each of their links (links, 2), if any has an offset. A pilot gets its findings."""
        if all(each.frequency_offset_hz is None for pilot in pilots for each in pilot.heard):
            return None
        rates: list[tuple[float, float]] = []
        for pilot in pilots:
            self._events = pilot.events
            rates += map(self._rate_m_s, pilot.heard)
        return np.array(rates)

    def _rate_m_s(self, new: Entry) -> tuple[float, float]:
        """The rate and its sigma, or _NO_RATE if it cannot be believed."""
        waveform, offset_hz = self._session.waveform, new.frequency_offset_hz
        sigma_hz = new.sigma_frequency_offset_hz
        if waveform is None or offset_hz is None or sigma_hz is None or not 0 <= sigma_hz < 1e9:
            return _NO_RATE
        wavelength_m = SPEED_OF_LIGHT / waveform.carrier_hz
        rate = -offset_hz * wavelength_m, sigma_hz * wavelength_m
        check = self._checks.get((new.node, new.user))
        if check is None:
            check = self._checks[new.node, new.user] = _Check(new)
        old, period_ps = check.start, waveform.period_ps
        if (
            not period_ps
            or old.epoch != new.epoch
            or self._session.users[new.user].clock != "periodic"
        ):
            check.start = new
            return rate  # there is nothing to check it against
        elapsed_s = (new.time_ps - old.time_ps) / PS_PER_S
        if not 0 <= elapsed_s < _BASELINE_S:
            check.start = new
            if old.toa_ps is not None and new.toa_ps is not None and 0 < elapsed_s < 10:
                drift_m_s = wrap_ps(new.toa_ps - old.toa_ps, period_ps) * METRES_PER_PS / elapsed_s
                miss_m_s = drift_m_s - rate[0]
                check.agrees = abs(miss_m_s) < 5 * rate[1] + _SLACK_M / elapsed_s
                self._count(check, new, elapsed_s, miss_m_s)
        return rate if check.agrees else _NO_RATE

    def _count(self, check: _Check, new: Entry, elapsed_s: float, miss_m_s: float) -> None:
        if check.missed_s >= _PATIENCE_S:
            check.agrees = False
            return
        check.missed_s = 0.0 if check.agrees else check.missed_s + min(elapsed_s, _PATIENCE_S / 4)
        if check.missed_s >= _PATIENCE_S:
            text = (
                f"The frequency offset of {new.user} is {miss_m_s / SPEED_OF_LIGHT * 1e6:.1f} "
                "ppm from the drift of its arrivals, so it is not used. If carrier and sample "
                "clock have separate oscillators, set fusion.shared_oscillator to false."
            )
            self._events.append(Event(new.node, "frequency-offset", text, "problem"))
