"""Users, nodes and the session that holds them."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.session.calibration import CalibrationSettings
from pilotfix.core.session.estimation import ReceiverSettings, TrackerSettings
from pilotfix.core.session.fields import FilePath, Section, Triple
from pilotfix.core.session.fusion import FusionSettings
from pilotfix.core.session.network import NetworkSettings
from pilotfix.core.session.radios import RadioSettings
from pilotfix.core.session.simulation import SimulationSettings
from pilotfix.core.session.waveform import Waveform


class User(Section):
    """A transmitter. With `position_m` it is a surveyed beacon."""

    pilot: FilePath | None = None
    height_m: float | None = None  # None: tracked in 3D
    motion: Literal["vehicle", "pedestrian", "static"] = "vehicle"
    clock: Literal["periodic", "per-pilot"] = "periodic"
    position_m: Triple | None = None


class Node(Section):
    """An antenna array with its radio."""

    position_m: Triple
    orientation_deg: Triple = (0.0, 0.0, 0.0)  # yaw, pitch, roll
    array: FilePath | None = None
    radio: RadioSettings | None = None
    calibration: CalibrationSettings | None = None


class Session(Section):
    """A whole session file. Each command asks for the parts that it needs."""

    users: dict[str, User] = Field(min_length=1)
    nodes: dict[str, Node] = Field(min_length=1)
    waveform: Waveform | None = None
    receiver: ReceiverSettings = ReceiverSettings()
    tracker: TrackerSettings = TrackerSettings()
    fusion: FusionSettings = FusionSettings()
    network: NetworkSettings = NetworkSettings()
    simulation: SimulationSettings | None = None
    _path: Path | None = None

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
