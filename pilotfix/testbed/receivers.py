"""From a session to what finds its users' pilots in one node's samples."""

from collections.abc import Collection, Iterable

from pilotfix.core.records import Block, Event
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.acquisition.receiver import Receiver
from pilotfix.estimation.cell.receiver import CellReceiver
from pilotfix.session import Session
from pilotfix.session.pilot_loading import load_cell, load_pilots


class UserReceivers:
    """A receiver for each user, for users that keep their own time."""

    def __init__(self, session: Session, ports: int, users: Collection[str] | None = None) -> None:
        pilots = load_pilots(session)
        self._receivers = [
            Receiver(
                session.require_waveform(),
                pilots[name],
                session.receiver,
                ports,
                user=name,
                others=[pilot for other, pilot in pilots.items() if other != name],
                periodic=session.users[name].clock != "per-pilot",
                shared_oscillator=session.fusion.shared_oscillator,
            )
            for name in users or pilots
        ]

    @property
    def settled_index(self) -> int:
        """No pilot that starts before this counter value will still be reported."""
        return min(receiver.settled_index for receiver in self._receivers)

    def feed(self, block: Block) -> list[ChannelEstimate]:
        """The pilots that these samples complete, in order of time."""
        return _in_order(receiver.feed(block) for receiver in self._receivers)

    def flush(self) -> list[ChannelEstimate]:
        """The pilots that were waiting for samples that will not come."""
        return _in_order(receiver.flush() for receiver in self._receivers)

    def news(self) -> list[Event]:
        """Unlike a cell's receiver, these have no lock to tell of."""
        return []


def open_receiver(
    session: Session, ports: int, users: Collection[str] | None = None
) -> UserReceivers | CellReceiver:
    """`users` are those of interest. A cell's phones are only ever received together."""
    if session.cell is None:
        return UserReceivers(session, ports, users)
    load_pilots(session)  # refuses phones that cannot be told apart
    waveform, shared = session.require_waveform(), session.fusion.shared_oscillator
    return CellReceiver(load_cell(session), waveform, session.receiver, ports, shared)


def _in_order(found: Iterable[list[ChannelEstimate]]) -> list[ChannelEstimate]:
    estimates = [estimate for each in found for estimate in each]
    return sorted(estimates, key=lambda estimate: (estimate.epoch or 0, estimate.time_ps))
