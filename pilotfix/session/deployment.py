"""Users, nodes and the session that holds them."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from pilotfix.core.errors import PilotfixError, suggest
from pilotfix.core.pilots.srs import SrsResource
from pilotfix.core.time import PS_PER_S, to_ps
from pilotfix.files.text import quoted
from pilotfix.session.fields import FilePath, Invalid, Moderate, Name, Section, Sigmas, Triple
from pilotfix.session.placing import place_all
from pilotfix.session.sections.calibration import CalibrationSettings
from pilotfix.session.sections.cell import CellSettings, SrsFields
from pilotfix.session.sections.estimation import ReceiverSettings, TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.session.sections.network import NetworkSettings
from pilotfix.session.sections.pilots import PilotSettings
from pilotfix.session.sections.radios import RadioSettings, TransmitterSettings
from pilotfix.session.sections.simulation import SimulationSettings
from pilotfix.session.sections.site import Heading, Located, SiteSettings
from pilotfix.session.sections.waveform import Waveform
from pilotfix.session.srs.fields import parse_resource

MAX_USERS = 4096
MAX_NODES = 1024

_BY_HAND_M = (0.03, 0.03, 0.03)  # a careful survey with a tape measure
_UPRIGHT_DEG = (180.0, 3.0, 3.0)  # of an array that was put up by eye


class User(Located):
    """A transmitter. With `position_m` it is a surveyed beacon."""

    pilot: PilotSettings | None = None
    srs: SrsFields | None = None  # in place of `pilot`, for a phone in the session's `cell`
    height_m: Moderate | None = None  # None: tracked in 3D
    motion: Literal["vehicle", "pedestrian", "static"] = "vehicle"
    motion_noise_m_s: float | None = Field(default=None, gt=0, le=1e3)  # None: learnt
    odometry: FilePath | None = None
    clock: Literal["periodic", "per-pilot"] = "periodic"
    position_m: Triple | None = None
    start_m: Triple | None = None  # where it is at its first pilot
    sigma_position_m: Sigmas = _BY_HAND_M
    radio: TransmitterSettings | None = None  # for `pilotfix transmit`

    @model_validator(mode="after")
    def _has_one_height(self) -> Self:
        for key, place in ("position_m", self.position_m), ("start_m", self.start_m):
            if place and self.height_m not in (None, place[2]):
                raise Invalid(f"differs from the height in {key}.", "Remove it.", "height_m")
        if self.start_m and self.is_surveyed:
            raise Invalid(
                "is for a user that moves, and this is a beacon.", "Remove it.", "start_m"
            )
        if self.position_m and self.latitude_deg is not None:
            raise _placed_twice()
        return self

    @property
    def srs_resource(self) -> SrsResource | None:
        return None if self.srs is None else parse_resource(self.srs)

    @property
    def is_surveyed(self) -> bool:
        return self.position_m is not None or self.latitude_deg is not None


class Node(Located):
    """An antenna array with its radio.

    Within a Session, `position_m` and `orientation_deg` hold the pose, however it was typed.
    Of a node that is not surveyed, only the height in `position_m` means anything.
    """

    position_m: Triple
    height_m: Moderate | None = None
    heading_deg: Heading | None = None
    sigma_position_m: Sigmas = _BY_HAND_M
    orientation_deg: Triple = (0.0, 0.0, 0.0)  # yaw, pitch, roll
    sigma_orientation_deg: Sigmas = (1.0, 0.5, 0.5)
    array: FilePath | None = None
    build: Name | None = None  # arrays of one build share the pattern that a walk teaches
    radio: RadioSettings | None = None
    calibration: CalibrationSettings | None = None

    @property
    def is_surveyed(self) -> bool:
        """False for a node that has only its `height_m`. A walk finds the rest."""
        return self.height_m is None or self.latitude_deg is not None

    @property
    def derived_keys(self) -> set[str]:
        return set() if self.is_surveyed else {"position_m"}

    @property
    def echoing_beacon(self) -> str | None:
        """The beacon whose echoes go into the receiver's calibration, and so turn all bearings."""
        settings = self.calibration
        return settings.beacon if settings and not settings.echo_free else None

    @model_validator(mode="before")
    @classmethod
    def _is_placed_once(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        if content.get("latitude_deg") is None and content.get("longitude_deg") is None:
            has_height = content.get("height_m") is not None
            if has_height and "position_m" in content:
                cure = "Give the height as the third number of position_m."
                cause = "goes with latitude_deg and longitude_deg, or alone."
                raise Invalid(cause, cure, "height_m")
            if not has_height and "position_m" not in content:
                cure = "Give it, or give height_m alone and run `pilotfix calibrate walk`."
                raise Invalid("is missing.", cure, "position_m")
            return {"position_m": (0, 0, 0)} | content
        if "position_m" in content:
            raise _placed_twice()
        return content | {"position_m": (0, 0, 0)}  # until the session places it

    @model_validator(mode="after")
    def _hangs_upright_if_unsurveyed(self) -> Self:
        if not self.is_surveyed:
            self.__dict__["position_m"] = 0.0, 0.0, self.height_m  # frozen, but not yet seen
            if "sigma_orientation_deg" not in self.model_fields_set:
                self.__dict__["sigma_orientation_deg"] = _UPRIGHT_DEG
        return self


def _placed_twice() -> Invalid:
    return Invalid("and latitude_deg both give the place.", "Remove one of them.", "position_m")


class Session(Section):
    """A whole session file. Each command asks for the parts that it needs."""

    users: dict[Name, User] = Field(min_length=1, max_length=MAX_USERS)
    nodes: dict[Name, Node] = Field(min_length=1, max_length=MAX_NODES)
    site: SiteSettings = SiteSettings()
    waveform: Waveform | None = None  # with a `cell`, it follows from that
    cell: CellSettings | None = None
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

    @model_validator(mode="after")
    def _resolve_places(self) -> Self:
        changes = place_all(self)
        self.__dict__.update(changes)  # frozen, but nobody has seen it yet
        self.model_fields_set.update(changes)
        return self

    @model_validator(mode="after")
    def _resolve_cell(self) -> Self:
        resources = {name: self._srs_of(name) for name in self.users}
        if (cell := self.cell) is None:
            return self
        rates = {getattr(node.radio, "sample_rate_hz", None) for node in self.nodes.values()}
        rate = rates.pop() if len(rates) == 1 else None
        if rate and cell.sample_rate_hz is None and cell.suits(rate):
            cell = cell.model_copy(update={"sample_rate_hz": rate})
        waveform = cell.waveform([each for each in resources.values() if each])
        if self.waveform not in (None, waveform):
            raise Invalid("and cell both describe the signal.", "Remove one of them.", "waveform")
        self.__dict__.update(cell=cell, waveform=waveform)
        return self

    def _srs_of(self, name: str) -> SrsResource | None:
        """A cell's users have `srs`, and no others do."""
        user, cell = self.users[name], self.cell
        resource, key = user.srs_resource, ("users", name, "srs")
        if cell is None:
            if resource is not None:
                cure = "Give its carrier_hz, subcarrier_spacing_hz and resource_blocks."
                raise Invalid(f"is missing, which users.{name}.srs needs.", cure, "cell")
        elif user.pilot is not None:
            raise Invalid("is not for a cell.", "Give srs in its place.", "users", name, "pilot")
        elif resource is None:
            raise Invalid("is missing.", "Give the phone's SRS-Resource, or the gNB's log.", *key)
        elif resource.blocks_needed > cell.resource_blocks:
            raise Invalid(
                f"reaches resource block {resource.blocks_needed}, but the cell has only "
                f"{cell.resource_blocks}.",
                "Check cell.resource_blocks, and c-SRS and freqDomainShift.",
                *key,
            )
        return resource

    def period_ps(self, user: str) -> int | None:
        """The time between this user's pilots. Each phone in a cell has its own."""
        if self.cell and (resource := self.user(user).srs_resource):
            return resource.period * to_ps(self.cell.numerology.slot_s)
        return self.waveform.period_ps if self.waveform else None

    @property
    def periods_s(self) -> list[float]:
        """Those of the users that have one, shortest first."""
        return sorted(each / PS_PER_S for user in self.users if (each := self.period_ps(user)))

    @property
    def unsurveyed(self) -> list[str]:
        """The nodes whose places are not known."""
        return [name for name, node in self.nodes.items() if not node.is_surveyed]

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
