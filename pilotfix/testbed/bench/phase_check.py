"""The last part of `doctor`: several nodes listen together, and their phases are compared."""

import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass

from pilotfix.core.errors import PilotfixError
from pilotfix.core.records import Block
from pilotfix.core.time import PS_PER_S
from pilotfix.diagnosis.samples.steadiness import STEADY_DEG, Steadiness, steadiness
from pilotfix.radio.protocol import Radio
from pilotfix.session import Session
from pilotfix.testbed.bench.doctor import find_pilots
from pilotfix.testbed.live.source import is_live
from pilotfix.testbed.radios import open_radio

_LEAST_S, _LEAST_PERIODS = 0.5, 8
_MAX_BYTES = 1 << 30  # over all nodes
_MAX_FAULTS = 10


@dataclass(frozen=True)
class PhaseCheck:
    """Advice, not a fault: without carrier phase, bearings and arrival times still work."""

    reference: str
    user: str | None  # None: no user reached the reference, or pilots have no period
    nodes: dict[str, Steadiness | None]
    locked: bool  # the session says that the nodes share an oscillator

    def __str__(self) -> str:
        if self.user is None:
            return "Carrier phase was not checked: that needs periodic pilots at every node."
        lines = [f"Carrier phase against {self.reference}, if {self.user} stood still:"]
        for node, found in self.nodes.items():
            figures = found and (
                f"{found.pilots} pilots, jitter {found.jitter_deg:.1f}°, "
                f"spread {found.spread_deg:.1f}°, carrier off by {found.offset_hz:+z.0f} Hz. "
            )
            lines.append(f"  {node}: {figures or ''}{self._verdict(found)}")
        return "\n".join(lines)

    def _verdict(self, found: Steadiness | None) -> str:
        if found is None:
            return (
                "Too few pilots in a row reached both without a break. Carrier phase needs an "
                "unbroken stream, and computers that agree on the time."
            )
        if found.jitter_deg > STEADY_DEG:
            return (
                f"Too unsteady: over {STEADY_DEG:.0f}°, cycles slip. Shorten waveform.period_s, or "
                "give the nodes one reference oscillator."
            )
        if self.locked and found.spread_deg > STEADY_DEG:
            return (
                "It drifts, though fusion.clocks says that it is locked. Check the reference "
                "cable, or use free-running with a beacon."
            )
        return "Steady enough."


def compare_phases(
    session: Session, nodes: Sequence[str], duration_s: float | None = None
) -> PhaseCheck | PilotfixError:
    """Each of two or more nodes against the reference, or why a radio failed."""
    session.require_waveform()
    period_s, locked = max(session.periods_s, default=None), session.fusion.clocks != "free-running"
    reference = session.fusion.reference if session.fusion.reference in nodes else nodes[0]
    assert reference is not None
    if period_s is None:
        return PhaseCheck(reference, None, {}, locked)
    duration_s = max(duration_s or _LEAST_S, _LEAST_PERIODS * period_s)
    try:
        heard = _listen_together(session, nodes, duration_s)
    except PilotfixError as error:
        return error
    pilots = {
        node: find_pilots(session, blocks) if blocks else {} for node, blocks in heard.items()
    }
    ours = pilots.pop(reference)

    def merit(user: str) -> tuple[bool, int]:
        reached = sum(user in theirs for theirs in pilots.values())
        return bool(reached and session.users[user].position_m), reached

    if (user := max(ours, key=merit, default=None)) is None:
        return PhaseCheck(reference, None, {}, locked)
    period_s = (session.period_ps(user) or 0) / PS_PER_S
    found = {
        node: steadiness(theirs[user], ours[user], period_s) if user in theirs else None
        for node, theirs in pilots.items()
    }
    return PhaseCheck(reference, user, found, locked)


def _listen_together(
    session: Session, nodes: Sequence[str], duration_s: float
) -> dict[str, list[Block]]:
    """Devices start when they like, so each keeps its latest samples until all have enough."""
    waiting, over = set(nodes), threading.Event()

    def note_enough(node: str) -> None:
        waiting.discard(node)
        if not waiting:
            over.set()

    def listen(node: str, radio: Radio) -> list[Block]:
        blocks: deque[Block] = deque()
        size = faults = 0
        try:
            while faults < _MAX_FAULTS and not over.is_set() and (item := radio.read()) is not None:
                if not isinstance(item, Block):
                    faults += item.kind in ("stall", "overflow")
                    continue
                blocks.append(item)
                size += item.samples.nbytes
                span_s = (item.index - blocks[0].index) / radio.info.sample_rate_hz
                if abs(span_s) >= duration_s or size > _MAX_BYTES / len(nodes):
                    if not is_live(session.node(node)):
                        break
                    size -= blocks.popleft().samples.nbytes
                    note_enough(node)
        finally:
            note_enough(node)
            radio.close()  # an emulator in lockstep would wait for it
        return list(blocks)

    with ExitStack() as stack:
        radios = [stack.enter_context(closing(open_radio(session, node))) for node in nodes]
        pool = stack.enter_context(ThreadPoolExecutor(len(nodes)))
        stack.callback(over.set)
        return dict(zip(nodes, pool.map(listen, nodes, radios), strict=True))
