"""Whether the error bars hold on seeded problems of the hardest kinds, which have closed forms.

The kinds are moving fronts, moving narrow sources, skewed inputs and heavy-tailed ones. The exit
status is 1 if a guaranteed bar is missed, a run does not converge, or a problem is refused although
its moments are finite or solved although they are not.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np

import scfe_dolfinx as scfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hard_problems import KINDS, outcomes, seeded_case

BUDGET = 60  # Seconds for one problem.
COLUMNS = "runs", "refused", "converged", "guaranteed", "missed", "failed"


def say(text):
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def run(kind, seed):
    """Solve one problem. Return its counts, and its guaranteed bars' largest error over bar."""
    case, started = seeded_case(kind, seed), time.perf_counter()
    try:
        solution = scfe.solve(case.problem, **case.options, max_seconds=BUDGET)
    except scfe.InputError as error:
        say(f"{kind:8}{seed:4}  refused{f' WRONGLY: {error}' * case.finite}")
        return Counter(runs=1, refused=1, failed=int(case.finite)), None
    line = f"{kind:8}{seed:4} {time.perf_counter() - started:6.1f} s  {solution.stop_reason:12}"
    if not case.finite:
        say(f"{line} NOT REFUSED, although a moment is infinite")
        return Counter(runs=1, failed=1), None
    found = list(outcomes(case, solution))
    ratio = max((own.ratio for own in found if own.guaranteed), default=None)
    missed = any(own.guaranteed and not own.ratio <= 1 for own in found)
    if worst := max(found, key=lambda own: own.ratio, default=None):
        line += f"{worst.subject:17} error / bar {worst.ratio:5.2f}"
        line += " estimated" * (not worst.guaranteed)
    say(line + " MISSED" * missed)
    counts = Counter(runs=1, converged=int(solution.converged), missed=int(missed))
    counts["guaranteed"] = int(all(own.guaranteed for own in solution.quantities.values()))
    counts["failed"] = int(missed or not solution.converged)
    return counts, ratio


def main():
    """Solve the problems of each kind, and count what fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50, help="the problems of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    results = {kind: [run(kind, seed) for seed in seeds] for kind in arguments.kind}
    say(f"\n{'':8}{''.join(f'{name:>11}' for name in COLUMNS)}  error / bar: largest  median")
    for kind, runs in results.items():
        counts = sum((own for own, _ in runs), Counter())
        ratios = [ratio for _, ratio in runs if ratio is not None] or [np.nan]
        figures = "".join(f"{counts[name]:11}" for name in COLUMNS)
        say(f"{kind:8}{figures}{max(ratios):22.2f}{np.median(ratios):8.2f}")
    return int(any(own["failed"] for runs in results.values() for own, _ in runs))


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    sys.exit(main())
