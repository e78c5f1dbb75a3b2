"""What a host has learnt of its nodes, in a form that can be stored and begun from again."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Pose
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Timeline
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_DELAY, NODE_ORIENTATION, NODE_POSITION


@dataclass(frozen=True, slots=True)
class LearntOffset:
    """A locked node's offset from the reference. It holds while both have these epochs."""

    offset_ps: int
    sigma_s: float
    epoch: int | None
    reference_epoch: int | None


@dataclass(frozen=True, slots=True)
class Learnt:
    poses: tuple[Pose, ...]
    offsets: dict[str, LearntOffset]  # by node


class Memory:
    """Keeps the newest offsets, and turns what an earlier host had learnt into priors."""

    def __init__(self, model: Model, timeline: Timeline, learnt: Learnt | None) -> None:
        self._model, self._timeline = model, timeline
        self._locked = model.session.fusion.clocks != "free-running"
        self.offsets = dict(learnt.offsets) if learnt and self._locked else {}
        self._waiting = self.offsets.keys() & timeline.clocks.keys()
        for pose in learnt.poses if learnt else ():
            if pose.node in timeline.clocks:
                self._recall_pose(timeline.clocks[pose.node].index, pose)

    def note(self, records: Iterable[object]) -> None:
        clocks, reference = self._timeline.clocks, self._timeline.reference
        for each in records if self._locked else ():
            if isinstance(each, ClockOffset):
                epochs = clocks[each.node].epoch, reference.epoch
                self.offsets[each.node] = LearntOffset(each.offset_ps, each.sigma_s, *epochs)

    def recall_offsets(self) -> bool:
        """Of the nodes that have now been heard, as has the reference. True if any still holds."""
        reference, found = self._timeline.reference, False
        for name in sorted(self._waiting) if reference.heard_ps else ():
            clock, old = self._timeline.clocks[name], self.offsets[name]
            if not clock.heard_ps:
                continue
            self._waiting.remove(name)
            if (clock.epoch, reference.epoch) != (old.epoch, old.reference_epoch):
                del self.offsets[name]
                continue
            delay_m = (old.offset_ps - clock.origin_ps + reference.origin_ps) * METRES_PER_PS
            kind, found = self._model.kinds(NODE_DELAY)[0], True
            sigma_m = math.hypot(old.sigma_s * SPEED_OF_LIGHT, tuning.CABLES_M / 10)
            self._model.renew(kind, clock.index, delay_m, sigma_m)
        return found

    def _recall_pose(self, node: int, pose: Pose) -> None:
        """The nodes' errors are alike, but their priors are independent. Taken √nodes times as
        wide, they claim no more of the whole network than was known."""
        model = self._model
        for variable, means, sigmas in (
            (NODE_POSITION, pose.position_m, pose.sigma_position_m),
            (NODE_ORIENTATION, pose.orientation, pose.sigma_orientation),
        ):
            surveyed = model.constants(variable, "sigma")[node].tolist()
            for kind, mean, sigma, most in zip(
                model.kinds(variable).tolist(), means, sigmas, surveyed, strict=True
            ):
                if most and sigma:
                    model.renew(
                        kind,
                        node,
                        mean,
                        min(sigma * math.sqrt(model.schema.nodes), max(most, sigma)),
                    )
