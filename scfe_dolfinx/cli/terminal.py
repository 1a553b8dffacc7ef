"""Output from the first rank."""

import os
import sys
from collections.abc import Sequence

from mpi4py import MPI

from scfe_dolfinx.cli.failure import reader_may_leave


def is_terminal() -> bool:
    """Whether standard output is known to reach a terminal, and not a file or a pipe.

    Open MPI's launcher gives each rank a pseudo-terminal, wherever its own output goes. A rank
    cannot see past that, so it has to write what is fit for a log.
    """
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


def say(text: str = "") -> None:
    """Print a line."""
    if MPI.COMM_WORLD.rank == 0:
        with reader_may_leave(sys.stdout):
            print(text)


def warn(text: str) -> None:
    """Print a line on standard error."""
    if MPI.COMM_WORLD.rank == 0:
        with reader_may_leave(sys.stderr):
            print(f"scfe: {text}", file=sys.stderr)


def table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print columns, each aligned by one "<" or ">"."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{a}{w}}" for cell, a, w in zip(row, align, widths, strict=True))
        say("  ".join(cells).rstrip())


def counted(number: int, noun: str) -> str:
    """A count with its noun, such as "1 point" and "1,200 points"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
