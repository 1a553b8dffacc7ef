"""The checks of the iterative solvers on several ranks, for test_solvers.py."""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1]))
from equilibrium import CASES, check_multigrid

from scfe_dolfinx.fem import multigrid
from scfe_dolfinx.parallel import no_deadlock

if __name__ == "__main__":
    if sys.argv[1] == "gamg":
        multigrid.AMG = "gamg"
    with no_deadlock(MPI.COMM_WORLD):
        for k, (kind, dim) in enumerate(CASES):
            check_multigrid(kind, dim, degree=1 + k % 2)
    if MPI.COMM_WORLD.rank == 0:
        print(len(CASES))
