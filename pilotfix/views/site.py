"""The map of a site: its scene, floor plan, nodes and beacons, and what is drawn on them."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.session import Session
from pilotfix.session.deployment import Node
from pilotfix.session.sections.site import FloorPlan
from pilotfix.views.assets import colour
from pilotfix.views.charts import Chart, Heat

_PLAN_PIXELS = 1600  # along its longer side: more than a map shows, and a few hundred kB


def describe_site(session: Session) -> dict[str, Any]:
    """Plain data for static/map.js. Nodes and users get the colours that all charts use."""
    layout = session.simulation.layout if session.simulation else None
    plan = session.site.floor_plan
    return {
        "buildings": [building.outline_m for building in layout.buildings] if layout else [],
        "rooms": [layout.room.outline_m] if layout and layout.room else [],
        "floor_plan": _floor_plan(plan) if plan else None,
        "reference": session.fusion.reference or next(iter(session.nodes)),
        "nodes": [
            {
                "name": name,
                "colour": colour(index),
                "position": node.position_m,
                "yaw": node.orientation_deg[0] if has_front(node) else None,
                "survey": {
                    "values": [*node.position_m, *node.orientation_deg],
                    "sigmas": [*node.sigma_position_m, *node.sigma_orientation_deg],
                },
            }
            for index, (name, node) in enumerate(session.nodes.items())
        ],
        "users": [
            {"name": name, "colour": colour(index), "position": user.position_m}
            for index, (name, user) in enumerate(session.users.items())
        ],
    }


def has_front(node: Node) -> bool:
    return bool(node.array or any(node.orientation_deg))


def site_map(
    session: Session,
    *,
    heat: Heat | None = None,
    marks: Sequence[tuple[float, float, str]] = (),
    marked: str = "",
    poses: dict[str, Floats] | None = None,
    **paths: list[dict[str, Any]],
) -> Chart:
    """`paths` may be tracks, earlier tracks, true routes and ellipses, as draw.js names them.

    Nodes stand at their estimated `poses`, if any, above an outline of the surveyed ones.
    `marked` is what the legend calls the `marks`.
    """
    layers = {name: paths.get(name, []) for name in ("tracks", "earlier", "routes", "ellipses")}
    site = describe_site(session)
    for node in site["nodes"]:
        if poses and (pose := poses.get(node["name"])) is not None:
            yaw = None if node["yaw"] is None else pose[0, 3]
            node.update(surveyed=node.copy(), position=pose[0, :3], yaw=yaw)
    stars = {"marks": marks, "marked": marked}
    return {"kind": "map", "site": site, "heat": heat and heat.as_data(), **stars, **layers}


def _floor_plan(plan: FloorPlan) -> dict[str, Any]:
    """The picture turned to the axes, with its box. A bad file must not cost anyone a run."""
    from PIL import Image, ImageOps

    try:
        with Image.open(plan.file) as opened:
            opened.draft(None, (_PLAN_PIXELS, _PLAN_PIXELS))
            picture = ImageOps.exif_transpose(opened).convert("RGBA")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole picture, or is too large"
        cure = "Set site.floor_plan.file to a PNG or JPEG."
        return {"problem": f"The floor plan {plan.file} is not shown: {cause}. {cure}"}
    size_m = plan.width_m * np.array([1, picture.height / picture.width])
    picture.thumbnail((_PLAN_PIXELS, _PLAN_PIXELS))
    picture = picture.rotate(plan.rotation_deg, Image.Resampling.BILINEAR, expand=True)
    packed = io.BytesIO()
    picture.save(packed, "WEBP", quality=85, method=0)
    angle = math.radians(plan.rotation_deg)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return {
        "url": f"data:image/webp;base64,{base64.b64encode(packed.getvalue()).decode()}",
        "centre": plan.corner_m + turn @ size_m / 2,
        "size": abs(turn) @ size_m,
    }
