"""A node's `radio` section: one class for each driver."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from pilotfix.core.session.fields import FilePath, Section


def _distinct(channels: tuple[int, ...]) -> tuple[int, ...]:
    if len(set(channels)) < len(channels):
        raise ValueError("a channel is named twice")
    return channels


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Files = Annotated[tuple[FilePath, ...], BeforeValidator(_listed), Field(min_length=1)]
# The radio's channel behind each array port.
Channels = Annotated[
    tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1), AfterValidator(_distinct)
]


class SigmfSettings(Section):
    """A SigMF recording, or several that are played in turn."""

    driver: Literal["sigmf"]
    path: Files
    channels: Channels | None = None


class RawSettings(Section):
    """Files of bare samples at the waveform's rate and carrier."""

    driver: Literal["raw"]
    files: Files  # side by side
    format: str
    channels_per_file: int = Field(default=1, ge=1)
    header_bytes: int = Field(default=0, ge=0)
    start_time: datetime | None = None  # the host time at the first sample
    channels: Channels | None = None


class SimSettings(Section):
    """A simulated radio in the session's `simulation`."""

    driver: Literal["sim"]


class EstimatesSettings(Section):
    """Channel estimates that other software made."""

    driver: Literal["estimates"]
    path: FilePath


RadioSettings = Annotated[
    SigmfSettings | RawSettings | SimSettings | EstimatesSettings, Field(discriminator="driver")
]
