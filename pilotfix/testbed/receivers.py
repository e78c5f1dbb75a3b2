"""The receivers that a session calls for."""

from pilotfix.core.pilots import load_pilots
from pilotfix.core.session import Session
from pilotfix.core.session.estimation import ReceiverSettings
from pilotfix.estimation.receiver import Receiver


def make_receivers(
    session: Session, ports: int, settings: ReceiverSettings | None = None
) -> dict[str, Receiver]:
    """One for each user. `settings` stand in for the session's own."""
    pilots = load_pilots(session)
    return {
        name: Receiver(
            session.require_waveform(),
            pilots[name],
            settings or session.receiver,
            ports,
            others=[pilot for other, pilot in pilots.items() if other != name],
            periodic=user.clock != "per-pilot",
            shared_oscillator=session.fusion.shared_oscillator,
        )
        for name, user in session.users.items()
    }
