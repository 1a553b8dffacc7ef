"""Whether `error_bound` is ever below a true error, or below `certify` at a corner of the box.

Give "layers", "heated" or "corners" to run one part. The exit status is 1 if a check fails.
"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np

import scfe_dolfinx as scfe

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from layered import ROUNDING, patchwork, seeded_layers, worst_corner, worst_error

MAX_POINTS, HEATED = 300, 30
# The shape, the number of parameters, their range, the surrogate and rtol.
PATCHWORKS = [
    ("checkerboard", 2, (0.1, 10), "polynomial", 0.2),
    ("checkerboard", 4, (0.5, 2), "polynomial", 0.02),
    ("checkerboard", 4, (0.1, 10), "reduced", 0.1),
    ("checkerboard", 6, (0.1, 1), "auto", 0.1),
    ("checkerboard", 8, (0.5, 1), "polynomial", 0.05),
    ("checkerboard", 8, (0.1, 1), "reduced", 0.1),
    ("l-shape", 3, (0.2, 1), "polynomial", 0.05),
    ("l-shape", 5, (0.02, 1), "reduced", 0.2),
    ("l-shape", 7, (0.5, 1), "polynomial", 0.05),
    ("l-shape", 8, (0.2, 1), "reduced", 0.05),
]


def layers():
    """Each seed with the reduced or the default surrogate, and with the polynomial on a budget."""
    for seed in range(100):
        stack, options = seeded_layers(seed)
        problem = stack.problem()
        for surrogate, budget in (
            ("auto" if seed % 2 else "reduced", None),
            ("polynomial", MAX_POINTS),
        ):
            solution = scfe.solve(problem, surrogate=surrogate, max_points=budget, **options)
            excused = solution.stop_reason == "max_points" and budget is not None
            yield f"seed {seed}, {surrogate}", solution, excused, *worst_error(stack, solution)


def heated():
    """Layers with sources, at degree 1. Most others are exact in the reduced basis."""
    stacks = ((seed, seeded_layers(seed)[0]) for seed in itertools.count(100))
    for seed, stack in itertools.islice((pair for pair in stacks if pair[1].sources), HEATED):
        solution = scfe.solve(stack.problem(), surrogate="reduced", degree=1, rtol=0.25)
        yield f"seed {seed}, heated", solution, False, *worst_error(stack, solution)


def corners():
    """Meshes on which u is singular."""
    for shape, count, bounds, surrogate, rtol in PATCHWORKS:
        problem = patchwork(shape, count, bounds)
        solution = scfe.solve(problem, surrogate=surrogate, rtol=rtol)
        name = f"{shape}, {count} in {bounds}, {surrogate}"
        yield name, solution, False, *worst_corner(problem, solution)


def failures(runs):
    """Print each run and a summary, and count the failures."""
    ratios, failed, count, start = {"polynomial": [], "reduced": []}, 0, 0, time.perf_counter()
    for name, solution, excused, error, y in runs():
        bound = solution.error_bound
        passed = error <= bound and (solution.converged or excused)
        failed, count = failed + (not passed), count + 1
        if solution.converged and error > ROUNDING:
            ratios[solution.surrogate].append(bound / error)
        failure = f"; FAILED, with error - bound = {error - bound:.2g} at {y.tolist()}"
        print(
            f"{time.perf_counter() - start:4.0f} s  {name}: bound {bound:.4g}, error {error:.4g}, "
            f"stopped by {solution.stop_reason}{'' if passed else failure}",
            flush=True,
        )
    for surrogate, found in filter(lambda pair: pair[1], ratios.items()):
        least, median, largest = np.quantile(found, [0, 0.5, 1])
        print(
            f"{runs.__name__}, {surrogate}: in {len(found)} converged runs above rounding, the "
            f"ratio is at least {least:.3f}, in the median {median:.3f} and at most {largest:.3f}"
        )
    print(f"{runs.__name__}: {failed} failures in {count} runs", flush=True)
    return failed


PARTS = {"layers": layers, "heated": heated, "corners": corners}
sys.exit(1 if sum(failures(PARTS[name]) for name in sys.argv[1:] or PARTS) else 0)
