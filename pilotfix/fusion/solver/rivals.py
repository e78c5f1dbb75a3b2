"""The best other place for a user, and the odds on it as they build up over time."""

import math
from dataclasses import dataclass, field

import numpy as np

from pilotfix.core.arrays import Floats
from pilotfix.fusion.models.tables import Table
from pilotfix.fusion.solver.chain import Chain
from pilotfix.fusion.solver.search import PLACES, RATIOS, likeliest_places

_LOOK_S = 0.5  # pilots further apart than this are new evidence
_SURE = -6.0  # the log odds of a rival to a track that is borne out: users do not jump
_CHANCE = 4.0  # what the best of all places gains by chance: any two bearings cross somewhere
_ONE_PILOT = 0.4  # of a look at most, since a passing echo can fit very well
_WITHIN = 25.0  # squared sigmas
_AGREES = 5.0  # a likelihood ratio
_WORTH_TELLING, _WINS = -2.5, 2.0


@dataclass(slots=True)
class Rival:
    """One user's. A search that favours neither place leaves the odds as they are."""

    log_odds: float = _SURE
    time_s: float = -math.inf  # of the last search
    away_m: Floats = field(default_factory=lambda: np.zeros(3))  # from the track
    since: tuple[float, Floats] | None = None  # when and where it began to gain
    found: Floats | None = None  # by slot: the likelihood ratios of doubted links that agree

    @property
    def covariance(self) -> Floats | None:
        """What a fix must add to its own, so that a rival that matters lies within its sigmas."""
        if self.log_odds < _WORTH_TELLING:
            return None
        return np.outer(self.away_m, self.away_m) * max(1 / (1 + math.exp(-self.log_odds)), 0.15)

    @property
    def wins(self) -> bool:
        return self.log_odds > _WINS and self.since is not None

    def weigh(self, chain: Chain, k: int, first_look: bool = False) -> None:
        """Search at a solved pilot, and compare the best other place with the track."""
        pilot, places = chain.tables[0][k], search(chain, k)
        away_m = places[:, :3] - pilot["position"]
        spread = pilot["covariance"] + 0.01 * np.eye(3)
        squared = np.einsum("pi,ij,pj->p", away_m, np.linalg.inv(spread), away_m)
        apart = np.linalg.norm(places[:, :3] - places[PLACES, :3], axis=1) > 0.3
        others = apart & (squared > _WITHIN)
        self.found = _agreeing(chain.tables[1][k], places, squared)
        share = 1.0 if first_look else min((pilot["time_s"] - self.time_s) / _LOOK_S, _ONE_PILOT)
        gain = _SURE
        if others.any():
            best = np.flatnonzero(others)[places[others, 3].argmax()]
            gain, self.away_m = places[best, 3] - places[PLACES, 3], away_m[best]
            if gain > 0 and not first_look:
                here, there = _distances(chain, k, pilot["position"], places[best, :3])
                direct = chain.tables[1][k]["direct"][chain.tables[1][k]["heard"] > 0] > 0.5
                # Echoes off one wall agree perfectly on a place, but further from all their nodes.
                if (there > here)[~direct].all():
                    gain = 0.0
                elif not (here > there)[direct].all():
                    gain = max(gain - _CHANCE, 0.0)
            if gain > 0 and self.since is None:
                self.since = float(pilot["time_s"]), places[best, :3]
        if gain <= 0:
            self.since = None
        self.log_odds = max((0.0 if first_look else self.log_odds) + share * gain, _SURE)
        if pilot["open_m"]:
            self.log_odds = max(self.log_odds, _WORTH_TELLING - 0.1)
        self.time_s = float(pilot["time_s"])


def _agreeing(links: Table, places: Floats, squared: Floats) -> Floats | None:
    """Doubted links that agree on a place near the track. Judged one by one, each stays doubted.

    `squared` (places,) is each place's distance from the track, in squared sigmas.
    """
    gains = places[:, 3] - places[-1, 3] - squared / 4
    ratios: Floats = places[gains.argmax(), RATIOS:] * (links["direct"] < 0.9) * links["heard"]
    return ratios if gains.max() > _CHANCE and (ratios > _AGREES).sum() > 1 else None


def _distances(chain: Chain, k: int, *places: Floats) -> list[Floats]:
    """From each node that heard the pilot."""
    links = chain.tables[1][k]
    nodes_m = chain.settings[1]["survey"][links["node"][links["heard"] > 0], :3]
    return [np.linalg.norm(nodes_m - place, axis=1) for place in places]


def search(chain: Chain, k: int) -> Floats:
    """The likeliest places by one pilot, with their log odds; see `likeliest_places`."""
    (pilots, links, values), (users, nodes, site) = chain.tables, chain.settings
    user = users[pilots[k]["user"]]
    places = likeliest_places(pilots[k], links[k], values[k], user, nodes, site[0], *chain.border)
    places[np.isinf(places[:, 0])] = places[PLACES]
    return places


def start_track(chain: Chain, k: int, place: Floats | None = None) -> None:
    """Have the track begin at this pilot, at a place or else at the likeliest one."""
    pilot = chain.tables[0][k]
    pilot["new_track"] = 1
    if place is None:
        pilot["about"] = chain.settings[2]["centre"][0]
        chain.predict(k)
        if np.isnan(chain.settings[0]["place"][pilot["user"], 0]):
            places = search(chain, k)[:PLACES]
            place = places[places[:, 3].argmax(), :3]
    if place is not None:
        pilot["about"] = place
