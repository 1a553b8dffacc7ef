"""Both problems with the root mean square over the parameters in place of the maximum."""

from pathlib import Path

import experiment
from matplotlib.figure import Figure

import scfe_dolfinx as scfe
from scfe_dolfinx import plot


def main(dofs: float, out: Path) -> dict[str, dict[str, experiment.Run]]:
    """Run both problems with both kinds of mesh, and draw their bounds and errors."""
    problems = {
        "inclusion": scfe.examples.inclusion(),
        "Karhunen-Loève, N = 5": scfe.examples.karhunen_loeve(5),
    }
    runs = {}
    figure = Figure((10, 4), layout="constrained")
    for ax, (name, problem) in zip(figure.subplots(1, 2), problems.items(), strict=True):
        exact = experiment.reference(problem, dofs)
        runs[name] = {
            meshes: experiment.measure(
                f"{name}, {meshes}", problem, exact, dofs, meshes=meshes, norm="l2"
            )
            for meshes in ("per-point", "single")
        }
        plot.estimator_and_error({label: run.checks for label, run in runs[name].items()}, ax=ax)
        ax.set_title(name)
    plot.save(figure, out / "paper_l2.png")
    return runs


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=2e5))
