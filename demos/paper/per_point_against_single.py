"""The inclusion problem with a mesh for each point, and with one mesh for all."""

from pathlib import Path

import experiment
from matplotlib.figure import Figure

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, experiment.Run]:
    """Run both, and draw their errors against the dofs and their zeta against the points."""
    problem = scfe.examples.inclusion()
    exact = experiment.reference(problem, dofs)
    runs = {
        meshes: experiment.measure(meshes, problem, exact, dofs, meshes=meshes)
        for meshes in ("per-point", "single")
    }
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot.estimator_and_error({label: run.checks for label, run in runs.items()}, ax=left)
    plot.zeta({label: run.solution for label, run in runs.items()}, ax=right)
    plot.save(figure, out / "paper_per_point.png")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=4e5))
