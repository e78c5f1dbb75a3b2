"""The equations of docs/fusion.md written out once more, as blocks of residuals.

Only what that page takes as given is read from the solver: the learnt scales, the speeds, each
row's scale and level, and which ambiguities float.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.fusion import Fusion, tuning
from pilotfix.fusion.factors import FACTORS
from pilotfix.fusion.model import dynamics
from pilotfix.fusion.online.estimator import Online
from pilotfix.fusion.refinement import solve_whole
from pilotfix.fusion.solver.tables import NONE
from tests.fusion.scenario import CARRIER_HZ, TAPE, WAVEFORM, Scenario, circling, make_session

ROOM = {"a": (-7, -5, 2.5), "b": (7.5, -4.6, 2.4), "c": (7, 5, 2.7), "d": (-6.6, 5.2, 2.3)}
WAVELENGTH_M, NU = SPEED_OF_LIGHT / CARRIER_HZ, tuning.DEGREES_OF_FREEDOM


def solved(seed, pilots):
    """A short walk with azimuths, arrivals and phases, solved as a whole."""
    session = make_session(
        ROOM, waveform=WAVEFORM | {"period_s": 0.02}, survey=TAPE, clocks="synchronized"
    )
    routes, online = {"rover": circling(3.2, 1.1)}, Online(session, keep=True)
    run = Scenario(
        session, routes, 0.02 * pilots, seed, (0.5, None, 0.3), phase_sigma=0.2, user_walk=2e-9
    )
    list(Fusion(session, online).process(run.measurements))
    solve_whole(online)
    (track,) = online.tracks
    model = online.model.tables(online.noise.scales)
    dynamics.advance(track.graph.tables, model, 0, track.graph.count, False)
    return online, track.chain


@dataclass
class Block:
    """`residual(*terms)` has this covariance. Terms are as in a row: a value, or ~constant."""

    terms: list
    residual: object
    covariance: np.ndarray
    loss: str  # gauss, student or survey
    inflation: float = 1.0  # of the covariance, in the solver's last step


def estimate(graph, term):
    return (graph.values[term] if term >= 0 else graph.schema.constants[~term])["estimate"]


def estimates(graph, terms):
    return [estimate(graph, term) for term in terms]


def cost(graph, blocks):
    """Equations (10) and (11)."""
    total = 0.0
    for block in blocks:
        miss = np.atleast_1d(block.residual(*estimates(graph, block.terms)))
        squares = miss @ np.linalg.solve(np.atleast_2d(block.covariance), miss)
        if block.loss == "student":
            total += NU / 2 * math.log(1 + squares / NU)
        elif block.loss == "survey" and squares > 9:
            total += 4.5 + 4.5 * math.log(squares / 9)
        else:
            total += squares / 2
    return total


def blocks_of(online, graph):
    model, values = online.model, graph.values_of(0, graph.count)
    named = {variable.name: variable for variable in model.variables}
    at = {
        (kind, owner, k): n
        for n, (kind, owner, k) in enumerate(values[["kind", "owner", "pilot"]].tolist())
    }

    def term(name, k, owner=0, axis=0):
        kind = model.kinds(named[name])[axis]
        constant = model.schema.constant_of[kind, owner]
        return at[kind, owner, k] if constant == NONE else ~int(constant)

    def scale(name, part, owner=0):
        return online.noise.scales[model.family(named[name]), part, owner]

    blocks = list(_priors(model, graph))
    for k in range(graph.count):
        blocks += _user(graph, k, term, scale)
        for row in graph.rows_of(k, k + 1):
            name = FACTORS[row["factor"]].__name__
            if row["scale"] < math.inf:
                blocks.append(_measurement(row, name, k, term))
            if row["multipath"] != NONE:
                blocks += _link(graph, row, name, k, term, scale)
    return blocks


def _priors(model, graph):
    constants = model.schema.constants
    for index in graph.columns.tolist():
        prior, sigma = constants["prior"][index], constants["sigma"][index]
        inflation = max((constants["estimate"][index] - prior) ** 2 / sigma**2 / 9, 1)
        yield Block([~index], lambda x, prior=prior: x - prior, sigma**2, "survey", inflation)


def _user(graph, k, term, scale):
    """Equations (5) and (6)."""
    times_s, wander = graph.pilots["time_s"], (tuning.USER_WANDER_PPM * 1e-6 * SPEED_OF_LIGHT) ** 2
    walk = "user position", "user velocity", tuning.PEDESTRIAN_NOISE**2, 0.0
    clock = "user clock bias", "user clock drift", wander, tuning.WHITE_FREQUENCY_S**2
    reach_m = math.hypot(*np.ptp(list(ROOM.values()), axis=0)[:2] / 2, tuning.SITE_MARGIN_M)
    for (level, rate, density, white), axis, first_sigmas in (
        (walk, 0, (reach_m, tuning.PEDESTRIAN_SPEED)),
        (walk, 1, (reach_m, tuning.PEDESTRIAN_SPEED)),
        (clock, 0, (tuning.UNKNOWN_M, tuning.UNKNOWN_DRIFT_PPM * 1e-6 * SPEED_OF_LIGHT)),
    ):
        new = [term(name, k, axis=axis) for name in (level, rate)]
        value = graph.values[new[0]]
        known = value["shift"]  # where the search began, or the step of the rough arrival
        if not k:
            covariance = np.diag(np.add(np.square(first_sigmas), [value["step"], 0]))
            yield Block(new, lambda x, v, x0=known: [x - x0, v], covariance, "gauss")
            continue
        dt, old = (
            times_s[k] - times_s[k - 1],
            [term(name, k - 1, axis=axis) for name in (level, rate)],
        )
        shape = np.array([[dt**3 / 3 + white * dt, dt**2 / 2], [dt**2 / 2, dt]])
        yield Block(
            old + new,
            lambda x0, v0, x, v, dt=dt, step=known: [x - x0 - dt * v0 - step, v - v0],
            scale(level, dynamics.PER_S) * density * shape,
            "student",
            value["inflation"],
        )


def _link(graph, row, name, k, term, scale):
    """Equations (6) to (8)."""
    node, family, pilot = row["owner"], f"{name} multipath", graph.pilots[k]
    size, new = scale(family, dynamics.SIZE, node), term(family, k, node)
    if not k:
        yield Block([new], lambda m: m, size, "gauss")
        if name == "Arrival":  # a locked clock begins at its constant delay
            yield Block([term("node clock bias", 0, node)], lambda b: b, 1e-16, "gauss")
        return
    dt = pilot["time_s"] - graph.pilots["time_s"][k - 1]
    moved_m, distance_m = pilot["speed_m_s"] * dt, graph.links["distance_m"][row["link"]]
    length_m = tuning.CORRELATION_M + tuning.CORRELATION_SHARE * distance_m
    pace = scale(family, dynamics.PER_M, node) * moved_m / length_m
    rho = math.exp(-(pace + scale(family, dynamics.PER_S, node) * dt / tuning.CORRELATION_S) / size)
    yield Block(
        [term(family, k - 1, node), new], lambda m0, m: m - rho * m0, size * (1 - rho**2), "gauss"
    )
    walks = {}
    if name == "Arrival":
        wander = (tuning.LOCKED_WANDER_NS * 1e-9 * SPEED_OF_LIGHT) ** 2
        walks["node clock bias"] = scale("node clock bias", dynamics.PER_S, node) * wander * dt
    if (
        name == "CarrierPhase"
        and not graph.values["floats"][term("carrier-phase ambiguity", k, node)]
    ):
        creep = scale("carrier-phase ambiguity", dynamics.PER_M, node)
        ambiguity = graph.values[term("carrier-phase ambiguity", k, node)]
        rice = 1 / (2 * (math.tau * ambiguity["level"] / WAVELENGTH_M) ** 2)
        slips = scale("carrier-phase ambiguity", dynamics.PER_S, node)
        slips *= tuning.SCATTER_SLIPS_PER_M * math.exp(-4 * rice) * WAVELENGTH_M**2
        walks["carrier-phase ambiguity"] = (creep * tuning.CREEP_M**2 + slips) * moved_m
        # In place of the third term, `refine` has a step where it could not count the cycles.
        walks["carrier-phase ambiguity"] += ambiguity["unfixed"] * (30 * WAVELENGTH_M) ** 2
    for walk, variance in walks.items():
        yield Block(
            [term(walk, k - 1, node), term(walk, k, node)], lambda a, b: b - a, variance, "gauss"
        )


def _measurement(row, name, k, term):
    """Equations (1) to (4)."""
    node, z, level = row["owner"], row["given"][0], row["level"]
    inflation = row["variance"] / row["scale"]
    if name == "OnSite":
        coordinate = term("user position", k, axis=int(row["given"][1:4].argmax()))
        return Block([coordinate], lambda x: z - x, row["scale"], "student", inflation)
    others = {
        "Azimuth": [
            ("node orientation", node, 0),
            ("node orientation", node, 1),
            ("node orientation", node, 2),
            ("array turn", node),
        ],
        "Arrival": [("node delay", node), ("node clock bias", node), ("user clock bias", 0)],
        "CarrierPhase": [
            ("node clock bias", node),
            ("user carrier phase", 0),
            ("carrier-phase ambiguity", node),
        ],
    }[name]
    terms = [term("user position", k, 0, axis) for axis in range(3)]
    terms += [term("node position", k, node, axis) for axis in range(3)]
    terms += [term(each[0], k, *each[1:]) for each in others] + [term(f"{name} multipath", k, node)]

    def residual(*x):
        away, period = (
            np.subtract(x[:3], x[3:6]),
            {"Azimuth": math.tau, "CarrierPhase": WAVELENGTH_M}.get(name),
        )
        if name == "Azimuth":
            w = Rotation.from_euler("ZYX", x[6:9]).inv().apply(away)
            predicted = math.atan2(w[1], w[0]) + x[9]
        else:
            predicted = np.linalg.norm(away) + sum(x[6:9])
        miss = z - predicted - level * x[-1]
        return math.remainder(miss, period) if period else miss

    return Block(terms, residual, row["scale"], "student", inflation)
