"""Output from the first rank."""

import sys
from collections.abc import Sequence

from mpi4py import MPI

from scfe_dolfinx.cli.failure import reader_may_leave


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
    """Such as "1 point" and "1,200 points"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
