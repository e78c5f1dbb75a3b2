"""The fusion step beside Stone Soup's and FilterPy's EKFs, and its cost as users are added."""

import gc
import math
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from benchmarks.yardstick import profiled, show
from pilotfix.core.geometry import SPEED_OF_LIGHT, direction_angles, wrap_angle
from pilotfix.core.records import Fix, Measurement
from pilotfix.fusion import Fusion
from pilotfix.fusion.article import ekf as article
from pilotfix.fusion.article import kalman
from pilotfix.fusion.article.models import DRIFT, ERRORS, VELOCITY
from pilotfix.session import Node, Session, User, Waveform
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.testbed.methods import open_fusion
from pilotfix.testbed.results import ResultWriter

if HAS_BATCHES := hasattr(Fusion, "take"):  # the release takes one record at a time
    from pilotfix.files.digits import digits_of as as_sent
else:
    from pilotfix.files.logs import as_logged as as_sent

PERIOD_S, STEPS, HEIGHT_M = 0.1, 400, 1.5
NODES = np.array([[-40.0, -20, 7], [45, -25, 7], [0, 50, 7]])
SIGMA_AZIMUTH, SIGMA_RANGE_M = 0.01, 0.15
DUE_NS = 10_000_000  # a busy host finds about this much of the data waiting each time

# The peers' state is x, vx, y, vy, the user's clock bias and its drift, all in metres.
START = np.array([15.0, 0, 0, 5, 0, 0])
START_SIGMAS = np.array([1.0, 5, 1, 5, 1e3, 3e4])
DENSITIES = [article.ACCELERATION**2] * 2 + [(article.SKEW_WALK * SPEED_OF_LIGHT) ** 2]
NOISE = np.diag([SIGMA_AZIMUTH**2] * 3 + [SIGMA_RANGE_M**2] * 3)


def observe(state: np.ndarray) -> np.ndarray:
    x, y, z = state[0] - NODES[:, 0], state[2] - NODES[:, 1], HEIGHT_M - NODES[:, 2]
    return np.concatenate([np.arctan2(y, x), np.sqrt(x * x + y * y + z * z) + state[4]])


def differentiate(state: np.ndarray) -> np.ndarray:
    x, y, z = state[0] - NODES[:, 0], state[2] - NODES[:, 1], HEIGHT_M - NODES[:, 2]
    level = x * x + y * y
    distance = np.sqrt(level + z * z)
    jacobian = np.zeros((6, 6))
    jacobian[:3, 0], jacobian[:3, 2] = -y / level, x / level
    jacobian[3:, 0], jacobian[3:, 2], jacobian[3:, 4] = x / distance, y / distance, 1
    return jacobian


def drive() -> np.ndarray:
    """Three azimuths and three arrivals for each pilot of a car on a roundabout."""
    rng, turn = np.random.default_rng(0), np.arange(STEPS) * PERIOD_S / 3
    states = [[15 * math.cos(a), 0, 15 * math.sin(a), 0, 9000 * a, 0] for a in turn]
    return np.array([observe(each) for each in states]) + rng.normal(size=(STEPS, 6)) @ NOISE**0.5


# Each of the next four sets a filter up, and returns the part to be timed: it gives the last x, y.
Run = Callable[[], tuple[float, float]]


def filterpy_ekf(values: np.ndarray) -> Run:
    from filterpy.kalman import ExtendedKalmanFilter

    ekf = ExtendedKalmanFilter(6, 6)
    ekf.x, ekf.P, ekf.R = START.copy(), np.diag(START_SIGMAS**2), NOISE
    ekf.F = np.kron(np.eye(3), [[1, PERIOD_S], [0, 1]])
    walk = [[PERIOD_S**3 / 3, PERIOD_S**2 / 2], [PERIOD_S**2 / 2, PERIOD_S]]
    ekf.Q = np.kron(np.diag(DENSITIES), walk)

    def run() -> tuple[float, float]:
        for measured in values:  # these azimuths stay clear of ±π, so the peers need not wrap
            ekf.predict()
            ekf.update(measured, differentiate, observe)
        return ekf.x[0], ekf.x[2]

    return run


def stone_soup_ekf(values: np.ndarray) -> Run:
    from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import ExtendedKalmanPredictor
    from stonesoup.types.array import StateVector
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    class ThreeNodes(NonLinearGaussianMeasurement):
        ndim_meas = 6

        def function(self, state, **_):
            return StateVector(observe(np.asarray(state.state_vector).ravel()))

        def jacobian(self, state, **_):
            return differentiate(np.asarray(state.state_vector).ravel())

    model = ThreeNodes(ndim_state=6, mapping=(0, 2, 4), noise_covar=NOISE)
    axes = [linear.ConstantVelocity(density) for density in DENSITIES]
    predictor = ExtendedKalmanPredictor(linear.CombinedLinearGaussianTransitionModel(axes))
    updater, start = ExtendedKalmanUpdater(model), datetime(2026, 1, 1)
    detections = [
        Detection(measured, timestamp=start + timedelta(seconds=PERIOD_S * (step + 1)))
        for step, measured in enumerate(values)
    ]

    def run() -> tuple[float, float]:
        state = GaussianState(START, np.diag(START_SIGMAS**2), timestamp=start)
        for detection in detections:
            prediction = predictor.predict(state, timestamp=detection.timestamp)
            state = updater.update(SingleHypothesis(prediction, detection))
        return state.state_vector[0, 0], state.state_vector[2, 0]

    return run


def pilotfix_ekf(values: np.ndarray) -> Run:
    """Predict and update alone, from arrays to arrays, which is all that the peers do."""
    state = kalman.JointState(1, ERRORS, np.zeros(3)).add_user()
    places = [0, VELOCITY, 1, VELOCITY + 1, DRIFT - 1, DRIFT, 2]
    for index, value, sigma in zip(places, [*START, HEIGHT_M], [*START_SIGMAS, 0.0], strict=True):
        kalman.reset(state, index, value, sigma)
    densities, nan = np.insert(DENSITIES, 2, 0.0), math.nan
    sigmas = (SIGMA_AZIMUTH, nan, SIGMA_RANGE_M, nan)
    tables = [np.array([(n, v[n], nan, v[3 + n], nan, *sigmas) for n in range(3)]) for v in values]

    def run() -> tuple[float, float]:
        for links in tables:
            kalman.predict(state, PERIOD_S, densities)
            article.correct(state, NODES, links, 0.0, 0.0)
        return state[0][0], state[0][1]

    return run


def pilotfix_whole(values: np.ndarray, method: str) -> Run:
    """From Measurement records to a Fix, with the grouping and the exact clocks."""
    fusion = Fusion(
        Session(
            users={"car": User(height_m=HEIGHT_M)},
            nodes={f"an{n}": Node(position_m=tuple(place)) for n, place in enumerate(NODES)},
            fusion=FusionSettings(clocks="synchronized", method=method),
        )
    )
    measurements = [
        Measurement(
            time_ps=step * 10**11,
            node=f"an{n}",
            user="car",
            azimuth=float(measured[n]),
            sigma_azimuth=SIGMA_AZIMUTH,
            toa_ps=round(measured[3 + n] / SPEED_OF_LIGHT * 1e12),
            sigma_toa_s=SIGMA_RANGE_M / SPEED_OF_LIGHT,
        )
        for step, measured in enumerate(values)
        for n in range(3)
    ]

    def run() -> tuple[float, float]:
        for measurement in measurements:
            outputs = fusion.feed(measurement)
        return outputs[0].position_m[:2]

    return run


def best_of(setups: dict[str, Callable[[], Run]], rounds: int) -> dict[str, tuple[float, object]]:
    """The least CPU time and the result of each, taken in turns so that all meet the same load."""
    best: dict[str, tuple[float, object]] = dict.fromkeys(setups, (math.inf, None))
    for _ in range(rounds):
        for name, setup in setups.items():
            run = setup()
            start = time.process_time()
            result = run()
            best[name] = min(best[name][0], time.process_time() - start), result
    return best


def compare_steps() -> None:
    values = drive()
    best = best_of(
        {
            "Stone Soup": partial(stone_soup_ekf, values),
            "FilterPy": partial(filterpy_ekf, values),
            "Predict and update": partial(pilotfix_ekf, values),
            "Measurements to fix": partial(pilotfix_whole, values, "article"),
            "The same, default method": partial(pilotfix_whole, values, "robust"),
        },
        rounds=5,
    )
    print("A Pos&Clock step with 3 nodes, and its speed over that of the peers")
    for name, (seconds, position) in best.items():
        show(name, seconds / STEPS * 1e6, "µs")
        if "Soup" not in name and "FilterPy" not in name:
            for peer, target in (("Stone Soup", 10), ("FilterPy", 1)):
                target = None if "default" in name else target  # which does far more than they
                show(
                    f"  {name}: over {peer}",
                    best[peer][0] / seconds,
                    "times",
                    target,
                    at_least=True,
                )
            print(f"  It ends {math.dist(position, best['FilterPy'][1]):.0e} m from FilterPy.")


def crowd(
    users: int, seconds: float, clocks: str, heard: int = 30
) -> tuple[Session, list[Measurement], dict]:
    """Of 30 unsynchronised nodes, so many nearest hear each user, a fifth of them by a reflection.

    Also gives each user's last place.
    """
    rng = np.random.default_rng(1)
    places = np.array([(50.0 * (n % 6), 50.0 * (n // 6), 7.0) for n in range(30)])
    session = Session(
        users={f"u{u}": User(height_m=HEIGHT_M) for u in range(users)},
        nodes={f"an{n}": Node(position_m=tuple(place)) for n, place in enumerate(places)},
        waveform=Waveform(
            carrier_hz=3.5e9,
            subcarrier_spacing_hz=75e3,
            fft_size=2048,
            cyclic_prefix=144,
            period_s=PERIOD_S,
        ),
        fusion=FusionSettings(clocks=clocks),
    )
    offsets = rng.normal(0, 1e-4, 30)
    starts, velocities = rng.uniform(0, 200, (users, 2)), rng.normal(0, 5, (users, 2))
    phases, skews = np.sort(rng.uniform(0, 0.09, users)), rng.normal(0, 2e-5, users)
    images = rng.normal(0, 15, (users, 30, 3)) * (rng.random((users, 30, 1)) < 0.2) * [1, 1, 0]
    measurements, ends = [], {}
    for step in range(round(seconds / PERIOD_S)):
        for u in range(users):
            sent_s = phases[u] + step * PERIOD_S * (1 + skews[u])
            ends[f"u{u}"] = starts[u] + velocities[u] * sent_s
            toward = np.append(ends[f"u{u}"], HEIGHT_M) - places + images[u]
            azimuths, coelevations = direction_angles(toward) + rng.normal(0, 0.005, (2, 30))
            distances = np.linalg.norm(toward - images[u], axis=1)
            lengths = distances + np.linalg.norm(images[u], axis=1)
            arrivals = sent_s + offsets + rng.normal(lengths, 0.1) / SPEED_OF_LIGHT
            measurements += [
                Measurement(
                    time_ps=round(arrivals[n] * 1e12),
                    node=f"an{n}",
                    user=f"u{u}",
                    azimuth=wrap_angle(float(azimuths[n])),
                    sigma_azimuth=0.005,
                    coelevation=float(coelevations[n]),
                    sigma_coelevation=0.005,
                    toa_ps=round(arrivals[n] * 1e12) % 10**11,
                    sigma_toa_s=0.1 / SPEED_OF_LIGHT,
                    epoch=0,
                    host_time_ns=round(sent_s * 1e9),
                )
                for n in sorted(distances.argsort()[:heard].tolist())
            ]
    return session, measurements, ends


def in_runs(measurements: list[Measurement]) -> list[list[Measurement]]:
    ordered = sorted(measurements, key=lambda each: (each.order_ns, each.node))
    return [list(run) for _, run in groupby(ordered, lambda each: each.order_ns // DUE_NS)]


def take(fusion: Fusion, due: list[Measurement]) -> Iterable[object]:
    if HAS_BATCHES:
        return fusion.take(due, in_order=True)
    return chain.from_iterable(map(fusion.feed_in_order, due))


def fuse_crowd(users: int, start_s: float, seconds: float, clocks: str) -> tuple:
    """CPU seconds up to `start_s` and after it, the RMS error of the last fixes, and a profile."""
    session, measurements, ends = crowd(users, seconds, clocks)
    fusion, last, cpu_s = Fusion(session), {}, []
    runs = in_runs(measurements)
    split = sum(run[0].order_ns < start_s * 1e9 for run in runs)
    for part in runs[:split], runs[split:]:
        with profiled(profile := Counter()):
            start = time.process_time()
            for run in part:
                for record in take(fusion, run):
                    if isinstance(record, Fix):
                        last[record.user] = record
            cpu_s.append(time.process_time() - start)
    last |= {record.user: record for record in fusion.flush() if isinstance(record, Fix)}
    errors = [math.dist(last[user].position_m[:2], end) for user, end in ends.items()]
    return *cpu_s, float(np.sqrt(np.mean(np.square(errors)))), profile


def host_crowd(users: int, start_s: float, seconds: float, heard: int) -> float:
    """CPU seconds after `start_s` as a host runs the fusion: on the digits that nodes send, with
    the diagnosis, and with its results logged."""
    session, measurements, _ = crowd(users, seconds, "phase-locked", heard)
    fusion, cpu_s = open_fusion(session), 0.0
    with (
        tempfile.TemporaryDirectory() as folder,
        ResultWriter(Path(folder), session, command="bench", report=False) as results,
    ):
        for run in in_runs(measurements):
            due, start = list(map(as_sent, run)), time.process_time()
            for record in take(fusion, due):
                results.write(record)
            cpu_s += (time.process_time() - start) * (run[0].order_ns >= start_s * 1e9)
    return cpu_s


def compare_crowds(users: int = 100, start_s: float = 3.0, seconds: float = 6.0) -> None:
    """All users begin at once, so the first seconds are told apart from the rest."""
    print(f"{users} users at 10 Hz and 30 nodes, default method (simulated)")
    gc.set_threshold(20_000)  # as the commands do
    for clocks in ("phase-locked", "free-running"):
        fuse_crowd(2, start_s / 2, start_s, clocks)  # compiles
        first_s, rest_s, error_m, profile = fuse_crowd(users, start_s, seconds, clocks)
        capacity = users * (seconds - start_s) / rest_s
        show(f"{clocks}: on one core", capacity, "users", 300, at_least=True, profile=profile)
        show(f"  {clocks}: load while they all start", first_s / start_s, "cores")
        show(f"  {clocks}: RMS error of the last fixes", error_m, "m")
    for heard in 30, 9:
        capacity = users * (seconds - start_s) / host_crowd(users, start_s, seconds, heard)
        show(f"phase-locked, as a host runs it, {heard} nodes to a pilot", capacity, "users")


def main() -> None:
    try:
        compare_steps()
    except ModuleNotFoundError as error:
        print(f"No comparison: {error.name} is missing. `make bench` installs the peers.")
    compare_crowds()


if __name__ == "__main__":
    main()
