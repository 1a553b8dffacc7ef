"""What error bars on quantities cost, as ratios of times from this one run.

Each time is the least of a few, after a first run has compiled the forms.
"""

import dataclasses
import time
from pathlib import Path

import numpy as np
import ufl

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap

DEMOS = Path(__file__).parents[1] / "demos"
REPEATS = 5


def timed(runs):
    """The least time of each (problem, options), taken in turns."""
    times = np.empty((REPEATS + 1, len(runs)))
    for repeat in range(REPEATS + 1):
        for k, (problem, options) in enumerate(runs):
            started = time.perf_counter()
            solution = scfe.solve(problem, **options)
            times[repeat, k] = time.perf_counter() - started
            assert solution.converged
    return times[1:].min(axis=0)


def with_quantities(problem, quantities):
    """The same problem with others."""
    return dataclasses.replace(problem, quantities=quantities)


def three(problem):
    """The problem's own quantities, and moments of u until there are three."""
    x = ufl.SpatialCoordinate(problem.msh)
    moments = {f"moment {i}": lambda u, i=i: x[i] * u * ufl.dx for i in range(2)}
    return dict(list({**problem.quantities, **moments}.items())[:3])


def points(problem, count=50):
    """Values at the midpoints of random cells."""
    geometry = problem.msh.geometry
    cells = np.random.default_rng(0).choice(geometry_dofmap(problem.msh), count, replace=False)
    return {f"u{k}": scfe.PointValue(x) for k, x in enumerate(geometry.x[cells].mean(axis=1))}


def main():
    """Print a row for each problem."""
    problems = {
        "groundwater": scfe.read_problem(DEMOS / "groundwater" / "problem.toml"),
        "fin": scfe.examples.thermal_fin(),
        "bridge": scfe.read_problem(DEMOS / "thermal_bridge" / "problem.toml"),
    }
    rtol = {"rtol": 1e-2}
    print("The seconds are for rtol=1e-2 with no quantities, and the last three over those.")
    headings = "qtol / rtol", "its own", "three", "50 points"
    print(f"{'problem':12}{'seconds':>10}", *(f"{heading:>14}" for heading in headings), sep="")
    for name, problem in problems.items():
        runs = [(with_quantities(problem, None), rtol), (problem, rtol), (problem, {"qtol": 1e-3})]
        runs += [(with_quantities(problem, more(problem)), rtol) for more in (three, points)]
        bare, by_rtol, by_qtol, with_three, with_points = timed(runs)
        ratios = by_qtol / by_rtol, by_rtol / bare, with_three / bare, with_points / bare
        print(f"{name:12}{bare:10.2f}", *(f"{ratio:14.2f}" for ratio in ratios), sep="")


if __name__ == "__main__":
    main()
