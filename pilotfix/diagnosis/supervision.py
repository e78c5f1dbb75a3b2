"""The default fusion under watch (docs/troubleshooting.md)."""

import math
from collections.abc import Callable, Iterator, Sequence

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import Event, Pose
from pilotfix.diagnosis.fitting.beams import BeamsByNode
from pilotfix.diagnosis.inquiry.yaws import GUESS_DEG
from pilotfix.diagnosis.screening.session import in_degrees
from pilotfix.diagnosis.watch import Watch
from pilotfix.files.digits import Entry, record_of
from pilotfix.fusion.engine import Learnt, Output
from pilotfix.fusion.online.estimator import Online
from pilotfix.session import Session


class Supervised:
    """Passes on a filter's records, with findings added and sigmas widened while they stand."""

    def __init__(
        self, session: Session, array_of: Callable[[str], Eadf | None], learnt: Learnt | None = None
    ) -> None:
        self._session, self._refusal = session, in_degrees(session)
        self._method = Online(session, learnt=learnt)
        self._watch, self._told = Watch(session, BeamsByNode(session, array_of)), False

    def update_all(self, pilots: Sequence[Sequence[Entry]]) -> Iterator[list[Output]]:
        if self._refusal:
            yield from (self._refuse(self._refusal) for _ in pilots)
        elif all(each.epoch is not None for pilot in pilots for each in pilot):
            yield from self._follow(pilots)
        else:  # a log from elsewhere, whose filler may be found at any pilot
            for pilot in pilots:
                yield from self._follow([pilot])

    def _follow(self, pilots: Sequence[Sequence[Entry]]) -> Iterator[list[Output]]:
        watch, results = self._watch, None
        watch.catch_up()
        if filler := watch.screens.filler:
            pilots = [[filler.cleaned(record_of(each)) for each in pilot] for pilot in pilots]
        for n, pilot in enumerate(pilots):
            watch.catch_up()
            if yaws := watch.take_yaws():
                self._method = Online(self._session, learnt=_as_learnt(self._session, yaws))
            if yaws or results is None:
                results = self._method.update_all(pilots[n:])
            yield watch.follow(pilot, next(results))
        yield from results or ()  # it has no more, but may have work left

    def _refuse(self, refusal: Event) -> list[Output]:
        told, self._told = self._told, True
        return [] if told else [refusal]

    def idle(self) -> None:
        self._watch.catch_up()
        self._method.idle()

    def learnt(self) -> Learnt:
        return self._method.learnt()

    def finish(self) -> list[Output]:
        if self._refusal:
            return self._refuse(self._refusal)
        return self._watch.conclude(self._method.finish())


def _as_learnt(session: Session, yaws: dict[str, float]) -> Learnt:
    """A sigma of zero leaves a figure to the survey."""
    none, sigma = (0.0, 0.0, 0.0), math.radians(GUESS_DEG)
    poses = (
        Pose(
            node=name,
            position_m=session.nodes[name].position_m,
            sigma_position_m=none,
            orientation=(yaw, 0.0, 0.0),
            sigma_orientation=(sigma, 0.0, 0.0),
        )
        for name, yaw in yaws.items()
    )
    return Learnt(tuple(poses), {})
