"""What a campaign is made of, and the campaign file.

Rendering and tracking cost far more than fusion. So a trial is one world with one seed, and its
cases are all the ways of tracking and fusing that can share the same samples.
"""

import hashlib
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError
from pilotfix.session import Node, Session, load_session, parse_session
from pilotfix.session.fields import FilePath, Section
from pilotfix.session.loading import as_content, load_yaml
from pilotfix.session.sections.estimation import TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.sim.world.world import World

ROUTES = 15
MAX_CASES = 10_000
# The fusion settings that also shape the world, the receivers or the truth.
_SHARED_FUSION = {"clocks", "reference", "shared_oscillator"}
_SURVEY = {"position_m", "sigma_position_m", "orientation_deg", "sigma_orientation_deg"}


class Selection(Section):
    """Whose measurements of each pilot are fused. By default those of every node that hears it."""

    nodes: tuple[str, ...] | None = None
    within_m: float | None = None
    nearest: int | None = None
    labelled: bool = False  # only nodes that are truly in sight
    blocked_share: float = 0.0  # of the pilots at which a blocked node stands in for the farthest


class Case(Section):
    """One row of the results."""

    labels: dict[str, str]
    tracker: TrackerSettings
    fusion: FusionSettings
    selection: Selection = Selection()
    retimed: bool = False  # take the nodes' true offsets out, as if they had been synchronized


class Trial(Section):
    route: int
    session: Session
    cases: tuple[Case, ...]

    @property
    def trackers(self) -> dict[str, list[Case]]:
        """The cases by the name of the log that they share."""
        logs: dict[str, list[Case]] = {}
        for case in self.cases:
            name = (
                f"{_method_label(case.tracker)}-{digest(case.tracker, case.selection.labelled)[:4]}"
            )
            logs.setdefault(f"measurements-{name}.csv", []).append(case)
        return logs

    @property
    def name(self) -> str:
        """Changes with anything that the measurements depend on, so none is reused wrongly."""
        assert self.session.simulation is not None
        files = [user.pilot for user in self.session.users.values()]
        files += [self.session.simulation.scene.file, self.session.simulation.tracing.saved_paths]
        contents = [path.read_bytes() for path in files if isinstance(path, Path)]
        wanted = {log: {digest(c.selection) for c in cases} for log, cases in self.trackers.items()}
        wanted_by = sorted((log, sorted(selections)) for log, selections in wanted.items())
        return f"route-{self.route:03}-{digest(__version__, self.session, *contents, wanted_by)}"


def _method_label(tracker: TrackerSettings) -> str:
    """Fit for a file's name, which a plug-in's own is not."""
    return tracker.method if tracker.method in ("multipath", "article") else "plug-in"


def digest(*parts: object) -> str:
    running = hashlib.sha256()
    for part in parts:
        text = part.model_dump_json(exclude_defaults=True) if isinstance(part, Section) else part
        running.update(text if isinstance(text, bytes) else str(text).encode())
    return running.hexdigest()[:12]


@dataclass(frozen=True)
class Campaign:
    title: str
    trials: list[Trial]


class CampaignFile(Section):
    """Every combination of the values in `vary`, whose keys are the session's, joined by dots."""

    session: FilePath
    routes: int = Field(default=ROUTES, ge=1, le=100_000)
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)


def load_campaign(path: Path, routes: int | None = None) -> Campaign:
    """Route n adds n to the session's seed, which draws everything anew."""
    plan = load_yaml(path, CampaignFile)
    base, folder = load_session(plan.session), plan.session.resolve().parent
    combinations = list(itertools.islice(itertools.product(*plan.vary.values()), MAX_CASES + 1))
    if len(combinations) > MAX_CASES:
        raise PilotfixError(path, f"vary gives over {MAX_CASES} combinations.", "Vary less.")
    worlds: dict[str, tuple[Session, list[Case]]] = {}
    for values in combinations:
        content, changes = as_content(base, folder), dict(zip(plan.vary, values, strict=True))
        for key, value in changes.items():
            _assign(content, key, value, path)
        session = parse_session(content, folder, path)
        labels = {key: _label(value) for key, value in changes.items()}
        world = _world_of(session)
        cases = worlds.setdefault(digest(world), (world, []))[1]
        cases.append(Case(labels=labels, tracker=session.tracker, fusion=session.fusion))
    trials = []
    for route in range(routes or plan.routes):
        for world, cases in worlds.values():
            simulation = World(world).settings if route == 0 else world.simulation
            assert simulation is not None
            reseeded = simulation.model_copy(update={"seed": simulation.seed + route})
            session = world.model_copy(update={"simulation": reseeded})
            trials.append(Trial(route=route, session=session, cases=tuple(cases)))
    return Campaign(path.stem, trials)


def _assign(content: Any, key: str, value: object, place: Path) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        content = content.setdefault(parent, {})
        if not isinstance(content, dict):
            cause = f"vary has the key {key}, but {parent} has no keys of its own."
            raise PilotfixError(place, cause, f"Vary {parent} as a whole.")
    content[last] = value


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
