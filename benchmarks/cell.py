"""One node on an unbroken, fully loaded TDD stream of 4 × 23.04 MS/s: python -m benchmarks.cell

The room is the cell template's. Only the node's own CPU time counts, trackers included, and not
the simulation's.
"""

import gc
import json
import math
import tempfile
from collections import Counter, deque
from itertools import islice
from pathlib import Path

from benchmarks.yardstick import fft_seconds, profiled, show, timed
from pilotfix.core.records import Event
from pilotfix.estimation.paths.link import Observation
from pilotfix.session import Session, load_session
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.offline.simulate import init
from pilotfix.testbed.pipeline import NodePipeline

BLOCK = 92_160  # 4 ms, as a live radio gives them
SETTLED_S = 1.5
AHEAD = 125  # blocks
ROUNDS = 3
SLOTS = 7, 8, 9, 17


def crowd(folder: Path, skipped_share: float, duration_s: float, together: bool = False) -> Session:
    """Sixteen walking phones at 20 ms, on four combs in four slots. Every other has two ports.

    `together`, all have one port and the same symbol, and differ by comb and cyclic shift.
    """
    users, simulated = {}, {}
    for n in range(16):
        srs = json.loads((folder / f"phone{0 if together else n % 2}.json").read_text())
        srs["transmissionComb"]["n4"]["combOffset-n4"] = n % 4
        if together:
            srs["transmissionComb"]["n4"]["cyclicShift-n4"] = 3 * (n // 4)
        else:
            srs["resourceType"]["periodic"]["periodicityAndOffset-p"]["sl40"] = SLOTS[n // 4]
        users[f"phone{n}"] = {"srs": srs, "height_m": 1.2, "motion": "pedestrian"}
        angles = (0.4 * n, 0.4 * n + 1.5)
        route = [[6 + 4 * math.cos(angle), 4 + 2.5 * math.sin(angle)] for angle in angles]
        simulated[f"phone{n}"] = {
            "power_dbm": -17,
            "phone": {"skipped_share": skipped_share},
            "route": {"waypoints_m": route, "speed_km_h": 3.6},
        }
    changes = {
        "users": users,
        "receiver": {},  # the default search, over ±100 ppm
        "simulation.users": simulated,
        "simulation.duration_s": duration_s,
    }
    return load_session(folder / "session.yaml", changes)


def users_in(results: list[Observation | Event]) -> list[str]:
    return [each.measurement.user for each in results if isinstance(each, Observation)]


def follow(session: Session, profile: Counter[str]) -> tuple[float, float, float, float]:
    """When a live node would have measured every phone; then its load, its share of the pilots,
    and its seconds for each. Once it has settled, each block counts with the best of its rounds."""
    world = World(session)
    radio = SimulatedRadio(world, "an0", BLOCK)
    pipelines = [NodePipeline(session, "an0", radio.info) for _ in range(ROUNDS)]
    pipelines[0].warm_up()
    gc.freeze()  # as a live node does
    unheard, locked_s, clock_s, work_s, pilots = set(session.users), math.inf, 0.0, 0.0, 0
    blocks, latest = radio.blocks(), deque(maxlen=2)
    # Made a stretch ahead, or the simulation would push the node out of the caches at each block.
    while stretch := list(islice(blocks, AHEAD)):
        latest.append(stretch)  # or the node would be timed as it frees the simulation's memory
        rounds: list[list[float]] = [[] for _ in pipelines]
        for pipeline, times in zip(pipelines, rounds, strict=True):
            with profiled(profile if radio.time_at(stretch[0].index) > SETTLED_S else Counter()):
                users = [*map(users_in, map(timed(pipeline.feed, times), stretch))]
        for block, heard, *spent_s in zip(stretch, users, *rounds, strict=True):
            air_s = radio.time_at(block.stop)
            clock_s = max(clock_s, air_s) + spent_s[0]  # it waits for the work on earlier ones
            if unheard and not (unheard := unheard - set(heard)):
                locked_s = clock_s
            if air_s > SETTLED_S:
                work_s, pilots = work_s + min(spent_s), pilots + len(heard)
    sent = sum(each.time_s > SETTLED_S for user in session.users for each in world.sendings(user))
    return locked_s, work_s / (air_s - SETTLED_S), pilots / max(sent, 1), work_s / max(pilots, 1)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        init("cell", folder := Path(name))
        for work, together, target in (
            ("in four slots", False, None),
            ("in one symbol", True, 1.5),
        ):
            session, profile = crowd(folder, 0.0, 3.0, together), Counter()
            locked_s, load, share, pilot_s = follow(session, profile)
            show(f"16 phones {work}: until all are measured", locked_s, "s", 2)
            show("  following them", load, "cores", 0.7)
            show("  of their pilots, measured", 100 * share, "%")
            show("  for each pilot", pilot_s / fft_seconds(), "F", target, profile=profile)
        searching = follow(crowd(folder, 1.0, 2.5), Counter())[1]
        show("Searching while no phone sounds", searching, "cores")
    show("F", fft_seconds() * 1e6, "µs")


if __name__ == "__main__":
    main()
