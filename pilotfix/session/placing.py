"""From latitudes, longitudes and compass headings to the session's own axes.

This happens once, as the session is checked, and the keys that were typed are then dropped. So
a pose is held in one way only, and a session can be changed and saved without contradicting itself.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, TypeVar

from pilotfix.session.fields import Invalid

if TYPE_CHECKING:
    from pilotfix.session.deployment import Node, Session, User
    from pilotfix.session.sections.site import SiteSettings

MAX_REACH_M = 100e3  # from the origin; the level has tilted by a degree there

Placed = TypeVar("Placed", "Node", "User")


def place_all(session: Session) -> dict[str, Any]:
    """The session's keys that change, with their new values."""
    site = _with_origin(session)
    changes: dict[str, Any] = {"site": site}
    for group in ("nodes", "users"):
        members = getattr(session, group).items()
        changes[group] = {name: _placed(each, site, group, name) for name, each in members}
    changes["nodes"] = {name: _turned(node, site, name) for name, node in changes["nodes"].items()}
    return {key: value for key, value in changes.items() if value != getattr(session, key)}


def _with_origin(session: Session) -> SiteSettings:
    """Unless the origin is given, it lies under the first node."""
    site, beacons = session.site, [user for user in session.users.values() if user.is_surveyed]
    surveyed: list[Node | User] = [*session.nodes.values(), *beacons]
    located = [each for each in surveyed if each.latitude_deg is not None]
    if located and site.latitude_deg is None:
        if len(located) < len(surveyed):
            cause = "is missing, so nothing ties the latitudes to the positions in metres."
            raise Invalid(cause, "Give the coordinates of x = y = 0.", "site", "latitude_deg")
        site = site.model_copy(
            update={key: getattr(located[0], key) for key in ("latitude_deg", "longitude_deg")}
        )
    heights = [each.height_m for each in (*surveyed, *session.users.values())]
    if (
        site.altitude_m is None
        and any(each.altitude_m is not None for each in located)
        and any(height is not None for height in heights)
    ):
        cause = "is missing, so nothing ties the altitudes to the heights."
        cure = "Give the latitude_deg, longitude_deg and altitude_m of a point on the ground."
        raise Invalid(cause, cure, "site", "altitude_m")
    if site.altitude_m is None and any(each.altitude_m is not None for each in located):
        site = site.model_copy(update={"altitude_m": 0.0})
    return site


def _placed(thing: Placed, site: SiteSettings, *key: str) -> Placed:
    if thing.latitude_deg is None:
        return thing
    altitude_m = thing.altitude_m
    if (altitude_m is None) == (thing.height_m is None):
        cure = "Give one: height_m above the site's origin, or altitude_m as a map has it."
        raise Invalid("needs either height_m or altitude_m.", cure, *key)
    if altitude_m is None:
        altitude_m = (site.altitude_m or 0.0) + (thing.height_m or 0.0)
    x, y, z = map(float, site.to_local(thing.latitude_deg, thing.longitude_deg, altitude_m))
    if (reach_m := math.hypot(x, y, z - altitude_m + (site.altitude_m or 0.0))) > MAX_REACH_M:
        cause = f"lies {reach_m / 1e3:,.0f} km from the site's origin."
        raise Invalid(cause, "Check the signs, and which is the latitude.", *key)
    position_m = round(x, 5), round(y, 5), round(z, 5) if thing.height_m is None else thing.height_m
    dropped = dict.fromkeys(["latitude_deg", "longitude_deg", "altitude_m", "height_m"])
    return thing.model_copy(update={"position_m": position_m, **dropped})


def _turned(node: Node, site: SiteSettings, name: str) -> Node:
    if node.heading_deg is None:
        return node
    yaw_deg, *tilt_deg = node.orientation_deg
    if yaw_deg:
        cure = "Remove it, or write orientation_deg as [0, pitch, roll]."
        raise Invalid("and orientation_deg both give the yaw.", cure, "nodes", name, "heading_deg")
    orientation_deg = round(site.yaw_deg(node.heading_deg), 9), *tilt_deg
    return node.model_copy(update={"orientation_deg": orientation_deg, "heading_deg": None})
