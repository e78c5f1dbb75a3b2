"""Changes of one user at its newest pilot: a clock step, a manoeuvre, a lost track."""

import math
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.evidence import Change, Evidence
from pilotfix.fusion.model.catalogue import Model
from pilotfix.fusion.model.variables import (
    NODE_POSITION,
    USER_BIAS,
    USER_POSITION,
    USER_VELOCITY,
    Part,
    motion_of,
    site_box,
)
from pilotfix.fusion.solver.graph import Graph
from pilotfix.fusion.solver.tables import NODE, NONE, indices

_GRID = np.linspace(-1.0, 1.0, 5)  # of places from which a search begins
_APART = 5.0  # sigmas, beyond which a place is another one
_WORTH_TELLING = -3.0  # log odds


@dataclass(slots=True)
class Rival:
    """The best other place for a user, and the log odds on it as they build up over time."""

    log_odds: float
    time_s: float = -math.inf  # of the last search
    away_m: Floats = field(default_factory=lambda: np.zeros(3))  # from the track


class UserChanges:
    """Each method works on a graph's newest pilot. After a change it must be solved again."""

    def __init__(self, model: Model) -> None:
        self._model, self._users = model, list(model.session.users.values())
        self._centre, self._half_size = site_box(model.session)
        self._rivals: dict[int, Rival] = {}  # by user
        self.undecided = np.zeros(len(self._users), bool)  # its rival is worth a search

    def rival_m(self, user: int) -> Floats:
        """The sigma (3,) that a fix must add to its own, so that a likely rival lies within 3σ."""
        rival = self._rivals[user]
        if rival.log_odds < _WORTH_TELLING:
            return np.zeros(3)
        return rival.away_m * math.sqrt(max(1 / (1 + math.exp(-rival.log_odds)), 1 / 8))

    def start(self, graph: Graph, user: int) -> None:
        """Begin a track at the place that fits best. The pilot is linearised, but not solved."""
        k, model = graph.count - 1, self._model
        self._set_rival(user, Rival(0.0 if self._moves(user) else -math.inf))
        rows = graph.rows_of(k, k + 1)
        terms, owners = indices(rows["terms"]), indices(rows["owner"])[:, None]
        kinds = indices(model.schema.layouts["kinds"][indices(rows["factor"])])
        # With no solution yet, only the nodes' own uncertainty blurs a row.
        of_clocks = model.dynamics["sigma"][kinds * model.owners + owners] ** 2
        of_clocks *= model.schema.kinds["scope"][kinds] == NODE
        unsure = np.where(
            terms < 0, model.schema.constants["variance"][~terms.clip(max=-1)], of_clocks
        )
        rows["error"], rows["error_variance"] = rows["residual"], rows["white"] + rows["correlated"]
        rows["error_variance"] += (rows["jacobian"] ** 2 * unsure).sum(axis=1)
        evidence = Evidence(model, graph, k)
        if self._moves(user) and len(evidence.rows) and not self._users[user].start_m:
            change, steps, gains = self._search(evidence, graph, user)
            gains = gains.sum(axis=1) - ((steps / change.scales)[:, :-1] ** 2).sum(axis=1) / 2
            self._restart(graph, user, steps[gains.argmax()])
        rows["error"] = 0.0

    def test_step(self, graph: Graph, user: int) -> bool:
        """Take a step of the user's clock, or a sudden manoeuvre, if the links speak for it."""
        k, model = graph.count - 1, self._model
        if not _many_misfit(graph):
            return False
        evidence, (_, noise) = Evidence(model, graph, k), motion_of(self._users[user])
        if not len(evidence.rows):
            return False
        times_s, place = graph.pilots["time_s"], self._place(user)
        elapsed_s = abs(times_s[k] - times_s[int(graph.pilots["previous"][k])]) + 1e-6
        changes = [Change((USER_BIAS,), [tuning.CLOCK_STEP_M], tuning.COMMON_ODDS)]
        if noise:
            scales = [noise * elapsed_s**1.5] * len(model.kinds(place)) + [tuning.CABLES_M]
            changes.append(Change((place, USER_BIAS), scales, tuning.COMMON_ODDS))
        looks, best = np.ones(len(evidence.links)), (0.0, changes[0], np.zeros(1))
        for change in changes:
            blur = 0.0 if change is changes[0] else tuning.MOVE_M
            fit = evidence.fit(change, looks, evidence.links["expected"].copy(), blur=blur)
            odds = fit.gains.sum() + fit.occam[0] - change.odds
            if odds > best[0] and not (
                blur and self._is_mirrored(evidence, graph, fit.steps, fit.gains)[0]
            ):
                best = odds, change, fit.steps[0]
        odds, change, step = best
        if odds <= 0:
            return False
        self._step(
            graph,
            model.kinds(USER_BIAS)[0],
            user,
            step[-1],
            min(abs(step[-1]), tuning.UNKNOWN_M) ** 2,
        )
        if len(step) > 1:  # the filter finds it, if the motion's noise allows for that much
            own = [
                graph.latest(kind, user) for kind in model.kinds(place, USER_VELOCITY[place.axes])
            ]
            graph.values["inflation"][own] += (
                step[:-1] @ step[:-1] / (graph.values["noise"][own[0]] + 1e-18)
            )
        return True

    def test_place(self, graph: Graph, user: int) -> Floats | None:
        """Weigh the best other place against the track. Returns the jump (3,) if it is taken."""
        k, rival = graph.count - 1, self._rivals[user]
        time_s = float(graph.pilots["time_s"][k])
        if time_s < rival.time_s + tuning.TEST_EVERY_S or not self._moves(user):
            return None
        if not (self.undecided[user] or _many_misfit(graph)):
            return None
        evidence = Evidence(self._model, graph, k)
        # The same misfit is new evidence only as far as its multipath has changed.
        elapsed_s, links = time_s - rival.time_s, evidence.links
        lengths = graph.pilots["speed_m_s"][k] / links["length_m"].min(initial=math.inf)
        share = (
            1.0 if elapsed_s > tuning.LOS_TIME_S else elapsed_s * (lengths + 1 / tuning.WINDOW_S)
        )
        share = min(share, 1.0)
        rival.time_s = time_s
        if not len(evidence.rows):
            return None
        _, steps, gains = self._search(evidence, graph, user)
        away = _in_space(steps)
        spread = graph.pilots["covariance"][k, :3, :3] + tuning.CABLES_M**2 * np.eye(3)
        other = (away * np.linalg.solve(spread, away.T).T).sum(axis=1) > _APART**2
        mirrored = self._is_mirrored(evidence, graph, steps, gains)
        totals = gains.sum(axis=1) - gains[~other].sum(axis=1).max(initial=0.0)
        totals = np.where(other, np.where(mirrored, np.minimum(totals, 0.0), totals), -math.inf)
        best = totals.argmax()
        log_odds = max(rival.log_odds + share * totals[best], -tuning.LOST_ODDS)
        if log_odds < -_WORTH_TELLING:
            self._set_rival(user, Rival(log_odds, time_s, away[best]))
            return None
        self._restart(graph, user, steps[best])
        self._set_rival(user, Rival(-log_odds, time_s, -away[best]))
        return np.asarray(away[best])

    def _set_rival(self, user: int, rival: Rival) -> None:
        self._rivals[user], self.undecided[user] = rival, rival.log_odds > -tuning.LOST_ODDS

    def _is_mirrored(
        self, evidence: Evidence, graph: Graph, steps: Floats, gains: Floats
    ) -> Booleans:
        """Echoes off one wall agree perfectly on a place. It is further from all of their nodes."""
        nodes_m = self._model.constants(NODE_POSITION)[indices(evidence.links["node"])]
        nodes_m -= graph.pilots["mean"][graph.count - 1, :3]
        there_m = np.linalg.norm(nodes_m - _in_space(steps)[:, None], axis=2)
        nearer = there_m < np.linalg.norm(nodes_m, axis=1)
        return np.asarray(~(nearer & (gains > 1)).any(axis=1))

    def _moves(self, user: int) -> bool:
        """Or may at least be anywhere."""
        return not self._users[user].position_m

    def _place(self, user: int) -> Part:
        return USER_POSITION[: 3 if self._users[user].height_m is None else 2]

    def _search(self, evidence: Evidence, graph: Graph, user: int) -> tuple[Change, Floats, Floats]:
        """Fits of the user's place and clock, from where it is and from a grid round its nodes."""
        place, links = self._place(user), evidence.links
        here = graph.values["estimate"][indices(graph.pilots["terms"])[graph.count - 1, place.axes]]
        nodes_m = self._model.constants(NODE_POSITION)[indices(links["node"])]
        middle = (nodes_m.min(axis=0) + nodes_m.max(axis=0)) / 2
        half = np.minimum(np.ptp(nodes_m, axis=0).max() / 2 + tuning.SITE_HEIGHT_M, self._half_size)
        starts = np.tile(self._centre[: len(here)], (len(_GRID) ** 2, 1))
        starts[:, :2] = middle[:2] + 1.5 * half[:2] * np.dstack(np.meshgrid(_GRID, _GRID)).reshape(
            -1, 2
        )
        starts = np.vstack([here, starts]) - here
        scales = [*self._half_size[: len(here)], tuning.UNKNOWN_M]
        change = Change((place, USER_BIAS), scales, tuning.LOST_ODDS)
        fit = evidence.fit(change, np.ones(len(links)), links["prior"].copy(), starts, half[0] / 2)
        # A node is likelier to hear a near user than a far one, as the power falls with distance².
        away_m = nodes_m - np.pad(here, (0, 3 - len(here))) - _in_space(fit.steps)[:, None]
        squares = (away_m[..., :2] ** 2).sum(axis=2) + (half[0] / 2) ** 2
        return change, fit.steps, fit.gains - np.log(squares / squares[0])

    def _restart(self, graph: Graph, user: int, step: Floats) -> None:
        """With the place and the clock moved by this step, and nothing known of either."""
        model, values = self._model, graph.values
        for kind, size in zip(model.kinds(self._place(user)), step, strict=False):
            index = graph.latest(kind, user)
            mean = model.dynamics["mean"][kind * model.owners + user]
            values["jump"][index] = values["estimate"][index] + size - mean
            values["restarts"][index] = True
            if (rate := int(values["rate"][index])) != NONE:
                values["restarts"][rate] = True
        self._step(graph, model.kinds(USER_BIAS)[0], user, step[-1], tuning.UNKNOWN_M**2)

    def _step(self, graph: Graph, kind: int, user: int, size: float, variance: float) -> None:
        index = graph.latest(kind, user)
        graph.values["jump"][index] += size
        graph.values["step"][index] += variance
        graph.links_of(graph.count - 1, graph.count)["previous"] = NONE  # they are judged afresh


def _in_space(steps: Floats) -> Floats:
    """Steps of a place, with or without a height, and of a clock, as (steps, 3) in space."""
    return np.pad(steps[:, :-1], ((0, 0), (0, 4 - steps.shape[1])))


def _many_misfit(graph: Graph) -> bool:
    """Whether so many of the newest pilot's links misfit that the fault may be the user's."""
    return bool(graph.pilots["misfits"][graph.count - 1] > tuning.MISFIT_SHARE)
