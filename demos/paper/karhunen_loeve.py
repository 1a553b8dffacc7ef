"""Karhunen-Loève with 5 and 11 terms: estimators, errors, effectivity and the index set."""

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
        plot.convergence(runs["N = 5, per-point"].solution, every=every, ax=ax)
        ax.set_title(f"N = 5, per-point meshes, at every {every}")
    plot.save(figure, out / "paper_kl_estimators.png")

    checks = {label: run.checks for label, run in runs.items()}
    figure = Figure((10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.estimator_and_error({k: v for k, v in checks.items() if "per-point" in k}, ax=left)
    plot.effectivity(checks, ax=right)
    plot.save(figure, out / "paper_kl_errors.png")

    # Per-point meshes spend their dofs on so few points that the index set has hardly any shape.
    solution = runs["N = 11, single"].solution
    plot.index_set(solution, out / "paper_kl_indices.png", pairs=[(1, 2), (3, 4), (5, 11)])
    experiment.say(f"\nHighest levels for N = 11, single: {solution.indices.max(axis=0)}")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=2e5))
