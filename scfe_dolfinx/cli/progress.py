"""A run's progress: one live line on a terminal, and plain lines in a log."""

import contextlib
import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from scfe_dolfinx.cli.terminal import is_terminal, say
from scfe_dolfinx.solution.history import Record

_LOG_PAUSE = 0.25  # Seconds between two lines of a log, so that quick steps do not flood it.
_LOG_PAUSE_SHARE = 0.02  # A long run waits this share of its time so far, if that is longer.
_HEADINGS = "{:>6}{:>9}{:>14}{:>13}{:>12}{:>12}{:>12}  {}"


@contextlib.contextmanager
def progress() -> Iterator[Callable[[Record], None]]:
    """A function that shows a record, on the first rank."""
    console = Console()
    if MPI.COMM_WORLD.rank or not is_terminal() or console.is_dumb_terminal:
        yield _Log()
        return
    spinner = Spinner("dots", "compiling the forms")
    log = _Log()

    def show(record: Record) -> None:
        spinner.update(text=Text(_line(record)[2:], no_wrap=True, style="bold"))
        log(record, pause=4 * _LOG_PAUSE)

    with Live(
        spinner, console=console, transient=True, refresh_per_second=8, redirect_stderr=False
    ):
        console.show_cursor()  # An abort would leave it hidden.
        yield show


class _Log:
    def __init__(self) -> None:
        self._last = -math.inf
        self._zeta = 0.0

    def __call__(self, record: Record, pause: float = _LOG_PAUSE) -> None:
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
