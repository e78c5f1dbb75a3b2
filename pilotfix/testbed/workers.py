"""Workers for a long job: processes on this machine, or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager

from pilotfix import __version__
from pilotfix.core.errors import PilotfixError

_CONNECT_S = 10

Pool = tuple[Executor, Callable[[], int]]  # and how many tasks it should be given at once


def open_pool(
    command: str, task: str, tasks: int, workers: int | None, scheduler: str | None
) -> AbstractContextManager[Pool]:
    """For a job that keeps each task's result. `task` is what messages call one, such as "trial".

    Without a `scheduler` there are as many processes as `workers`, or else as cores.
    """
    resume = f"Run the same command again; finished {task}s are kept."
    if scheduler:
        return _cluster(scheduler, task, resume)
    return _processes(min(workers or _cores(), tasks), command, resume)


def check_version(wanted: str) -> None:
    """On a worker, whose results would otherwise differ from the others'."""
    if wanted != __version__:
        cause = f"it has pilotfix {__version__}, not {wanted}."
        raise PilotfixError("a worker", cause, "Install the same version everywhere.")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _processes(count: int, command: str, resume: str) -> Iterator[Pool]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool, lambda: count
    except BrokenProcessPool:
        cause = "a worker process died, perhaps for want of memory."
        raise PilotfixError(command, cause, f"Try fewer --workers. {resume}") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()  # or an interrupt would wait for whole tasks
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
def _cluster(address: str, task: str, resume: str) -> Iterator[Pool]:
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
            # One task waits even with no worker, so that an adaptive cluster starts some.
            yield client.get_executor(pure=False), lambda: sum(client.nthreads().values()) + 1
        except (KilledWorker, CancelledError) as error:
            raise PilotfixError(address, f"the cluster lost a {task} ({error}).", resume) from None
