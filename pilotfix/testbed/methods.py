"""Makes the filter that a session names, built in or a user's own (docs/api.md)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, get_args

from pilotfix.calibration.array_file import array_if_any as array_if_any
from pilotfix.core.records import Event, Measurement
from pilotfix.diagnosis.supervision import Supervised
from pilotfix.fusion.engine import Fusion, Learnt, Method, Output, built_in
from pilotfix.session import Session
from pilotfix.testbed.plug_ins import is_built_in, plug_in_of
from pilotfix.testbed.time_of_day import Dated


def open_fusion(session: Session, learnt: Learnt | None = None) -> Fusion:
    """The default method is supervised. The article's and a user's own are left as they are."""
    if session.unsurveyed:
        return Fusion(session, _Unsurveyed(session))
    if not is_built_in(session, "fusion"):
        return Fusion(session, Dated(_PluggedFilter(session), session))
    if session.fusion.method != "robust":
        return Fusion(session, Dated(built_in(session), session))
    method = Supervised(session, partial(array_if_any, session), learnt)
    return Fusion(session, Dated(method, session))


class _Unsurveyed:
    """Stands in for the filter until every node has a place. The nodes measure all the same."""

    def __init__(self, session: Session) -> None:
        text = (
            "It has no position_m, so nobody is located yet. Record a walk and run `pilotfix "
            "calibrate walk`. If the arrays are calibrated, `pilotfix refine` on the log will do."
        )
        self._unsaid: list[Output] = [
            Event(name, "unsurveyed", text, "problem") for name in session.unsurveyed
        ]

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        said, self._unsaid = self._unsaid, []
        return said


class _PluggedFilter:
    def __init__(self, session: Session) -> None:
        self._session, self._plug_in = session, plug_in_of(session, "fusion")
        self._filter: Method = self._plug_in.make(session)

    def update(self, measurements: Sequence[Measurement]) -> list[Output]:
        with self._plug_in.blamed(f"update for {measurements[0].user}"):
            records = list(self._filter.update(measurements) or ())
        return self._checked(records)

    def finish(self) -> list[Output]:
        with self._plug_in.blamed("finish"):
            records = list(getattr(self._filter, "finish", list)() or ())
        return self._checked(records)

    def _checked(self, records: list[Any]) -> list[Output]:
        nodes, users = self._session.nodes, self._session.users
        return [self._plug_in.checked(r, get_args(Output), node=nodes, user=users) for r in records]
