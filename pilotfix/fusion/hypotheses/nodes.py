"""Changes at one node, for links that have stopped fitting: a jump of its clock, a turn or a move
of its array, a step in a link's phase. A blunder in the survey is the same, from the start on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.factors.phase import AMBIGUITY
from pilotfix.fusion.hypotheses.evidence import Change, Evidence
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import (
    NODE_BIAS,
    NODE_DELAY,
    NODE_DRIFT,
    NODE_ORIENTATION,
    NODE_POSITION,
)
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NONE, indices

_WITNESSES = 16
_Key = tuple[int, int | None]  # a node, and for a phase its user


class Accepted(NamedTuple):
    node: int
    change: Change
    step: Floats
    chains: list[Chain]  # that have been changed


@dataclass(slots=True)
class _Spell:
    """In which a node's links have misfitted."""

    since_s: float
    due_s: float


class NodeChanges:
    """A spell is tested each time that it has grown by half. It ends once links fit again."""

    def __init__(self, model: Model, keep: bool) -> None:
        """With `keep`, the chains still have the pilots before their windows, to be changed too."""
        self._model, self._keep = model, keep
        self._spells: dict[_Key, _Spell] = {}
        # By node: the share of its recent links that misfit, and when it last had one.
        self._misfits, self._heard_s = (
            np.zeros(model.schema.nodes),
            np.full(model.schema.nodes, -math.inf),
        )
        yaw, sigma_deg = NODE_ORIENTATION[:1], math.radians(tuning.TURN_DEG)
        self.turn = Change((yaw,), [sigma_deg], tuning.TURN_ODDS)
        # A move along the line of sight looks like a jump of the clock, and may have been taken
        # for one. So the clock is found again with the pose.
        scales = [tuning.MOVE_M, tuning.MOVE_M, sigma_deg, tuning.MOVE_M]
        self._moves = {
            steady: Change((NODE_POSITION[:2], yaw, clock), scales, tuning.MOVE_ODDS)
            for steady, clock in ((True, NODE_DELAY), (False, NODE_BIAS))
        }
        self.slip = Change((AMBIGUITY,), [tuning.SLIP_M], tuning.SLIP_ODDS)
        self.delay = Change((NODE_DELAY,), [tuning.CLOCK_STEP_M], tuning.CLOCK_JUMP_ODDS)
        self.bias = self.delay._replace(variables=(NODE_BIAS,))
        # One wrong arrival can spoil a free clock's drift while that is still being found.
        self.drift = Change((NODE_DRIFT, NODE_BIAS), [tuning.UNKNOWN_M] * 2, tuning.CLOCK_JUMP_ODDS)
        self._free = model.session.fusion.clocks == "free-running"

    def follow(
        self, chain: Chain, chains: Sequence[Chain], steady: Sequence[bool]
    ) -> list[Accepted]:
        """After a chain's newest pilot has been solved. `steady` says for each node whether its
        clock is a constant."""
        graph, k = chain.graph, chain.graph.count - 1
        links, accepted = graph.links_of(k, k + 1), []
        time_s, user = float(graph.pilots["time_s"][k]), int(graph.pilots["user"][k])
        nodes = indices(links["node"])
        rates = -np.expm1(-abs(time_s - self._heard_s[nodes]) / tuning.TEST_EVERY_S)
        self._misfits[nodes] += rates * (links["misfits"] - self._misfits[nodes])
        self._heard_s[nodes] = time_s
        doubted, slipped = self._misfits[nodes] > 0.5, (links["slipped"] > links["misfits"])
        if not (self._spells or doubted.any() or slipped.any()):
            return []
        going_on: list[_Key] = [(node, None) for node in nodes[doubted].tolist()]
        going_on += [(node, user) for node in nodes[slipped].tolist()]
        for key in [key for key in self._spells if key[1] in (None, user) and key not in going_on]:
            if key[0] in nodes:
                del self._spells[key]
        for key in going_on:
            spell = self._spells.setdefault(key, _Spell(time_s - tuning.TEST_EVERY_S, time_s))
            misfits = key[1] is not None or links["misfits"][nodes == key[0]].any()
            if time_s >= spell.due_s and misfits:
                spell.due_s = time_s + min((time_s - spell.since_s) / 2, tuning.SIGHT_S / 2)
                if found := self._explain(chain, chains, key, spell.since_s, steady[key[0]]):
                    accepted.append(found)
                    del self._spells[key]
                    self._misfits[key[0]] = 0.0
        return accepted

    def _explain(
        self, chain: Chain, chains: Sequence[Chain], key: _Key, since_s: float, steady: bool
    ) -> Accepted | None:
        if key[1] is not None:
            return self._test(chain, chains, key, since_s, [self.slip])
        changes = [self.delay if steady else self.bias, *[self.drift] * self._free, self.turn]
        # A wrong place fits in some parts of a track, so its evidence is the whole window.
        window_s = min(since_s, float(chain.graph.pilots["time_s"][chain.first]))
        return self._test(chain, chains, key, since_s, changes) or self._test(
            chain, chains, key, window_s, [self._moves[steady]]
        )

    def _test(
        self,
        chain: Chain,
        chains: Sequence[Chain],
        key: _Key,
        since_s: float,
        changes: list[Change],
    ) -> Accepted | None:
        (node, user), graph = key, chain.graph
        first = max(_first_since(graph, since_s), chain.first)
        now_s = float(graph.pilots["time_s"][graph.count - 1])
        evidence = Evidence(self._model, graph, first, node, user is not None, now_s)
        links, best = evidence.links, None
        if not len(links):
            return None
        pilots = graph.pilots[indices(links["pilot"])]
        mine = np.ones(len(links)) if user is None else 1.0 * (pilots["user"] == user)
        # The step is fitted to the last links, since an echo may have come before them.
        recent = (
            mine * links["look"] * np.exp((pilots["time_s"] - now_s) / (2 * tuning.TEST_EVERY_S))
        )
        turned = np.minimum(_turned(links["bearing"], pilots["user"]), links["renewal"])
        began = (mine * (links["misfits"] if user is None else links["slipped"])).argmax()
        for change in changes:
            # An echo misses by a steady angle too, until the user has moved across the node's view.
            moves = change in self._moves.values()
            posed = moves or change is self.turn
            looks = mine * (turned if posed else links["look"])
            looks[began] = max(looks[began], mine[began] * (not posed))
            if posed and len(chains) == 1 and looks.sum() < change.odds:
                continue
            blur = tuning.MOVE_M if moves else tuning.LONGEST_DETOUR_M * (change is self.drift)
            weights = (looks if moves else recent / recent.sum()) + 1e-9
            fit = evidence.fit(change, weights, links["prior"].copy(), blur=blur)
            # A link that still misfits is an echo either way, and does not speak for the step.
            step, gains = (
                fit.steps[0],
                np.where(fit.fits[0], fit.gains[0], np.minimum(fit.gains[0], -1)),
            )
            totals = np.cumsum((looks * gains)[::-1])[::-1]
            odds, others = totals.max() + fit.occam[0], []
            if (odds > 0 or fit.fits[0, -1]) and self._is_shared(change, node):
                others = self._from_others(chain, chains, change, step, node, since_s)
            odds += sum(others)
            if posed:  # one echo can fit as well as a new pose, but does not last
                lasted = (looks * gains.clip(-1, 1))[totals.argmax() :].sum()
                odds = min(odds, lasted + np.sign(others).sum())
            odds -= change.odds
            if change in (self.delay, self.bias) and 0 < step[-1] < tuning.LONGEST_DETOUR_M:
                odds -= tuning.LATE_JUMP_ODDS  # lost samples make pilots early, and echoes late
            if odds > (best[0] if best else 0.0):
                best = odds, change, step, int(np.flatnonzero(totals >= totals.max() - 1)[0])
        if best is None:
            return None
        _, change, step, onset = best
        since_s = float(pilots["time_s"][onset]) if onset else since_s
        if change is self.drift:
            step[1] += step[0] * (float(pilots["time_s"][onset]) - now_s)
            since_s = float(pilots["time_s"][onset])
        changed = list(chains) if self._is_shared(change, node) else [chain]
        self._apply(changed, key, change, step, since_s)
        return Accepted(node, change, step, changed)

    def _is_shared(self, change: Change, node: int) -> bool:
        return bool(
            self._model.schema.constant_of[self._model.kinds(change.variables[0])[0], node] != NONE
        )

    def _from_others(
        self,
        chain: Chain,
        chains: Sequence[Chain],
        change: Change,
        step: Floats,
        node: int,
        since_s: float,
    ) -> list[float]:
        """The log odds that some other chains give a step. Each is one look."""
        found: list[float] = []
        for other in chains:
            first = max(_first_since(other.graph, since_s), other.first)
            if other is not chain and first < other.graph.count and len(found) < _WITNESSES:
                evidence = Evidence(self._model, other.graph, other.graph.count - 1, node)
                found += [evidence.gains(change, step).mean()] if len(evidence.links) else []
                if len(found) > 2 and max(found) < 0:  # a real change would show to most users
                    break
        return found

    def _apply(
        self,
        chains: list[Chain],
        key: _Key,
        change: Change,
        step: Floats,
        since_s: float,
    ) -> None:
        (node, user), model = key, self._model
        firsts = {
            chain.graph: first
            for chain in chains
            if (first := max(_first_since(chain.graph, since_s), 0 if self._keep else chain.first))
            < chain.graph.count
        }
        for graph, first in firsts.items():
            evidence = Evidence(model, graph, first, node, user is not None, since_s)
            if not len(evidence.links):
                continue
            users = graph.pilots["user"][indices(evidence.links["pilot"])]
            mine = (users == user) | (user is None)
            evidence.shift_residuals(change, step, mine)
            _, starts = np.unique(users[mine], return_index=True)
            graph.links["previous"][evidence.link_ids[mine][starts]] = NONE  # judged afresh
            for index in _first_values(graph, first, model.kinds(AMBIGUITY)[0], node, user):
                graph.values["unknown"][index] = True
        kinds = np.concatenate([model.kinds(each) for each in change.variables])
        for kind, size, scale in zip(kinds.tolist(), step.tolist(), change.scales, strict=True):
            if (old := model.schema.constant_of[kind, node]) != NONE:
                mean = model.schema.constants["estimate"][old] + size
                ids = model.renew(kind, node, mean, scale)
                for graph, first in firsts.items():
                    graph.replace_constant(*ids, first)
            elif change is not self.slip:
                for graph, first in firsts.items():
                    for index in _first_values(graph, first, kind, node, None)[:1]:
                        graph.values["jump"][index] += size
                        graph.values["step"][index] += (
                            scale**2 + min(abs(size), tuning.UNKNOWN_M) ** 2
                        )


def _first_since(graph: Graph, time_s: float) -> int:
    later = np.flatnonzero(graph.pilots["time_s"][: graph.count] >= time_s)
    return int(later[0]) if len(later) else graph.count


def _first_values(graph: Graph, first: int, kind: int, node: int, user: int | None) -> list[int]:
    """Of a node's variable from this pilot on: the first value of each user's pilots, in order."""
    span = graph.span("value", first, graph.count)
    values = graph.values[span]
    found = np.flatnonzero((values["kind"] == kind) & (values["owner"] == node))
    users = graph.pilots["user"][indices(values["pilot"])[found]]
    return sorted(
        span.start + int(found[at])
        for each, at in zip(*np.unique(users, return_index=True), strict=True)
        if user in (None, each)
    )


def _turned(bearings: Floats, users: Floats) -> Floats:
    """How many looks each link adds, by how far it widens the sector that its user has crossed."""
    looks = np.zeros(len(bearings))
    for user in np.unique(users):
        turned = np.unwrap(bearings[users == user])
        sector = np.maximum.accumulate(turned) - np.minimum.accumulate(turned)
        looks[users == user] = np.diff(sector, prepend=0.0) / tuning.CORRELATION_SHARE
    return np.minimum(looks, 1.0)
