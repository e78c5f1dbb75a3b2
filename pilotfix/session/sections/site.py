"""The `site` section: where the session's axes lie on the Earth, and a picture of the floor."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from pilotfix.session.fields import FilePath, Invalid, Moderate, Section

_NUMBER = r"(\d{1,3}(?:\.\d{1,20})?)"
_SEXAGESIMAL = re.compile(
    rf"([NSEW]?)\s*{_NUMBER}\s*°?\s*(?:{_NUMBER}\s*['′’]\s*)?(?:{_NUMBER}\s*(?:\"|″|”|'')\s*)?"
    r"([NSEW]?)"
)
_EAST_DEG = 90.0


def _degrees(hemispheres: str) -> BeforeValidator:
    """Reads 60°11'12.3"N and 24.83 E, as maps and receivers show them."""

    def read(value: object) -> object:
        if not (isinstance(value, str) and (match := _SEXAGESIMAL.fullmatch(value.upper()))):
            return value
        side = match[1] + match[5]
        if side not in ("", *hemispheres):
            cure = f"Use {' or '.join(hemispheres)}, or swap latitude and longitude."
            raise Invalid(f"is marked {side}.", cure)
        size = sum(float(part or 0) / 60**n for n, part in enumerate(match.groups()[1:4]))
        return -size if side == hemispheres[1] else size

    return BeforeValidator(read)


Latitude = Annotated[float, Field(ge=-90, le=90), _degrees("NS")]
Longitude = Annotated[float, Field(ge=-180, le=360), _degrees("EW")]
Heading = Annotated[float, Field(ge=-360, le=360)]


class Located(Section):
    """Something that may be placed by its WGS 84 coordinates."""

    latitude_deg: Latitude | None = None
    longitude_deg: Longitude | None = None
    altitude_m: Annotated[float, Field(ge=-2e4, le=1e6)] | None = None

    @model_validator(mode="after")
    def _has_both_angles(self) -> Self:
        angles = {"latitude_deg": self.latitude_deg, "longitude_deg": self.longitude_deg}
        missing = [key for key, angle in angles.items() if angle is None]
        if len(missing) == 1 or (missing and self.altitude_m is not None):
            raise Invalid("is missing.", "Give both latitude_deg and longitude_deg.", missing[0])
        return self


class FloorPlan(Section):
    """A picture that is drawn under every map."""

    file: FilePath
    width_m: float = Field(gt=0, le=1e6)
    corner_m: tuple[Moderate, Moderate] = (0.0, 0.0)  # the lower left one
    rotation_deg: Heading = 0.0  # counter-clockwise about that corner


class SiteSettings(Located):
    """The coordinates are the origin's. The x-y plane touches the ellipsoid's level there."""

    heading_deg: Heading | None = None  # of +x; None: true east
    declination_deg: float = Field(default=0.0, ge=-180, le=180)
    floor_plan: FloorPlan | None = None

    def yaw_deg(self, heading_deg: float) -> float:
        """The angle from +x, counter-clockwise, of what the compass shows as this heading."""
        return (self._x_heading_deg - heading_deg - self.declination_deg) % 360

    def to_local(self, latitude_deg: Any, longitude_deg: Any, altitude_m: Any) -> tuple[Any, ...]:
        """x, y and z in metres. Takes numbers or arrays."""
        from pymap3d import geodetic2enu

        east, north, up = geodetic2enu(latitude_deg, longitude_deg, altitude_m, *self._origin)
        return *_turned(east, north, self._x_heading_deg - _EAST_DEG), up

    def to_geodetic(self, x_m: Any, y_m: Any, z_m: Any) -> tuple[Any, ...]:
        """The inverse of `to_local`."""
        from pymap3d import enu2geodetic

        east, north = _turned(x_m, y_m, _EAST_DEG - self._x_heading_deg)
        return tuple(enu2geodetic(east, north, z_m, *self._origin))

    @property
    def _origin(self) -> tuple[float | None, float | None, float]:
        return self.latitude_deg, self.longitude_deg, self.altitude_m or 0.0

    @property
    def _x_heading_deg(self) -> float:
        return _EAST_DEG if self.heading_deg is None else self.heading_deg + self.declination_deg


def _turned(x: Any, y: Any, angle_deg: float) -> tuple[Any, Any]:
    cosine, sine = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
    return cosine * x - sine * y, sine * x + cosine * y
