"""What breaks carrier phase, from IQ to fixes: all of it in one walk through the furnished room."""

import numpy as np

import pilotfix
from pilotfix.evaluation.scoring import rms, score
from pilotfix.sim.world.truth import write_truth
from pilotfix.sim.world.world import World
from pilotfix.testbed.offline.refine import refine
from pilotfix.testbed.offline.simulate import init

MISHAPS = {
    "simulation.duration_s": 16,
    "simulation.users.walker.antenna.spin_rpm": 20,
    "simulation.users.walker.route.pauses_s": [0, 0, 1.5],  # from about 8 s on
    "simulation.nodes": {
        "an1": {"front_end": {"retunes": [{"time_s": 6.5, "announced": False}]}},  # a slip
        "an0": {"blockages": [{"start_s": 11, "length_s": 1}]},
        "an2": {"front_end": {"retunes": [{"time_s": 13.5}]}},
    },
}


def test_a_slip_a_stop_a_shadow_a_retune_and_a_turning_antenna_mislead_neither_solver(tmp_path):
    path, found = init("indoor", tmp_path).path, {"online": [], "refined": []}
    for seed in range(3):
        folder = tmp_path / str(seed)
        session = pilotfix.load_session(path, MISHAPS | {"simulation.seed": seed})
        pilotfix.replay(session, folder / "online")
        refine(session, [folder / "online/measurements.csv"], folder / "refined")
        write_truth(World(session), folder)
        for name, runs in found.items():
            runs.append(score(folder / name, folder / "truth.csv", session).positions["walker"])
    for runs, limit_m in zip(found.values(), (0.3, 0.1), strict=True):
        errors = np.concatenate([run.error[run.settled] for run in runs])
        ratios = abs(errors) / np.concatenate([run.sigma[run.settled] for run in runs])
        assert np.mean(ratios < 3) > 0.95 and ratios.max() < 6
        assert rms(np.hypot(*errors.T)) < limit_m
