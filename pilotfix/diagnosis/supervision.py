"""The default fusion under watch (docs/troubleshooting.md)."""

import math
from collections.abc import Callable, Sequence

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import Measurement, Pose
from pilotfix.diagnosis.fitting.beams import BeamsByNode
from pilotfix.diagnosis.inquiry.yaws import GUESS_DEG
from pilotfix.diagnosis.screening.session import in_degrees
from pilotfix.diagnosis.watch import Watch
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

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        if self._refusal:
            told, self._told = self._told, True
            return [] if told else [self._refusal]
        self._watch.catch_up()
        if yaws := self._watch.take_yaws():
            self._method = Online(self._session, learnt=_as_learnt(self._session, yaws))
        if filler := self._watch.screens.filler:
            measurements = [filler.cleaned(each) for each in measurements]
        return self._watch.follow(measurements, self._method.update(measurements))

    def idle(self) -> None:
        self._watch.catch_up()
        self._method.idle()

    def learnt(self) -> Learnt:
        return self._method.learnt()

    def finish(self) -> list[Output]:
        if self._refusal:
            return self.update([])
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
