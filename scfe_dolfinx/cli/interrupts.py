"""Ctrl-C, SIGTERM and SIGUSR1 as a request to stop in good order."""

import contextlib
import os
import signal
import time
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

from scfe_dolfinx import stopping

# Open MPI's launcher kills its ranks on SIGINT and SIGTERM, but passes SIGUSR1 on.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# A shell reports a process that a signal killed by this plus the signal's number.
_SIGNAL_STATUS_BASE = 128
# Launchers and `timeout` pass a signal on to a process that may have had it already.
_DUPLICATE_SIGNAL_SECONDS = 0.2


class Interrupts:
    """While entered, notes the first signal. A second Ctrl-C ends the process.

    PETSc sets its own handlers when it starts, so it must have started before.
    """

    def __init__(self) -> None:
        self._first_signal_time: float | None = None
        self._earlier_handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self._earlier_handlers = {n: signal.signal(n, self._note) for n in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        stopping.clear()

    def _note(self, number: int, _: FrameType | None) -> None:
        if self._first_signal_time is None:
            self._first_signal_time = time.monotonic()
            stopping.request()
            if MPI.COMM_WORLD.rank == 0:
                # The signal may have come in the middle of a print, which cannot be entered twice.
                with contextlib.suppress(OSError):
                    os.write(2, b"\nscfe: stopping with the last good state; Ctrl-C again aborts\n")
        elif (
            number == signal.SIGINT
            and time.monotonic() > self._first_signal_time + _DUPLICATE_SIGNAL_SECONDS
        ):
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            # Process 1, as in a container, outlives that signal.
            os._exit(_SIGNAL_STATUS_BASE + number)
