"""The `receiver` and `tracker` sections."""

from pydantic import Field

from pilotfix.session.fields import Section
from pilotfix.session.methods import Options, TrackerMethod


class ReceiverSettings(Section):
    """How nodes look for pilots."""

    max_offset_ppm: float = Field(default=100.0, ge=0, le=1000)  # of the carrier
    false_alarm: float = Field(default=1e-6, gt=0, lt=1)  # per pilot length of noise searched
    search_share: float = Field(default=0.01, gt=0, le=1)  # of the quiet air time


class TrackerSettings(Section):
    """How nodes turn channel estimates into directions and arrival times."""

    method: TrackerMethod = "multipath"
    options: Options = Field(default_factory=dict)  # keywords for a plug-in
    max_paths: int = Field(default=12, ge=1, le=32)
    model_error: float = Field(default=0.0, ge=0, le=1)  # if more than the array file's own
