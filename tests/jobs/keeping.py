"""The tasks of test_keeping.py that need a process of their own: keeping.py TASK PROBLEM."""

import contextlib
import copy
import pickle
import sys

from mpi4py import MPI

import numpy as np
import pytest

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.communicators import HELD_MESHES


def many(path):
    problems = [scfe.read_problem(path) for _ in range(420)]  # MPICH has room for 409 live ones.
    pickled = pickle.dumps(scfe.solve(problems[0], rtol=0.1))
    solutions = [pickle.loads(pickled) for _ in range(1000)]
    assert len({solution.mean().x.array.max() for solution in solutions}) == 1

    # Each function needs its own mesh, so MPI may run out, but that is an error and no crash.
    means = []
    with contextlib.suppress(scfe.InputError):
        means.extend(solution.mean() for solution in solutions)
    assert len(means) > 300
    means.clear()
    assert scfe.solve(problems[1], rtol=0.1).converged


def spread(path):
    problems = [scfe.read_problem(path) for _ in range(HELD_MESHES + 1)]
    solution = scfe.solve(problems[0], rtol=0.1)
    with pytest.raises(scfe.InputError, match=r"over 2 ranks.*solution\.save"):
        pickle.dumps(solution)
    y, x = [1.5], [[0.3, 0.4]]
    assert np.array_equal(copy.deepcopy(solution).evaluate(y, x), solution.evaluate(y, x))
    own = scfe.solve(problems[0], rtol=0.1, comm=MPI.COMM_SELF)
    for other in MPI.COMM_WORLD.allgather(own):
        assert other.evaluate(y, x) == pytest.approx(own.evaluate(y, x))
    quantity = scfe.solve(scfe.examples.fourier(1), qtol=0.1).quantities["integral"]
    assert pickle.loads(pickle.dumps(quantity))([0.5]) == quantity([0.5])


{"many": many, "spread": spread}[sys.argv[1]](sys.argv[2])
