"""The `pilotfix` command, and how it ends. It imports little, so as to catch an early Ctrl-C."""

import gc
import os
import signal
import sys
import threading

from pilotfix.core.errors import PilotfixError

_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    # The matrices are small, and BLAS threads would only fight the node processes.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports and Numba make a million long-lived objects, which the usual pace searches too often.
    gc.set_threshold(20_000)
    interrupt = _Interrupt()
    try:
        try:
            from pilotfix.cli.commands import app

            app(prog_name="pilotfix")
        finally:
            interrupt.end_at_once()
            gc.freeze()  # spares the searches at exit
    except (Exception, KeyboardInterrupt) as error:
        # Compiled code turns an interrupt into errors of its own, such as ImportError.
        if isinstance(error, KeyboardInterrupt) or (
            interrupt.came and not isinstance(error, PilotfixError)
        ):
            sys.exit(_INTERRUPTED)
        if (message := _explained(error)) is None:
            raise
        sys.exit(f"error: {message}")


def _explained(error: Exception) -> str | None:
    """What to tell the user, or None if the fault is the program's."""
    from pilotfix.files.output import WriteFailed, is_lack_of_room

    if isinstance(error, PilotfixError):
        return str(error)
    if isinstance(error, OSError) and is_lack_of_room(error):
        return str(WriteFailed(error.filename or "the output or a temporary file", error))
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    return None


class _Interrupt:
    """Ctrl-C raises KeyboardInterrupt as ever, and again if a finaliser or callback swallows it."""

    def __init__(self) -> None:
        self.came = False
        self._ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._ours:
            signal.signal(signal.SIGINT, self._raise)
            sys.unraisablehook = self._repeat

    def end_at_once(self) -> None:
        """Once the work is over there is nothing to unwind."""
        if self._ours:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    def _raise(self, number: int, frame: object) -> None:
        self.came = True
        raise KeyboardInterrupt

    def _repeat(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
        elif not self.came:
            sys.__unraisablehook__(unraisable)
