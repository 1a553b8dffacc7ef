"""Whether narrow spots in the data are found, at seeded places and widths from 1e-2 to 1e-5.

The arguments are the dimension and the number of problems. The exit status is 1 if a run fails to
converge, or the true value of its quantity is outside the error bar.
"""

import sys
from pathlib import Path

import scfe_dolfinx as scfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_spots import with_spot


def main(dim=2, count=200):
    """Print a row for each problem, and the number of failures."""
    failures = 0
    for seed in range(count):
        problem, exact = with_spot(seed, dim)
        solution = scfe.solve(problem, qtol=0.01, max_seconds=120)
        quantity = solution.quantities["q"]
        share = abs(quantity([]) - exact) / quantity.error_bound
        failures += not (solution.converged and share <= 1)
        print(f"{seed:3}  {solution.stop_reason:12} error / bar {share:6.3f}", flush=True)
    print(f"Of {count} runs, {failures} failed.")
    return failures > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
