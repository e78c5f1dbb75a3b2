"""A source of samples as a Radio."""

import time
from dataclasses import replace

import numpy as np

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.radio.protocol import RadioInfo
from pilotfix.sources.protocol import Source, close_source

_STALL_S = 1.0


class SourceRadio:
    """Checks each block, picks its channels, and tells of a stall once a second."""

    def __init__(self, source: Source, info: RadioInfo, channels: tuple[int, ...] | None) -> None:
        self.info, self._source, self._channels = info, source, channels
        self._items = iter(source)

    def read(self) -> Block | Event | None:
        began = time.monotonic()
        for item in self._items:
            if isinstance(item, Event):
                return item
            if isinstance(item, Block):
                return self._checked(item)
            if time.monotonic() - began > _STALL_S:
                kind = "stall" if self.info.live else "waiting"
                return Event(self.info.name, kind, f"No samples are coming from {self.info.name}.")
        return None

    def close(self) -> None:
        close_source(self._source)

    def _checked(self, block: Block) -> Block:
        samples, channels = np.asarray(block.samples), self._channels
        if (
            samples.dtype not in (np.int16, np.float32)
            or samples.shape[2:] != (2,)
            or (
                samples.shape[1] <= max(channels)
                if channels
                else samples.shape[1] != self.info.ports
            )
        ):
            raise PilotfixError(
                self.info.name,
                f"its samples are {samples.dtype} of shape {samples.shape}.",
                "Give int16 or float32 of shape (samples, channels, 2), and check radio.channels.",
            )
        return replace(block, samples=samples[:, channels]) if channels else block
