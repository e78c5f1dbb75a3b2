"""Carrier phase, in metres (docs/fusion.md, equation 4)."""

import math

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.geometry import distance_plus_biases
from pilotfix.fusion.model.factor import Echo, Factor, Noise, Readings
from pilotfix.fusion.model.observations import Observations
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_POSITION,
    USER_POSITION,
    Process,
    Variable,
    motion_of,
)
from pilotfix.fusion.solver.tables import LINK, USER
from pilotfix.session import Session

CARRIER = Variable("user carrier phase", USER, lambda *_: [Process(0.0, 1.0)], fleeting=True)
# It creeps as the user moves, since what lies along the path changes.
AMBIGUITY = Variable(
    "carrier-phase ambiguity",
    LINK,
    lambda *_: [Process(0.0, 1.0, per_m=tuning.CREEP_M**2)],
    spread=tuning.WIDE_SPREAD,
)


class CarrierPhase(Factor):
    """z = ‖p − a‖ + node clock bias + the user's carrier + ambiguity + error, modulo λ.

    The carrier is unknown at every pilot, so only differences between nodes count.
    """

    variables = (USER_POSITION, NODE_POSITION, NODE_BIAS, CARRIER, AMBIGUITY)
    ambiguity = AMBIGUITY

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.period = wavelength_m(session) or 1.0
        followed = [why_no_phase(session, name) is None for name in session.users]
        self._metres = np.where(followed, self.period / math.tau, math.nan)  # a radian, by user
        anywhere = self.period / 4  # an echo's phase is, but never more than half a cycle off
        self.noise = Noise(
            unstated=self.period / 10,
            floor=tuning.PHASE_FLOOR_CYCLES * self.period,
            echo=Echo(anywhere, anywhere, kept=0.0),
        )

    def observe(self, heard: Observations) -> Readings:
        metres = self._metres[heard.user]
        return Readings(heard.sigma_phase * metres, (heard.phase * -metres)[:, None])

    linearise = staticmethod(distance_plus_biases)


def wavelength_m(session: Session) -> float | None:
    carrier_hz = session.waveform.carrier_hz if session.waveform else session.fusion.carrier_hz
    return carrier_hz and SPEED_OF_LIGHT / carrier_hz


def why_no_phase(session: Session, name: str) -> str | None:
    """None if this user's phases are used. Otherwise the reason, and what would help."""
    settings, user, wavelength = session.fusion, session.users[name], wavelength_m(session)
    if not settings.carrier_phase:
        return "fusion.carrier_phase is false."
    if not wavelength:
        return "the session does not give the carrier. Set fusion.carrier_hz."
    if not settings.shared_oscillator:
        return "it needs carrier and sample clock from one oscillator."
    # A spectral density q leaves about q t³ unforeseen. Two nodes on opposite sides see twice the
    # user's move, and two clocks.
    free = settings.clocks == "free-running"
    motion, clocks = 4 * motion_of(user)[1] ** 2, 2 * (free * tuning.FREE_WANDER_PPM * 1e-6) ** 2
    density = max(motion, clocks * SPEED_OF_LIGHT**2, 1e-30)
    longest_s = ((tuning.RESOLVABLE_CYCLES * wavelength) ** 2 / density) ** (1 / 3)
    if (session.period_ps(name) or 0) * 1e-12 <= longest_s:
        return None
    key = "an SRS period" if session.cell else "waveform.period_s"
    return (
        f"a {user.motion if motion else 'free clock'} can slip a cycle between these pilots. "
        f"It would be with {key} of {longest_s:.2g} or less."
    )
