"""Running trials in local processes or on a Dask cluster, and picking up where a run stopped.

A worker gets a trial as JSON and returns its files as bytes, so workers need no shared disk.
"""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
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

Files = dict[str, bytes]

_CONNECT_S = 10
_RESUME = "Run the same command again; finished trials are kept."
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
    with _cluster(scheduler) if scheduler else _processes(workers, len(left)) as (pool, slots):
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
            cure = f"Install the same everywhere, and restart a cluster's workers. {_RESUME}"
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


@contextmanager
def _processes(workers: int | None, trials: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(workers or cores or 1, trials)
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool, lambda: count
    except BrokenProcessPool:
        cause = "a worker process died, perhaps for want of memory."
        raise PilotfixError("evaluate", cause, f"Try fewer --workers. {_RESUME}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()  # or an interrupt would wait for whole trials
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        cure = "Install it with: pip install 'pilotfix[cluster]'."
        raise PilotfixError("--scheduler", "Dask is not installed.", cure) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError):
        cure = "Start one with `dask scheduler`, and give its address, such as tcp://HOST:8786."
        raise PilotfixError(address, "no Dask scheduler answers here.", cure) from None
    with client:
        try:
            # One trial waits even with no worker, so that an adaptive cluster starts some.
            yield client.get_executor(pure=False), lambda: sum(client.nthreads().values()) + 1
        except (KilledWorker, CancelledError) as error:
            raise PilotfixError(address, f"the cluster lost a trial ({error}).", _RESUME) from None
