"""A refined log under the same watch as a filter: held against the session, whole and in parts."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import array_to_world, direction_angles, spherical_basis
from pilotfix.core.records import Event, Fix, Measurement, Pose, Residual
from pilotfix.core.time import NS_PER_S
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.diagnosis.fitting.beams import BeamsByNode
from pilotfix.diagnosis.fitting.history import WINDOW_S, History
from pilotfix.diagnosis.fitting.setup import Setup
from pilotfix.diagnosis.inquiry.yaws import GUESS_DEG
from pilotfix.diagnosis.screening.filler import Filler
from pilotfix.diagnosis.screening.session import in_degrees
from pilotfix.diagnosis.watch import Watch
from pilotfix.fusion import refinement
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.intake.timeline import Timeline
from pilotfix.session import Session

Pilot = tuple[Sequence[Measurement], Fix | None]

_OF_SURVEY = ("position", "orientation", "mirrored")
_FILLER_ROWS = 5000
_RESURVEYED = Event(WHOLE, "resurveyed", "The results rest on the corrected survey, which fits.")


@dataclass(frozen=True, eq=False)
class Review:
    session: Session  # that the records rest on
    records: list[Output]  # with the findings, and sigmas widened if these ask for it
    online: list[Fix]  # the first pass, widened alike
    pilots: list[Pilot]
    doubted: Setup | None  # the likeliest set-up, if that is not the session's
    culprit: Setup | None = None  # the same, if no other is as likely
    yaws: dict[str, float] | None = None  # that fit better, if the session leaves them open


def refine_and_review(
    session: Session,
    measurements: Sequence[Measurement],
    array_of: Callable[[str], Eadf | None],
    progress: Callable[[float], None] = lambda share: None,
) -> Review:
    """A mistake in the survey is put right if it has no rival, and if the data then fit."""
    if refusal := in_degrees(session):
        return Review(session, [refusal], [], [], Setup.of(session))
    first = _reviewed(session, measurements, array_of, progress)
    if first.yaws:
        setup = Setup.of(session)
        for name, yaw in first.yaws.items():
            sigmas = GUESS_DEG, *session.nodes[name].sigma_orientation_deg[1:]
            setup = setup.with_yaw(name, yaw).with_node(name, sigma_orientation_deg=sigmas)
        again = list(turned(measurements, session, setup.session))
        return _reviewed(setup.session, again, array_of, progress)
    if not (corrected := first.culprit and first.culprit.as_session(session)):
        return first
    second = _reviewed(
        corrected, list(turned(measurements, session, corrected)), array_of, progress
    )
    if second.doubted:
        return first
    named = [each for each in first.records if isinstance(each, Event) and each.kind in _OF_SURVEY]
    return replace(second, records=[*second.records, *named, _RESURVEYED])


def _reviewed(
    session: Session,
    measurements: Sequence[Measurement],
    array_of: Callable[[str], Eadf | None],
    progress: Callable[[float], None],
) -> Review:
    online: list[Fix] = []
    filler = Filler(session)
    first = groupby(sorted(measurements[:_FILLER_ROWS], key=_label), _label)
    filled = filler.look(pilot for _, pilot in first)
    measurements = [filler.cleaned(each) for each in measurements] if filler else measurements
    records = refinement.refine(session, measurements, online.append, progress)
    pilots = paired(session, measurements, [each for each in records if isinstance(each, Fix)])
    said: list[Output] = [each for each in (filled, *records) if isinstance(each, Event | Pose)]
    said += [each for each in records if isinstance(each, Residual) and each.direct < 0.5]
    watch, found = inquire(session, pilots, array_of, said)
    events = [each for each in found if isinstance(each, Event)]
    figures = watch.checked([each for each in records if not isinstance(each, Event)])
    online = [each for each in watch.checked(online) if isinstance(each, Fix)]
    return Review(
        session,
        [*figures, *events],
        online,
        pilots,
        watch.doubted,
        watch.culprit,
        watch.take_yaws(),
    )


def _label(each: Measurement) -> tuple[int, str]:
    return each.time_ps, each.user


def inquire(
    session: Session,
    pilots: list[Pilot],
    array_of: Callable[[str], Eadf | None],
    records: Sequence[Output] = (),
) -> tuple[Watch, list[Output]]:
    """The inquiry into all pilots, unless that finds nothing and one into a stretch of them does.

    All fixes share the nodes' poses, so an array that was knocked halfway puts them all in doubt.
    """
    beams, start_ns = BeamsByNode(session, array_of), pilots[0][0][0].order_ns if pilots else None

    def concluded(some: list[Pilot], whole: Watch | None) -> tuple[Watch, list[Output]]:
        watch = Watch(session, beams, History(False, start_ns))
        if whole:  # a suspect that one stretch has dismissed is not tried in the next
            watch.known.confirmed = set(whole.known.confirmed)
            watch.known.dismissed = whole.known.dismissed
        for pilot in some:
            watch.note(*pilot)
        return watch, watch.conclude(records)

    whole = concluded(pilots, None)
    for start_s, stretch in () if whole[0].doubted else _stretches(pilots):
        watch, found = concluded(stretch, whole[0])
        if watch.culprit:
            when = f" This was found in the stretch that begins {start_s:.0f} s into the log."
            return watch, [
                replace(each, text=each.text + when)
                if isinstance(each, Event) and each.severity == "problem" and each not in records
                else each
                for each in found
            ]
    return whole


def paired(session: Session, measurements: Sequence[Measurement], fixes: list[Fix]) -> list[Pilot]:
    """Each pilot with its fix. A user's fixes come in the order of its pilots."""
    fixes_of = {user: iter([fix for fix in fixes if fix.user == user]) for user in session.users}
    timeline = Timeline(session)
    pilots: list[Pilot] = []

    class Pairing:
        def update(self, heard: Sequence[Measurement]) -> list[Output]:
            is_placed = timeline.place(heard).heard  # or else the estimator gave no fix
            pilots.append((heard, next(fixes_of[heard[0].user], None) if is_placed else None))
            return []

    list(Fusion(session, Pairing()).process(sorted(measurements, key=lambda m: m.order_ns)))
    return pilots


def _stretches(pilots: list[Pilot]) -> Iterator[tuple[float, list[Pilot]]]:
    """Equal parts that are no longer than a filter's window, if the log is longer."""
    times_s = [(heard[0].order_ns - pilots[0][0][0].order_ns) / NS_PER_S for heard, _ in pilots]
    if (span_s := max(times_s, default=0.0)) > WINDOW_S:
        length_s = span_s / (span_s // WINDOW_S + 1) + 1e-3
        timed = zip(times_s, pilots, strict=True)
        for number, some in groupby(timed, key=lambda pair: max(pair[0], 0.0) // length_s):
            yield number * length_s, [pilot for _, pilot in some]


def turned(
    measurements: Iterable[Measurement], old: Session, new: Session
) -> Iterator[Measurement]:
    """With the world's angles that they would have had under the new survey."""
    turns: dict[str, Floats] = {
        name: array_to_world(new.nodes[name].orientation_deg)
        @ array_to_world(node.orientation_deg).T
        for name, node in old.nodes.items()
    }
    for each in measurements:
        if each.azimuth is None or not math.isfinite(each.azimuth):
            yield each
            continue
        down = math.nan if each.coelevation is None else each.coelevation
        level = not math.isfinite(down)
        direction = spherical_basis(each.azimuth, math.pi / 2 if level else down)[0]
        azimuth, coelevation = map(float, direction_angles(turns[each.node] @ direction))
        yield replace(each, azimuth=azimuth, coelevation=each.coelevation if level else coelevation)
