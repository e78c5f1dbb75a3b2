"""The frequency offset as evidence on skew (docs/fusion.md, "Clocks")."""

import math

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Event, Measurement
from pilotfix.core.time import wrap_ps
from pilotfix.fusion.models import METRES_PER_PS
from pilotfix.session import Session

_PATIENCE = 10  # pilots
_SLACK_M_S = 100.0  # for Doppler, and for the noise of two arrivals
_NO_RATE = (math.nan, 1.0)


class Rates:
    """Turns one user's frequency offsets into the rates at which its arrivals drift.

    They are the same only if carrier and sample clock share an oscillator at both ends, so each
    offset is first checked against the link's last two arrivals.
    """

    def __init__(self, user: str, session: Session, events: list[Event]) -> None:
        self._user, self._events = user, events
        self._misses: dict[str, int] = {}  # by node; negative after a run of good ones
        self._wavelength_m = self._period_ps = None
        if session.waveform is not None and session.fusion.shared_oscillator:
            self._wavelength_m = SPEED_OF_LIGHT / session.waveform.carrier_hz
            if session.users[user].clock == "periodic":
                self._period_ps = session.waveform.period_ps

    def rate_m_s(
        self, new: Measurement, old: Measurement | None, elapsed_s: float
    ) -> tuple[float, float]:
        """The rate and its sigma. The rate is NaN if it cannot be believed."""
        if self._wavelength_m is None or new.frequency_offset_hz is None or old is None:
            return _NO_RATE
        misses, sigma_hz = self._misses.get(new.node, 0), new.sigma_frequency_offset_hz
        if misses >= _PATIENCE or sigma_hz is None or not 0 <= sigma_hz < 1e9:
            return _NO_RATE
        rate = -new.frequency_offset_hz * self._wavelength_m, sigma_hz * self._wavelength_m
        if self._period_ps is None or old.epoch != new.epoch:
            return rate  # there is nothing to check it against
        if old.toa_ps is None or new.toa_ps is None or not 0 < elapsed_s < 10:
            return _NO_RATE
        moved_m = wrap_ps(new.toa_ps - old.toa_ps, self._period_ps) * METRES_PER_PS
        miss_m_s = moved_m / elapsed_s - rate[0]
        if abs(miss_m_s) < 5 * rate[1] + _SLACK_M_S:
            self._misses[new.node] = max(min(misses, 0) - 1, -2 * _PATIENCE)
            return rate
        self._misses[new.node] = misses + 1
        if misses + 1 == _PATIENCE:
            text = (
                f"The frequency offset of {self._user} is {miss_m_s / SPEED_OF_LIGHT * 1e6:.1f} "
                "ppm from the drift of its arrivals, so it is not used. If carrier and sample "
                "clock have separate oscillators, set fusion.shared_oscillator to false."
            )
            self._events.append(Event(new.node, "frequency-offset", text))
        return _NO_RATE
