"""Opens the source that a node's `radio.driver` names, built in or a user's own (docs/api.md)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from operator import index
from typing import Any

from pilotfix.calibration.array_file import load_array
from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event, RawEstimate
from pilotfix.session import Session
from pilotfix.session.methods import SOURCES
from pilotfix.session.sections.radios import PlugInSettings
from pilotfix.sources.protocol import Input, Item, Source, close_source
from pilotfix.testbed.plug_ins import PlugIn

_COUNTERS = ("index", "time_ps", "epoch", "host_time_ns")
_BUILT_IN = {  # modules of pilotfix.sources, which are imported only when used
    "estimates": "estimate_file:open_estimates",
    "oai": "oai:open_oai",
    "srsran": "srsran:Grids",
    "wifi": "wifi:open_wifi",
    "zmq": "gnuradio:open_gnuradio",
}


def input_of(session: Session, node: str) -> Input:
    own = session.node(node)
    if ports := getattr(own.radio, "ports", None):
        return Input(session, node, ports)
    if channels := getattr(own.radio, "channels", None):
        return Input(session, node, max(channels) + 1)
    if own.array is None:
        cause = f"nothing says how many ports {node} has."
        raise PilotfixError(session.place, cause, "Give it an array, or radio.channels.")
    return Input(session, node, load_array(own.array).ports)


def open_input(need: Input) -> Source:
    settings = need.session.node(need.node).radio
    assert settings is not None
    if isinstance(settings, PlugInSettings):
        return _PluggedSource(need, settings)
    module, name = _BUILT_IN[str(settings.driver)].split(":")
    factory: Callable[[Input], Source] = getattr(import_module(f"pilotfix.sources.{module}"), name)
    return factory(need)


class _PluggedSource:
    def __init__(self, need: Input, settings: PlugInSettings) -> None:
        key = f"nodes.{need.node}.radio.driver"
        self._plug_in = PlugIn(need.session, key, SOURCES, settings.driver, settings.options)
        self._source: Source = self._plug_in.make(need)
        self._kind = RawEstimate if settings.estimates else Block

    @property
    def done(self) -> float:
        return float(getattr(self._source, "done", 0.0))

    def __iter__(self) -> Iterator[Item]:
        for item in self._read():
            yield self._checked(item)

    def close(self) -> None:
        with self._plug_in.blamed("closing"):
            close_source(self._source)

    def _read(self) -> Iterator[Item]:
        """With counters as Python's integers, since NumPy's would overflow."""
        with self._plug_in.blamed("reading"):
            for item in self._source:
                if isinstance(item, Block | RawEstimate):
                    names = [name for name in _COUNTERS if getattr(item, name, None) is not None]
                    counters: dict[str, Any] = {name: index(getattr(item, name)) for name in names}
                    item = replace(item, **counters)
                yield item

    def _checked(self, item: Item) -> Item:
        if isinstance(item, Event):
            event: Event = self._plug_in.checked(item, (Event,))
            return event
        if not (item is None or isinstance(item, self._kind)):
            wanted = f"radio.estimates asks for a {self._kind.__name__}"
            raise self._plug_in.error(f"it gave a {type(item).__name__}, but {wanted}.")
        return item
