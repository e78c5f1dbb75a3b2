"""Makes the tracker that a session names, built in or a user's own (docs/api.md)."""

from collections.abc import Sequence
from dataclasses import replace

from pilotfix.calibration.eadf import Eadf
from pilotfix.core.records import Measurement
from pilotfix.estimation.acquisition.channel import ChannelEstimate
from pilotfix.estimation.paths.link import LinkEstimator, Observation
from pilotfix.estimation.paths.protocol import Link, LinkTracker
from pilotfix.session import Session
from pilotfix.testbed.plug_ins import is_built_in, plug_in_of


def open_tracker(
    session: Session, node: str, user: str, array: Eadf
) -> "LinkEstimator | PluggedTracker":
    """Its `observe(estimate)` gives an Observation, or None if a plug-in reports nothing."""
    if is_built_in(session, "tracker"):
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


class PluggedTracker:
    def __init__(self, link: Link) -> None:
        self._link, self._plug_in = link, plug_in_of(link.session, "tracker")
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
