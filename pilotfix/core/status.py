"""A node's health: what it sends as its heartbeat, and what the dashboard shows."""

from dataclasses import asdict, dataclass
from typing import Literal

from pilotfix.core.records import Pose, TrackedPath

# A node reports the first four itself. The host adds "waiting" (never heard) and "silent".
NodeState = Literal["starting", "running", "stalled", "stopped", "waiting", "silent"]


@dataclass(frozen=True, slots=True, kw_only=True)
class UserStatus:
    """How one node hears one user."""

    user: str
    locked: bool  # a pilot was found within the last three periods
    pilots: int = 0  # since the node started
    snr_db: float | None = None  # of the latest pilot
    paths: tuple[TrackedPath, ...] = ()  # of the latest pilot
    picture: bytes = b""  # power by azimuth and delay; each heartbeat has one user's, in turn


@dataclass(frozen=True, slots=True, kw_only=True)
class Drops:
    """What was lost since the node started, by the stage that lost it."""

    radio: int = 0  # gaps in the samples that the radio delivered
    estimation: int = 0  # blocks skipped because estimation was behind
    recording: int = 0  # blocks left out of the recording because the disk was slow or full
    network: int = 0  # messages that never reached the host
    late: int = 0  # measurements that reached the host after it had stopped waiting

    def __str__(self) -> str:
        """The stages that lost something, such as "radio 2, late 1"."""
        return ", ".join(f"{stage} {count}" for stage, count in asdict(self).items() if count)


@dataclass(frozen=True, slots=True, kw_only=True)
class NodeStatus:
    """One node at one moment. The host adds `silent_s`, `latency_s`, `pose` and two drops."""

    node: str
    state: NodeState
    silent_s: float = 0.0  # since the host last heard from the node
    time_source: Literal["hardware", "counted"] | None = None
    level_dbfs: float | None = None  # the strongest port's peak since the last heartbeat
    clipped_share: float = 0.0  # of the samples examined since the last heartbeat
    drops: Drops = Drops()
    latency_s: float | None = None  # from the latest pilot's arrival on the air to its fusion
    calibration_age_s: float | None = None  # None: the receiver is not calibrated
    users: tuple[UserStatus, ...] = ()
    lockstep: bool = False  # its radio is emulated, on a time of its own, so there is no latency
    pose: Pose | None = None  # the latest that the fusion has learnt
