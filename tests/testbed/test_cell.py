"""A cell through a node's whole pipeline, and the simulated air that it hears."""

import math
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from pilotfix.calibration.array_file import save_array
from pilotfix.core.errors import PilotfixError
from pilotfix.core.geometry import SPEED_OF_LIGHT
from pilotfix.core.records import Measurement
from pilotfix.estimation.paths.link import Observation
from pilotfix.fusion.intake.grouping import Grouper
from pilotfix.sim.world.world import SimulatedRadio, World
from pilotfix.testbed.live.recorder import BurstCutter
from pilotfix.testbed.offline.simulate import fitted_array
from pilotfix.testbed.pipeline import NodePipeline
from tests.cell_support import CARRIER_HZ, cell_session, srs

TDD = {"simulation.cell.gnb_m": [3, 1, 1], "simulation.cell.slots": "DDDDDDSUUU"}


def test_hopping_phones_give_one_true_measurement_a_pilot_and_are_recorded_once(tmp_path):
    hopping = {"comb": 2, "c_srs": 2, "b_srs": 1, "symbols": 2}
    resources = [srs(20, 7, ports=2, **hopping), srs(40, 7, comb_offset=1, **hopping)]
    changes = TDD | {"nodes.an0.array": tmp_path / "a.npz", "simulation.array.wideband": True}
    world = World(session := cell_session(resources, changes, seconds=0.7))
    save_array(fitted_array(world.array("an0"), CARRIER_HZ), tmp_path / "a.npz")
    found, recorded = [], []
    cutter = BurstCutter(session.waveform, recorded.append)
    with closing(SimulatedRadio(world, "an0")) as radio:
        pipeline = NodePipeline(session, "an0", radio.info, lambda _, each: cutter.want(each))
        pipeline.warm_up(floats=False)
        for block in radio.blocks():
            found += [r.measurement for r in pipeline.feed(block) if isinstance(r, Observation)]
            cutter.feed(block, pipeline.settled_index)
    assert not pipeline.explain_silence()
    assert all(one.stop <= other.index for one, other in pairwise(recorded))
    for name, user in session.users.items():
        x, y, _ = user.position_m
        sent_s = np.array([each.time_s for each in world.sendings(name) if each.time_s > 0.4])
        true_s = sent_s + math.hypot(x, y) / SPEED_OF_LIGHT + world.clock("an0").offset(0)
        mine = [each for each in found if each.user == name][-len(true_s) :]
        assert [each.time_ps / 1e12 for each in mine] == pytest.approx(true_s, abs=8e-9, rel=0)
        assert [each.array_azimuth for each in mine] == pytest.approx(
            [math.atan2(y, x)] * len(mine), abs=0.02
        )


def test_phase_between_two_nodes_is_the_geometrys_though_each_slots_is_new(tmp_path):
    node = {"array": tmp_path / "a.npz", "radio": {"driver": "sim"}}
    nodes = {"an0": node | {"position_m": [0, 0, 1]}, "an1": node | {"position_m": [1, 9, 1]}}
    session = cell_session([srs(symbols=2, repetition=2, ports=2)], {"nodes": nodes})
    world, phases = World(session), []
    save_array(fitted_array(world.array("an0"), CARRIER_HZ), tmp_path / "a.npz")
    for name in nodes:
        radio = SimulatedRadio(world, name)
        pipeline = NodePipeline(session, name, radio.info)
        seen = [r for b in radio.blocks() for r in pipeline.feed(b) if isinstance(r, Observation)]
        phases.append(np.exp(1j * np.array([each.measurement.phase for each in seen[-20:]])))
    assert abs(phases[0].mean()) < 0.6 and abs((phases[0] / phases[1]).mean()) > 0.999


def test_the_simulated_air_follows_the_tdd_pattern():
    changes = TDD | {"simulation.cell.clock": {"offset_s": 0, "skew_ppm": 0}}
    changes |= {
        "simulation.nodes.an0.clock.offset_s": 0,
        "simulation.users.a.phone.skipped_share": 1,
    }
    radio = SimulatedRadio(cell_session([srs(10, 8, start=2)], changes), "an0")
    samples = radio.samples(57_600, 57_600).astype(float).reshape(10, -1, 8)  # the second 5 ms
    middles = [round(411.4 * n) + 200 for n in range(14)]
    power = np.array([[np.mean(slot[at : at + 150] ** 2) for at in middles] for slot in samples])
    level = np.digitize(10 * np.log10(power / power.min()), [6, 35])
    heard = ["".join(".ud"[each] for each in slot) for slot in level]
    assert heard == 6 * ["d" * 14] + ["dddddd....uuuu", "u" * 14, "u" * 11 + "...", "u" * 14]
    with pytest.raises(PilotfixError, match="slot 3, which simulation"):
        World(cell_session([srs(10, 3)], TDD))


def test_each_users_pilots_are_grouped_by_its_own_period():
    grouper, pilots = Grouper({"fast": 4 * 10**9, "slow": 80 * 10**9}, nodes=2), []
    for user in ("fast", "slow"):
        for node, ms in (("a", 0), ("b", 4)):
            heard = Measurement(time_ps=0, node=node, user=user, epoch=0, host_time_ns=ms * 10**6)
            pilots += grouper.add([heard])
    pilots += grouper.close_before(math.inf)
    assert sorted((each.user, len(each.by_node)) for each in pilots) == [
        ("fast", 1),
        ("fast", 1),
        ("slow", 2),
    ]
