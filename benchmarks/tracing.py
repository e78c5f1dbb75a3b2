"""The built-in tracer beside Sionna RT, on the same links of the Madrid grid."""

import time
from functools import partial

import numpy as np

from benchmarks.yardstick import show
from pilotfix.core.errors import PilotfixError
from pilotfix.session.sections.scene import SceneSettings
from pilotfix.session.sections.simulation import TracingSettings
from pilotfix.sim.tracing import Engine
from pilotfix.sim.tracing.sionna import SionnaEngine
from pilotfix.sim.tracing.tracer import Tracer

CARRIER_HZ = 3.5e9
SCENE = SceneSettings(built_in="madrid")
SPECULAR = TracingSettings(diffraction=False, scatterers_per_m2=0)
LINKS = 64  # as many as a simulation traces in one call
# Along a street and around a corner, so that some links are blocked.
USERS_M = np.concatenate(
    [
        np.linspace((70, 136.5, 1.5), (139.5, 136.5, 1.5), LINKS // 2),
        np.linspace((139.5, 137, 1.5), (139.5, 190, 1.5), LINKS // 2),
    ]
)


def cost(engine: Engine) -> tuple[float, float]:
    """CPU seconds and paths per link. The node moves each time, so its set-up is counted."""
    best, paths = np.inf, 0
    for run in range(3):
        start = time.process_time()
        found = engine.trace((110.0 + run / 100, 143.0, 7.0), USERS_M, 0 * USERS_M)
        best, paths = min(best, time.process_time() - start), sum(map(len, found))
    return best / LINKS, paths / LINKS


def main() -> None:
    built_in = partial(Tracer, SCENE, carrier_hz=CARRIER_HZ)
    ours, paths = cost(built_in(SPECULAR))
    show("A link with 3 reflections", ours * 1e6, "µs")
    show("  its paths", paths, "")
    seconds, paths = cost(built_in(TracingSettings()))
    show("With corners and scatterers", seconds * 1e6, "µs")
    show("  its paths then", paths, "")
    try:
        for rays in (100_000, 10_000, 1_000):  # fewer rays are quicker, until they miss paths
            settings = SPECULAR.model_copy(update={"rays": rays})
            seconds, paths = cost(SionnaEngine(SCENE, settings, CARRIER_HZ))
            show(
                f"Speed over Sionna RT's with {rays} rays",
                seconds / ours,
                "times",
                10,
                at_least=True,
            )
            show(f"  the paths that {rays} rays find", paths, "")
    except PilotfixError as error:
        print(f"no comparison: {error}")


if __name__ == "__main__":
    main()
