"""The child process that breaks the silence of a log, by saying what its parent is working on.

A thread could not do that, since PETSc and DOLFINx hold Python's lock through their longest calls.
This is a script, and needs only the standard library. Each line of its input names the present
work, and an empty one says that the parent has printed. It ends when its input does.
"""

import contextlib
import os
import select
import signal
import time

_SILENT_SECONDS = 4.0  # A shorter silence worries nobody.
_SILENT_SHARE = 0.05  # A long run may be silent for this share of its time so far.
_REPEAT_FACTOR = 4  # The same words wait this many times as long before they come again.


def main() -> None:
    """Print the present work whenever the log has been silent for a while."""
    started = printed = time.monotonic()
    work, said, unfinished = b"", b"", b""
    while True:
        pause = max(_SILENT_SECONDS, _SILENT_SHARE * (printed - started))
        left = printed + pause * (_REPEAT_FACTOR if work == said else 1) - time.monotonic()
        if work and left <= 0:
            printed, said = time.monotonic(), work
            os.write(1, b"   ... %s (%.0f s so far)\n" % (work, printed - started))
        elif select.select([0], [], [], left if work else None)[0]:
            if not (received := os.read(0, select.PIPE_BUF)):
                return
            *lines, unfinished = (unfinished + received).split(b"\n")
            work = next(filter(None, reversed(lines)), work)
            if b"" in lines:
                printed, said = time.monotonic(), b""


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # The parent goes on to save its results.
    with contextlib.suppress(OSError):
        main()
