"""From a campaign file to its trials and comparisons. docs/campaigns.md explains each key."""

import copy
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from pilotfix.core.errors import PilotfixError
from pilotfix.files.text import quoted
from pilotfix.session import Node, Session, load_session, parse_session
from pilotfix.session.fields import FilePath, Invalid, Section
from pilotfix.session.loading import as_content, load_yaml
from pilotfix.session.methods import FILTERS, TRACKERS
from pilotfix.session.sections.estimation import TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.sim.world.world import World
from pilotfix.testbed.campaign.plan import ROUTES, Campaign, Case, Row, Trial, code_of, digest

MAX_CASES = 10_000
SETTING = "setting"  # the label that holds a named setting's name
# The fusion settings that also shape the world, the receivers or the truth.
_SHARED_FUSION = {"clocks", "reference", "shared_oscillator"}
_SURVEY = {"position_m", "sigma_position_m", "orientation_deg", "sigma_orientation_deg"}

Changes = dict[str, JsonValue]  # values by the session's keys, joined with dots
Sweeps = dict[str, Annotated[list[JsonValue], Field(min_length=1)]]


class Setting(Section):
    """A named change to the session. Its own `vary` holds for it alone."""

    name: str = Field(min_length=1, max_length=80)
    set: Changes = Field(default_factory=dict)
    vary: Sweeps = Field(default_factory=dict)
    refine: bool = False


class CampaignFile(Section):
    """Each of the settings, with every combination of the values in `vary`."""

    session: FilePath
    routes: int = Field(default=ROUTES, ge=1, le=100_000)
    settings: tuple[Setting, ...] = ()
    vary: Sweeps = Field(default_factory=dict)

    @field_validator("settings", mode="before")
    @classmethod
    def _is_a_list(cls, settings: object) -> object:
        if isinstance(settings, dict):
            cure = "Write each as in `- {name: mine, set: {fusion.method: article}}`."
            raise Invalid("is not a list.", cure)
        return settings

    @model_validator(mode="after")
    def _rows_can_be_told_apart(self) -> Self:
        names = [setting.name for setting in self.settings]
        if twice := [name for name in names if names.count(name) > 1]:
            raise Invalid(f"has the name {quoted(twice[0])} twice.", "Rename one.", "settings")
        for setting in self.settings:
            keys = [*self.vary, *setting.set, *setting.vary]
            if twice := [key for key in keys if keys.count(key) > 1]:
                cause = f"gives {twice[0]} to {quoted(setting.name)} in two places."
                raise Invalid(cause, "Either set it or vary it, once.", "settings")
        return self


def load_campaign(path: Path, routes: int | None = None) -> Campaign:
    """Route n adds n to the session's seed, which draws everything anew."""
    plan = load_yaml(path, CampaignFile)
    base, folder = load_session(plan.session), plan.session.resolve().parent
    worlds: dict[str, tuple[Session, list[Case]]] = {}
    rows = []
    for labels, setting, changes in _variants(plan, path):
        content = as_content(base, folder)
        for key in sorted(changes, key=lambda key: key.count(".")):  # a whole before its parts
            _assign(content, key, changes[key], path)
        place = f"{path}, setting {quoted(setting.name)}" if plan.settings else path
        session = parse_session(content, folder, place)
        _check_method(session, setting, place)
        world = _world_of(session)
        worlds.setdefault(digest(world), (world, []))[1].append(
            Case(
                labels=labels,
                tracker=session.tracker,
                fusion=session.fusion,
                refined=setting.refine,
            )
        )
        rows.append(labels)
    code, trials = code_of(case for _, cases in worlds.values() for case in cases), []
    for route in range(routes or plan.routes):
        for world, cases in worlds.values():
            simulation = World(world).settings if route == 0 else world.simulation
            assert simulation is not None
            reseeded = simulation.model_copy(update={"seed": simulation.seed + route})
            session = world.model_copy(update={"simulation": reseeded})
            trials.append(Trial(route=route, session=session, cases=tuple(cases), code=code))
    return Campaign(path.stem, trials, rows, list(_comparisons(plan, rows)))


def _variants(plan: CampaignFile, path: Path) -> Iterator[tuple[Row, Setting, Changes]]:
    """Every row has every label. One that its setting does not vary is empty."""
    settings = plan.settings or (Setting(name="the session"),)
    if sum(math.prod(map(len, (plan.vary | s.vary).values())) for s in settings) > MAX_CASES:
        raise PilotfixError(path, f"vary gives over {MAX_CASES} combinations.", "Vary less.")
    for key, values in [*plan.vary.items(), *(pair for s in settings for pair in s.vary.items())]:
        if len(set(map(_label, values))) < len(values):
            raise PilotfixError(path, f"vary has a value of {key} twice.", "Remove one.")
    blank = {key: "" for setting in settings for key in setting.vary}
    for shared in _combinations(plan.vary):
        for setting in settings:
            named = {SETTING: setting.name} if plan.settings else {}
            for own in _combinations(setting.vary):
                labels = named | blank | {key: _label(v) for key, v in (own | shared).items()}
                yield labels, setting, setting.set | own | shared


def _combinations(vary: Sweeps) -> Iterator[Changes]:
    return (dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values()))


def _comparisons(plan: CampaignFile, rows: list[Row]) -> Iterator[tuple[Row, Row]]:
    """One thing changes at a time: the setting against the first, or a key against its first value.

    A setting's own `vary` is part of the setting.
    """
    first_rows: dict[tuple[str, ...], Row] = {}
    for row in rows:
        if (first := first_rows.setdefault(tuple(row[key] for key in plan.vary), row)) is not row:
            yield row, first
    for key, values in plan.vary.items():
        label = _label(values[0])
        yield from ((row, row | {key: label}) for row in rows if row[key] != label)


def _check_method(session: Session, setting: Setting, place: object) -> None:
    method = session.fusion.method
    if setting.refine and method != "robust":
        cause = f"refine is a second pass of the method robust, but fusion.method is {method}."
        raise PilotfixError(place, cause, "Give each of them a setting of its own.")
    for key, own, methods in (
        ("tracker", session.tracker, TRACKERS),
        ("fusion", session.fusion, FILTERS),
    ):
        if own.options and own.method in methods.built_in:
            cause = f"{key}.options is for plug-ins, but {own.method} is built in."
            cure = "Give the plug-in an entry in `settings`, and set or vary its options there."
            raise PilotfixError(place, cause, cure)


def _assign(content: Changes, key: str, value: JsonValue, place: Path) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        inner = content.setdefault(parent, {})
        if not isinstance(inner, dict):
            cause = f"the key {key} is changed, but {parent} has no keys of its own."
            raise PilotfixError(place, cause, f"Change {parent} as a whole.")
        content = inner
    content[last] = copy.deepcopy(value)  # a later key may change a part of it


def _label(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_label(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_label, value))}]" if isinstance(value, list) else str(value)


def _world_of(session: Session) -> Session:
    """The session without what a case sets, and without real radios and their files."""
    nodes = {
        name: Node(**node.model_dump(include=_SURVEY, exclude_defaults=True))
        for name, node in session.nodes.items()
    }
    fusion = FusionSettings(**session.fusion.model_dump(include=_SHARED_FUSION))
    changes = {"nodes": nodes, "tracker": TrackerSettings(), "fusion": fusion}
    return session.model_copy(update=changes)
