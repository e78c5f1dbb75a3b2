"""What flows from one stage to the next. Angles are in radians, in the world frame."""

from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike, NDArray

from pilotfix.core.time import PS_PER_NS

Vector = tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class Block:
    """An unbroken run of samples from every port of one array.

    A gap of known size shows as a jump in `index`. After a gap of unknown size the counter
    means nothing against the old one, so `epoch` changes: the node has a new clock.
    """

    samples: NDArray[Any]  # (samples, ports, 2): I and Q, int16 or float32, any strides
    index: int  # the sample counter at the first sample
    epoch: int = 0
    host_time_ns: int | None = None  # since 1970, at the first sample, good to milliseconds
    time_source: Literal["hardware", "counted"] = "counted"
    ends_run: bool = False  # a gap is known to follow, so nobody need wait for more
    tuning: int = 0  # changes when the radio is tuned anew, and the ports' phases may with it
    stream: int = 0  # changes when the radio starts anew, and the phase of all ports may with it

    @property
    def stop(self) -> int:
        """The sample counter just after the last sample."""
        return self.index + len(self.samples)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class RawEstimate:
    """One pilot's least-squares channel estimate, as other software made it."""

    channel: ArrayLike  # complex, (channels, subcarriers), in any scale; NaN where it is missing
    subcarriers: ArrayLike  # each column's signed index, in any order
    time_ps: int  # the receiver's clock at zero delay
    user: str = ""  # may be left out if the session has only one
    epoch: int = 0  # changes whenever the receiver starts a new clock
    host_time_ns: int | None = None  # since 1970


@dataclass(frozen=True, slots=True, kw_only=True)
class Measurement:
    """What one node learnt from one pilot. Any of the angles and the ToA may be missing.

    A pilotfix node sets `epoch`, and then `time_ps` is the pilot's arrival on that node's own
    clock. In a log from elsewhere `epoch` is None, and `time_ps` is a label that all nodes share.
    """

    time_ps: int
    node: str
    user: str
    azimuth: float | None = None
    sigma_azimuth: float | None = None
    coelevation: float | None = None
    sigma_coelevation: float | None = None
    toa_ps: int | None = None  # distance / c + node offset − user offset, modulo the period
    sigma_toa_s: float | None = None
    epoch: int | None = None  # changes whenever the node starts a new clock
    host_time_ns: int | None = None  # tells which pilot is which across nodes
    frequency_offset_hz: float | None = None  # received carrier minus the node's own
    sigma_frequency_offset_hz: float | None = None
    los_probability: float | None = None  # the node's belief that this is the direct path
    snr_db: float | None = None  # per port and pilot subcarrier, interference counted as noise
    rice_db: float | None = None  # the reported path's power over all the others'
    paths: int | None = None  # how many the node is tracking
    # The bearing in the array's own frame, which holds whatever the orientation proves to be.
    array_azimuth: float | None = None
    sigma_array_azimuth: float | None = None  # None: only a guess, or part of a cone
    array_coelevation: float | None = None
    sigma_array_coelevation: float | None = None
    # A line array measures only the angle between its axis and that bearing: a cone.
    array_axis: Vector | None = None  # a unit vector in the array's frame
    sigma_cone: float | None = None
    # Other bearings that fit: array azimuth, array co-elevation, and likelihood over the first's.
    rivals: tuple[Vector, ...] = ()
    # The direct path's carrier phase in the middle of the pilot: −2π · carrier · ToA + a constant.
    phase: float | None = None
    sigma_phase: float | None = None
    arc: int | None = None  # changes whenever that constant may have
    port_values: tuple[float, ...] = ()  # the channel at the ToA: real and imaginary, by port
    range_m: float | None = None  # two-way, so free of clocks
    sigma_range_m: float | None = None

    @property
    def order_ns(self) -> int:
        """The best time by which to merge the measurements of several nodes."""
        return self.time_ps // PS_PER_NS if self.host_time_ns is None else self.host_time_ns


@dataclass(frozen=True, slots=True)
class TrackedPath:
    """One propagation path, for display."""

    azimuth: float
    coelevation: float
    excess_delay_s: float  # after the path reported as direct
    power_db: float  # against the strongest path


@dataclass(frozen=True, slots=True, kw_only=True)
class Fix:
    """A user's position and clock at one pilot, from that pilot and earlier ones."""

    time_ps: int  # the reference node's clock when the pilot was sent
    user: str
    position_m: Vector
    sigma_m: Vector
    correlation_xy: float = 0.0
    velocity_m_s: Vector = (0.0, 0.0, 0.0)
    clock_offset_ps: int | None = None  # modulo the period
    sigma_clock_s: float | None = None
    nodes: int = 0  # how many nodes' measurements were accepted
    covariance_m2: tuple[Vector, Vector, Vector] | None = None  # of the position
    host_time_ns: int | None = None  # `time_ps` as a time of day, since 1970
    sigma_host_time_s: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ClockOffset:
    """A node's clock reading minus the reference node's, at the same instant."""

    time_ps: int  # on the reference node's clock
    node: str
    offset_ps: int
    sigma_s: float
    skew: float | None = None  # seconds per second; only for free-running nodes


@dataclass(frozen=True, slots=True, kw_only=True)
class Pose:
    """Where a node stands and how it is turned, as the survey and the data together have it."""

    node: str
    position_m: Vector
    sigma_position_m: Vector
    orientation: Vector  # yaw, pitch, roll
    sigma_orientation: Vector


@dataclass(frozen=True, slots=True, kw_only=True)
class Residual:
    """What one node measured of one pilot, minus what the fix predicts."""

    time_ps: int  # the fix's
    node: str
    user: str
    bearing: float  # the fix's azimuth from the node
    direct: float  # the probability that the node saw the direct path
    azimuth: float | None = None  # for a line array, of the cone's angle
    coelevation: float | None = None
    delay_s: float | None = None
    phase: float | None = None


@dataclass(frozen=True, slots=True)
class Event:
    """Something that the user should hear of: a gap, a lost track, a silent node."""

    source: str  # a node, a user or "host"
    kind: str  # a short fixed label, such as "gap"
    text: str  # a whole sentence
    severity: Literal["problem", "note"] = "note"  # a problem: the user should change something
