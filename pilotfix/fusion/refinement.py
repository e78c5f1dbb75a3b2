"""The best answer from a whole log (docs/fusion.md, "Online and refined")."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.fusion import tuning
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.intake.timeline import Placed
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.fixing import fix_steps, gather_slips, set_aside
from pilotfix.fusion.online.estimator import Online
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.output.dilution import Dilution, dilute
from pilotfix.fusion.output.tabulation import blank_report, tabulate
from pilotfix.fusion.smoothing import smooth
from pilotfix.fusion.solver.graph import Graph
from pilotfix.session import Session

# The most rounds of smoothing: before the second count of cycles, during it, and after it.
_FLOAT_ROUNDS, _FIXING_ROUNDS, _LAST_ROUNDS = 3, 11, 3


def refine(
    session: Session,
    measurements: Iterable[Measurement],
    online: Callable[[Fix], None] = lambda fix: None,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Output]:
    """Records in which every figure uses all the measurements, which may come in any order.

    The online pass gives the start, the whole cycles and the discrete changes. `online` is shown
    its fixes.
    """
    first_pass, events = Online(session, keep=True), []
    ordered = sorted(measurements, key=lambda each: each.order_ns)
    for record in Fusion(session, first_pass).process(ordered):
        if isinstance(record, Fix):
            online(record)
        elif isinstance(record, Event) and record.kind != "survey":
            events.append(record)
    solve_whole(first_pass, progress)
    tracks, stepper, reporter = first_pass.tracks, first_pass.stepper, first_pass.reporter
    for track in tracks:
        _review_rivals(track)
        _dilute(stepper.dilution, track.graph, not stepper.untied.lasts)
    order = list(heapq.merge(*map(_pilots, range(len(tracks)), tracks)))
    pilots, link = [each[-1] for each in order], 0
    report = blank_report(len(pilots), sum(len(each.nodes) for each in pilots))
    timed = next((each for each in pilots if each.reference_ps is not None), None)
    model = first_pass.model.tables(first_pass.noise.scales)
    for number, (_, n, k, pilot) in enumerate(order):
        if pilot.reference_ps is None and timed:  # the reference's clock is known by now
            pilot.reference_ps, pilot.origin_ps = timed.reference_ps, timed.origin_ps
        tabulate(tracks[n].graph.tables, k, model, reporter.tabulation, report, number, link)
        link += len(pilot.nodes)
    records: list[Output] = []
    for own, offsets, _ in reporter.records(pilots, report):
        records += [*own, *offsets]
    return [*records, *events, *first_pass.findings.survey_anew(), *reporter.poses()]


def solve_whole(first_pass: Online, progress: Callable[[float], None] = lambda share: None) -> None:
    """Smooth all the pilots that an online pass has kept, until they settle."""
    model, noise, chains = first_pass.model, first_pass.noise, [t.chain for t in first_pass.tracks]
    first_pass.border.clear_archive()
    noise.forget()
    for chain in chains:
        chain.reopen()
    phases = {n for n, factor in enumerate(model.factors) if factor.ambiguity}
    graphs = [each.graph for each in chains if phases & {*each.graph.factors}]
    stages, most = _count_again(model, graphs), _FLOAT_ROUNDS + _FIXING_ROUNDS + _LAST_ROUNDS
    rounds = itertools.count(1)

    def revise() -> bool:
        progress(next(rounds) / most)
        return next(stages, False)

    if chains:
        smooth(model, noise, chains, [], most if graphs else _FIXING_ROUNDS, revise=revise)


def _count_again(model: Model, graphs: list[Graph]) -> Iterator[bool]:
    """Yields after each step that calls for another round of smoothing."""
    if not graphs:
        return
    yield from [True] * (_FLOAT_ROUNDS - 1)
    for graph in graphs:
        gather_slips(graph)
    for _ in range(_FIXING_ROUNDS):  # each join tightens the track, and so allows others
        yield True
        if not sum(fix_steps(model, graph) for graph in graphs):
            break
    for graph in graphs:
        set_aside(graph)
    yield True


def _review_rivals(track: Track) -> None:
    """A rival place stands only if it was never ruled out. One that was taken may have been right
    for a while before that."""
    pilots = track.graph.pilots[: track.graph.count]
    for user in track.graph.place_of:
        own = np.flatnonzero(pilots["user"] == user)
        rivals_m, times_s = pilots["rival_m"][own], pilots["time_s"][own]
        rivals_m[~np.logical_and.accumulate(abs(rivals_m[::-1]).sum(axis=1) > 0)[::-1]] = 0.0
        for k in np.flatnonzero(pilots["jump_m"][own].any(axis=1))[::-1]:
            shares = 1 - (times_s[k] - times_s[:k]) / tuning.ABSENCE_S
            sigmas_m = np.outer(np.sqrt(shares[shares > 0]), pilots["jump_m"][own[k]])
            rivals_m[:k][shares > 0] = sigmas_m
        pilots["rival_m"][own] = rivals_m


def _dilute(dilution: Dilution, graph: Graph, timed: bool) -> None:
    """A place is open only if it is so both from the past and from the future."""
    pilots, tables = graph.pilots[: graph.count], graph.tables
    for order in range(graph.count), range(graph.count - 1, -1, -1):
        if pilots["open_m"].any():
            for user in graph.place_of:
                dilution.forget(user)
            found = np.array([dilute(tables, k, dilution.geometry, timed) for k in order])[
                :: order.step
            ]
            less = found[:, 0] < pilots["open_m"]
            pilots["open_m"][less], pilots["open_bearing"][less] = found[less].T


def _pilots(number: int, track: Track) -> Iterator[tuple[float, int, int, Placed]]:
    return ((pilot.time_s, number, k, pilot) for k, pilot in enumerate(track.kept) if pilot)
