"""Loading and calling a user's own tracker, filter or source (docs/api.md)."""

import importlib
import math
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, cast

import msgspec
import numpy as np

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.text import quoted
from pilotfix.session import Session
from pilotfix.session.methods import FILTERS, TRACKERS, Factory, Methods, method_name

_PACKAGE = Path(__file__).parents[1]
_MACHINERY = ("<frozen", str(Path(importlib.__file__).parent))  # frames that load a plug-in


class PlugIn:
    """Somebody else's code: whatever goes wrong in it is reported under its name."""

    def __init__(
        self,
        session: Session,
        key: str,
        methods: Methods,
        method: str | Factory,
        options: Mapping[str, object],
    ) -> None:
        """`key` is where the session names the `method`."""
        self._session, self._key, self._methods = session, key, methods
        self._method, self._options = method, options
        self._place = f"{key} {method_name(method)}"

    def make(self, argument: object) -> Any:
        factory = self._method
        if isinstance(factory, str):
            if not (point := self._methods.installed().get(factory)):
                raise PilotfixError(
                    self._session.place,
                    f"{self._key} is {quoted(factory)}, which is neither built in nor installed.",
                    f"{suggest(factory, self._methods.names())} "
                    "Or install the package that has it.",
                )
            self._place += f" ({point.value})"
            with self.blamed("loading"):
                factory = cast(Factory, point.load())
        with self.blamed("starting"):
            return factory(argument, **self._options)

    @contextmanager
    def blamed(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            outside = (f for f in frames if not Path(f.filename).is_relative_to(_PACKAGE))
            theirs = [f for f in outside if not f.filename.startswith(_MACHINERY)]
            # Its innermost frame in the file that was entered; deeper ones are a library's.
            last = [f for f in theirs if f.filename == theirs[0].filename][-1:]
            where = "".join(f" at {frame.filename}, line {frame.lineno}" for frame in last)
            cause = f"{doing} failed{where}: {type(error).__name__}: {str(error).rstrip('.')}."
            raise self.error(cause) from error

    def checked(self, record: Any, kinds: tuple[type, ...], **names: Iterable[str]) -> Any:
        """The record in plain Python types, which logs and messages need."""
        kind = type(record).__name__
        if type(record) not in kinds:
            wanted = ", ".join(each.__name__ for each in kinds)
            raise self.error(f"it returned a {kind}, not one of: {wanted}.")
        try:
            fields = msgspec.to_builtins(record, enc_hook=_plain)
            record = msgspec.convert(fields, type(record))
        except (TypeError, msgspec.ValidationError) as error:
            raise self.error(f"it returned a bad {kind}: {error}.") from None
        for name, value in fields.items():
            if not _finite(value) or (name in names and value not in names[name]):
                raise self.error(f"it returned a {kind} whose {name} is {quoted(value)}.")
        return record

    def error(self, cause: str) -> PilotfixError:
        return PilotfixError(self._place, cause, "Mend the plug-in, or name another method.")


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a field holds a {type(value).__name__}")


def _finite(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_finite, value))
    return not isinstance(value, float) or math.isfinite(value)


def is_built_in(session: Session, section: Literal["tracker", "fusion"]) -> bool:
    settings = getattr(session, section)
    known = settings.method in (TRACKERS if section == "tracker" else FILTERS).built_in
    if known and getattr(settings, "options", None):
        cause = f"{section}.options is for plug-ins, but {settings.method} is built in."
        raise PilotfixError(session.place, cause, f"Remove it, or change {section}.method.")
    return known


def plug_in_of(session: Session, section: Literal["tracker", "fusion"]) -> PlugIn:
    settings, methods = getattr(session, section), TRACKERS if section == "tracker" else FILTERS
    return PlugIn(session, f"{section}.method", methods, settings.method, settings.options)
