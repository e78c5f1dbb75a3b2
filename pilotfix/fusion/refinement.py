"""The best answer from a whole log (docs/fusion.md, "Two solvers")."""

import heapq
from collections.abc import Callable, Iterable, Iterator

from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.estimator import Online
from pilotfix.fusion.solver.arcs import mend_arcs
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.fitting import iterate
from pilotfix.session import Session

# Graduated non-convexity: sigmas first count so many times, which lets go of poor early choices.
_INFLATIONS = (3.0, 2.0, 1.4)
_ROUNDS = 12
# Cycles: the surest arcs are joined first, which sharpens the rest.
_TOLERANCES = (0.1, 0.2, 0.3, 0.4)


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
    chains, noise = first_pass.hindsight.chains, first_pass.hindsight.noise
    stages = [*_INFLATIONS, 1.0, *[1.0] * len(_TOLERANCES)] if chains else []
    for number, inflation in enumerate(stages):
        progress(number / len(stages))
        turn = number - len(_INFLATIONS) - 1
        if turn >= 0 and not sum(mend_arcs(chain, _TOLERANCES[turn]) for chain in chains):
            continue
        if turn == 0:
            noise.assume_steady()
        for _ in range(1 if inflation > 1 else _ROUNDS if turn < 0 else 3):
            if iterate(dict.fromkeys(chains, 0), chains, first_pass.border, noise, inflation):
                break
    records: list[Output] = []
    reporter = first_pass.reporter
    for *_, k, chain in heapq.merge(*(_rows(n, each) for n, each in enumerate(chains))):
        fix = reporter.fix(chain, k)
        records += [fix, *reporter.residuals(chain, k, fix)]
        records += reporter.offsets(chain, k, fix.time_ps, len(chains))
    return [*records, *events, *first_pass.findings.survey_anew(), *reporter.poses()]


def _rows(number: int, chain: Chain) -> Iterator[tuple[float, int, int, Chain]]:
    for k, time_s in enumerate(chain.tables[0]["time_s"][: chain.count].tolist()):
        if chain.notes[k].reported:
            yield time_s, number, k, chain
