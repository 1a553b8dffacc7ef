"""Karhunen-Loève with 5 and 11 terms: estimators, errors, effectivity and the index set."""

import math
from pathlib import Path

import experiment
from matplotlib.figure import Figure

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, experiment.Run]:
    """Run both problems with both kinds of mesh, and draw."""
    runs = {}
    for n in (5, 11):
        problem = scfe.examples.karhunen_loeve(n)
        exact = experiment.reference(problem, dofs)
        for meshes in ("per-point", "single"):
            label = f"N = {n}, {meshes}"
            runs[label] = experiment.measure(label, problem, exact, dofs, meshes=meshes)

    figure = Figure((10, 4), layout="constrained")
    for ax, every in zip(figure.subplots(1, 2), ("evaluation", "iteration"), strict=True):
        slope = -0.5 if every == "evaluation" else None
        plot.convergence(runs["N = 5, per-point"].solution, every=every, slope=slope, ax=ax)
        ax.set_title(f"N = 5, per-point meshes, at every {every}")
    plot.save(figure, out / "paper_kl_estimators.png")

    checks = {label: run.checks for label, run in runs.items()}
    figure = Figure((10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.estimator_and_error({k: v for k, v in checks.items() if "per-point" in k}, ax=left)
    plot.effectivity(checks, ax=right)
    plot.save(figure, out / "paper_kl_errors.png")

    # Those runs end with too few indices to show a shape. On the initial mesh, points are cheap.
    points = min(math.ceil(dofs / 289), 300)
    problem = scfe.examples.karhunen_loeve(11)
    solution = scfe.solve(problem, meshes="fixed", max_points=points, **experiment.SETTINGS)
    pairs = [(1, 2), (2, 3), (3, 4), (4, 6), (6, 8), (8, 11)]
    plot.index_set(solution, out / "paper_kl_indices.png", pairs=pairs)
    levels = solution.indices.max(axis=0)
    experiment.say(f"\nN = 11, fixed mesh, {len(solution.points)} points: highest levels {levels}")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=2e5))
