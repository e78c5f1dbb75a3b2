"""The manual has every session key, column, event and command, and none that the code lacks."""

import re
from importlib import import_module
from pathlib import Path
from typing import get_args, get_origin

import pytest
import yaml
from pydantic import BaseModel
from typer.main import get_command

from pilotfix.calibration.scans import scan_file
from pilotfix.cli.commands import app
from pilotfix.core.errors import PilotfixError
from pilotfix.files import logs
from pilotfix.fusion.factors.phase import why_no_phase
from pilotfix.session import Session, load_session
from pilotfix.session.pilot_loading import load_pilots, read_pilot_table
from tests.event_kinds import event_kinds
from tests.support import DOCS, code_blocks, read_page

SESSION_PAGE, FILES_PAGE = read_page("session.md"), read_page("files.md")
MANUAL = "\n".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))


def parts(page):
    """The text under each heading."""
    return dict(re.findall(r"^#+ (.*)\n((?:(?!#+ ).*\n)*)", page, re.M))


def sections(annotation, path=()):
    """Each (place in the file, model) within a type."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield ".".join(path), annotation
        for key, field in annotation.model_fields.items():
            yield from sections(field.annotation, (*path, key))
    for inner in get_args(annotation):
        yield from sections(inner, (*path, "NAME") if get_origin(annotation) is dict else path)


def documented_defaults():
    """By place in the file and then by key. The page's listings together are one document."""

    def places(content, path):
        if "NAME" not in content:
            yield ".".join(path), content
        for key, value in content.items():
            if isinstance(value, dict):
                yield from places(value, (*path, key))

    return dict(places(yaml.safe_load("".join(code_blocks("session.md", "yaml"))), ()))


def default(field):
    """What the page must give as its value."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return None if isinstance(value, BaseModel) or value in ("", (), {}) else value


def parsed(value):
    if isinstance(value, str) and re.fullmatch(r"\d+e-?\d+", value):
        return float(value)
    return tuple(value) if isinstance(value, list) else value


def test_the_session_page_has_every_key_with_its_default_and_no_other():
    actual = {}
    for place, model in sections(Session):
        for key, field in model.model_fields.items():
            actual.setdefault(place, {}).setdefault(key, set()).add(default(field))
    # The page refers to a node's radio for the keys that a transmitter shares with it.
    shared = actual["nodes.NAME.radio"]
    actual["users.NAME.radio"] = {
        k: v for k, v in actual["users.NAME.radio"].items() if k not in shared
    }

    documented = documented_defaults()
    on_page, in_code = (
        {f"{place}.{key}" for place in each for key in each[place]} for each in (documented, actual)
    )
    undocumented, stale = sorted(in_code - on_page), sorted(on_page - in_code)
    assert not undocumented, "add these keys to docs/session.md"
    assert not stale, "remove these keys from docs/session.md"
    for place, keys in actual.items():
        for key, defaults in keys.items():
            # Where drivers differ, the value is empty and the comment tells.
            expected = defaults.pop() if len(defaults) == 1 else None
            if not isinstance(value := documented[place][key], dict):
                assert parsed(value) == expected, f"{place}.{key}"


def test_the_session_page_names_every_choice_beside_its_key():
    for place, model in sections(Session):
        for key, field in model.model_fields.items():
            choices = [choice for choice in get_args(field.annotation) if isinstance(choice, str)]
            choices += [name for each in field.metadata for name in getattr(each, "built_in", ())]
            lines = re.findall(rf"^ *{key}:.*", SESSION_PAGE, re.M)
            assert any(all(each in line for each in choices) for line in lines), f"{place}.{key}"


def test_the_replay_pages_session_loads_and_the_quoted_error_is_real(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("session.yaml").write_text(text := code_blocks("replay.md", "yaml")[0])
    assert len(load_pilots(load_session("session.yaml"))) == 2
    Path("session.yaml").write_text(text.replace("carrier_hz", "carrier"))
    with pytest.raises(PilotfixError) as caught:
        load_session("session.yaml")
    assert f"error: {caught.value}" in SESSION_PAGE


@pytest.mark.parametrize(
    "log",
    [log for log in vars(logs).values() if isinstance(log, logs.Log)],
    ids=lambda log: log.name,
)
def test_the_files_page_has_every_column_of_a_log_and_no_other(log):
    cells = "".join(re.findall(r"^\|([^|\n]*)", parts(FILES_PAGE)[log.name], re.M))
    assert sorted(re.findall("`(.*?)`", cells)) == sorted(log.header.split(","))


def test_the_files_page_has_every_column_of_a_scan():
    assert all(f"`{name}`" in parts(FILES_PAGE)["Chamber scan"] for name in scan_file.COLUMNS)


def test_the_files_pages_untidy_table_is_read(tmp_path):
    (tmp_path / "pilot.csv").write_text(code_blocks("files.md", "csv")[0])
    assert read_pilot_table(tmp_path / "pilot.csv").values.tolist() == [0.5 - 0.5j, -0.5 + 0.5j]


def documented_events():
    """What any page's tables have in a column that is headed Event or Kind."""
    for table in re.findall(r"(?:^\|.*\n)+", MANUAL, re.M):
        for heading, *cells in zip(*(row.split("|") for row in table.splitlines()), strict=False):
            if heading.strip() in ("Event", "Kind"):
                yield from re.findall(r"`([a-z-]+)`", " ".join(cells))


def test_every_kind_of_event_is_in_a_table_of_events_and_no_other():
    emitted, documented = event_kinds(), set(documented_events())
    assert not emitted - documented, "add these to docs/events.md, or to the page of their topic"
    assert not documented - emitted, "remove these, or teach tests/event_kinds.py to find them"


@pytest.mark.parametrize(
    ("row", "motion", "clocks"),
    [
        ("`pedestrian`", "pedestrian", "phase-locked"),
        ("`vehicle`", "vehicle", "phase-locked"),
        ("Any user at free-running", "static", "free-running"),
    ],
)
def test_the_longest_periods_for_carrier_phase_are_those_of_the_fusion(row, motion, clocks):
    def cells(first):
        line = re.search(rf"^\| {first}[^|]*\| (.*) \|$", read_page("radios.md"), re.M)
        return line[1].split(" | ")

    def is_used(carrier, period_ms):
        numerology = {"subcarrier_spacing_hz": 1e5, "fft_size": 64, "cyclic_prefix": 8}
        content = {
            "waveform": {"carrier_hz": carrier, "period_s": period_ms / 1e3, **numerology},
            "users": {"tag": {"motion": motion}},
            "nodes": {"an0": {"position_m": [0, 0, 0]}},
            "fusion": {"clocks": clocks},
        }
        return why_no_phase(load_session(content), "tag") is None

    for carrier, period in zip(cells("Longest period"), cells(row), strict=True):
        period_ms = int(period.removesuffix(" ms"))
        assert is_used(carrier, period_ms - 1) and not is_used(carrier, period_ms + 1)


def test_every_command_is_on_a_page():
    def names(command):
        for name, inner in getattr(command, "commands", {}).items():
            yield from [f"{name} {each}" for each in names(inner)] or [name]

    commands = list(names(get_command(app)))
    assert {"replay", "calibrate fit"} <= set(commands)
    assert [name for name in commands if not re.search(rf"(`|pilotfix ){name}\b", MANUAL)] == []


LIMITS = [
    "session.document.MAX_CHARACTERS",
    "session.document.MAX_DEPTH",
    "session.document.MAX_VALUES",
    "session.deployment.MAX_USERS",
    "session.deployment.MAX_NODES",
    "session.fields.MAX_NAME_CHARACTERS",
    "session.sections.scene.MAX_WALLS",
    "files.tables.layout.MAX_TITLE_LINES",
    "files.tables.layout.MAX_COLUMNS",
    "files.tables.table.MAX_LINE_CHARACTERS",
    "files.tables.cells.MAX_TEXT_CHARACTERS",
    "files.tables.table.MAX_CELLS_IN_MEMORY",
    "files.workbooks.MAX_WORKBOOK_CELLS",
    "calibration.scans.scan.MAX_PORTS",
    "radio.recordings.recording.MAX_CHANNELS",
    "radio.recordings.sigmf_metadata.MAX_METADATA_BYTES",
    "calibration.archives.MAX_UNPACKED_BYTES",
    "network.messages.MAX_BYTES",
]


def test_the_stated_limits_are_those_that_are_enforced():
    names = (limit.rsplit(".", 1) for limit in LIMITS)
    enforced = [f"{getattr(import_module(f'pilotfix.{module}'), name):,}" for module, name in names]
    assert re.findall(r"\d+(?:,\d+)*", parts(FILES_PAGE)["Limits"]) == enforced
