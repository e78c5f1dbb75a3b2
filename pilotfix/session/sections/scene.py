"""The simulation's `scene`: outlines that are extruded from the ground, and the built-in ones."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pilotfix.session.fields import FilePath, Invalid, Section

MAX_WALLS = 2000

Material = Literal["concrete", "brick", "plasterboard", "wood", "glass", "metal", "soil"]
Coordinate = Annotated[float, Field(ge=-1e7, le=1e7)]
Points = tuple[tuple[Coordinate, Coordinate], ...]


def _counter_clockwise(points: Points) -> Points:
    points = tuple(p for i, p in enumerate(points) if p != points[(i + 1) % len(points)])
    edges = list(zip(points, points[1:] + points[:1], strict=True))
    for i, (a, b) in enumerate(edges):
        for c, d in edges[:i]:
            if _turn(a, b, c) * _turn(a, b, d) < 0 and _turn(c, d, a) * _turn(c, d, b) < 0:
                raise Invalid("crosses itself.", "List the corners in order around the outline.")
    area = sum(_turn(points[0], a, b) for a, b in edges)
    if abs(area) < 1e-6:
        raise Invalid("encloses no area.", "Give three or more corners; a wall needs a thickness.")
    return points if area > 0 else points[::-1]


def _turn(a: tuple[float, float], b: tuple[float, float], c: tuple[float, float]) -> float:
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


class Outline(Section):
    """Upright walls from the ground to one height."""

    outline_m: Annotated[Points, Field(max_length=MAX_WALLS), AfterValidator(_counter_clockwise)]
    height_m: float = Field(gt=0, le=1e4)
    material: Material = "concrete"


class SceneSettings(Section):
    """Buildings stand outdoors or in the room. They add to a built-in scene."""

    built_in: Literal["madrid", "lab", "open", "free-space"] = "open"
    buildings: tuple[Outline, ...] = ()
    room: Outline | None = None  # seen from inside, with a ceiling of the same material
    ground: Material | Literal["none"] = "concrete"
    file: FilePath | None = None  # a Mitsuba scene, for the sionna engine

    @model_validator(mode="after")
    def _is_not_too_large(self) -> Self:
        if (walls := sum(len(building.outline_m) for building in self.buildings)) > MAX_WALLS:
            cure = f"Keep to {MAX_WALLS}, or give a scene file to the sionna engine."
            raise Invalid(f"has {walls} walls.", cure, "buildings")
        return self

    def resolved(self) -> "SceneSettings":
        """The same scene with what is built in spelt out."""
        changes: dict[str, object] = {}
        if self.built_in == "madrid":
            changes = {"buildings": (*_madrid(), *self.buildings)}
        elif self.built_in == "lab":
            cabinet, pillar = _box(0.1, 0.7, 2, 4.4, 2, "metal"), _box(6.3, 6.7, 5, 5.4, 3)
            room = self.room or _box(0, 10, 0, 7, 3)
            changes = {"buildings": (cabinet, pillar, *self.buildings), "room": room}
        elif self.built_in == "free-space":
            changes = {"ground": "none"}
        return self.model_copy(update=changes | {"built_in": "open"})


Scene = Annotated[
    SceneSettings,
    BeforeValidator(lambda scene: {"built_in": scene} if isinstance(scene, str) else scene),
]

MADRID_SIZE_M = (387.0, 552.0)
_MADRID_COLUMNS = ((9, 129), (147, 267), (297, 327), (348, 378))
_MADRID_HEIGHTS = {  # by each row's span in y; 0 is the park
    (423, 543): (52.5, 31.5, 31.5, 45.5),
    (285, 405): (49, 0, 45.5, 49),
    (147, 267): (42, 52.5, 38.5, 38.5),
    (9, 129): (45.5, 28, 42, 42),
}


def _madrid() -> list[Outline]:
    return [
        _box(*column, *row, height)
        for row, heights in _MADRID_HEIGHTS.items()
        for column, height in zip(_MADRID_COLUMNS, heights, strict=True)
        if height
    ]


def _box(
    west: float, east: float, south: float, north: float, height: float, of: Material = "concrete"
) -> Outline:
    corners = (west, south), (east, south), (east, north), (west, north)
    return Outline(outline_m=corners, height_m=height, material=of)
