"""Has the fusion fit any set-up to one body of evidence, and adds what the ports say."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotfix.core.arrays import Booleans, Floats
from pilotfix.core.geometry import direction_angles
from pilotfix.core.records import Measurement
from pilotfix.diagnosis.fitting.beams import Beams
from pilotfix.diagnosis.fitting.evidence import Evidence
from pilotfix.diagnosis.fitting.ports import Ports
from pilotfix.diagnosis.fitting.setup import DELAY, Setup
from pilotfix.fusion import tuning
from pilotfix.fusion.hypotheses.setups import MOST_SCALE, Look, Solution, Trial, Unknown
from pilotfix.fusion.model.observations import Heard
from pilotfix.fusion.model.variables import Part
from pilotfix.session import Session

_BEYOND_NOISE = tuning.MISFIT_SIGMAS * math.sqrt(MOST_SCALE)  # sigmas
_LEFT_OUT = 3.0  # how much likelier, in log odds, a link is to be heard than to be missed


@dataclass(frozen=True, eq=False)
class Fit:
    """Figures of links have the evidence's shape (rows, nodes), and are 0 where there is none."""

    fitter: "Fitter"
    setup: Setup  # whose unknowns now start at their estimates
    cost: float  # −log of its marginal likelihood
    solution: Solution
    sigmas: list[tuple[Part, str, Floats]]  # of the unknowns that the evidence bears on

    @property
    def evidence(self) -> Evidence:
        return self.fitter.evidence

    @property
    def ports(self) -> Ports:
        return self.fitter.ports

    @cached_property
    def sigmas_off(self) -> Floats:
        """By how many sigmas each link's worst value misses."""
        normalised = abs(self.solution.residuals) / self.solution.sigmas
        return np.asarray(np.nan_to_num(normalised).max(axis=-1))

    @cached_property
    def weights(self) -> Floats:
        """Each link's probability of LoS by its node. One that the node doubts may well miss."""
        measured = np.isfinite(self.solution.residuals).any(axis=-1)
        return np.where(measured, self.solution.los_prior, 0.0)

    @cached_property
    def fits(self) -> Booleans:
        """The links in LoS. An echo often has the direct path's value, so a small miss fits too."""
        is_los = (self.solution.los > 0.5) & (self.sigmas_off < _BEYOND_NOISE)
        return np.asarray(is_los | ((self.sigmas_off < 2) & (self.weights > 0)))

    @cached_property
    def echoes(self) -> Floats:
        """The weights of the links that only an echo explains."""
        return np.asarray(self.weights * ~self.fits)

    @cached_property
    def outliers(self) -> Floats:
        """The weights of the links that miss by their usual sigmas, whatever the fit's scales."""
        return np.asarray(self.weights * (self.sigmas_off > tuning.MISFIT_SIGMAS))

    @property
    def separations_m2(self) -> Floats:
        """(rows,): the squared distance of the place from the fusion's fix. 0 if either is NaN."""
        return np.asarray(np.nansum((self.solution.places_m - self.evidence.fixes_m) ** 2, axis=1))

    @cached_property
    def is_separated(self) -> Booleans:
        """(rows,): the fix and the place are further apart than their noise allows."""
        own = [row.fix.sigma_m if row.fix else (0.0, 0.0, 0.0) for row in self.evidence.rows]
        noise_m2 = self.solution.place_variances + np.square(own).sum(axis=1)
        apart = self.separations_m2 > tuning.MISFIT_SIGMAS**2 * noise_m2 / 2
        return np.asarray(apart & ~self.evidence.is_beacon)

    @property
    def moves_users(self) -> bool:
        """Whether that is so at more places than a few echoes explain."""
        return bool(self.is_separated.sum() >= max(self.evidence.places / 3, 1))

    @property
    def poses(self) -> dict[str, Floats]:
        return dict(zip(self.evidence.nodes, self.solution.poses, strict=True))

    def typical_sigmas_off(self, names: Sequence[str]) -> float:
        """What two thirds of these nodes' links are within."""
        own = np.isin(self.evidence.nodes, names)
        if not (weights := self.weights[:, own]).any():
            return 0.0
        off = self.sigmas_off[:, own]
        return float(np.quantile(off, 2 / 3, weights=weights, method="inverted_cdf"))

    def estimate(self, part: Part, owner: str) -> tuple[Floats, Floats]:
        """An unknown's values and sigmas. The sigmas are infinite if nothing bears on it."""
        unknown = self.setup.unknown(part, owner)
        values = np.array((unknown and unknown.start) or [0.0])
        sigmas = (each for *key, each in self.sigmas if key == [part, owner])
        return values, next(sigmas, np.full(len(values), np.inf))


class Fitter:
    def __init__(self, evidence: Evidence, beams: Callable[[str], Beams | None]) -> None:
        self.evidence, self.ports = evidence, Ports(evidence, beams)
        lost = evidence.known.unsynchronized if evidence.synchronized else ()
        delays = [Unknown(DELAY, name, None, tuning.UNKNOWN_M) for name in sorted(lost)]
        self.stated = Setup.of(evidence.session).with_unknowns(*delays)
        self._logged = self._reduced(self.stated)
        self._links = self._count_links(self.stated)

    def fit(
        self,
        setup: Setup,
        like: Fit | None = None,
        poses: dict[str, Floats] | None = None,
        hopeless: float = math.inf,
    ) -> Fit:
        """It begins at the fusion's places and poses, or at those of `like`, or at `poses`.

        It may be left unfinished if it cannot come under the cost `hopeless`.
        """
        evidence, session = self.evidence, self._reduced(setup)
        owners = *evidence.nodes, *evidence.users
        unknowns = [each for each in setup.unknowns if each.owner in owners]
        looks, kept = self._looks(setup)
        guesses_m = np.array([evidence.fixes_m, *([like.solution.places_m] if like else [])])
        poses = poses or (like.poses if like else evidence.known.poses)
        cost = _LEFT_OUT * max(self._links - self._count_links(setup), 0)
        cost += sum(self.ports.cost(setup, name) for name in evidence.nodes)
        trial = Trial(session, looks, unknowns, self._logged)
        solution = trial.solve(guesses_m[:, kept], poses, hopeless - cost)
        cost = cost + solution.cost if math.isfinite(cost + solution.cost) else math.inf
        pairs = list(zip(unknowns, solution.unknowns, strict=True))
        found = [each._replace(start=tuple(values.tolist())) for each, (values, _) in pairs]
        sigmas = [(each.part, each.owner, own) for each, (_, own) in pairs]
        return Fit(self, setup.with_unknowns(*found), cost, _on_all_rows(solution, kept), sigmas)

    def _reduced(self, setup: Setup) -> Session:
        """With the evidence's nodes and users alone, and the clocks that its arrivals are on."""
        session, heard = setup.session, self.evidence.users
        users = [*heard, *map(setup.sender, heard)]  # one of an exchanged pair may have left
        clocks = "synchronized" if self.evidence.synchronized else "phase-locked"
        settings = {"clocks": clocks, "reference": None, "bounds_m": None}
        update = {
            "nodes": {name: session.nodes[name] for name in self.evidence.nodes},
            "users": {name: session.users[name] for name in users},
            "fusion": session.fusion.model_copy(update=settings),
        }
        return session.model_copy(update=update)

    def _count_links(self, setup: Setup) -> int:
        columns = (self.evidence.column(setup, name) for name in self.evidence.nodes)
        return sum(each is not None for column in columns for each in column.heard)

    def _looks(self, setup: Setup) -> tuple[list[Look], list[bool]]:
        """And which of the evidence's rows they are."""
        evidence = self.evidence
        arrivals_m = evidence.arrivals_m([evidence.column(setup, name) for name in evidence.nodes])
        by_node = [self._measurements(setup, name) for name in evidence.nodes]
        # As in the fusion, a node sees the beacon that it is calibrated on by construction.
        beacons = [evidence.session.nodes[name].echoing_beacon for name in evidence.nodes]
        looks = []
        for k, (row, own_m) in enumerate(zip(evidence.rows, arrivals_m.tolist(), strict=True)):
            heard = [
                Heard(each, n, own_m[n], beacons[n] != row.user)
                for n, column in enumerate(by_node)
                if (each := column[k])
            ]
            looks.append(Look(setup.sender(row.user), row.time_s, heard))
        return [look for look in looks if look.heard], [bool(look.heard) for look in looks]

    def _measurements(self, setup: Setup, name: str) -> list[Measurement | None]:
        """With the bearings that the node would have reported under this set-up."""
        reading, column = setup.nodes[name], self.evidence.column(setup, name)
        heard, beams = column.heard, self.ports.beams(setup, name)
        if beams and (values := self.ports.values(setup, name)) is not column.ports:
            angles = np.transpose(direction_angles(beams.bearings(values))).tolist()
            heard = [
                each and replace(each, array_azimuth=around, array_coelevation=down, rivals=())
                for each, (around, down) in zip(heard, angles, strict=True)
            ]
        if frame := reading.frame:
            heard = [each and frame(each) for each in heard]
        if reading.mirrored:
            heard = [each and _mirrored(each, self.stated.yaw(name)) for each in heard]
        return heard


def _mirrored(each: Measurement, yaw: float) -> Measurement:
    if each.array_azimuth is None:
        return each if each.azimuth is None else replace(each, azimuth=2 * yaw - each.azimuth)
    axis = each.array_axis
    return replace(
        each,
        array_azimuth=-each.array_azimuth,
        array_axis=axis and (axis[0], -axis[1], axis[2]),
        rivals=tuple((-around, down, odds) for around, down, odds in each.rivals),
    )


def _on_all_rows(solution: Solution, kept: list[bool]) -> Solution:
    """With NaN for the rows that none of the chosen nodes heard."""
    if all(kept):
        return solution

    def padded(figures: Floats) -> Floats:
        whole = np.full((len(kept), *figures.shape[1:]), np.nan)
        whole[kept] = figures
        return whole

    return replace(
        solution,
        places_m=padded(solution.places_m),
        place_variances=padded(solution.place_variances),
        los_prior=padded(solution.los_prior),
        los=padded(solution.los),
        residuals=padded(solution.residuals),
        sigmas=padded(solution.sigmas),
    )
