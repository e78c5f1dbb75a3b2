"""The best answer from a whole log (docs/fusion.md, "Two solvers")."""

import heapq
from collections.abc import Callable, Iterable, Iterator

from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.estimator import Online
from pilotfix.fusion.models.noise import Noise
from pilotfix.fusion.models.phase import CREEP
from pilotfix.fusion.solver.arcs import count_anew, find_fades, mend_fades
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.fitting import iterate
from pilotfix.session import Session

# Graduated non-convexity: sigmas first count so many times, which lets go of poor early choices.
_INFLATIONS = (3.0, 2.0, 1.4)
_ROUNDS, _MOTION_STEPS = 12, 3
_MENDINGS = 4  # each fade that is bridged sharpens the others
_CREEP_STEP = 4.0
_LEAST_CREEP = CREEP / _CREEP_STEP**5


def refine(
    session: Session,
    measurements: Iterable[Measurement],
    online: Callable[[Fix], None] = lambda fix: None,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Output]:
    """Records in which every figure uses all the measurements, which may come in any order.

    The online solver gives the start, and `online` is shown its fixes.
    """
    first_pass, events = Online(session, keep=True), []
    for record in Fusion(session, first_pass).process(
        sorted(measurements, key=lambda m: m.order_ns)
    ):
        if isinstance(record, Fix):
            online(record)
        elif isinstance(record, Event) and record.kind != "survey":
            events.append(record)
    chains = first_pass.hindsight.chains
    if chains:
        _solve(chains, first_pass.border, first_pass.hindsight.noise, progress)
    records: list[Output] = []
    reporter = first_pass.reporter
    for *_, k, chain in heapq.merge(*(_rows(n, each) for n, each in enumerate(chains))):
        fix = reporter.fix(chain, k)
        records += [fix, *reporter.residuals(chain, k, fix)]
        records += reporter.offsets(chain, k, fix.time_ps, len(chains))
    return [*records, *events, *first_pass.findings.survey_anew(), *reporter.poses()]


def _solve(
    chains: list[Chain], border: Border, noise: Noise, progress: Callable[[float], None]
) -> None:
    def settle(share: float, rounds: int, inflation: float = 1.0) -> None:
        progress(share)
        for _ in range(rounds):
            if iterate(dict.fromkeys(chains, 0), chains, border, noise, inflation):
                break

    noise.hold_creep(_LEAST_CREEP)
    for number, inflation in enumerate(_INFLATIONS):
        settle(0.1 * number, 1, inflation)
    settle(0.3, _ROUNDS)
    for _ in range(_MOTION_STEPS):
        tables = [(each.tables[0][: each.count], each.tables[2][: each.count]) for each in chains]
        if not sum(noise.learn_motion(*each) for each in tables):
            return  # all that follows is about the phases of users that move
        settle(0.4, 1)
    mended = 0
    for number in range(_MENDINGS):
        if sum(count_anew(chain) for chain in chains):
            settle(0.5 + 0.05 * number, 1)
        fades = {chain: find_fades(chain) for chain in chains}
        if not any(fades.values()):
            break
        settle(0.5 + 0.05 * number, 2)
        if not (mended := sum(mend_fades(*each) for each in fades.items())):
            break
    if mended:
        settle(0.7, 1)
    _seek_creep(noise, lambda: settle(0.8, 1))


def _seek_creep(noise: Noise, solve: Callable[[], None]) -> None:
    """Raise it until the data object. They hardly tell it from the lasting errors, so the usual
    small steps would leave it where it began."""
    creep = _LEAST_CREEP
    while (slope := noise.creep_slope) > 0 and creep < CREEP:
        noise.hold_creep(more := _CREEP_STEP * creep)
        for _ in range(2):  # in the first, the lasting errors make room
            solve()
        if noise.creep_slope <= 0:
            noise.hold_creep(creep + (more - creep) * slope / (slope - noise.creep_slope))
            break
        creep = more
    solve()


def _rows(number: int, chain: Chain) -> Iterator[tuple[float, int, int, Chain]]:
    for k, time_s in enumerate(chain.tables[0]["time_s"][: chain.count].tolist()):
        if chain.notes[k].reported:
            yield time_s, number, k, chain
