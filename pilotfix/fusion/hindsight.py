"""When the online solver looks back over its window, and what it then takes back."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion.findings import Findings
from pilotfix.fusion.models.clocks import UNKNOWN_M
from pilotfix.fusion.models.noise import Noise
from pilotfix.fusion.models.sight import LONGEST_DETOUR_M, SUPPORTED
from pilotfix.fusion.models.tables import (
    ARRIVAL,
    AZIMUTH,
    KEPT,
    NEW_CLOCK,
    YAW,
    Table,
)
from pilotfix.fusion.solver.border import Border
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.fitting import iterate
from pilotfix.fusion.solver.rivals import Rival, start_track
from pilotfix.fusion.solver.shifts import is_news, likeliest_shift
from pilotfix.fusion.solver.sweeps import Settings
from pilotfix.fusion.timeline import Timeline

WINDOW_S = 8.0
_EVERY_S = (0.1, 1.0)  # the least and the most; in between, a quarter of the time since any news
_CALM_S = WINDOW_S / 2  # the most, after a look back that has changed nothing
_SEARCH_S = 0.09
_SOLVE_S = 0.1  # how soon one chain's pilots reach the others
_ROUNDS = 4
_CROWD = 10  # chains, among more of which one chain's look back hardly moves the border
# Work is counted in passes over one pilot with 60 unknowns, which take about 0.1 ms.
_WORK_PER_S, _USUAL_SIZE = 3000.0, 60.0
_BURST_PER_S = 8000.0  # of the pause before the next pilot, which should not have to wait
_STEP_WORK, _ROUND_WORK, _SEARCH_WORK = 2.0, 5.0, 3.0  # the last for each link
_LONGEST_WINDOW = 1000.0  # in that work
# The log odds against each cause of a steady miss. A clock that loses samples makes pilots early,
# but little makes them late by less than a detour.
_BLUNDER_ODDS, _DETOUR_ODDS, _JUMP_ODDS = 12.0, 3.0, (8.0, 20.0)
_SAMPLE_M = 1.2  # at 250 MS/s: no clock jumps by less
_DRAG_S = 0.4
_CLEAR = 5.0  # sigmas


@dataclass(slots=True)
class _Schedule:
    news_s: float  # when a track or a link last began
    due_s: float
    rounds: int = 0  # so far, of a look back that goes on after the next pilot


class Hindsight:
    """Decides by the data's time alone, so that a replay repeats exactly."""

    def __init__(
        self, settings: Settings, border: Border, timeline: Timeline, findings: Findings, keep: bool
    ) -> None:
        self.chains: list[Chain] = []
        self.rivals: dict[str, Rival] = {}  # by user
        self.noise = Noise(*settings)
        self._border, self._findings, self._keep = border, findings, keep
        self._free_running = bool(settings[2]["free_running"][0])
        self._clocks = list(timeline.clocks.values())
        self._schedules: dict[Chain, _Schedule] = {}
        self._detours: dict[int, tuple[float, float]] = {}  # by node: when, and how long
        self._agreed_s = np.full(len(self._clocks), -math.inf)  # when an arrival last fitted
        self._pending: Chain | None = None
        self._time_s = self._solved_s = 0.0
        self._pauses_s = 0.0, 0.0  # before the last two pilots
        self._paced = timeline.period_ps is not None  # nobody waits for a log from elsewhere
        self._credit = self._search_credit = _WORK_PER_S

    def note(self, chain: Chain, k: int, user: str, news: bool) -> None:
        """A pilot has been taken in. What follows from it waits for `catch_up`."""
        time_s = float(chain.tables[0][k]["time_s"])
        self._pauses_s = self._pauses_s[1], max(time_s - self._time_s, 0.0)
        earned = self._pauses_s[1] * _WORK_PER_S
        earned -= min(_STEP_WORK, 2 * earned / 3)
        self._time_s, self._credit = time_s, min(self._credit + earned, _WORK_PER_S)
        self._search_credit = min(self._search_credit + earned / 2, _WORK_PER_S)
        schedule = self._schedules.setdefault(chain, _Schedule(time_s, time_s + _EVERY_S[0]))
        if is_news(*chain.tables, k, self._agreed_s) or news:
            schedule.news_s, schedule.due_s = time_s, min(schedule.due_s, time_s + _EVERY_S[0])
        rival = self.rivals[user]
        if time_s >= rival.time_s + _SEARCH_S and self._search_credit > 0:
            self._search(chain, k, user, rival)
        self._pending = chain

    def catch_up(self) -> None:
        if self._pending is None:
            return
        chain, self._pending, time_s = self._pending, None, self._time_s
        if time_s >= self._schedules[chain].due_s and self._credit > 0:
            self._look_back(chain)
        if len(self.chains) > 1 and abs(time_s - self._solved_s) >= min(time_s / 4, _SOLVE_S):
            self._border.reweigh()
            self._solve()
        if not self._keep and chain.checkpoints[-1][0] == chain.count - 1:
            chain.let_go(self._window(chain))

    def finish(self) -> None:
        self.catch_up()
        self._solve()

    def _solve(self) -> None:
        self._border.solve(self.chains)
        self._solved_s = self._time_s

    def _work(self, chain: Chain, first: int) -> float:
        return (chain.count - first) * max(chain.size / _USUAL_SIZE, 1.0) ** 2

    def _window(self, chain: Chain) -> int:
        block = chain.block_at(self._time_s - WINDOW_S)
        longest = min(_LONGEST_WINDOW, _WORK_PER_S / len(self.chains))
        while block + 1 < len(chain.checkpoints):
            if self._work(chain, chain.checkpoints[block][0]) <= longest:
                break
            block += 1
        return block

    def _look_back(self, chain: Chain) -> None:
        """As many rounds as fit into a pause. If more are needed, they follow the next pilot."""
        block, rounds = self._window(chain), self._schedules[chain].rounds
        work = _ROUND_WORK + self._work(chain, chain.checkpoints[block][0])
        chains = self.chains if len(self.chains) <= _CROWD else []
        room, over = min(self._pauses_s) * _BURST_PER_S if self._paced else math.inf, False
        while not over:
            self._credit, room, rounds = self._credit - work, room - work, rounds + 1
            settled = iterate({chain: block}, chains, self._border, self.noise)
            if rounds == 1 and self._shift(chain, block):
                continue
            over = settled or self._credit < 0 or rounds == _ROUNDS
            if room < work:
                break
        if chains:
            self._solved_s = self._time_s
        schedule = self._schedules[chain]
        schedule.rounds = 0 if over else rounds
        if over:
            self._findings.check_survey(self._time_s)
            longest_s = _CALM_S if settled and rounds == 1 else _EVERY_S[1]
            wait_s = min(max((self._time_s - schedule.news_s) / 4, _EVERY_S[0]), longest_s)
            schedule.due_s = self._time_s + wait_s * 0.99

    def _search(self, chain: Chain, k: int, user: str, rival: Rival) -> None:
        pilot, links = chain.tables[0][k], chain.tables[1][k]
        if not math.isnan(chain.settings[0]["place"][pilot["user"], 0]):
            return
        heard = links["heard"].sum()
        if (
            rival.covariance is None
            and heard != 2
            and links["direct"] @ links["heard"] > min(0.6 * heard, heard / 2 + 0.3)
        ):
            rival.time_s = self._time_s  # no other place could have as many links for it
            return
        self._search_credit -= _SEARCH_WORK * heard
        rival.weigh(chain, k)
        if rival.found is not None and not pilot["open_m"]:
            links["found"] = rival.found
            self._retake(chain, k)
            self.rivals[user] = Rival(time_s=self._time_s)
            return
        if not rival.wins or rival.since is None:
            return
        pilots, first = chain.tables[0], chain.checkpoints[self._window(chain)][0]
        since_s, place = rival.since
        rows = np.flatnonzero(
            (pilots["time_s"][: k + 1] == since_s) & (pilots["user"][: k + 1] == pilot["user"])
        )
        row = int(rows[-1]) if len(rows) and rows[-1] >= first else k
        start_track(
            chain,
            row,
            place if row != k or since_s == self._time_s else pilot["position"] + rival.away_m,
        )
        pilots[row]["new_clock"] = NEW_CLOCK
        if not pilot["open_m"]:
            self._findings.track_lost(user, float(np.linalg.norm(rival.away_m)))
        self._retake(chain, row)
        self.rivals[user] = Rival()
        self.rivals[user].weigh(chain, k, first_look=True)

    def _retake(self, chain: Chain, row: int, misled: int | None = None) -> None:
        """Take the pilots in again from about this row on. A node that was `misled` starts anew."""
        first = chain.rewind(row)
        if misled is not None:
            chain.forget(-1, misled, dict(enumerate(self._border.survey_variances[misled])))
            self._border.trust(misled)
        self._solve()
        for k in range(first, chain.count):
            chain.retake(k)
        self._credit -= 2 * self._work(chain, first)
        self._schedules[chain] = _Schedule(self._time_s, self._time_s)

    def _shift(self, chain: Chain, block: int) -> bool:
        """Follow the one jump of a clock or blunder in a yaw that explains most, if any does."""
        first, links, best = chain.checkpoints[block][0], chain.tables[1], (0.0, 0, 0, 0.0, 0)
        last = links[chain.count - 1]
        for slot in np.flatnonzero((last["node"] >= 0) & (last["filtered"] < 0.9)).tolist() or ():
            for kind in (ARRIVAL, AZIMUTH)[: 1 + (last["columns"][slot, YAW] > 0)]:
                shift, since, odds, overall = likeliest_shift(
                    *chain.tables, first, chain.count, slot, kind
                )
                if kind == AZIMUTH:
                    odds = overall - _BLUNDER_ODDS
                elif since < chain.count and self._was_detour(chain, since, slot, shift):
                    odds -= _DETOUR_ODDS + links[since, slot]["support_before"] / 3
                elif since < chain.count and self._is_vouched(chain, since, slot):
                    continue
                elif abs(shift) > self._least_jump_m(
                    chain.tables[2][first : chain.count, slot, ARRIVAL]
                ):
                    odds -= _JUMP_ODDS[0 < shift < LONGEST_DETOUR_M]
                else:
                    continue
                best = max(best, (odds, slot, kind, shift, since))
        if self._free_running:
            best = max(best, self._followed_jump(chain, first))
        odds, slot, kind, shift, since = best
        if odds <= 0:
            return False
        node = int(last["node"][slot])
        if kind == AZIMUTH:
            self._border.move(node, YAW, shift)
            chain.forget(block, node, {YAW: 1.0})  # it may have been knocked, or calibrated anew
            rows = slice(first, chain.count)
            mine = links["node"][rows, slot] == node
            values = chain.tables[2][rows, slot, AZIMUTH]
            values["residual"] -= mine * shift * links["yaw_slope"][rows, slot]
            values["error"] *= ~mine
            return True
        link = links[since, slot]
        jumped = not self._was_detour(chain, since, slot, shift)
        if jumped or self._free_running:
            link["centre"], link["spread"] = link["offset"] + shift, UNKNOWN_M
            link["new_clock"], link["broken"] = NEW_CLOCK, 1
        if jumped:
            self._clocks[node].jumped = True
            self._findings.jumped(node, shift / SPEED_OF_LIGHT, self._time_s)
            self._retake(chain, since)
        else:
            self._detours[node] = self._time_s, shift
            past = links[:since, slot]
            past["prior"][past["node"] == node] = 0.0
            self._retake(chain, first, node)
        return True

    def _followed_jump(self, chain: Chain, first: int) -> tuple[float, int, int, float, int]:
        """A free clock may be dragged across a small jump, which then shows in its own noise."""
        links, times_s = chain.tables[1][: chain.count], chain.tables[0]["time_s"][: chain.count]
        energies = links["energy"][first:] * (links["new_clock"][first:] == KEPT)
        row, slot = divmod(int(energies.argmax()), energies.shape[1])
        odds, row = energies[row, slot] / 2 - _JUMP_ODDS[0], first + row
        before, after = np.searchsorted(times_s, times_s[row] + np.array([-_DRAG_S, _DRAG_S]))
        whole = first <= before and after < chain.count  # older rows are of another solution
        if odds <= 0 or not whole or links["new_clock"][before:after, slot].any():
            return 0.0, 0, 0, 0.0, 0
        own = links[before : after + 1, slot]
        drift_m = own["skew"][[0, -1]].mean() * (times_s[after] - times_s[before])
        shift = float(own["offset"][-1] - own["offset"][0] - drift_m)
        if abs(shift) < self._least_jump_m(chain.tables[2][first : chain.count, slot, ARRIVAL]):
            return 0.0, 0, 0, 0.0, 0
        steps_m = np.diff(own["offset"]) - own["skew"][0] * np.diff(times_s[before : after + 1])
        return float(odds), slot, ARRIVAL, shift, int(before + 1 + abs(steps_m).argmax())

    def _least_jump_m(self, arrivals: Table) -> float:
        """A step within the link's usual errors is multipath, however long it lasts."""
        usual = arrivals["white"] + arrivals["lasting"]
        return max(_SAMPLE_M, _CLEAR * math.sqrt(np.median(usual)))

    def _is_vouched(self, chain: Chain, row: int, slot: int) -> bool:
        """Whether other users have borne a node's old offset out since this row."""
        node, since_s = chain.tables[1][row, slot]["node"], chain.tables[0][row]["time_s"]
        several = len(self.rivals) > 1 and self._findings.jumped_s[node] < since_s - _DRAG_S
        return bool(several and self._agreed_s[node] > since_s + _DRAG_S)

    def _was_detour(self, chain: Chain, row: int, slot: int, shift_m: float) -> bool:
        """Whether an offset had better be blamed on an echo from which it was learnt."""
        link, time_s = chain.tables[1][row, slot], chain.tables[0][row]["time_s"]
        last_s, last_m = self._detours.get(int(link["node"]), (math.inf, 0.0))
        if time_s > last_s + _EVERY_S[1] and abs(shift_m - last_m) < _SAMPLE_M:
            return False  # the same step once more: those are lost samples
        return bool(-LONGEST_DETOUR_M < shift_m < 0 and link["support_before"] < SUPPORTED)
