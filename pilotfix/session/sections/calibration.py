"""A node's `calibration` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from pilotfix.session.fields import FilePath, Invalid, Name, Section


class CalibrationSettings(Section):
    """Where the receiver's response comes from: a file, a reference pilot, or both."""

    file: FilePath | None = None  # from `pilotfix calibrate receiver`
    beacon: Name | None = None  # a user with position_m, in plain sight of the array
    splitter: Name | None = None  # a user whose pilot reaches every port through equal cables
    pilots: int = Field(default=10, ge=1, le=1000)  # averaged for each calibration
    polarization: Literal["V", "H"] = "V"  # the beacon's
    echo_free: bool = False  # the beacon's ripple over frequency is then the receiver's own

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if self.beacon and self.splitter:
            raise Invalid("has both a beacon and a splitter.", "Keep one of them.")
        if not (self.file or self.reference):
            raise Invalid("names no source.", "Give it a file, a beacon or a splitter.")
        return self

    @property
    def reference(self) -> str | None:
        """The user whose pilots calibrate the receiver."""
        return self.beacon or self.splitter
