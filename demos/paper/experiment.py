"""What the experiments share: their flags, the paper's settings, and the measurement of errors."""

import argparse
import math
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import scfe_dolfinx as scfe
from scfe_dolfinx import Record, Verification

PAPER_DOFS = 2e7
# A run ends by its size, so the tolerance is out of reach and the limit on memory is generous.
SETTINGS: dict[str, Any] = {
    "eps": 1e-9,
    "degree": 1,
    "strategy": scfe.Strategy.paper(),
    "max_memory": 20,
}
_HEADING = "points        dofs      zeta       eta     bound"


class Run(NamedTuple):
    """The last solution of a run, and for each iteration its record and its true error."""

    solution: scfe.Solution
    checks: list[tuple[Record, Verification]]

    @property
    def effectivities(self) -> list[float]:
        """The paper's bound over the true error, by iteration."""
        return [record.estimate / check.absolute_error for record, check in self.checks]


def arguments(description: str, dofs: float) -> tuple[float, Path]:
    """The size of the runs and the folder for the pictures, from the command line."""
    parser = argparse.ArgumentParser(description=description)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--dofs", type=float, help=f"total dofs to reach (default {dofs:,.0f})")
    size.add_argument(
        "--paper-size", dest="dofs", action="store_const", const=PAPER_DOFS, help="--dofs 2e7"
    )
    parser.add_argument("--out", type=Path, default=Path("paper-run"), help="default paper-run")
    parser.set_defaults(dofs=dofs)
    given = parser.parse_args()
    if not 0 < given.dofs < math.inf:
        parser.error(f"--dofs: found {given.dofs:g}; give a positive number")
    try:
        given.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: cannot make {given.out} ({error.strerror}); give another folder")
    return given.dofs, given.out


def iterations(problem: scfe.Problem, dofs: float, **options: Any) -> Iterator[scfe.Solution]:
    """The solution after each outer iteration, up to the first that has this many dofs."""
    for solution in scfe.iterate(problem, **SETTINGS | options):
        yield solution
        if solution.dofs >= dofs:
            return
    say(f"The run ended early, by {solution.stop_reason}.")


def last(problem: scfe.Problem, dofs: float, **options: Any) -> scfe.Solution:
    """The last of `iterations`."""
    return deque(iterations(problem, dofs, **options), maxlen=1).pop()


def reference(problem: scfe.Problem, dofs: float) -> scfe.Solution:
    """A P3 solution whose certified error is small beside that of P1 runs of this size."""
    return scfe.solve(problem, rtol=min(max(2 / math.sqrt(dofs), 1e-3), 2e-2), degree=3)


def measure(
    label: str, problem: scfe.Problem, exact: scfe.Solution, dofs: float, **options: Any
) -> Run:
    """Run the paper's algorithm, and print the estimators and the error of each iteration."""
    say(f"\n{label}\n{_HEADING}     error  bound/error")
    checks = []
    for solution in iterations(problem, dofs, **options):
        record, check = solution.history[-1], scfe.verify(problem, solution, reference=exact)
        checks.append((record, check))
        error = check.absolute_error
        say(f"{_row(record)}{error:#10.3g}{record.estimate / error:13.1f}")
    return Run(solution, checks)


def tabulate(label: str, solution: scfe.Solution) -> None:
    """Print the estimators of each iteration."""
    rows = [_row(record) for record in solution.history if record.action != "refine"]
    say("\n".join(["", label, _HEADING, *rows]))


def say(text: str) -> None:
    """Print from one rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _row(record: Record) -> str:
    figures = "".join(f"{value:#10.3g}" for value in (record.zeta, record.eta, record.estimate))
    return f"{record.points:6}{record.dofs:12,}{figures}"
