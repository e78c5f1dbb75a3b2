"""A whole campaign, from its plan to its results."""

from collections.abc import Callable
from pathlib import Path

from pilotfix.files.output import claim_outputs, replacing, staged
from pilotfix.testbed.campaign.fusing import errors_name
from pilotfix.testbed.campaign.plan import Campaign
from pilotfix.testbed.campaign.results import (
    REPORT,
    RESULTS,
    ROUTES,
    Result,
    collect,
    write_results,
)
from pilotfix.testbed.campaign.running import run_trials

_CONTENTS = "campaign.txt"  # the file of errors behind each row of routes.csv


def evaluate(
    campaign: Campaign,
    out: Path,
    force: bool = False,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fuse_again: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Result]:
    """Trials already in the folder are kept, and its tables may grow without `force`."""
    contents = []
    for trial in campaign.trials:
        name = trial.name
        contents += [f"trials/{name}/{errors_name(case)}" for case in trial.cases]
    earlier = out / _CONTENTS
    grows = earlier.is_file() and set(earlier.read_text("utf-8").split()) <= set(contents)
    claim_outputs([out / name for name in (RESULTS, ROUTES, REPORT)], force or grows)
    run_trials(
        campaign.trials,
        out,
        workers=workers,
        scheduler=scheduler,
        fuse_again=fuse_again,
        progress=progress,
    )
    results = collect(campaign, out)
    with staged(out, [RESULTS, ROUTES, REPORT], force or grows) as stage:
        with replacing(stage / _CONTENTS) as temporary:
            temporary.write_text("\n".join(contents) + "\n", "utf-8")
        write_results(campaign.title, results, stage)
    return results
