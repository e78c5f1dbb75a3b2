"""Each mistake is made to the simulated yard, and must be named with its corrected value."""

import json
import math
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pilotfix.calibration.array_file import load_array, save_array
from pilotfix.core.records import ClockOffset, Fix
from pilotfix.diagnosis.fitting.beams import BeamsByNode
from pilotfix.diagnosis.fitting.evidence import Evidence, Knowledge
from pilotfix.diagnosis.fitting.fitter import Fitter
from pilotfix.diagnosis.fitting.history import History
from pilotfix.diagnosis.review import inquire, paired
from pilotfix.testbed.methods import array_if_any, open_fusion
from tests.diagnosis.support import BLOCKS, POSES, merged, problems


def last_word(session, by_node):
    """The events of one inquiry at the end. It needs no filter."""
    pilots = paired(session, merged(by_node, session), [])
    return inquire(session, pilots, partial(array_if_any, session))[1]


def only_problem(session, by_node, source, kind):
    (event,) = problems(last_word(session, by_node))
    assert (event.source, event.kind) == (source, kind), event.text
    return event.text


def listed_after(words, text):
    return json.loads(re.search(rf"{words} (\[.*?\])", text)[1])


def each_node(key, change):
    return {f"nodes.{name}.{key}": change(*pose) for name, pose in POSES.items()}


def two_nodes(yard, changes=None):
    nodes = {name: yard.content["nodes"][name] for name in ("an0", "an1")}
    return {"nodes": nodes} | (changes or {})


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        (lambda yaw: 90 - yaw, "compass"),
        (np.radians, "radians"),
        (lambda yaw: yaw + 70, "off alike"),
    ],
)
def test_a_convention_for_the_yaws(yard, heard, typed, words):
    session = yard.session(each_node("orientation_deg", lambda _, yaw: [typed(yaw), 0, 0]))
    text = only_problem(session, heard, "session", "orientation")
    assert words in text
    assert listed_after("an1.orientation_deg to", text) == pytest.approx([161, 0, 0], abs=1.5)


@pytest.mark.parametrize(
    ("typed", "words"),
    [(lambda p: [p[1], p[0], p[2]], "x and y"), (lambda p: np.divide(p, 0.3048), "feet")],
)
def test_a_convention_for_the_positions(yard, heard, typed, words):
    changes = each_node("position_m", lambda place, _: typed(place))
    changes["users.beacon.position_m"] = typed([-6, 7, 2])
    text = only_problem(yard.session(changes), heard, "session", "position")
    assert words in text and listed_after("an2.position_m to", text) == [2, 16, 4]


def test_yaws_that_are_each_off_are_named_without_the_sound_one(yard, heard):
    changes = {
        "nodes.an0.orientation_deg": [37 + 100, 0, 0],
        "nodes.an2.orientation_deg": [5, 0, 0],
    }
    text = only_problem(yard.session(changes), heard, "session", "orientation")
    assert text.startswith("The yaws of an0, an2 are each off")
    assert listed_after("an2.orientation_deg to", text) == pytest.approx([-74, 0, 0], abs=1.5)


def test_the_yaw_of_one_of_two_nodes(yard, heard):
    session = yard.session(two_nodes(yard, {"nodes.an0.orientation_deg": [37 - 115, 0, 0]}))
    text = only_problem(session, heard, "an0", "orientation")
    assert listed_after("orientation_deg to", text) == pytest.approx([37, 0, 0], abs=1.5)


@pytest.mark.parametrize(
    ("key", "typed", "true"),
    [("nodes.an1", [5, -17, 3], [15, -7, 3]), ("users.beacon", [-6, -3, 2], [-6, 7, 2])],
)
def test_one_position(yard, heard, key, typed, true):
    session = yard.session({f"{key}.position_m": typed})
    text = only_problem(session, heard, key.split(".")[1], "position")
    assert listed_after("give", text)[:2] == pytest.approx(true[:2], abs=1)


def test_a_users_height(yard, heard):
    text = only_problem(yard.session({"users.walker.height_m": 13}), heard, "walker", "height")
    assert float(re.search(r"about (\S+) m", text)[1]) == pytest.approx(1.3, abs=1.5)


def test_a_mirrored_scan(yard, tmp_path):
    array = load_array(yard.session().nodes["an0"].array)
    save_array(replace(array, coefficients=array.coefficients[..., ::-1]), tmp_path / "scan.npz")
    changes = each_node("array", lambda *_: str(tmp_path / "scan.npz"))
    heard = {node: yard.measure(node, None, changes, 80)[0] for node in POSES}
    assert "--azimuth-sense" in only_problem(yard.session(changes), heard, "session", "mirrored")


def test_cables_in_another_order(yard, heard):
    rewired = yard.measure("an1", lambda s, n: s[:, [2, 0, 1, 3]], blocks=BLOCKS)[0]
    text = only_problem(yard.session(two_nodes(yard)), heard | {"an1": rewired}, "an1", "wiring")
    assert listed_after("channels to", text) == [1, 2, 0, 3]


def test_unknown_phases_of_the_chains(yard, heard):
    phases_deg = [0, 55, -140, 100]
    turned = yard.measure("an2", lambda s, n: s * np.exp(1j * np.radians(phases_deg)), None, BLOCKS)
    text = only_problem(yard.session(), heard | {"an2": turned[0]}, "an2", "port-phases")
    assert listed_after("off by", text) == pytest.approx(phases_deg, abs=8)


def test_a_beacon_calibration_is_judged_by_the_walk(yard):
    changes = two_nodes(yard, {f"nodes.{n}.calibration.beacon": "beacon" for n in ("an0", "an1")})
    heard = {node: yard.measure(node, None, changes)[0] for node in ("an0", "an1")}
    events = last_word(yard.session(changes), heard)
    assert [(e.source, e.text.endswith("so the two agree.")) for e in events] == [
        ("an0", True),
        ("an1", True),
    ]
    changes["nodes.an1.orientation_deg"] = [161 + 60, 0, 0]
    heard["an1"] = yard.measure("an1", None, changes)[0]
    text = only_problem(yard.session(changes), heard, "an1", "orientation")
    assert listed_after("orientation_deg to", text) == pytest.approx([161, 0, 0], abs=4)


def test_two_recordings_under_each_others_names(yard, heard):
    others = {"an0": "an2", "an1": "an1", "an2": "an0"}
    exchanged = {node: [replace(m, node=node) for m in heard[others[node]]] for node in POSES}
    assert "nodes.an2.radio" in only_problem(yard.session(), exchanged, "an0", "exchanged")


@pytest.mark.parametrize(
    ("ahead_s", "words"),
    [
        (0.07, r"(6[89]|7[012]) ms ahead"),
        (-0.3, r"(29\d|30\d) ms behind"),
        (7200, "7200.0 s after"),
    ],
)
def test_a_computers_clock(yard, heard, ahead_s, words):
    late = [replace(m, host_time_ns=m.host_time_ns + round(ahead_s * 1e9)) for m in heard["an1"]]
    event = problems(last_word(yard.session(), heard | {"an1": late}))[-1]
    assert (event.source, event.kind) == ("an1", "computer-clock")
    assert re.search(words, event.text)


def test_the_pilots_of_a_beacon_and_a_user_exchanged(yard, heard):
    other = {"walker": "beacon", "beacon": "walker"}
    exchanged = {node: [replace(m, user=other[m.user]) for m in heard[node]] for node in POSES}
    text = only_problem(yard.session(), exchanged, "beacon", "position")
    assert "Exchange users.beacon.pilot and users.walker.pilot" in text


def test_a_period_that_the_users_do_not_keep(yard, heard):
    events = problems(last_word(yard.session({"waveform.period_s": 0.08}), heard))
    assert {event.source: event.kind for event in events} == {
        "walker": "period",
        "beacon": "period",
    }
    assert float(re.search(r"(\S+) s apart", events[0].text)[1]) == pytest.approx(0.1, rel=1e-4)


def test_two_mistakes_at_once(yard, heard):
    rewired = yard.measure("an1", lambda s, n: s[:, [0, 1, 3, 2]], blocks=BLOCKS)[0]
    session = yard.session({"nodes.an2.orientation_deg": [100, 0, 0]})
    found = {(e.source, e.kind) for e in problems(last_word(session, heard | {"an1": rewired}))}
    assert found == {("an1", "wiring"), ("an2", "orientation")}


def scrambled(measurements, seed):
    angles = np.random.default_rng(seed).uniform(-3, 3, len(measurements))
    pairs = zip(measurements, angles, strict=True)
    return [replace(m, array_azimuth=angle, port_values=()) for m, angle in pairs]


def test_a_node_that_nothing_explains_is_outvoted_or_else_contradicts_the_session(yard, heard):
    spoilt = heard | {"an1": scrambled(heard["an1"], 1)}
    only_problem(yard.session(), spoilt, "an1", "outvoted")
    only_problem(yard.session(two_nodes(yard)), spoilt, "session", "contradiction")


def fused(session, heard):
    return list(open_fusion(session).process(merged(heard, session)))


def walk(records):
    return [each for each in records if isinstance(each, Fix) and each.user == "walker"]


def test_while_the_data_contradict_the_session_the_sigmas_hold_the_error(yard, heard):
    sound = fused(yard.session(), heard)
    assert not problems(sound)
    session = yard.session(each_node("orientation_deg", lambda _, yaw: [-yaw, 0, 0]))
    pairs = list(zip(walk(fused(session, heard)), walk(sound), strict=True))[30:]
    errors = np.array([np.subtract(fix.position_m, true.position_m)[:2] for fix, true in pairs])
    assert np.mean(abs(errors) < 3 * np.array([fix.sigma_m[:2] for fix, _ in pairs])) > 0.95
    assert np.median([true.sigma_m[0] for _, true in pairs]) < 0.5


def test_free_clocks_that_are_called_locked_give_no_offsets(yard, heard):
    records = fused(yard.session({"fusion.clocks": "phase-locked"}), heard)
    (event,) = [each for each in problems(records) if each.kind == "clock-kind"]
    assert "Set fusion.clocks to free-running" in event.text
    assert not any(isinstance(each, ClockOffset) for each in records[records.index(event) :])


def test_latitudes_as_metres_give_no_fixes(yard, heard):
    def typed(place, _=None):
        return [48 + place[1] / 111_190, 11 + place[0] / 74_625, place[2]]

    changes = each_node("position_m", typed) | {"users.beacon.position_m": typed([-6, 7, 2])}
    (event,) = fused(yard.session(changes), heard)
    assert event.severity == "problem" and "latitude_deg" in event.text


ODD_NUMBERS = [None, 0.0, -1.0, 1e300, math.nan, math.inf]
ODD = {
    "array_azimuth": ODD_NUMBERS,
    "array_coelevation": ODD_NUMBERS,
    "sigma_array_azimuth": ODD_NUMBERS,
    "sigma_toa_s": ODD_NUMBERS,
    "los_probability": ODD_NUMBERS,
    "sigma_cone": [0.1],
    "array_axis": [(0.0, 0.0, 0.0), (0.0, 1.0, 0.0), (math.nan, 1.0, 0.0)],
    "port_values": [(), (0.0,) * 8, (1.0, 0.0), (1.0,) * 3, (math.inf,) * 8, (1e300,) * 8],
    "rivals": [((math.nan, 0.0, 1.0),), ((1.0, 1.0, math.inf),) * 5],
    "toa_ps": [None, 0, 2**62],
    "time_ps": [0, 2**70],
    "epoch": [None, 7],
}
ODDITIES = [(field, value) for field, values in ODD.items() for value in values]


@pytest.mark.parametrize("clocks", ["free-running", "synchronized"])
@pytest.mark.filterwarnings("error")
def test_odd_measurements_leave_the_fit_finite(yard, heard, clocks):
    session, rng = yard.session({"fusion.clocks": clocks}), np.random.default_rng(0)
    beams = BeamsByNode(session, lambda node: yard.array)
    pilots = list(zip(*heard.values(), strict=True))
    for field, value in ODDITIES:
        history, share = History(), rng.choice([0.2, 1.0])
        for pilot in pilots[: rng.choice([1, 2, 30])]:
            odd = [replace(m, **{field: value}) if rng.random() < share else m for m in pilot]
            history.add(odd[: rng.choice([1, 3, 3])], None)
        known = Knowledge(clocks != "free-running")
        fitter = Fitter(Evidence(session, history.by_user(), known), beams.of)
        assert math.isfinite(fitter.fit(fitter.stated).cost), (field, value)


def test_a_doubt_that_two_users_are_exchanged_can_be_refitted_after_one_has_left(yard, heard):
    session, history = yard.session({"users.absent": {"height_m": 1.0}}), History()
    for pilot in zip(*heard.values(), strict=True):
        history.add(pilot, None)
    evidence = Evidence(session, history.by_user(), Knowledge(True))
    fitter = Fitter(evidence, lambda node: None)
    exchanged = replace(fitter.stated, exchanged=(evidence.users[0], "absent"))
    assert math.isfinite(fitter.fit(exchanged).cost)
