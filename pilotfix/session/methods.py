"""What `tracker.method`, `fusion.method` and `radio.driver` can name: built in, or a plug-in.

A name is only ever looked up among entry points, so a session file cannot import code.
"""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Annotated, Any

from pydantic import AfterValidator, PlainValidator

from pilotfix.core.errors import suggest
from pilotfix.files.text import quoted
from pilotfix.session.fields import Invalid

Factory = Callable[..., Any]

_PLAIN_NAME = re.compile(r"\w[\w.-]{0,127}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_TRUTH = {"true": True, "false": False}
_TYPO_LIKENESS = 0.8


@dataclass(frozen=True)
class Methods:
    """The methods of one stage."""

    group: str  # of entry points
    built_in: tuple[str, ...]

    def installed(self) -> dict[str, EntryPoint]:
        return {point.name: point for point in entry_points(group=self.group)}

    def names(self) -> list[str]:
        return [*self.built_in, *sorted(self.installed())]

    def checked(self, method: object) -> str | Factory:
        """Refuses a typo, but no other unknown name: a host need not have its nodes' tracker."""
        if callable(method) or method in self.built_in:
            return method if callable(method) else str(method)
        names, name = self.names(), str(method)
        if name not in names and (
            not isinstance(method, str)
            or not _PLAIN_NAME.fullmatch(name)
            or difflib.get_close_matches(name.lower(), names, cutoff=_TYPO_LIKENESS)
        ):
            raise Invalid(f"is {quoted(method)}.", suggest(name, names))
        return name


def method_name(method: str | Factory) -> str:
    """What to call a method in messages and saved settings."""
    factory = getattr(method, "func", method)  # within a functools.partial
    return method if isinstance(method, str) else getattr(factory, "__name__", "custom")


def _typed(value: Any) -> Any:
    """The YAML reader leaves most values as text, and no section knows a plug-in's types."""
    if isinstance(value, dict):
        return {name: _typed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value) else _TRUTH.get(value.lower(), value)
    return value


TRACKERS = Methods("pilotfix.trackers", ("multipath", "article"))
FILTERS = Methods("pilotfix.filters", ("robust", "article", "doa-only"))
SOURCES = Methods(
    "pilotfix.sources",
    ("sigmf", "raw", "iio", "soapy", "kraken", "zmq", "sim", "estimates", "srsran", "oai", "wifi"),
)

# From Python, a method may also be the class or function that a plug-in would register.
TrackerMethod = Annotated[str | Factory, PlainValidator(TRACKERS.checked), TRACKERS]
FilterMethod = Annotated[str | Factory, PlainValidator(FILTERS.checked), FILTERS]
SourceMethod = Annotated[str | Factory, PlainValidator(SOURCES.checked), SOURCES]
Options = Annotated[dict[str, Any], AfterValidator(_typed)]
