"""The test for a change at a node whose links have stopped fitting (docs/fusion.md, equation 14).

A blunder in the survey is such a change too, from the start on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses import node_changes
from pilotfix.fusion.hypotheses.evidence import Evidence
from pilotfix.fusion.hypotheses.node_changes import NodeChange
from pilotfix.fusion.hypotheses.spells import NodeRecord, Spell, spell_of
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import NODE_DRIFT
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, indices, table

_WITNESSES = 16  # the most other chains that are asked


class Accepted(NamedTuple):
    node: int
    jump_m: float | None  # by how much its clock has jumped, if it has
    chains: list[Chain]  # that have been changed


class _Suspect(NamedTuple):
    """A node whose links have misfitted, or one user's phase at the node."""

    node: int
    user: int | None
    since_s: float


class _Judged(NamedTuple):
    log_odds: float
    change: NodeChange
    step: Floats
    onset: int  # the first link that it holds for


class NodeChanges:
    def __init__(self, model: Model, keep: bool) -> None:
        """With `keep`, the chains still have the pilots before their windows, to be changed too."""
        self._model, self._keep = model, keep
        self.records = table(NodeRecord, model.schema.nodes)
        self.records["heard_s"], self.records["first_bearing"] = -math.inf, math.nan
        self.spells = table(Spell, (1 + len(model.session.users)) * model.schema.nodes)

    def follow(
        self, chain: Chain, chains: Sequence[Chain], steady: Sequence[bool]
    ) -> list[Accepted]:
        """Hold the tests that `spells.note_links` has found due at a chain's newest pilot. `steady`
        says for each node whether its clock is a constant."""
        graph, k = chain.graph, chain.graph.count - 1
        nodes, accepted = indices(graph.links_of(k, k + 1)["node"]), []
        for user in NONE, int(graph.pilots["user"][k]):
            spells = self.spells[spell_of(0, user, len(self.records)) :]
            for node in nodes[spells["is_due"][nodes] > 0].tolist():
                suspect = _Suspect(node, None if user == NONE else user, spells["since_s"][node])
                if found := self._explain(chain, chains, suspect, steady[node]):
                    accepted.append(found)
                    spells["lasts"][node], self.records["misfits"][node] = False, 0.0
                    if found.jump_m is not None:
                        self.records["first_bearing"][node] = math.nan
        return accepted

    def _explain(
        self, chain: Chain, chains: Sequence[Chain], suspect: _Suspect, steady: bool
    ) -> Accepted | None:
        if suspect.user is not None:
            return self._test(chain, chains, suspect, [node_changes.slip()])
        sudden = node_changes.sudden_changes(self._model, steady)
        if not self.records["proven"][suspect.node]:
            sudden += node_changes.echo(self._model, suspect.node, steady)
        # A wrong place fits in some parts of a track, so its evidence is the whole window.
        window_s = min(suspect.since_s, float(chain.graph.pilots["time_s"][chain.first]))
        return self._test(chain, chains, suspect, sudden) or self._test(
            chain, chains, _Suspect(suspect.node, None, window_s), [node_changes.move(steady)]
        )

    def _test(
        self, chain: Chain, chains: Sequence[Chain], suspect: _Suspect, changes: list[NodeChange]
    ) -> Accepted | None:
        """Take the likeliest of these changes, if it is likelier than none."""
        graph, others = chain.graph, [each for each in chains if each is not chain]
        first = max(_first_since(graph, suspect.since_s), chain.first)
        now_s = float(graph.pilots["time_s"][graph.count - 1])
        evidence = Evidence(
            self._model, graph, first, suspect.node, suspect.user is not None, now_s
        )
        if not len(evidence.links):
            return None
        judged = [self._judge(evidence, suspect, change, others) for change in changes]
        best = max(filter(None, judged), key=lambda each: each.log_odds, default=None)
        if best is None or best.log_odds <= 0:
            return None
        _, change, step, onset = best
        since_s = onset_s = float(graph.pilots["time_s"][int(evidence.links["pilot"][onset])])
        if NODE_DRIFT in change.variables:  # the bias was fitted as it is now
            step[1] += step[0] * (onset_s - now_s)
        elif not onset:
            since_s = suspect.since_s
        changed = list(chains) if self._is_shared(change, suspect.node) else [chain]
        firsts = {
            each.graph: first
            for each in changed
            if (first := max(_first_since(each.graph, since_s), 0 if self._keep else each.first))
            < each.graph.count
        }
        node_changes.apply(self._model, firsts, (suspect.node, suspect.user), change, step, since_s)
        return Accepted(suspect.node, step[-1] if change.jumps else None, changed)

    def _judge(
        self, evidence: Evidence, suspect: _Suspect, change: NodeChange, others: Sequence[Chain]
    ) -> _Judged | None:
        links, users = evidence.links, evidence.users
        if change.surveyed and not links["early"].any():  # a shorter path would be
            return None
        mine = np.ones(len(links)) if suspect.user is None else 1.0 * (users == suspect.user)
        if change.of_pose:  # an echo misses by a steady angle too, until the user has moved on
            looks = mine * np.minimum(_turned(links["bearing"], users), links["decorrelation"])
            if not others and looks.sum() < change.odds:
                return None
        else:
            looks = mine * links["look"]
            began = (mine * links["misfits" if suspect.user is None else "slipped"]).argmax()
            looks[began] = mine[began]
        # A sudden step is fitted to the last links, since an echo may have come before them.
        recent = mine * links["look"] * np.exp(evidence.ages_s / (2 * tuning.TEST_EVERY_S))
        weights = looks if change.of_pose and change.blur_m else recent / recent.sum()
        fit = evidence.fit(change, weights + 1e-9, links["prior"].copy(), blur=change.blur_m)
        # A link that still misfits is an echo either way, and does not speak for the step.
        step, gains = (
            fit.steps[0],
            np.where(fit.fits[0], fit.gains[0], np.minimum(fit.gains[0], -1)),
        )
        if (against := change.odds_against(step)) == math.inf:
            return None
        totals = np.cumsum((looks * gains)[::-1])[::-1]  # by onset
        odds, witnesses = totals.max() + fit.occam[0], []
        if (odds > 0 or fit.fits[0, -1]) and self._is_shared(change, suspect.node):
            witnesses = self._ask(others, suspect, change, step)
        odds += sum(witnesses)
        if change.of_pose:  # one echo can fit as well as a new pose, but does not last
            lasted = (looks * gains.clip(-1, 1))[totals.argmax() :].sum()
            odds = min(odds, lasted + np.sign(witnesses).sum())
        onset = int(np.flatnonzero(totals >= totals.max() - 1)[0])
        return _Judged(odds - against, change, step, onset)

    def _is_shared(self, change: NodeChange, node: int) -> bool:
        """Whether it changes a constant, which all chains see."""
        kinds = self._model.kinds(*change.variables)
        return bool((self._model.schema.constant_of[kinds, node] != NONE).any())

    def _ask(
        self, others: Sequence[Chain], suspect: _Suspect, change: NodeChange, step: Floats
    ) -> list[float]:
        """The log odds that some other chains give a step. Each is one look."""
        found: list[float] = []
        for other in others:
            graph, k = other.graph, other.graph.count - 1
            is_recent = graph.pilots["time_s"][k] >= suspect.since_s
            if is_recent and suspect.node in graph.links_of(k, k + 1)["node"].tolist():
                evidence = Evidence(self._model, graph, k, suspect.node)
                found += [evidence.gains(change, step).mean()] if len(evidence.links) else []
                # A real change would show to most users.
                if len(found) == _WITNESSES or (len(found) > 2 and max(found) < 0):
                    break
        return found


def _first_since(graph: Graph, time_s: float) -> int:
    later = np.flatnonzero(graph.pilots["time_s"][: graph.count] >= time_s)
    return int(later[0]) if len(later) else graph.count


def _turned(bearings: Floats, users: Floats) -> Floats:
    """How many looks each link adds, by how far it widens the sector that its user has crossed."""
    looks = np.zeros(len(bearings))
    for user in np.unique(users):
        turned = np.unwrap(bearings[users == user])
        sector = np.maximum.accumulate(turned) - np.minimum.accumulate(turned)
        looks[users == user] = np.diff(sector, prepend=0.0) / tuning.CORRELATION_SHARE
    return np.minimum(looks, 1.0)
