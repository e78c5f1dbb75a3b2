"""Whether a walk was enough, and if not, what would be."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from pilotfix.calibration.walk.fit import YAW, Layout
from pilotfix.calibration.walk.frame import flat
from pilotfix.calibration.walk.patterns import is_guess
from pilotfix.calibration.walk.rows import ARRIVAL, PHASE, RANGE
from pilotfix.calibration.walk.survey import Survey
from pilotfix.core.arrays import Complexes
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Event
from pilotfix.session import Session

_OPEN, _LOOSE = (
    0.08,
    0.025,
)  # a node's sigma, over the layout's size: it is refused; it is warned of
_RULED_OUT = 8.0  # the log odds against another layout
_MISFIT = 4.0  # times their sigmas: residuals that no sound set-up leaves
_NOT_THIS_ARRAY = 0.2  # of the power. Coupling and echoes leave 0.05, and two swapped ports 0.4
_NARROW = math.radians(30)  # of an array's view: too little to learn its pattern by
_ANY_YAW = "Where a placed node's yaw is not known, add sigma_orientation_deg: [180, 3, 3]."
_LOOP = "Walk a wide loop that passes within a few metres of each node."


def refuse_open_layout(session: Session, survey: Survey) -> None:
    """Raise unless the walk settles the layout. Sigmas mean nothing while it does not."""
    openings = _openings(session, survey) if any(_are_guessed(session, survey)) else ()
    for cause, cure in chain(openings, _misfits(session, survey)):
        raise PilotfixError(session.place, f"the walk does not settle the layout: {cause}", cure)


def _are_guessed(session: Session, survey: Survey) -> list[bool]:
    """By node: whether its place rests on the walk."""
    loose_m = _LOOSE * _size_m(survey.layout)
    nodes = session.nodes.values()
    return [not each.is_surveyed or max(each.sigma_position_m[:2]) > loose_m for each in nodes]


def _openings(session: Session, survey: Survey) -> Iterator[tuple[str, str]]:
    """What the walk leaves open, and the cure."""
    if not survey.misfits[[ARRIVAL, RANGE, PHASE]].any() and survey.frame.surveyed < 2:
        yield (
            "bearings alone give no scale.",
            "Give two nodes a position_m, lock the nodes' clocks, or add a beacon: a user with "
            f"`motion: static` and its height_m. {_ANY_YAW}",
        )
    sigma_m, size_m = survey.shape_sigma_m, _size_m(survey.layout)
    if (worst_m := sigma_m.max()) > _OPEN * size_m:
        known = f"only to ±{worst_m:.2g} m" if worst_m < size_m else "nowhere"
        yield f"it places {list(session.nodes)[sigma_m.argmax()]} {known}.", _LOOP
    (best, *others), far_m = survey.candidates, max(4 * worst_m, _OPEN * size_m)
    nodes = len(session.nodes)
    for other in others:
        if other.cost > best.cost + _RULED_OUT or _apart_m(_all(best), _all(other), nodes) < far_m:
            continue
        if _apart_m(_all(best), _all(other).conj(), nodes) < far_m:
            yield (
                "its mirror image fits as well.",
                "Give a position_m to three nodes that are not in line. For the third, a guess "
                f"with a wide sigma_position_m will do. {_ANY_YAW} Or walk across an array's view.",
            )
        else:
            yield (
                "another one fits as well.",
                f"{_LOOP} Or give more nodes a position_m. {_ANY_YAW}",
            )


def _misfits(session: Session, survey: Survey) -> Iterator[tuple[str, str]]:
    """What the best layout leaves unexplained, and the cure."""
    for name, share in zip(session.nodes, survey.unexplained, strict=True):
        if share > _NOT_THIS_ARRAY:
            yield (
                f"{share:.0%} of what {name} heard does not suit its array, whatever the cables.",
                f"Check the order of its ports and the shape in nodes.{name}.array, that its "
                "channels keep their phases, and that it sees the walk.",
            )
    if (worst := survey.misfits.max()) > _MISFIT:
        yield (
            f"the best one misses the measurements by {worst:.0f} times their sigmas.",
            f"Check the heights, any position_m and fusion.clocks. {_LOOP}",
        )


def warnings(session: Session, survey: Survey) -> list[Event]:
    """For each node that the walk left vague, where to walk next."""
    events, sigma_m, size_m = [], survey.shape_sigma_m, _size_m(survey.layout)
    guessed = _are_guessed(session, survey)
    for n, name in enumerate(session.nodes):
        array, faults = survey.arrays[n], []
        if guessed[n] and sigma_m[n] > _LOOSE * size_m:
            faults.append(f"places it only to ±{sigma_m[n]:.2g} m")
        if array and is_guess(array) and (span := covered(survey, n)[1]) < _NARROW:
            faults.append(f"crosses only {math.degrees(span):.0f}° of its array's view")
        if faults:
            place = _next_place(survey, n)
            text = (
                f"The walk {', and '.join(faults)}. Walk again, by way of ({place.real:.1f}, "
                f"{place.imag:.1f}) m and across its front, and calibrate with the new session."
            )
            events.append(Event(name, "walk-not-enough", text, "problem"))
    return events


def covered(survey: Survey, node: int) -> tuple[float, float]:
    """The azimuths at which an array heard the walk: the first, and the span counter-clockwise."""
    if (heard := survey.snapshots[node]) is None:
        return 0.0, 0.0
    azimuths = np.sort(np.angle(flat(heard.directions)))
    gaps = np.diff(azimuths, append=azimuths[0] + math.tau)
    return float(azimuths[(gaps.argmax() + 1) % len(gaps)]), float(math.tau - gaps.max())


def _size_m(layout: Layout) -> float:
    places = flat(layout.poses)
    return float(abs(places[:, None] - places).max())


def _all(layout: Layout) -> Complexes:
    return np.concatenate([flat(layout.poses), flat(layout.points_m)])


def _apart_m(one: Complexes, other: Complexes, nodes: int) -> float:
    """How far two sets of places differ after the best shift and turn: in RMS, or at the worst of
    the nodes, which come first."""
    one, other = one - one.mean(), other - other.mean()
    apart = abs(one * np.exp(1j * np.angle(np.vdot(one, other))) - other)
    return float(max(np.sqrt(np.mean(apart**2)), apart[:nodes].max()))


def _next_place(survey: Survey, node: int) -> complex:
    """A quarter of the way to another node: in the direction that is furthest from those walked."""
    places = flat(survey.layout.poses)
    toward = np.delete(places, node) - places[node]
    if not len(toward):
        toward = 12 * np.exp(1j * (survey.layout.poses[node, YAW] + np.array([-1.0, 1.0])))
    walked = np.angle(flat(survey.layout.points_m) - places[node])
    gaps = abs(wrap_angle(np.angle(toward)[:, None] - walked)).min(axis=1)
    return complex(places[node] + toward[gaps.argmax()] / 4)
