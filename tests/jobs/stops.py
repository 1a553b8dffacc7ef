"""Jobs of `test_stopping.py` and `test_machines.py`. Each prints its findings as JSON."""

import json
import signal
import sys
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

sys.path.insert(0, str(Path(__file__).parents[1]))

from problems import layers, layers_flux

import scfe_dolfinx as scfe
from scfe_dolfinx import stopping

comm = MPI.COMM_WORLD
Y = [1.5, 0.75, 2.0]


def signalled():
    """A signal reaches the last rank alone, in the middle of a step."""
    signal.signal(signal.SIGALRM, lambda *_: stopping.request())
    problem, found = scfe.examples.inclusion(), []

    def alarm(record):
        if record.step == 1 and record.action != "stop" and comm.rank == comm.size - 1:
            signal.setitimer(signal.ITIMER_REAL, 0.01)

    for options in ({"meshes": "per-point", "rtol": 1e-5}, {"rtol": 1e-5}, {"qtol": 1e-9}):
        stopped = scfe.solve(problem, callback=alarm, **options)
        stopping.clear()
        found.append([stopped.stop_reason, stopped.error_bound, stopped.history[-1].action])
    return found


class OldMat(PETSc.Mat):
    """A matrix as petsc4py had it before 3.23.5."""

    def __getattribute__(self, name):
        if name.endswith("COO"):
            raise AttributeError(name)
        return super().__getattribute__(name)


def old_petsc4py():
    PETSc.Mat = OldMat
    solution = scfe.solve(layers(), rtol=0.01, qtol=0.01)
    inflow = solution.quantities["inflow"](Y) / layers_flux(Y)
    return [solution.converged, float(inflow), float(solution.evaluate(Y, [[0.5, 0.3]])[0])]


if __name__ == "__main__":
    findings = globals()[sys.argv[1]]()
    if comm.rank == 0:
        print(json.dumps(findings))
