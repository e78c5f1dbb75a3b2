"""What the session says of where a user is."""

import math

import numpy as np

from pilotfix.fusion import tuning
from pilotfix.fusion.model.factor import Linear, Noise, Readings, by_pilot
from pilotfix.fusion.model.observations import Observations, Sent
from pilotfix.fusion.model.variables import USER_POSITION, USER_VELOCITY, motion_of, site_box
from pilotfix.session import Session


class OnSite(Linear):
    """Users are mostly among the nodes, or within the bounds. That is one fact when a track begins,
    and one more for each time that it could have crossed the site. Its tails are heavy."""

    variables = (USER_POSITION,)
    per_link, noise = False, Noise(math.nan, learnt=False)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        centre, self._sigma = site_box(session, core=True)
        self._given = np.column_stack([centre, np.eye(3)])
        self._last_s: dict[str, float] = {}

    def observe(self, heard: Observations) -> Readings | None:
        return by_pilot(heard, self._observe)

    def _observe(self, pilot: Sent) -> Readings | None:
        user, looks = self.session.users[pilot.user], 1.0
        if not pilot.new_track:
            elapsed_s = abs(pilot.time_s - self._last_s[pilot.user])
            if elapsed_s < 1 or not motion_of(user)[0]:
                return None
            looks = min(elapsed_s / tuning.SITE_CROSSING_S, 1.0)
        self._last_s[pilot.user] = pilot.time_s
        return None if user.position_m else Readings(self._sigma / math.sqrt(looks), self._given)


class StartPoint(Linear):
    """A user with `start_m` stands there at its first pilot."""

    variables = (USER_POSITION, USER_VELOCITY)
    per_link, noise = False, Noise(math.nan, learnt=False)

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._waiting = {name for name, user in session.users.items() if user.start_m}

    def observe(self, heard: Observations) -> Readings | None:
        return by_pilot(heard, self._observe)

    def _observe(self, pilot: Sent) -> Readings | None:
        if pilot.user not in self._waiting:
            return None
        self._waiting.remove(pilot.user)
        user = self.session.users[pilot.user]
        sigmas = np.append(user.sigma_position_m, [tuning.STANDING_M_S] * 3)
        return Readings(
            sigmas, np.column_stack([np.append(user.start_m or (), [0, 0, 0]), np.eye(6)])
        )
