"""Ending a node or a host in good order."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stop:
    """A request to finish. It holds no lock, so a signal handler may set it."""

    def __init__(self) -> None:
        self.requested = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Within this, Ctrl-C, SIGTERM or SIGHUP makes the request. A second Ctrl-C interrupts."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = [signal.SIGINT, signal.SIGTERM]
        # Under nohup it is ignored, and stays so.
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
            numbers.append(signal.SIGHUP)
        before = {n: signal.signal(n, self._handle) for n in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        if self.requested and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.requested = True


def end_with_parent() -> None:
    """Send this process SIGTERM when its standard input closes, as it does if the parent dies."""

    def watch() -> None:
        while os.read(0, 1024):
            pass
        signal.raise_signal(signal.SIGTERM)  # on Windows, os.kill would let no handler run

    threading.Thread(target=watch, name="parent watch", daemon=True).start()
