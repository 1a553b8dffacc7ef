"""One run of large_meshes.py, in this process. It uses only the public API of release 0.2."""

import json
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import scfe_dolfinx as scfe

BUILT_IN = {
    "inclusion": scfe.examples.inclusion,
    "kl5": lambda: scfe.examples.karhunen_loeve(5),
    "kl11": lambda: scfe.examples.karhunen_loeve(11),
    "fourier20": lambda: scfe.examples.fourier(20),
    "block": lambda: scfe.examples.thermal_block(3),
    "fin": scfe.examples.thermal_fin,
    "conductivities": lambda: scfe.examples.thermal_block(10, (1, 2)),
}


def solve(problem, options, folder):
    """Build or read a problem, solve it and save the result. Return the seconds of the solve."""
    built = BUILT_IN[problem]() if problem in BUILT_IN else scfe.read_problem(problem)
    started = time.perf_counter()
    solution = scfe.solve(built, **options)
    seconds = time.perf_counter() - started
    solution.save(Path(folder) / "solution.npz")
    return seconds


def command(problem, options, folder):
    """Do `scfe run`, with its pictures, report and fields. Return the seconds of its solve."""
    from scfe_dolfinx.cli import main

    flags = [f"--{name}={value}" for name, value in options.items()]
    if status := main(["run", problem, *flags, "--out", folder, "--overwrite"]):
        sys.exit(status)
    MPI.COMM_WORLD.Barrier()
    if not (Path(folder) / "mean.png").exists():
        sys.exit("The pictures are missing, so the time is not that of a whole run.")
    return json.loads((Path(folder) / "summary.json").read_text())["seconds"]


if __name__ == "__main__":
    seconds = {"solve": solve, "command": command}[sys.argv[1]](*json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    peak = MPI.COMM_WORLD.allreduce(peak, MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"peak": peak, "solve": seconds}))
