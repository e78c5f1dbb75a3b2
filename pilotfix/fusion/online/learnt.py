"""What a host has learnt of its nodes, in a form that can be stored and begun from again."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import ClockOffset, Pose
from pilotfix.fusion import tuning
from pilotfix.fusion.intake.timeline import METRES_PER_PS, Setting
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

    def __init__(self, model: Model, learnt: Learnt | None) -> None:
        self._model, self._nodes = model, {name: n for n, name in enumerate(model.session.nodes)}
        self._locked = model.session.fusion.clocks != "free-running"
        self._recalled = dict(learnt.offsets) if learnt and self._locked else {}
        self._waiting = self._recalled.keys() & self._nodes.keys()
        self._newest: dict[str, tuple[ClockOffset, Sequence[Setting]]] = {}
        for pose in learnt.poses if learnt else ():
            if pose.node in self._nodes:
                self._recall_pose(self._nodes[pose.node], pose)

    @property
    def offsets(self) -> dict[str, LearntOffset]:
        found, reference = dict(self._recalled), self._model.schema.reference
        for name, (offset, clocks) in self._newest.items():
            epochs = clocks[self._nodes[name]].epoch, clocks[reference].epoch
            found[name] = LearntOffset(offset.offset_ps, offset.sigma_s, *epochs)
        return found

    def note(self, offsets: Iterable[ClockOffset], clocks: Sequence[Setting]) -> None:
        for each in offsets if self._locked else ():
            self._newest[each.node] = each, clocks

    def recall_offsets(self, clocks: Sequence[Setting]) -> bool:
        """Of the nodes that have now been heard, as has the reference. True if any still holds."""
        reference, found = clocks[self._model.schema.reference], False
        for name in sorted(self._waiting) if reference.is_heard else ():
            clock, old = clocks[self._nodes[name]], self._recalled[name]
            if not clock.is_heard:
                continue
            self._waiting.remove(name)
            if (clock.epoch, reference.epoch) != (old.epoch, old.reference_epoch):
                del self._recalled[name]
                continue
            delay_m = (old.offset_ps - clock.origin_ps + reference.origin_ps) * METRES_PER_PS
            kind, found = self._model.kinds(NODE_DELAY)[0], True
            sigma_m = math.hypot(old.sigma_s * SPEED_OF_LIGHT, tuning.CABLES_M / 10)
            self._model.renew(kind, self._nodes[name], delay_m, sigma_m)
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
