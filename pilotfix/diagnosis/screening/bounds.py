"""Users that the nodes place outside `fusion.bounds_m`."""

from collections.abc import Iterator

import numpy as np

from pilotfix.core.records import Event
from pilotfix.diagnosis.fitting.history import ByUser
from pilotfix.session import Session

_LEAST_M, _LEAST_S, _LEAST_FIXES = 0.5, 1.5, 4
_SIGMAS = 2.0  # beyond the two by which the fusion draws a fix toward the bounds


def outside(session: Session, pilots: ByUser) -> Iterator[Event]:
    if session.fusion.bounds_m is None:
        return
    low_m, high_m = np.sort(session.fusion.bounds_m, axis=0)
    for user, every in pilots.items():
        fixed = [(p.time_s, *p.fix.position_m, *p.fix.sigma_m) for p in every if p.fix]
        if not fixed or session.users[user].position_m:
            continue
        times_s, places_m, sigmas_m = np.split(np.array(fixed), [1, 4], axis=1)
        beyond_m = np.maximum(places_m - high_m, low_m - places_m)
        out = (beyond_m > np.maximum(_SIGMAS * sigmas_m, _LEAST_M)).any(axis=1)
        lasted_s = np.diff(times_s[:, 0])[out[1:] & out[:-1]].sum()
        if lasted_s >= _LEAST_S and out.sum() >= _LEAST_FIXES:
            k, axis = np.unravel_index((beyond_m * out[:, None]).argmax(), beyond_m.shape)
            text = (
                f"It has been up to {beyond_m[k, axis]:.1f} m outside the bounds, at "
                f"{'xyz'[axis]} = {places_m[k, axis]:.1f} m. It is followed, but its fixes are "
                "drawn toward them. Widen or remove fusion.bounds_m."
            )
            yield Event(user, "bounds", text, "problem")
