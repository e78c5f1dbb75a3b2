"""What a campaign is made of, and the names of its files.

Rendering and tracking cost far more than fusion. So a trial is one world with one seed, and its
cases are all the ways of tracking and fusing that can share the same samples.

A file's name holds a hash of all that its content depends on, the code included. So a file that
exists is up to date, and one that is missing is what is left to do.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pilotfix.session import Session
from pilotfix.session.fields import Section
from pilotfix.session.methods import FILTERS, TRACKERS, Methods, method_name
from pilotfix.session.sections.estimation import TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.testbed.campaign import fingerprints
from pilotfix.testbed.campaign.fingerprints import FUSING, MEASURING, Fingerprints, plug_in_name

ROUTES = 15

Row = dict[str, str]  # the labels that tell one row of the results from the others


class Selection(Section):
    """Whose measurements of each pilot are fused. By default those of every node that hears it."""

    nodes: tuple[str, ...] | None = None
    within_m: float | None = None
    nearest: int | None = None
    labelled: bool = False  # only nodes that are truly in sight
    blocked_share: float = 0.0  # of the pilots at which a blocked node stands in for the farthest


class Case(Section):
    """One row of the results."""

    labels: Row
    tracker: TrackerSettings
    fusion: FusionSettings
    selection: Selection = Selection()
    retimed: bool = False  # take the nodes' true offsets out, as if they had been synchronized
    refined: bool = False  # score what `refine` gives, and not the online fixes


class Trial(Section):
    route: int
    session: Session
    cases: tuple[Case, ...]
    code: Fingerprints

    @property
    def name(self) -> str:
        """Of its folder. Links that no case selects are not rendered, so selections count too."""
        assert self.session.simulation is not None
        files = [user.pilot for user in self.session.users.values()]
        files += [self.session.simulation.scene.file, self.session.simulation.tracing.saved_paths]
        contents = [path.read_bytes() for path in files if isinstance(path, Path)]
        selections = sorted({digest(case.selection) for case in self.cases})
        parts = self.code[MEASURING], self.session, *contents, selections
        return f"route-{self.route:03}-{digest(*parts)}"

    @property
    def trackers(self) -> dict[str, list[Case]]:
        """The cases by the name of the log that they share."""
        logs: dict[str, list[Case]] = {}
        for case in self.cases:
            logs.setdefault(self._log_name(case), []).append(case)
        return logs

    def errors_name(self, case: Case) -> str:
        """A case's labels do not count, so a setting can be renamed for free."""
        plug_in = self.code.get(plug_in_name(FILTERS, method_name(case.fusion.method)))
        unlabelled = case.model_copy(update={"labels": {}})
        return f"errors-{digest(unlabelled, self._log_name(case), self.code[FUSING], plug_in)}.npz"

    def _log_name(self, case: Case) -> str:
        method = method_name(case.tracker.method)
        plug_in = self.code.get(plug_in_name(TRACKERS, method))
        kind = "plug-in" if plug_in else method  # a plug-in's own name may not suit a file
        return f"measurements-{kind}-{digest(case.tracker, case.selection.labelled, plug_in)}.csv"


@dataclass(frozen=True)
class Campaign:
    title: str
    trials: list[Trial]
    rows: Sequence[Row]  # in the order in which they are shown
    comparisons: Sequence[tuple[Row, Row]]  # each a row and its baseline

    @property
    def code(self) -> Fingerprints:
        return {name: found for trial in self.trials for name, found in trial.code.items()}


def methods_of(cases: Iterable[Case]) -> set[tuple[Methods, str]]:
    return {
        (methods, method_name(settings.method))
        for case in cases
        for methods, settings in ((TRACKERS, case.tracker), (FILTERS, case.fusion))
    }


def code_of(cases: Iterable[Case]) -> Fingerprints:
    """Of pilotfix, and of the plug-ins that these cases name."""
    code = dict(fingerprints.of_pilotfix())
    for method in methods_of(cases):
        code |= fingerprints.of_plug_in(*method)
    return dict(sorted(code.items()))


def digest(*parts: object) -> str:
    running = hashlib.sha256()
    for part in parts:
        text = part.model_dump_json(exclude_defaults=True) if isinstance(part, Section) else part
        running.update(text if isinstance(text, bytes) else str(text).encode())
    return running.hexdigest()[:12]
