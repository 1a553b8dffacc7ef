"""The mesh of each collocation point of the inclusion problem, with the time and the memory."""

import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import experiment

import scfe_dolfinx as scfe
from scfe_dolfinx import Record, plot


def main(dofs: float, out: Path) -> scfe.Solution:
    """Stop at the first step that has this many dofs, even within an iteration, and draw."""

    def stop_when_large(record: Record) -> None:
        if record.dofs >= dofs:
            raise StopIteration

    problem = scfe.examples.inclusion()
    solution = scfe.solve(
        problem, meshes="per-point", callback=stop_when_large, **experiment.SETTINGS
    )
    experiment.tabulate("per-point", solution)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    seconds, memory = (MPI.COMM_WORLD.allreduce(own) for own in (time.process_time(), peak))
    experiment.say(f"\nOver all ranks: {seconds:.0f} CPU seconds, peak {memory / 1e9:.1f} GB")
    plot.gallery(solution, out / "paper_gallery.png")
    return solution


if __name__ == "__main__":
    main(*experiment.arguments(__doc__, dofs=1e6))
