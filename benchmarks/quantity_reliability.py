"""Whether the error bars of quantities hold, on seeded problems with independent truths.

Run it alone and under `mpirun -n 2`. The arguments are the first seed and the one past the last.
The exit status is 1 if a run fails to converge or to balance, or a guaranteed error bar is missed.
"""

import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import scfe_dolfinx as scfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_quantities import imbalance, outcomes, seeded_case

BUDGET = 120  # Seconds for one problem.


def say(text):
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def main(seeds):
    """Solve each, and count what fails."""
    found, unconverged, unbalanced = [], 0, 0
    for seed in seeds:
        case, started = seeded_case(seed), time.perf_counter()
        solution = scfe.solve(case.problem, **case.options, max_seconds=BUDGET)
        seconds, own = time.perf_counter() - started, list(outcomes(case, solution))
        found += own
        unconverged += not solution.converged
        unbalanced += imbalance(case, solution) > 1
        worst = max(own, key=lambda o: max(o.error, o.moment_error) / max(o.bar, 1e-300))
        ratio = max(worst.error, worst.moment_error) / max(worst.bar, 1e-300)
        say(
            f"{seed:3} {seconds:6.1f} s  {solution.stop_reason:10} {worst.name:9} "
            f"error / bar {ratio:5.2f}{' MISSED' * bool(ratio > 1)}"
        )
    say(f"\nOf {len(seeds)} runs, {unconverged} did not converge and {unbalanced} did not balance.")
    kinds = {
        "guaranteed": [o for o in found if o.guaranteed],
        "point values": [o for o in found if o.name.startswith("point")],
        "other estimates": [o for o in found if not (o.guaranteed or o.name.startswith("point"))],
    }
    for kind, own in kinds.items():
        misses = sum(o.error > o.bar for o in own), sum(o.moment_error > o.bar for o in own)
        ratios = [o.bar / o.error for o in own if o.error > 1e-7 * o.rms > 0] or [np.nan]
        least, median, most = np.quantile(ratios, [0, 0.5, 0.9])
        say(
            f"{kind}: {len(own)}, of which {misses[0]} miss a value and {misses[1]} a moment; bar "
            f"over error is at least {least:.2f}, in the median {median:.1f}, and in nine of ten "
            f"below {most:.0f}."
        )
    missed = any(max(o.error, o.moment_error) > o.bar for o in kinds["guaranteed"])
    return int(bool(missed or unconverged or unbalanced))


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    sys.exit(main(range(*map(int, sys.argv[1:] or (0, 100)))))
