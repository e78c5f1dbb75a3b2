"""Makes the tracker and the filter that a session names, built in or a user's own (docs/api.md)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

from pilotfix.calibration.array_file import array_if_any as array_if_any
from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Event, Measurement
from pilotfix.diagnosis.supervision import Supervised
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.paths.protocol import Link, LinkTracker
from pilotfix.fusion.engine import Fusion, Learnt, Method, Output, built_in
from pilotfix.session import Session
from pilotfix.session.methods import FILTERS, TRACKERS
from pilotfix.testbed.plug_ins import PlugIn
from pilotfix.testbed.time_of_day import Dated


def open_tracker(
    session: Session, node: str, user: str, array: Eadf
) -> "LinkEstimator | PluggedTracker":
    """Its `observe(estimate)` gives an Observation, or None if a plug-in reports nothing."""
    if _is_built_in(session, "tracker"):
        return LinkEstimator(session, node, user, array)
    return PluggedTracker(Link(session, node, user, array))


def observe_all(
    pilots: Sequence[tuple["LinkEstimator | PluggedTracker", ChannelEstimate]],
) -> Sequence[Observation | None]:
    """A pilot each for several trackers of one node. The built-in ones take theirs together."""
    if len(pilots) > 1:
        own = [(link, estimate) for link, estimate in pilots if isinstance(link, LinkEstimator)]
        if len(own) == len(pilots):
            return LinkEstimator.observe_all(own)
    return [link.observe(estimate) for link, estimate in pilots]


def open_fusion(session: Session, learnt: Learnt | None = None) -> Fusion:
    """The default method is supervised. The article's and a user's own are left as they are."""
    if session.unsurveyed:
        return Fusion(session, _Unsurveyed(session))
    if not _is_built_in(session, "fusion"):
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


def _is_built_in(session: Session, section: Literal["tracker", "fusion"]) -> bool:
    settings = getattr(session, section)
    known = settings.method in (TRACKERS if section == "tracker" else FILTERS).built_in
    if known and getattr(settings, "options", None):
        cause = f"{section}.options is for plug-ins, but {settings.method} is built in."
        raise PilotfixError(session.place, cause, f"Remove it, or change {section}.method.")
    return known


def _plug_in(session: Session, section: Literal["tracker", "fusion"]) -> PlugIn:
    settings, methods = getattr(session, section), TRACKERS if section == "tracker" else FILTERS
    return PlugIn(session, f"{section}.method", methods, settings.method, settings.options)


class PluggedTracker:
    def __init__(self, link: Link) -> None:
        self._link, self._plug_in = link, _plug_in(link.session, "tracker")
        self._tracker: LinkTracker = self._plug_in.make(link)

    def observe(self, estimate: ChannelEstimate) -> Observation | None:
        link = self._link
        with self._plug_in.blamed(f"update for {link.user} at {link.node}"):
            found = self._tracker.update(replace(estimate, user=link.user))
        if found is None:
            return None
        measurement = self._plug_in.checked(
            found, (Measurement,), node=[link.node], user=[link.user]
        )
        return Observation(measurement, estimate)


class _PluggedFilter:
    def __init__(self, session: Session) -> None:
        self._session, self._plug_in = session, _plug_in(session, "fusion")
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
