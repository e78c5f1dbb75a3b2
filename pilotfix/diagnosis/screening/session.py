"""What the session alone shows."""

from collections.abc import Iterator

import numpy as np

from pilotfix.core.records import Event, Vector
from pilotfix.diagnosis.causes.cause import WHOLE
from pilotfix.session import Node, Session, User

_CITY_DEG = 0.05  # of latitude: 5 km


def in_degrees(session: Session) -> Event | None:
    """Whether the positions can only be latitudes and longitudes: no two are a hand apart."""
    things: list[Node | User] = [*session.nodes.values(), *session.users.values()]
    places = np.array([each.position_m[:2] for each in things if each.position_m])
    spread = np.ptp(places, axis=0).max()
    if not (0 < spread < _CITY_DEG and 1 < abs(places).max() <= 180):
        return None
    text = (
        "The nodes stand within centimetres of each other, so position_m seems to hold latitude "
        "and longitude. No fixes are given. Use latitude_deg, longitude_deg and height_m for those."
    )
    return Event(WHOLE, "position", text, "problem")


def on_one_spot(session: Session) -> Iterator[tuple[str, Event]]:
    """Each surveyed node whose place repeats an earlier one's, with that one's name.

    Sectors on one mast may be typed like that, so the data can still clear them.
    """
    first_at: dict[Vector, str] = {}
    for name, node in session.nodes.items():
        other = (
            first_at.setdefault(node.position_m, name) if max(node.sigma_position_m) < 1 else name
        )
        if other != name:
            text = (
                f"It has the same place as {other}, to the last digit. Check "
                f"nodes.{name}.position_m and nodes.{other}.position_m."
            )
            yield other, Event(name, "position", text, "problem")
