"""What a map shows that does not move: the scene, the nodes and the beacons."""

from typing import Any

from pilotfix.session import Session
from pilotfix.views.assets import colour


def describe_site(session: Session) -> dict[str, Any]:
    """Plain data for static/map.js. Nodes and users get the colours that all charts use."""
    layout = session.simulation.layout if session.simulation else None
    return {
        "buildings": [building.outline_m for building in layout.buildings] if layout else [],
        "rooms": [layout.room.outline_m] if layout and layout.room else [],
        "reference": session.fusion.reference or next(iter(session.nodes)),
        "nodes": [
            {"name": name, "colour": colour(index), "position": node.position_m}
            for index, (name, node) in enumerate(session.nodes.items())
        ],
        "users": [
            {"name": name, "colour": colour(index), "position": user.position_m}
            for index, (name, user) in enumerate(session.users.items())
        ],
    }
