"""A node's `radio` section: one class for each driver."""

from typing import Annotated, Literal

from pydantic import Field

from pilotfix.core.session.fields import FilePath, Section


class SigmfSettings(Section):
    """A SigMF recording."""

    driver: Literal["sigmf"]
    path: FilePath
    channels: tuple[int, ...] | None = None  # the channel behind each array port


class SimSettings(Section):
    """A simulated radio in the session's `simulation`."""

    driver: Literal["sim"]


class EstimatesSettings(Section):
    """Channel estimates that other software made."""

    driver: Literal["estimates"]
    path: FilePath


RadioSettings = Annotated[
    SigmfSettings | SimSettings | EstimatesSettings, Field(discriminator="driver")
]
