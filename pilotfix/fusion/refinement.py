"""The best answer from a whole log (docs/fusion.md, "Online and refined")."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.records import Event, Fix, Measurement
from pilotfix.fusion import tuning
from pilotfix.fusion.engine import Fusion, Output
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.noise.fixing import fix_steps, gather_slips, set_aside
from pilotfix.fusion.online.estimator import Online
from pilotfix.fusion.online.track import Track
from pilotfix.fusion.output.dilution import Dilution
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
    tracks, reporter = first_pass.tracks, first_pass.reporter
    for track in tracks:
        _review_rivals(track)
        _dilute(first_pass.dilution, track, not first_pass.untied.lasts)
    pilots = [(each[3], each[2]) for each in heapq.merge(*map(_pilots, range(len(tracks)), tracks))]
    records: list[Output] = []
    notes = [track.ledger.notes[k] for track, k in pilots]
    timed = next((note for note in notes if note.reference_ps is not None), None)
    for (track, k), note in zip(pilots, notes, strict=True):
        if note.reference_ps is None and timed:  # the reference's clock is known by now
            note.reference_ps, note.origin_ps = timed.reference_ps, timed.origin_ps
        records += reporter.records(track.graph, k, note)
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
    ruled_out, taken = set[str](), dict[str, tuple[float, Floats]]()
    times_s = track.graph.pilots["time_s"][: track.graph.count].tolist()
    for time_s, note in zip(reversed(times_s), reversed(track.ledger.notes), strict=True):
        if note.rival is None or note.user in ruled_out:
            note.rival = None
            ruled_out.add(note.user)
        if note.user in taken and (age_s := taken[note.user][0] - time_s) < tuning.ABSENCE_S:
            note.rival = taken[note.user][1] * (1 - age_s / tuning.ABSENCE_S)
        if note.jump_m is not None:
            taken[note.user] = time_s, np.outer(note.jump_m, note.jump_m)


def _dilute(dilution: Dilution, track: Track, timed: bool) -> None:
    """A place is open only if it is so both from the past and from the future."""
    graph, notes = track.graph, track.ledger.notes
    for order in range(graph.count), range(graph.count - 1, -1, -1):
        if any(note.open is not None for note in notes):
            for user in graph.place_of:
                dilution.forget(user)
            for k in order:
                found, known = (
                    dilution.follow(graph, k, int(graph.pilots["user"][k]), timed),
                    notes[k].open,
                )
                if found is None or (known is not None and found.trace() < known.trace()):
                    notes[k].open = found


def _pilots(number: int, track: Track) -> Iterator[tuple[float, int, int, Track]]:
    for k, time_s in enumerate(track.graph.pilots["time_s"][: track.graph.count].tolist()):
        if track.ledger.notes[k].reported:
            yield time_s, number, k, track
