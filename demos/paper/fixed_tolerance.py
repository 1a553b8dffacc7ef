"""The inclusion problem on per-point meshes, with a tolerance for eta that ignores zeta."""

from pathlib import Path

import experiment
from matplotlib.figure import Figure

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, scfe.Solution]:
    """Run as published, then to the same grid with the last tolerance held from the start."""
    problem = scfe.examples.inclusion()
    moving = experiment.last(problem, dofs, meshes="per-point")
    tolerance = scfe.Strategy.paper().alpha * moving.history[-1].zeta
    changes = {
        "strategy": scfe.Strategy.paper(fe_tolerance=tolerance),
        "max_points": len(moving.points),
    }
    fixed = scfe.solve(problem, meshes="per-point", **experiment.SETTINGS | changes)

    runs = {"η ≤ 0.9 ζ": moving, f"η ≤ {tolerance:.3g}": fixed}
    figure = Figure((10, 4), layout="constrained")
    for ax, (label, run) in zip(figure.subplots(1, 2), runs.items(), strict=True):
        experiment.tabulate(label, run)
        plot.convergence(run, every="iteration", slope=None, ax=ax)
        ax.set_title(label)
    plot.save(figure, out / "paper_fixed_tolerance.png")
    return {"moving": moving, "fixed": fixed}


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=4e5))
