"""Output from the first rank."""

import os
import sys
from collections.abc import Sequence

from mpi4py import MPI


def say(text: str = "") -> None:
    """Print a line. If its reader has gone, as `head` does, the work goes on unheard."""
    if MPI.COMM_WORLD.rank == 0:
        try:
            print(text, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def warn(text: str) -> None:
    """Print a line on standard error."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"scfe: {text}", file=sys.stderr, flush=True)


def table(rows: Sequence[Sequence[str]], align: str) -> None:
    """Print columns, each aligned by one "<" or ">"."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{a}{w}}" for cell, a, w in zip(row, align, widths, strict=True))
        say("  ".join(cells).rstrip())


def counted(number: int, noun: str) -> str:
    """Such as "1 point" and "1,200 points"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
