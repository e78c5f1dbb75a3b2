"""A whole campaign, from its plan to its results."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pilotfix.core.errors import PilotfixError
from pilotfix.evaluation.result_files import read_provenance
from pilotfix.files.output import claim_outputs, replacing, staged
from pilotfix.testbed.campaign.plan import Campaign, digest
from pilotfix.testbed.campaign.results.errors import load_errors
from pilotfix.testbed.campaign.results.pooling import Comparison, Result
from pilotfix.testbed.campaign.results.showing import REPORT, overview, write_page
from pilotfix.testbed.campaign.results.tables import TABLES, write_tables
from pilotfix.testbed.campaign.running import run_trials, trial_folder
from pilotfix.testbed.results import PROVENANCE

_OUTPUTS = (*TABLES, REPORT, PROVENANCE)


@dataclass(frozen=True)
class Outcome:
    results: list[Result]
    comparisons: list[Comparison]
    notes: list[str]  # on what had changed, and what was kept

    def __str__(self) -> str:
        return "\n".join([*self.notes, overview(self.results, self.comparisons)])


def evaluate(
    campaign: Campaign,
    out: Path,
    force: bool = False,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fuse_again: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> Outcome:
    """Trials already in the folder are kept, and its tables may grow without `force`."""
    earlier, errors = read_provenance(out), dict(_error_files(campaign))
    notes = _changes(earlier.get("code"), campaign)
    if notes and not (force or fuse_again):
        cure = "Add --force to compute again what depends on it, or choose another --out."
        raise PilotfixError(out, f"these results are out of date. {' '.join(notes)}", cure)
    kept = earlier.get("errors")
    force = force or (isinstance(kept, dict) and kept.keys() <= errors.keys())
    claim_outputs([out / name for name in _OUTPUTS], force)
    run = run_trials(
        campaign.trials,
        out,
        workers=workers,
        scheduler=scheduler,
        fuse_again=fuse_again,
        progress=progress,
    )
    if (total := len(campaign.trials)) > run:
        notes.append(
            f"Kept {total - run} of {total} trials, whose settings and code are unchanged."
        )
    results, comparisons = _collect(campaign, out)
    with staged(out, _OUTPUTS, force) as stage:
        provenance = {"format": 1, "command": "evaluate", "code": campaign.code, "errors": errors}
        with replacing(stage / PROVENANCE) as temporary:
            temporary.write_text(json.dumps(provenance, indent=1) + "\n", "utf-8")
        write_tables(results, comparisons, stage)
        write_page(campaign.title, results, comparisons, campaign.code, stage)
    return Outcome(results, comparisons, notes)


def _error_files(campaign: Campaign) -> Iterator[tuple[str, str]]:
    """For each row of routes.csv: a hash of what was asked for, whatever the code, and its file."""
    for trial in campaign.trials:
        asked = trial.model_copy(update={"code": dict.fromkeys(trial.code, "")})
        world, folder = asked.name, trial_folder(Path(), trial)
        for case in trial.cases:
            file = folder / trial.errors_name(case)
            yield digest(world, asked.errors_name(case)), file.as_posix()


def _changes(earlier: object, campaign: Campaign) -> list[str]:
    """A sentence for each piece of code that is no longer what the earlier results came from."""
    then = earlier if isinstance(earlier, dict) else {}
    return [
        f"There is a change in {name}: from {then[name]} to {now}."
        for name, now in campaign.code.items()
        if then.get(name, now) != now
    ]


def _collect(campaign: Campaign, out: Path) -> tuple[list[Result], list[Comparison]]:
    found: dict[tuple[str, ...], Result] = {}
    for trial in campaign.trials:
        folder = trial_folder(out, trial)
        for case in trial.cases:
            row = found.setdefault((*case.labels.values(),), Result(case.labels, {}, folder.name))
            row.routes[trial.route] = load_errors(folder / trial.errors_name(case))
    comparisons = [
        Comparison(found[*row.values()], found[*baseline.values()])
        for row, baseline in campaign.comparisons
    ]
    return [found[*row.values()] for row in campaign.rows], comparisons
