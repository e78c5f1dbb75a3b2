"""What the default tracker remembers of the links between one user and the nodes."""

import math
from dataclasses import dataclass

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.core.geometry import wrap_angle
from pilotfix.core.records import Event, Measurement
from pilotfix.core.time import PS_PER_S
from pilotfix.fusion import errors
from pilotfix.fusion.clocks import NodeClock
from pilotfix.fusion.frequency import Rates
from pilotfix.fusion.sight import BEARING, BLOCKED, MISSES, ODDS, SHARPNESS, VERDICT, WORST_ANGLE
from pilotfix.fusion.timeline import Heard
from pilotfix.fusion.track import angle_sigma, arrival_sigma_m
from pilotfix.session import Session

MAX_LINKS = 10  # used of one pilot; the cost grows with the cube of this

_USUAL_ODDS = 1.5  # of a direct path, when the node gives no opinion
_LASTING_ODDS = 3.0  # the most that earlier verdicts count for
_ODDS_FADE_S = 0.25  # after a silence a direct path is in doubt, while a blocked one stays so
_KEPT_ODDS = 0.8  # of a blocked link's, from pilot to pilot
_EXPOSED_ODDS = 4.0  # against a path that has been exposed as indirect
_EXPOSING_SIGMAS = 5.0  # by which its azimuth must have missed
_EVEN_LOSS_DB = 9.0  # a first path this far below free space is as often blocked as not
_LOSS_ODDS_PER_DB = 0.35
_LEAST_LOSS_ODDS = -4.0
_GREATEST_LOSS_ODDS = 0.5
_CLEAN_SIGMAS = 3.0  # within which angles must fit to vouch for an arrival
_KEPT_SUSPICION = 0.85  # from pilot to pilot
_STEEP = 0.2  # from the horizon: here a wrong co-elevation also turns the azimuth
_CONFUSED_S = 3.0
_CONFUSED_FACTOR = 10.0
_NO_ECHO = [math.nan] * 3


@dataclass(eq=False, slots=True)
class Link:
    """One node's view of the user. All odds are natural logarithms, for the direct path."""

    node: NodeClock
    slot: int  # where its errors are in the user's state
    measurement: Measurement  # the latest
    time_ps: int
    elapsed_s: float = 0.0  # since the one before
    moved_m: float = 0.0
    distance_m: float = 1.0
    rate_m_s: tuple[float, float] = (math.nan, 1.0)  # and its sigma
    node_odds: float = 0.0  # the node's opinion
    loss_odds: float = 0.0  # what the path's power adds
    odds: float = 0.0  # what the host's earlier verdicts add
    aimed: bool = False  # the node has given an azimuth
    since_coelevation_s: float = math.inf
    verdict: int | None = None
    echo: list[float] | None = None  # its residuals, while it is blocked
    exposed: bool = False  # a sound track has shown this very path to be indirect
    suspicion: float = 0.0  # 1 when its angles have just missed, and fading while they fit
    assurance: float = 0.0  # how far the latest pilot vouches for the arrival, from 0 to 1
    trust: float = 0.0  # the sum of that since the link was last blocked
    usual_level_db: float | None = None  # its `level_db` while it was surely direct

    def level_db(self) -> float | None:
        """The reported path's SNR at one metre, if it has spread as in free space."""
        snr_db, rice_db = self.measurement.snr_db, self.measurement.rice_db
        if snr_db is None or rice_db is None or not abs(snr_db) + abs(rice_db) < 300:
            return None
        return snr_db + 10 * math.log10(self.distance_m**2 / (1 + 10 ** (-rice_db / 10)))

    def sigma_azimuth(self) -> float:
        """A node that has just lost a steep co-elevation is fitting paths that it cannot part."""
        confused = 0 < self.since_coelevation_s < _CONFUSED_S
        return angle_sigma(self.measurement.sigma_azimuth) * (_CONFUSED_FACTOR if confused else 1)

    def follow_echo(self, position: list[float]) -> None:
        """Keep a path exposed only while its azimuth misses the track much as it did before."""
        azimuth, (x, y, _) = self.measurement.azimuth, self.node.position_m
        if self.exposed and self.echo is not None and azimuth is not None:
            miss = wrap_angle(azimuth - math.atan2(position[1] - y, position[0] - x))
            sigma = angle_sigma(self.measurement.sigma_azimuth)
            self.exposed = miss * self.echo[0] > 0.5 * self.echo[0] ** 2 and abs(miss) > 3 * sigma

    def remember(self, found: list[float], sound_track: bool) -> None:
        """Take in one row of `sight`'s findings."""
        self.verdict = int(found[VERDICT])
        self.aimed |= self.measurement.azimuth is not None
        odds = found[ODDS] - self.node_odds - self.loss_odds
        self.odds = min(max(odds, -_LASTING_ODDS), _LASTING_ODDS)
        if self.verdict == BLOCKED:
            self.echo, self.assurance, self.trust = found[MISSES:], 0.0, 0.0
            plain = sound_track and abs(self.echo[0]) > _EXPOSING_SIGMAS * found[SHARPNESS]
            self.exposed = (self.exposed or plain) and not self._too_short(*self.echo[1:])
            if not (self.exposed or sound_track):  # the fault may be the track's
                self.echo = None
            return
        self.exposed, self.echo = False, None
        # Else the many pilots that vouched for the direct path would vouch for its successor.
        missed = found[WORST_ANGLE] > _CLEAN_SIGMAS
        self.suspicion = 1.0 if missed else _KEPT_SUSPICION * self.suspicion
        self.odds = min(self.odds, _LASTING_ODDS * (1 - 2 * self.suspicion))
        if missed:
            self.assurance = 0.0
        elif math.isnan(found[SHARPNESS]):
            self.assurance = 0.0 if self.aimed else 0.3
        else:  # a path that grazes a wall halfway could hide this detour within three sigmas
            detour_m = self.distance_m * (3 * found[SHARPNESS]) ** 2 / 2
            self.assurance = min(max(0.1 / detour_m, 0.05), 1.0)
        self.trust += self.assurance

    def _too_short(self, coelevation_miss: float, arrival_miss_m: float) -> bool:
        """Whether the path is shorter than the straight line, which speaks against the track."""
        each = self.measurement
        steeper = coelevation_miss * (1 if (each.coelevation or 0) > math.pi / 2 else -1)
        early = -arrival_miss_m > 5 * arrival_sigma_m(each.sigma_toa_s)
        return early or steeper > 5 * angle_sigma(each.sigma_coelevation)

    def start(self, agrees: bool) -> None:
        """Forget the verdicts of a track that is being replaced."""
        self.odds, self.verdict, self.trust = 2.0 if agrees else -2.0, None, 0.0
        self.exposed, self.echo, self.loss_odds, self.suspicion = False, None, 0.0, 0.0


def _direct_odds(measurement: Measurement) -> float:
    """The node's own opinion, which is never taken for certain."""
    probability = measurement.los_probability
    if probability is None or math.isnan(probability):
        return _USUAL_ODDS
    probability = 0.02 if probability < 0.02 else 0.98 if probability > 0.98 else probability
    return math.log(probability / (1 - probability))


class Links:
    """Chooses the links to use of each pilot."""

    def __init__(self, user: str, session: Session, events: list[Event]) -> None:
        self.by_node: dict[NodeClock, Link] = {}
        self._slots = min(len(session.nodes), MAX_LINKS)
        self.memory = np.zeros((self._slots + 1, 3, errors.FIELDS))
        self._rates = Rates(user, session, events)
        self._level_db: float | None = None  # of the direct paths at all nodes

    def choose(self, time_ps: int, heard: Heard, position: list[float] | None) -> list[Link]:
        """The most promising links, the best first, each holding its new measurement."""
        ranked = []
        for node, measurement in heard:
            link = self.by_node.get(node)
            promise = odds = _direct_odds(measurement)
            promise += 0.0 if link is None else link.odds / 3
            if position is None:
                promise += (measurement.snr_db or 0.0) / 5
            else:
                promise -= 2 * math.log(math.dist(position, node.position_m) + 1)
            ranked.append((-promise, node.index, odds, node, measurement))
        ranked = sorted(ranked)[: self._slots]

        chosen = []
        for _, _, odds, node, measurement in ranked:
            link = self.by_node.get(node)
            old = None if link is None else link.measurement
            if link is None:
                slot = self._free_slot({each[3] for each in ranked})
                link = self.by_node[node] = Link(node, slot, measurement, time_ps)
            link.elapsed_s = abs(time_ps - link.time_ps) / PS_PER_S
            link.since_coelevation_s += link.elapsed_s
            if measurement.coelevation is not None:
                steep = abs(measurement.coelevation - math.pi / 2) > _STEEP
                link.since_coelevation_s = 0.0 if steep else math.inf
            link.rate_m_s = self._rates.rate_m_s(measurement, old, link.elapsed_s)
            link.measurement, link.time_ps, link.node_odds = measurement, time_ps, odds
            link.odds *= _KEPT_ODDS if link.odds < 0 else math.exp(-link.elapsed_s / _ODDS_FADE_S)
            chosen.append(link)
        return chosen

    def place(self, links: list[Link], position: list[float], speed_m_s: float) -> None:
        """Set what depends on where the user is. Reflection and diffraction cost power."""
        for link in links:
            link.follow_echo(position)
            link.moved_m = speed_m_s * link.elapsed_s
            link.distance_m = max(math.dist(position, link.node.position_m), 0.5)
            usual_db = self._level_db if link.usual_level_db is None else link.usual_level_db
            link.loss_odds = 0.0
            if usual_db is not None and (level_db := link.level_db()) is not None:
                odds = _LOSS_ODDS_PER_DB * (level_db - usual_db + _EVEN_LOSS_DB)
                link.loss_odds = min(max(odds, _LEAST_LOSS_ODDS), _GREATEST_LOSS_ODDS)

    def remember(self, links: list[Link], findings: list[list[float]], sound_track: bool) -> None:
        """Take in `sight`'s findings. Nodes may differ in gain, so each link learns its level."""
        for link, found in zip(links, findings, strict=True):
            link.remember(found, sound_track)
            if link.assurance and (level_db := link.level_db()) is not None:
                shared_db = level_db if self._level_db is None else self._level_db
                own_db = shared_db if link.usual_level_db is None else link.usual_level_db
                self._level_db = shared_db + 0.03 * link.assurance * (level_db - shared_db)
                if link.trust > 5:
                    link.usual_level_db = own_db + 0.03 * link.assurance * (level_db - own_db)

    def _free_slot(self, wanted: set[NodeClock]) -> int:
        if len(self.by_node) < self._slots:
            return len(self.by_node)
        spare = (link for node, link in self.by_node.items() if node not in wanted)
        slot = self.by_node.pop(min(spare, key=lambda link: link.time_ps).node).slot
        self.memory[slot] = 0.0
        return slot


def tabulate(links: list[Link], arrivals_m: list[float]) -> Floats:
    """The `links` array that `models` describes."""
    # A wrong offset shows only against another node's arrival.
    alone = sum(link.verdict != BLOCKED and link.node.measured for link in links) < 2
    cells: list[float] = []
    for link, arrival_m in zip(links, arrivals_m, strict=True):
        each, doubt = link.measurement, 1 / (3 + min(link.node.trust, 100))
        cells += (
            link.node.index,
            math.nan if each.azimuth is None else each.azimuth,
            math.nan if each.coelevation is None else each.coelevation,
            arrival_m,
            link.rate_m_s[0],
            link.sigma_azimuth(),
            angle_sigma(each.sigma_coelevation),
            arrival_sigma_m(each.sigma_toa_s),
            link.rate_m_s[1],
            link.slot,
            link.node_odds + link.loss_odds + link.odds - _EXPOSED_ODDS * link.exposed,
            0.003 if alone else 0.4 if link.verdict == BEARING else doubt,
            link.elapsed_s,
            link.moved_m,
            link.distance_m,
        )
        cells += link.echo or _NO_ECHO
    return np.array(cells).reshape(len(links), -1)
