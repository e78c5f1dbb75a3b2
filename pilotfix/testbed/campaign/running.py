"""Running trials in local processes or on a Dask cluster, and picking up where a run stopped.

A worker gets a trial as JSON and returns its files as bytes, so workers need no shared disk.
"""

import tempfile
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    Future,
    wait,
)
from functools import cache
from itertools import islice
from pathlib import Path

from threadpoolctl import threadpool_limits

from pilotfix.core.errors import PilotfixError
from pilotfix.files.output import replacing, writing
from pilotfix.testbed.campaign import fingerprints
from pilotfix.testbed.campaign.fusing import fuse_cases
from pilotfix.testbed.campaign.measuring import measure
from pilotfix.testbed.campaign.plan import Trial, methods_of
from pilotfix.testbed.workers import open_pool

Files = dict[str, bytes]

_as_loaded = cache(fingerprints.of_plug_in)  # a worker keeps the plug-in that it first imported


def trial_folder(out: Path, trial: Trial) -> Path:
    return out / "trials" / trial.name


def run_trials(
    trials: list[Trial],
    out: Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    fuse_again: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> int:
    """Do what the folder still lacks, and return how many trials that took."""
    folders = [(trial, trial_folder(out, trial)) for trial in trials]
    left = []
    for trial, folder in folders:
        missing = [case for case in trial.cases if not (folder / trial.errors_name(case)).exists()]
        if wanted := trial.cases if fuse_again else missing:
            left.append((trial, folder, [trial.cases.index(case) for case in wanted]))
    if not left:
        return 0
    done, waiting = len(trials) - len(left), iter(left)
    running: dict[Future[Files], Path] = {}
    progress(done / len(trials))
    with open_pool("evaluate", "trial", len(left), workers, scheduler) as (pool, slots):
        while done < len(trials):
            for trial, folder, cases in islice(waiting, max(slots() - len(running), 0)):
                text = trial.model_dump_json(exclude_unset=True)
                running[pool.submit(_run, text, cases, _measured(trial, folder))] = folder
            for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
                _store(future.result(), running.pop(future))
                done += 1
                progress(done / len(trials))
    return len(left)


def _run(text: str, cases: list[int], measured: Files) -> Files:
    """On a worker: the files that these cases of a trial add to those given."""
    trial = Trial.model_validate_json(text)
    _check_code(trial)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1), writing(Path(name)):
        folder = Path(name)
        for file, content in measured.items():
            (folder / file).write_bytes(content)
        if logs := [log for log in trial.trackers if log not in measured]:
            measure(trial, logs, folder)
        fuse_cases(trial, [trial.cases[number] for number in cases], folder)
        return {
            file.name: file.read_bytes() for file in folder.iterdir() if file.name not in measured
        }


def _check_code(trial: Trial) -> None:
    """Results are named by the campaign's code, so a worker must have just that."""
    code = dict(fingerprints.of_pilotfix())
    for method in methods_of(trial.cases):
        code |= _as_loaded(*method)
    for name, found in code.items():
        if trial.code[name] not in (found, fingerprints.ABSENT):
            cause = f"here {name} is {found}, but the campaign began with {trial.code[name]}."
            cure = "Install the same everywhere, restart a cluster's workers, and run it again."
            raise PilotfixError("a worker", cause, cure)


def _measured(trial: Trial, folder: Path) -> Files:
    """The truth, and the logs of this trial's trackers."""
    logs, files = trial.trackers, (file for file in folder.glob("[!.]*") if file.is_file())
    return {
        file.name: file.read_bytes()
        for file in files
        if file.name in logs or not file.name.startswith(("errors-", "measurements-"))
    }


def _store(files: Files, folder: Path) -> None:
    """A trial's folder appears whole or not at all."""
    target = folder if folder.exists() else folder.with_name(f".{folder.name}.partial")
    target.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        with replacing(target / Path(name).name) as temporary:
            temporary.write_bytes(content)
    target.rename(folder)
