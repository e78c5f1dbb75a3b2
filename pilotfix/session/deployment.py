"""Users, nodes and the session that holds them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.files.text import quoted
from pilotfix.session.fields import FilePath, Invalid, Moderate, Name, Section, Triple
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.session.sections.estimation import ReceiverSettings, TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.session.sections.network import NetworkSettings
from pilotfix.session.sections.pilots import PilotSettings
from pilotfix.session.sections.radios import RadioSettings, TransmitterSettings
from pilotfix.session.sections.simulation import SimulationSettings
from pilotfix.session.sections.waveform import Waveform

MAX_USERS = 4096
MAX_NODES = 1024

_Sigma = Annotated[float, Field(ge=0, le=1e4)]
# One number stands for all three. Zero is exact.
Sigmas = Annotated[
    tuple[_Sigma, _Sigma, _Sigma],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value,) * 3),
]
_BY_HAND_M = (0.03, 0.03, 0.03)  # a careful survey with a tape measure


class User(Section):
    """A transmitter. With `position_m` it is a surveyed beacon."""

    pilot: PilotSettings | None = None
    height_m: Moderate | None = None  # None: tracked in 3D
    motion: Literal["vehicle", "pedestrian", "static"] = "vehicle"
    clock: Literal["periodic", "per-pilot"] = "periodic"
    position_m: Triple | None = None
    sigma_position_m: Sigmas = _BY_HAND_M
    radio: TransmitterSettings | None = None  # for `pilotfix transmit`

    @model_validator(mode="after")
    def _has_one_height(self) -> Self:
        if self.position_m and self.height_m not in (None, self.position_m[2]):
            raise Invalid("differs from the height in position_m.", "Remove it.", "height_m")
        return self


class Node(Section):
    """An antenna array with its radio."""

    position_m: Triple
    sigma_position_m: Sigmas = _BY_HAND_M
    orientation_deg: Triple = (0.0, 0.0, 0.0)  # yaw, pitch, roll
    sigma_orientation_deg: Sigmas = (1.0, 0.5, 0.5)
    array: FilePath | None = None
    radio: RadioSettings | None = None
    calibration: CalibrationSettings | None = None


class Session(Section):
    """A whole session file. Each command asks for the parts that it needs."""

    users: dict[Name, User] = Field(min_length=1, max_length=MAX_USERS)
    nodes: dict[Name, Node] = Field(min_length=1, max_length=MAX_NODES)
    waveform: Waveform | None = None
    receiver: ReceiverSettings = ReceiverSettings()
    tracker: TrackerSettings = TrackerSettings()
    fusion: FusionSettings = FusionSettings()
    network: NetworkSettings = NetworkSettings()
    simulation: SimulationSettings | None = None
    _path: Path | None = None

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        reference = self.fusion.reference
        if reference is not None and reference not in self.nodes:
            cause = f"is {quoted(reference)}, which is not a node."
            raise Invalid(cause, suggest(reference, self.nodes), "fusion", "reference")
        for group, names in (("users", self.users), ("nodes", self.nodes)):
            seen: dict[str, str] = {}
            for name in names:
                # On Windows and macOS the two would share their files.
                if (other := seen.setdefault(name.casefold(), name)) != name:
                    raise Invalid(f"differs from {other} only in case.", "Rename it.", group, name)
        return self

    @property
    def path(self) -> Path | None:
        """The file that this session was read from."""
        return self._path

    @property
    def place(self) -> str:
        """What to call this session in a message."""
        return str(self._path or "the session")

    def require_waveform(self) -> Waveform:
        if self.waveform is None:
            raise PilotfixError(
                self.place,
                "waveform is missing.",
                "Give its carrier_hz, subcarrier_spacing_hz, fft_size and cyclic_prefix.",
            )
        return self.waveform

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise PilotfixError(self.place, f"there is no node {name}.", suggest(name, self.nodes))
        return self.nodes[name]

    def user(self, name: str) -> User:
        if name not in self.users:
            raise PilotfixError(self.place, f"there is no user {name}.", suggest(name, self.users))
        return self.users[name]
