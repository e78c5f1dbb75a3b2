"""Taking a few pilots from a radio that streams all the time, as calibration does."""

import time
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block, Event
from pilotfix.diagnosis.samples.channel_watch import clipped_shares, useless_ports
from pilotfix.diagnosis.samples.missing_pilots import PilotHunt
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.radio.conversion import as_received
from pilotfix.radio.protocol import Radio
from pilotfix.session import Session
from pilotfix.testbed.receivers import open_receiver

_SILENCE_S, _SILENT_PERIODS = 1.0, 10  # of air time: whichever is longer
_STALLS = 10
_FEWEST_SAMPLES = 64
_LESS_GAIN = "Lower radio.gain_db, or the source's power."


class Listening:
    """The receivers of some users on one radio."""

    def __init__(self, session: Session, radio: Radio, users: Collection[str]) -> None:
        self.restarts = 0  # how often the radio was tuned anew, which may change its phases
        self.hunt: PilotHunt | None = None  # if one is set, it is fed until a pilot is found
        self._radio = radio
        self._users, self._receiver = users, open_receiver(session, radio.info.ports, users)
        period_s = max(session.periods_s, default=0.0)
        self._silence_s = max(_SILENCE_S, _SILENT_PERIODS * period_s)

    def pilots(self, of: str, settle_s: float = 0.0) -> Iterator[tuple[str, ChannelEstimate]]:
        """Every user's pilots from `settle_s` after now, until the user `of` falls silent."""
        self._receiver.flush()
        # A live radio's queues hold samples from before now.
        fresh_ns = time.time_ns() + round(settle_s * 1e9) if self._radio.info.live else 0
        heard_s = settle_s
        for block, air_s in self._blocks():
            if air_s < settle_s or (block.host_time_ns or fresh_ns) < fresh_ns:
                heard_s = max(air_s, settle_s)
                continue
            if air_s > heard_s + self._silence_s:
                return
            self._refuse_clipping(block)
            if self.hunt:
                self.hunt.keep(block)
            for estimate in self._receiver.feed(block):
                if (user := estimate.user) in self._users:
                    self._refuse_bad_ports(as_received(block, *(estimate.span or (0, 0))))
                    self.hunt = None
                    heard_s = air_s if user == of else heard_s
                    yield user, estimate

    def _blocks(self) -> Iterator[tuple[Block, float]]:
        """Each block, with the air time from the first one's start to its own."""
        last: Block | None = None
        samples = stalls = 0
        for item in iter(self._radio.read, None):
            if isinstance(item, Event):
                self.restarts += item.kind == "restart"
                if (stalls := stalls + (item.kind == "stall")) >= _STALLS:
                    raise PilotfixError(self._radio.info.name, item.text, "Check the radio's link.")
                continue
            if last is not None:
                samples += (
                    item.index - last.index if item.epoch == last.epoch else len(last.samples)
                )
            last, stalls = item, 0
            yield item, samples / self._radio.info.sample_rate_hz

    def _refuse_bad_ports(self, samples: NDArray[Any]) -> None:
        """Of one pilot. A calibration that took them in would spoil every later run."""
        if len(samples) < _FEWEST_SAMPLES:
            return
        for port, _, fault, cure in useless_ports(samples):
            raise PilotfixError(self._radio.info.name, f"port {port} {fault}.", cure)
        if (shares := clipped_shares(samples)).any():
            raise PilotfixError(self._radio.info.name, f"port {shares.argmax()} clips.", _LESS_GAIN)

    def _refuse_clipping(self, block: Block) -> None:
        info, samples = self._radio.info, block.samples
        peak = max(float(samples.max()), -float(samples.min()))
        # Floats beyond full scale are in a scale of their own.
        if abs(peak / info.full_scale - 1) <= 0.001:
            port = np.abs(samples.astype(np.float32)).max(axis=(0, 2)).argmax()
            raise PilotfixError(info.name, f"port {port} clips.", _LESS_GAIN)
