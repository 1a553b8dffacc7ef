"""How three kinds of mesh divide their dofs between points and space on the inclusion problem."""

from pathlib import Path

import experiment

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, scfe.Solution]:
    """Run all three, and draw the dofs per point against the points."""
    problem, runs = scfe.examples.inclusion(), {}
    for meshes in ("per-point", "single", "uniform"):
        runs[meshes] = experiment.last(problem, dofs, meshes=meshes)
        experiment.tabulate(meshes, runs[meshes])
    plot.dofs_per_point(runs, out / "paper_cost.png")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=7e5))
