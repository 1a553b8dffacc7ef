"""The inclusion problem on a single mesh, refined adaptively and uniformly."""

from pathlib import Path

import experiment

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, experiment.Run]:
    """Run both kinds of refinement, and draw their errors and the adaptive mesh."""
    problem = scfe.examples.inclusion()
    exact = experiment.reference(problem, dofs)
    runs = {
        label: experiment.measure(label, problem, exact, dofs, meshes=meshes)
        for label, meshes in (("adaptive", "single"), ("uniform", "uniform"))
    }
    checks = {label: run.checks for label, run in runs.items()}
    plot.estimator_and_error(checks, out / "paper_uniform.png")
    plot.density(runs["adaptive"].solution, out / "paper_density.png")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=4e5))
