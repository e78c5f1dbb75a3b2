"""Keep what the installed release writes and offers: python write.py tests/release/VERSION

Run it once for each release, and never change its files afterwards.
"""

import contextlib
import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import typer
from pydantic import BaseModel

import pilotfix
from pilotfix.cli.commands import app
from pilotfix.core.status import NodeStatus, UserStatus
from pilotfix.network import messages

SITE = """\
waveform: {carrier_hz: 2.45 GHz, subcarrier_spacing_hz: 240 kHz, fft_size: 128, cyclic_prefix: 16,
           period_s: 100 ms}
users:
  walker: {pilot: {kind: contiguous, count: 100}, height_m: 1.5, motion: pedestrian}
  beacon: {pilot: {kind: contiguous, count: 100}, position_m: [15, 10, 1.5]}
nodes:
  an0: {position_m: [0, 0, 1.5], orientation_deg: [40, 0, 0]}
  an1: {position_m: [30, 0, 1.5], orientation_deg: [140, 0, 0]}
fusion: {clocks: phase-locked}
simulation:
  duration_s: 1.3
  scene: free-space
  array: {shape: circle, columns: 4, coupling_db: -20, phase_error_deg: 20}
  users:
    walker: {power_dbm: -5, route: {waypoints_m: [[10, 12], [20, 12]]}, clock: {offset_s: 4 ms}}
    beacon: {power_dbm: -5, clock: {offset_s: 35 ms}}
"""
COMMANDS = [
    "simulate site.yaml --out recording --save-paths",
    "calibrate receiver recording/session.yaml --node an0 --beacon beacon --out receiver.npz",
    "replay recording/session.yaml --out result",
]
DIRECTION = 0.7, 1.4


def commands(command, name="pilotfix"):
    """Each command's least and greatest number of arguments, and whether each flag is required."""
    arguments = [each.name for each in command.params if each.param_type_name == "argument"]
    flags = {
        flag: each.required
        for each in command.params
        if each.param_type_name == "option"
        for flag in each.opts
    }
    required = sum(each.required for each in command.params if each.name in arguments)
    found = {name: {"arguments": [required, len(arguments)], "flags": flags}}
    for word, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{name} {word}")
    return found


def signatures():
    """For each public name, its parameters' names, kinds and defaults."""
    callables = {name: getattr(pilotfix, name) for name in pilotfix.__all__}
    callables["Tracker.update"] = pilotfix.Tracker.update
    return {
        name: [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(function).parameters.values()
        ]
        for name, function in callables.items()
    }


def session_keys(annotation, place=""):
    """Every key of a session, and every `key=choice`."""
    keys = {f"{place[:-1]}={annotation}"} if isinstance(annotation, str) else set()
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            keys |= {f"{place}{key}", *session_keys(field.annotation, f"{place}{key}.")}
            for methods in field.metadata:
                keys |= {f"{place}{key}={name}" for name in getattr(methods, "built_in", ())}
    return keys.union(*(session_keys(inner, place) for inner in get_args(annotation)))


def interface(session):
    return {
        "commands": commands(typer.main.get_command(app)),
        "signatures": signatures(),
        "session": sorted(session_keys(type(session))),
    }


def write_messages(session):
    measurements = pilotfix.read_measurements("result/measurements.csv")
    status = NodeStatus(
        node="an0", state="running", users=(UserStatus(user="walker", locked=True),)
    )
    sent = [measurements[0], pilotfix.Event("an0", "gap", "Samples were lost."), status]
    fused = {type(record): record for record in pilotfix.fuse(session, measurements)}
    Path("messages").mkdir()
    for record in sent:
        message = messages.Message(
            node=measurements[0].node, start=1, sequence=2, sent_ns=3, record=record
        )
        Path(f"messages/sent-{type(record).__name__}.msgpack").write_bytes(messages.encode(message))
    for record in [*fused.values(), *sent[1:]]:
        topic, body = messages.encode_published(record, 2)
        Path(f"messages/published-{topic.decode()}.msgpack").write_bytes(body)
    return dataclasses.asdict(measurements[0])


def main():
    Path("site.yaml").write_text(SITE)
    for command in COMMANDS:
        subprocess.run([sys.executable, "-m", "pilotfix", *command.split()], check=True)
    Path("result/report.html").unlink()
    provenance = Path("result/provenance.json")  # it names its inputs by their whole paths
    provenance.write_text(provenance.read_text().replace(str(Path.cwd()), ".."))
    templates = Path(pilotfix.__file__).parent / "testbed" / "templates"
    shutil.copytree(templates, "templates", ignore=shutil.ignore_patterns("_*"))
    session = pilotfix.load_session("recording/session.yaml")
    response = pilotfix.load_array("recording/array.npz").response(*DIRECTION)
    values = {
        "response": np.stack([response.real, response.imag]).tolist(),
        "measurement": write_messages(session),
    }
    Path("values.json").write_text(json.dumps(values) + "\n")
    Path("interface.json").write_text(json.dumps(interface(session)) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        main()
