"""The `simulation` section. docs/session.md explains each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pilotfix.session.fields import FilePath, Invalid, Name, Seconds, Section, Sigmas, Triple
from pilotfix.session.sections.scene import Coordinate, Scene, SceneSettings

Decibels = Annotated[float, Field(ge=-200, le=200)]
Speed = Annotated[float, Field(ge=0.01, le=3000)]
Waypoint = Annotated[tuple[Coordinate, ...], Field(min_length=2, max_length=3)]
Instant = Annotated[float, Field(ge=0, le=1e6)]


class TracingSettings(Section):
    """How paths are found."""

    engine: Literal["built-in", "sionna"] = "built-in"
    saved_paths: FilePath | None = None  # used in place of any engine
    reflections: int = Field(default=3, ge=0, le=6)
    rays: int = Field(default=100_000, ge=100, le=10**8)  # that Sionna launches from a node
    diffraction: bool = True
    edges: Literal["berg", "knife-edge"] | None = None  # None: knife edges in a room
    transmission: bool = True  # through thin walls
    reverberation_s: float | None = Field(default=None, ge=1e-9, le=1e-6)  # of a diffuse field
    scatterers_per_m2: float = Field(default=0.01, ge=0, le=10)
    scatterer_rcs_m2: float = Field(default=4.0, gt=0, le=1000)  # mean radar cross-section
    dynamic_range_db: float = Field(default=50.0, gt=0, le=200)  # below the strongest path
    reach_m: float | None = Field(default=None, gt=0)  # a node does not hear users beyond this


class RouteSettings(Section):
    """Waypoints, of which one alone is a place to stand; or a random drive, or a random walk."""

    waypoints_m: tuple[Waypoint, ...] = Field(default=(), max_length=10_000)
    crossings: int | None = Field(default=None, ge=1, le=1000)  # of a drive through Madrid
    walk_m: float | None = Field(default=None, ge=1, le=10_000)  # the length of a walk in the room
    speed_km_h: Speed | None = None  # None: what suits the user's `motion`
    turn_speed_km_h: Speed = 20.0
    loop: bool = False
    pauses_s: tuple[Instant, ...] = ()  # how long the user stands at each waypoint in turn

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if sum(map(bool, (self.waypoints_m, self.crossings, self.walk_m))) != 1:
            raise Invalid("needs either waypoints_m or crossings or walk_m.", "Give one of them.")
        if self.loop and not self.waypoints_m:
            raise Invalid("is only for waypoints.", "Remove it, or make the route longer.", "loop")
        if len(self.pauses_s) > len(self.waypoints_m):
            cure = "Give one for each waypoint in turn, with 0 where the user passes."
            raise Invalid("has more pauses than there are waypoints.", cure, "pauses_s")
        return self


class ClockSettings(Section):
    """What is left out is drawn at random."""

    offset_s: float | None = Field(default=None, ge=-1e3, le=1e3)
    skew_ppm: float | None = Field(default=None, ge=-1000, le=1000)
    skew_walk_ppm: float | None = Field(default=None, ge=0, le=10)  # standard deviation after 1 s
    offset_walk_ns: float = Field(default=0.0, ge=0, le=1000)  # the same: white frequency noise


class AntennaSettings(Section):
    """How a user's antenna is carried, and how its pattern differs from a dipole's."""

    follows_route: bool = False  # its own +x points the way the user goes
    spin_rpm: float = Field(default=0.0, ge=-600, le=600)  # about the vertical
    sway_m: float = Field(default=0.0, ge=0, le=1)  # to either side, once in two steps
    bob_m: float = Field(default=0.0, ge=0, le=1)  # up and down, once a step
    rock_deg: float = Field(default=0.0, ge=0, le=90)  # to either side, with the sway
    phase_ripple_deg: float = Field(default=0.0, ge=0, le=180)  # RMS around its horizon
    back_loss_db: float = Field(default=0.0, ge=0, le=60)  # toward its own -x, as from a body


class SleepSettings(Section):
    """A time in which a phone sends nothing."""

    start_s: Instant
    length_s: float = Field(gt=0, le=1e6)


class PhoneSettings(Section):
    """How a user behaves as a phone in a cell."""

    skipped_share: float = Field(default=0.05, ge=0, le=1)  # of its pilots
    sleeps: tuple[SleepSettings, ...] = ()
    advance_steps: int = Field(default=1, ge=0, le=32)  # by which its timing is early or late
    advance_interval_s: Seconds = 1.0  # between commands
    power_step_db: float = Field(default=1.0, ge=0, le=20)
    carrier_error_ppm: float = Field(default=0.02, ge=0, le=10)  # 1σ, against the cell's
    port_spacing_m: float = Field(default=0.07, ge=0, le=1)


class SimulatedCell(Section):
    """The gNB. Without a place for it, the air holds nothing but SRS."""

    gnb_m: Triple | None = None
    power_dbm: Decibels = 0.0
    slots: str = "U"  # the TDD pattern, a letter for each slot
    load: float = Field(default=1.0, ge=0, le=1)  # the share of the slots that carry data
    clock: ClockSettings = ClockSettings()

    @model_validator(mode="after")
    def _has_a_pattern(self) -> Self:
        if not 0 < len(self.slots) <= 80 or set(self.slots) - set("DSU"):
            cure = "Give D, S or U for each slot, as in DDDDDDSUUU."
            raise Invalid("is not a TDD pattern.", cure, "slots")
        return self


class SimulatedUser(Section):
    """A transmitter with a half-wave dipole. A beacon needs no route."""

    route: RouteSettings | None = None
    power_dbm: Decibels = 0.0
    dipole_axis: Triple = (0.0, 0.0, 1.0)
    antenna: AntennaSettings = AntennaSettings()
    clock: ClockSettings = ClockSettings()
    start_s: float = Field(default=0.0, ge=0)
    stop_s: Seconds | None = None
    interval_s: Seconds = 0.1  # between pilots, if the waveform has no period
    linewidth_hz: float = Field(default=0.0, ge=0, le=1e6)
    phone: PhoneSettings = (
        PhoneSettings()
    )  # in a cell, in place of clock, interval_s and linewidth_hz

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not any(self.dipole_axis):
            raise Invalid("has no direction.", "Give [0, 0, 1] for upright.", "dipole_axis")
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise Invalid("is not after start_s.", "Give a later time.", "stop_s")
        return self


class ArraySettings(Section):
    """An array model. What is left out follows from the shape (sim/hardware/arrays.py)."""

    shape: Literal["cylinder", "line", "planar", "circle"] = "cylinder"
    columns: int | None = Field(default=None, ge=2, le=64)
    rows: int | None = Field(default=None, ge=1, le=16)
    spacing_wavelengths: float = Field(default=0.5, gt=0, le=4)
    element: Literal["isotropic", "dipole", "patch"] | None = None
    dual_polarized: bool | None = None
    coupling_db: float | None = Field(default=None, ge=-200, le=-6)
    gain_error_db: float = Field(default=0.0, ge=0, le=10)
    phase_error_deg: float = Field(default=0.0, ge=0, le=360)
    wideband: bool = False  # beams squint and coupling turns across the band
    delay_error_ns: float = Field(default=0.0, ge=0, le=20)  # of the ports' feeds
    displacement_wavelengths: float = Field(default=0.0, ge=0, le=0.25)  # of each coordinate
    ripple_deg: float = Field(default=0.0, ge=0, le=45)  # RMS over angle, of each element's phase
    seed: int = 0  # of the errors: nodes with equal settings have equal arrays,
    per_node: bool = False  # unless each draws its own
    scanned: bool = True  # if not, its array file is of the ideal geometry

    @model_validator(mode="after")
    def _has_one_row_if_it_must(self) -> Self:
        if self.shape in ("line", "circle") and self.rows not in (None, 1):
            raise Invalid(f"is not for a {self.shape}.", "Use planar or cylinder.", "rows")
        return self


class GapSettings(Section):
    """Samples that a radio drops."""

    start_s: Instant
    length_s: float = Field(gt=0, le=1e6)
    known_size: bool = True


class RetuneSettings(Section):
    """A synthesiser that locks anew, at a random phase."""

    time_s: Instant
    announced: bool = True  # if not, the radio does not know of it
    ports: bool = False  # each port takes a phase of its own


class FrontEndSettings(Section):
    """A node's receiver."""

    noise_figure_db: float = Field(default=5.0, ge=0, le=100)
    full_scale_dbm: Decibels = -30.0  # a tone of this power just clips
    bits: int = Field(default=12, ge=2, le=16)
    image_db: float | None = Field(default=None, ge=-200, le=0)  # IQ imbalance
    dc_db: float | None = Field(default=None, ge=-200, le=0)  # against full scale
    gaps: tuple[GapSettings, ...] = ()
    phase_noise_deg: float = Field(default=0.0, ge=0, le=360)  # RMS, new at each pilot
    phase_walk_deg: float = Field(default=0.0, ge=0, le=1e6)  # standard deviation after 1 s
    retunes: tuple[RetuneSettings, ...] = ()


class InterferenceSettings(Section):
    """Uncoordinated users, 200 to 500 m from each node."""

    per_km2: float = Field(default=0.0, ge=0, le=20_000)
    power_dbm: Decibels = 0.0
    bandwidth_hz: float = Field(default=96e6, ge=1e3)  # over which each spreads its power


class BlockageSettings(Section):
    """Somebody who stands in a node's direct paths for a while."""

    start_s: Instant
    length_s: float = Field(gt=0, le=1e6)
    loss_db: float = Field(default=20.0, ge=0, le=200)


class SurveyErrorSettings(Section):
    """Standard deviations of the true poses about those that the session gives."""

    position_m: Sigmas = (0.0, 0.0, 0.0)  # of nodes and beacons
    orientation_deg: Sigmas = (0.0, 0.0, 0.0)


class SimulatedNode(Section):
    """Where one node differs from the rest."""

    position_m: Triple | None = None  # the true one; None: drawn about the session's
    orientation_deg: Triple | None = None
    blockages: tuple[BlockageSettings, ...] = ()
    array: ArraySettings | None = None
    front_end: FrontEndSettings | None = None
    clock: ClockSettings = ClockSettings()

    @model_validator(mode="after")
    def _counts_from_zero(self) -> Self:
        if (self.clock.offset_s or 0) < -0.01:
            cause = "is far below zero, but a node's clock is its sample counter."
            raise Invalid(cause, "Put the other nodes ahead instead.", "clock", "offset_s")
        return self


class SimulationSettings(Section):
    """The world that simulated radios listen to."""

    seed: int = 0
    duration_s: Seconds | None = None  # None: until the last route ends
    scene: Scene = SceneSettings()
    tracing: TracingSettings = TracingSettings()
    array: ArraySettings = ArraySettings()
    front_end: FrontEndSettings = FrontEndSettings()
    interference: InterferenceSettings = InterferenceSettings()
    clocks: Literal["synchronized", "phase-locked", "free-running"] | None = None  # None: fusion's
    survey_error: SurveyErrorSettings = SurveyErrorSettings()
    cell: SimulatedCell = SimulatedCell()
    users: dict[Name, SimulatedUser] = Field(default_factory=dict)
    nodes: dict[Name, SimulatedNode] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _engine_suits_the_scene(self) -> Self:
        tracing = self.tracing
        if self.scene.file and tracing.engine != "sionna" and not tracing.saved_paths:
            cure = "Set simulation.tracing.engine to sionna."
            raise Invalid("is only for Sionna RT.", cure, "scene", "file")
        if tracing.reverberation_s and not tracing.saved_paths:
            key = "tracing", "reverberation_s"
            if tracing.engine != "built-in":
                raise Invalid("is only for the built-in engine.", "Remove it.", *key)
            if self.layout.room is None:
                raise Invalid("needs a room.", "Give simulation.scene.room, or remove it.", *key)
        return self

    @property
    def layout(self) -> SceneSettings:
        """The scene's `buildings` and `room`, built-in ones included."""
        return self.scene.resolved()
