"""How often diagnosis is right, and what it adds to a replay's CPU time.

    python -m benchmarks.diagnosis [RUNS [FIRST_SEED]]
    python -m benchmarks.diagnosis samples [RUNS [FIRST_SEED]]
    python -m benchmarks.diagnosis SESSION

The first form fuses each seed's log three times: sound, with one mistake, and with the cure that
was given. tests/diagnosis has the halls and the mistakes. `samples` simulates and replays sound
recordings instead, and times them. With SESSION, that recording is timed.
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.yardstick import show, timed
from pilotfix.diagnosis.samples.channel_watch import ChannelWatch
from pilotfix.diagnosis.samples.missing_pilots import PilotHunt
from pilotfix.diagnosis.watch import Watch
from pilotfix.session import Session, load_session
from pilotfix.testbed.offline.refine import refine
from pilotfix.testbed.offline.replay import replay
from pilotfix.testbed.offline.simulate import simulate
from pilotfix.testbed.results import Summary
from pilotfix.testbed.templates import copy_template
from tests.diagnosis.mistakes import MISTAKES, cure, hall_for, is_named, spoil

CURED_M = 0.2  # a cure may leave this much more than twice the sound run's median error
SYMPTOMS_WITHOUT_CURE = ("outvoted", "contradiction", "unobservable", "clock-jump")
DURATION_S = 13.0  # takes in four inquiries, and the last
CAREFUL, TAPE = (0.03, [1, 0.5, 0.5]), (0.05, [4, 1.5, 1.5])
RING = {"shape": "circle", "columns": 4, "spacing_wavelengths": 0.42, "coupling_db": -20}
YARD = {
    "ground": "soil",
    "buildings": [{"outline_m": [[-9, 25], [30, 25], [30, 26], [-9, 26]], "height_m": 6}],
}
# A template, changes to it, and the survey's sigmas.
KINDS: dict[str, tuple[str, dict[str, Any], tuple[float, list[float]]]] = {
    "lab, free clocks": ("lab", {}, CAREFUL),
    "lab, rings, locked": (
        "lab",
        {"simulation.array": RING, "fusion.clocks": "phase-locked"},
        TAPE,
    ),
    "room, phase, locked": ("indoor", {"waveform.period_s": 0.04}, CAREFUL),
    "lab, synchronized": ("lab", {"fusion.clocks": "synchronized"}, TAPE),
    "yard, 1.4 MHz, free": ("fmcomms5", {"simulation.scene": YARD, "waveform.period_s": 0.1}, TAPE),
}
CHECKS = {
    Watch: ("note", "_read", "checked", "catch_up", "conclude"),
    ChannelWatch: ("is_due", "look_at_samples", "look_at_pilot", "corrected", "widened"),
    PilotHunt: ("keep",),
}
spent_s: list[float] = []


def timed_replay(session: Session, out: Path) -> tuple[Summary, float, float]:
    """Also the CPU seconds in diagnosis and in the rest. Start-up is in neither."""
    spent_s.clear()
    start_s = time.process_time()
    summary = replay(session, out, force=True)
    return summary, sum(spent_s), time.process_time() - start_s - sum(spent_s)


def recorded(kind: str, seed: int, folder: Path) -> Session:
    template, changes, (sigma_m, sigma_deg) = KINDS[kind]
    path = copy_template(template, folder / "site", False)
    changes = changes | {
        "simulation.seed": seed,
        "simulation.duration_s": DURATION_S,
        "simulation.array.seed": seed,
        "simulation.survey_error": {"position_m": sigma_m, "orientation_deg": sigma_deg},
    }
    stated = load_session(path)
    for name in stated.nodes:
        changes[f"nodes.{name}.sigma_position_m"] = sigma_m
        changes[f"nodes.{name}.sigma_orientation_deg"] = sigma_deg
    if "beacon" in stated.users:
        changes["users.beacon.sigma_position_m"] = sigma_m
    return load_session(simulate(load_session(path, changes), folder / "recording").session)


def main(runs: int = 200, first: int = 0) -> None:
    counts, by_mistake = Counter[str](), dict[str, list[bool]]()
    for seed in range(first, first + runs):
        if seed > first and seed % 20 == 0:
            print(f"After {seed - first} runs: {dict(counts)}", flush=True)
        name = list(MISTAKES)[seed % len(MISTAKES)]
        hall = hall_for(name, seed)
        sound = hall.fused()
        raised = [each for each in sound.events if each.severity == "problem"]
        counts.update(false=bool(sound.problems), raised=bool(raised))
        counts["widened"] += any(each.kind == "widened" for each in sound.events)
        label = f"  seed {seed}, {hall.style}, {hall.clocks}"
        for event in raised:
            print(f"{label}, sound: {event.source}: {event.text}", flush=True)
        expected = spoil(hall, name)
        spoilt = hall.fused()
        right = bool(spoilt.problems) and is_named(spoilt.problems[0], *expected)
        by_mistake.setdefault(name, []).append(right)
        counts.update(right=right, silent=not spoilt.problems, honest=bool(spoilt.inside >= 0.9))
        said = " // ".join(f"{e.source} [{e.kind}] {e.text}" for e in spoilt.problems)
        if spoilt.inside < 0.9:
            print(f"{label}, {name}: {spoilt.inside:.0%} within 3 sigma", flush=True)
        if not right:
            print(f"{label}, {name} at {expected[0]}: {said or 'nothing'}", flush=True)
        if spoilt.problems and spoilt.problems[0].kind not in SYMPTOMS_WITHOUT_CURE:
            cure(hall, spoilt.problems[0])
            cured = hall.fused()
            works = not cured.problems and cured.median_m < 2 * sound.median_m + CURED_M
            counts.update(cures=1, works=works)
            if not works:
                left = [each.kind for each in cured.problems]
                print(f"{label}, {name} cured: {cured.median_m:.2f} m, {left}: {said}", flush=True)
    for name, each in sorted(by_mistake.items()):
        print(f"  {name}: {sum(each)} of {len(each)}")
    show(f"Of {runs} sound runs, end with a problem", 100 * counts["false"] / runs, "%", 1)
    show("  raise one at any time", 100 * counts["raised"] / runs, "%")
    show("  widen sigmas at any time", 100 * counts["widened"] / runs, "%")
    show(
        f"Of {runs} spoilt runs, lack the right first cause",
        100 - 100 * counts["right"] / runs,
        "%",
        10,
    )
    show("  say nothing", 100 * counts["silent"] / runs, "%")
    show("  have under 90% of fixes within 3 sigma", 100 - 100 * counts["honest"] / runs, "%")
    show(
        f"Of {counts['cures']} cures, fail",
        100 - 100 * counts["works"] / max(counts["cures"], 1),
        "%",
        5,
    )


def of_samples(runs: int = 50, first: int = 0) -> None:
    alarms, times_s = 0, {kind: [0.0, 0.0] for kind in KINDS}
    for seed in range(first, first + runs):
        kind = list(KINDS)[seed % len(KINDS)]
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            session = recorded(kind, seed, folder)
            if not times_s[kind][0]:
                replay(session, folder / "result")  # loads the kernels
            online, *seconds = timed_replay(session, folder / "result")
            refined = refine(session, [folder / "result/measurements.csv"], folder / "refined")
        times_s[kind] = [old + new for old, new in zip(times_s[kind], seconds, strict=True)]
        for job, summary in (("replay", online), ("refine", refined)):
            for event in summary.problems.values():
                print(f"  seed {seed}, {kind}, {job}: {event.source}: {event.text}", flush=True)
        alarms += bool(online.problems or refined.problems)
    show(f"Of {runs} sound runs, those with a problem", alarms, "", 0)
    for kind, (checks_s, rest_s) in times_s.items():
        if rest_s:
            show(f"Diagnosis adds to a replay: {kind}", 100 * checks_s / rest_s, "%", 10)


def time_recording(path: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        *_, (_, checks_s, rest_s) = (timed_replay(load_session(path), Path(name)) for _ in range(2))
    show(f"Diagnosis adds to a replay of {rest_s:.1f} s", 100 * checks_s / rest_s, "%", 10)


if __name__ == "__main__":
    for owner, names in CHECKS.items():
        for method in names:
            setattr(owner, method, timed(getattr(owner, method), spent_s, time.thread_time))
    if all(map(str.isdigit, sys.argv[1:])):
        main(*map(int, sys.argv[1:]))
    elif sys.argv[1] == "samples":
        of_samples(*map(int, sys.argv[2:]))
    else:
        time_recording(Path(sys.argv[1]))
