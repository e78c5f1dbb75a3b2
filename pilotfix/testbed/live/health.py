"""What a node knows of its own state, gathered for its heartbeat."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotfix.core.records import Block, Event
from pilotfix.core.status import Drops, NodeState, NodeStatus, UserStatus
from pilotfix.estimation.paths.link import Observation
from pilotfix.estimation.paths.picture import angle_delay_picture
from pilotfix.radio.live import CALIBRATING
from pilotfix.session import Session
from pilotfix.testbed.estimates import EstimatePipeline
from pilotfix.testbed.pipeline import NodePipeline

_LOCK_PERIODS = 3
_QUIET_SAMPLES = 1024  # examined at each heartbeat, besides the latest bursts
_CLIPPED = 0.999  # of full scale: 2047 of 2048 counts


class Health:
    """The estimating thread notes things cheaply, and the heartbeat's thread does the sums."""

    def __init__(self, session: Session, node: str) -> None:
        self.state: NodeState = "starting"
        self.gaps, self.lockstep = 0, False
        self._node, self._users = node, list(session.users)
        self._lock_s = _LOCK_PERIODS * max(session.periods_s, default=1.0)
        self._turns = itertools.cycle(self._users)
        self._air_s, self._full_scale = 0.0, 1.0
        self._pipeline: NodePipeline | EstimatePipeline | None = None
        self._block: Block | None = None
        self._latest: dict[str, tuple[float, Observation]] = {}
        self._bursts: dict[str, NDArray[Any]] = {}
        self._pilots: Counter[str] = Counter()

    def note_ready(
        self, pipeline: NodePipeline | EstimatePipeline, full_scale: float = 1.0
    ) -> None:
        self._pipeline, self._full_scale = pipeline, full_scale

    def note_event(self, event: Event) -> None:
        """For an event from the radio."""
        self.gaps += event.kind == "gap"
        if event.kind in ("stall", CALIBRATING):
            self.state = "stalled"

    def note_block(self, block: Block | None, air_s: float) -> None:
        """None from a node that gets channel estimates."""
        self.state, self._block, self._air_s = "running", block, air_s

    def note_pilot(self, observation: Observation) -> None:
        user, span, block = observation.measurement.user, observation.estimate.span, self._block
        self._pilots[user] += 1
        self._latest[user] = self._air_s, observation
        if span and block and block.index < span[1]:
            self._bursts[user] = block.samples[
                max(span[0] - block.index, 0) : span[1] - block.index
            ]

    def status(self, drops: Drops) -> NodeStatus:
        level_dbfs, clipped_share = self._level()
        pictured = next(self._turns)
        return NodeStatus(
            node=self._node,
            state=self.state,
            time_source=self._block.time_source if self._block else None,
            level_dbfs=level_dbfs,
            clipped_share=clipped_share,
            drops=drops,
            calibration_age_s=self._pipeline.calibration_age_s if self._pipeline else None,
            users=tuple(self._user(user, user == pictured) for user in self._users),
            lockstep=self.lockstep,
        )

    def _user(self, user: str, pictured: bool) -> UserStatus:
        if self._pipeline is None or user not in self._latest:
            return UserStatus(user=user, locked=False)
        heard_s, observation = self._latest[user]
        return UserStatus(
            user=user,
            locked=self.state == "running" and self._air_s - heard_s <= self._lock_s,
            pilots=self._pilots[user],
            snr_db=observation.measurement.snr_db,
            paths=observation.paths,
            picture=angle_delay_picture(observation, self._pipeline.array) if pictured else b"",
        )

    def _level(self) -> tuple[float | None, float]:
        """Pilots are short and loud, so it is in them that a converter clips."""
        if self._block is None:
            return None, 0.0
        bursts, self._bursts = self._bursts, {}
        parts = [self._block.samples[:_QUIET_SAMPLES], *list(bursts.values())]
        size = np.abs(np.concatenate(parts), dtype=np.float32) / self._full_scale
        peak = float(size.max(initial=0.0))
        if not 0 < peak < math.inf:
            return None, 0.0
        # Floats beyond full scale are from a file of unknown scale, not from a clipped converter.
        clipped = float(np.mean((size >= _CLIPPED).any(axis=2))) if peak <= 1 else 0.0
        return 20 * math.log10(peak), clipped
