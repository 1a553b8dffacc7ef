"""Whether the error bars hold on seeded problems with curved and moving boundaries.

The problems have closed forms and an exact geometry. The exit status is 1 if a guaranteed bar is
missed or a run does not converge.
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

import scfe_dolfinx as scfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from shaped_problems import errors_over_bars, seeded_case

BUDGET = 120  # Seconds for one problem.


def say(text):
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main():
    """Solve each problem, and compare its quantities with their closed forms."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50, help="the number of problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, guaranteed, converged = parser.parse_args(), [], 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        (kind, case), started = seeded_case(seed), time.perf_counter()
        solution = scfe.solve(case.problem, **case.options, max_seconds=BUDGET)
        seconds, ratios = time.perf_counter() - started, errors_over_bars(case, solution)
        own = [ratio for name, ratio in ratios.items() if solution.quantities[name].guaranteed]
        guaranteed, converged = guaranteed + own, converged + solution.converged
        say(
            f"{seed:4} {kind:20}{','.join(solution.parameters):18}{case.options['meshes']:10}"
            f"{seconds:6.1f} s  {solution.stop_reason:12}{len(own)} guaranteed, error / bar "
            + " ".join(f"{ratio:.2f}" for ratio in ratios.values())
            + " MISSED" * any(not ratio <= 1 for ratio in own)
        )
    missed = sum(not ratio <= 1 for ratio in guaranteed)
    say(
        f"\n{converged} of {arguments.count} runs converged, and {missed} of {len(guaranteed)} "
        f"guaranteed bars were missed. Error over bar: largest {max(guaranteed):.2f}, median "
        f"{np.median(guaranteed):.2f}."
    )
    return int(missed or converged < arguments.count)


if __name__ == "__main__":
    sys.exit(main())
