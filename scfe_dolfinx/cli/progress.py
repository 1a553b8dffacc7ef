"""A command's progress: one live line on a terminal, and plain lines in a log."""

import contextlib
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from scfe_dolfinx import child
from scfe_dolfinx.cli.terminal import is_terminal, say
from scfe_dolfinx.progress import listening
from scfe_dolfinx.solution.history import Record

type Show = Callable[[Record], None]

_LOG_PAUSE = 0.25  # Seconds between two lines of a log, so that quick steps do not flood it.
_LOG_PAUSE_SHARE = 0.02  # A long run waits this share of its time so far, if that is longer.
# Redrawing the line for a new phase may take this share of the time, and these seconds besides.
_REDRAW_SHARE = 0.01
_REDRAW_SECONDS = 0.1
_HEADINGS = "{:>6}{:>9}{:>14}{:>13}{:>12}{:>12}{:>12}  {}"


def progress(otherwise: str) -> contextlib.AbstractContextManager[Show]:
    """Show the phases of the work inside, and give a function that shows a record.

    Only the first rank shows anything. `otherwise` describes the work outside of all phases.
    """
    if MPI.COMM_WORLD.rank:
        return contextlib.nullcontext(lambda record: None)
    live = is_terminal() and not Console().is_dumb_terminal
    return (_on_terminal if live else _in_log)(otherwise)


@contextlib.contextmanager
def _on_terminal(otherwise: str) -> Iterator[Show]:
    console, spinner, log = Console(), Spinner("dots", otherwise), _Log()
    live = Live(
        spinner,
        console=console,
        transient=True,
        refresh_per_second=8,
        redirect_stderr=sys.stderr.isatty(),
    )
    latest, started, spent = Text(otherwise), time.monotonic(), 0.0

    def show(record: Record) -> None:
        nonlocal latest
        latest = Text(_line(record)[2:], no_wrap=True, style="bold")
        spinner.update(text=latest)
        log(record, pause=4 * _LOG_PAUSE)

    def show_phases(phases: tuple[str, ...]) -> None:
        nonlocal spent
        spinner.update(text=Text(_in_words(phases), no_wrap=True) if phases else latest)
        # The thread that redraws the line stands still during a call of PETSc or DOLFINx.
        if spent < _REDRAW_SECONDS + _REDRAW_SHARE * ((now := time.monotonic()) - started):
            live.refresh()
            spent += time.monotonic() - now

    with live, listening(show_phases):
        console.show_cursor()  # An abort would leave it hidden.
        yield show


@contextlib.contextmanager
def _in_log(otherwise: str) -> Iterator[Show]:
    log = _Log()
    with _ticker() as tell, listening(lambda phases: tell(_in_words(phases) or otherwise)):

        def show(record: Record) -> None:
            if log(record):
                tell("")

        tell(otherwise)
        yield show


@contextlib.contextmanager
def _ticker() -> Iterator[Callable[[str], None]]:
    """A function that sends a line to `ticker.py`. The work goes on if that cannot run."""
    try:
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("ticker.py")],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=sys.stdout,
            stderr=subprocess.DEVNULL,
            env=child.environment(),
        )
    except OSError:  # Also if a program has replaced standard output by something that is no file.
        process = None

    def tell(line: str) -> None:
        if process and process.stdin:
            with contextlib.suppress(OSError):
                process.stdin.write(f"{line}\n".encode(sys.stdout.encoding, "backslashreplace"))

    with process or contextlib.nullcontext():
        try:
            yield tell
        finally:
            if process:
                process.kill()


def _in_words(phases: tuple[str, ...]) -> str:
    return " ".join(": ".join(phases).split())


class _Log:
    def __init__(self) -> None:
        self._last = -math.inf
        self._zeta = 0.0

    def __call__(self, record: Record, pause: float = _LOG_PAUSE) -> bool:
        """Print a record if one is due, and say whether it was."""
        if self._last < 0:
            # A reduced surrogate has no zeta, and counts its basis functions in place of points.
            size = "points" if _is_papers(record) else "points/basis"
            say(_HEADINGS.format("step", "seconds", size, "dofs", *_figures(record), "next"))
        due = self._last + max(pause, _LOG_PAUSE_SHARE * record.seconds)
        if self._zeta and not record.zeta and record.parametric == 0:
            say("The reduced basis takes over; from here on its functions are counted, not points.")
            due = 0.0
        self._zeta = record.zeta
        if record.seconds >= due or record.error_bound is not None or record.action == "stop":
            self._last = record.seconds
            say(_line(record))
            return True
        return False


def _is_papers(record: Record) -> bool:
    return record.spatial is None and record.eta is not None


def _figures(record: Record) -> dict[str, float | None]:
    if _is_papers(record):
        return {"eta": record.eta, "zeta": record.zeta, "estimate": record.estimate}
    return {"spatial": record.spatial, "parametric": record.parametric, "bound": record.error_bound}


def _line(record: Record) -> str:
    figures = ("" if value is None else f"{value:.2e}" for value in _figures(record).values())
    size = f"{record.points:,}", f"{record.dofs:,}"
    action = record.action
    if record.quantity_error and action == "refine":
        action += f" (a quantity is at {record.quantity_error:.3g} times its tolerance)"
    return _HEADINGS.format(record.step, f"{record.seconds:.1f}", *size, *figures, action)
