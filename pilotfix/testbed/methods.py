"""Makes the tracker and the filter that a session names, built in or a user's own (docs/api.md)."""

import math
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec
import numpy as np

from pilotfix.calibration.array_file import load_array
from pilotfix.calibration.eadf import Eadf
from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.records import Measurement
from pilotfix.diagnosis.supervision import Supervised
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.paths.protocol import Link, LinkTracker
from pilotfix.files.text import quoted
from pilotfix.fusion.engine import Fusion, Method, Output, built_in
from pilotfix.session import Session
from pilotfix.session.methods import FILTERS, TRACKERS, method_name
from pilotfix.testbed.time_of_day import Dated

_PACKAGE = Path(__file__).parents[1]


def open_tracker(
    session: Session, node: str, user: str, array: Eadf
) -> "LinkEstimator | PluggedTracker":
    """Its `observe(estimate)` gives an Observation, or None if a plug-in reports nothing."""
    if _is_built_in(session, "tracker"):
        return LinkEstimator(session, node, user, array)
    return PluggedTracker(Link(session, node, user, array))


def open_fusion(session: Session) -> Fusion:
    """The default method is supervised. The article's and a user's own are left as they are."""
    if not _is_built_in(session, "fusion"):
        return Fusion(session, Dated(_PluggedFilter(session), session))
    method = built_in(session)
    if session.fusion.method == "robust":
        method = Supervised(method, session, partial(array_if_any, session))
    return Fusion(session, Dated(method, session))


def array_if_any(session: Session, node: str) -> Eadf | None:
    """Fusion needs no array files, and its computer may not have them."""
    with suppress(PilotfixError, OSError):
        return load_array(path) if (path := session.nodes[node].array) else None
    return None


def _is_built_in(session: Session, section: Literal["tracker", "fusion"]) -> bool:
    settings = getattr(session, section)
    known = settings.method in (TRACKERS if section == "tracker" else FILTERS).built_in
    if known and getattr(settings, "options", None):
        cause = f"{section}.options is for plug-ins, but {settings.method} is built in."
        raise PilotfixError(session.place, cause, f"Remove it, or change {section}.method.")
    return known


class _PlugIn:
    """Somebody else's code: whatever goes wrong in it is reported under its name."""

    def __init__(self, session: Session, section: Literal["tracker", "fusion"]) -> None:
        self._session, self._section = session, section
        self._settings = getattr(session, section)
        self._place = f"{section}.method {method_name(self._settings.method)}"

    def make(self, argument: object) -> Any:
        factory = self._settings.method
        if isinstance(factory, str):
            methods = TRACKERS if self._section == "tracker" else FILTERS
            if not (point := methods.installed().get(factory)):
                raise PilotfixError(
                    self._session.place,
                    f"{self._section}.method is {quoted(factory)}, "
                    "which is neither built in nor installed.",
                    f"{suggest(factory, methods.names())} Or install the package that has it.",
                )
            self._place += f" ({point.value})"
            with self.blamed("loading"):
                factory = point.load()
        with self.blamed("starting"):
            return factory(argument, **self._settings.options)

    @contextmanager
    def blamed(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            outside = (f for f in frames if not Path(f.filename).is_relative_to(_PACKAGE))
            theirs = [f for f in outside if not f.filename.startswith("<frozen")][1:]
            # Its innermost frame in the file that was entered; deeper ones are a library's.
            last = [f for f in theirs if f.filename == theirs[0].filename][-1:]
            where = "".join(f" at {frame.filename}, line {frame.lineno}" for frame in last)
            cause = f"{doing} failed{where}: {type(error).__name__}: {str(error).rstrip('.')}."
            raise self._error(cause) from error

    def checked(self, record: Any, kinds: tuple[type, ...], **names: Iterable[str]) -> Any:
        """The record in plain Python types, which logs and messages need."""
        kind = type(record).__name__
        if type(record) not in kinds:
            wanted = ", ".join(each.__name__ for each in kinds)
            raise self._error(f"it returned a {kind}, not one of: {wanted}.")
        try:
            fields = msgspec.to_builtins(record, enc_hook=_plain)
            record = msgspec.convert(fields, type(record))
        except (TypeError, msgspec.ValidationError) as error:
            raise self._error(f"it returned a bad {kind}: {error}.") from None
        for name, value in fields.items():
            if not _finite(value) or (name in names and value not in names[name]):
                raise self._error(f"it returned a {kind} whose {name} is {quoted(value)}.")
        return record

    def _error(self, cause: str) -> PilotfixError:
        return PilotfixError(self._place, cause, "Mend the plug-in, or name another method.")


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a field holds a {type(value).__name__}")


def _finite(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


class PluggedTracker:
    def __init__(self, link: Link) -> None:
        self._link, self._plug_in = link, _PlugIn(link.session, "tracker")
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
        self._session, self._plug_in = session, _PlugIn(session, "fusion")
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
