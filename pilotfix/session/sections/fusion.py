"""The `fusion` section."""

from typing import Literal

from pydantic import Field

from pilotfix.session.fields import Hertz, Section, Triple
from pilotfix.session.methods import FilterMethod, Options


class FusionSettings(Section):
    """How the host turns measurements into positions and clocks."""

    clocks: Literal["synchronized", "phase-locked", "free-running"] = "phase-locked"
    reference: str | None = None  # None: the first node listed
    method: FilterMethod = "robust"
    options: Options = Field(default_factory=dict)  # keywords for a plug-in
    shared_oscillator: bool = True  # every radio derives carrier and sample clock from one source
    carrier_phase: bool = True  # used where the measurements have it and it can be followed
    carrier_hz: Hertz | None = None  # of the phases in a log, for a session with no waveform
    bounds_m: tuple[Triple, Triple] | None = None  # two opposite corners of the site
