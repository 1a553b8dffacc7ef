"""The tasks of test_keeping.py that need a process of their own: keeping.py TASK PROBLEM."""

import contextlib
import copy
import pickle
import sys

from mpi4py import MPI

import numpy as np
import pytest

import scfe_dolfinx as scfe

QUICK = {"eps": 1.0, "degree": 1, "max_steps": 0}


def many(path):
    problems = [scfe.read_problem(path) for _ in range(420)]  # MPICH has room for 409 live ones.
    pickled = pickle.dumps(scfe.solve(problems[0], **QUICK))
    solutions = [pickle.loads(pickled) for _ in range(1000)]
    assert len({solution.mean().x.array.max() for solution in solutions}) == 1

    # Each function needs its own mesh, so MPI may run out, but that is an error and no crash.
    means = []
    with contextlib.suppress(scfe.InputError):
        means.extend(solution.mean() for solution in solutions)
    assert len(means) > 300
    means.clear()
    assert scfe.solve(problems[1], **QUICK).dofs == solutions[0].dofs


def spread(path):
    problem = scfe.read_problem(path)
    solution = scfe.solve(problem, **QUICK)
    with pytest.raises(scfe.InputError, match=r"over 2 ranks.*solution\.save"):
        pickle.dumps(solution)
    y, x = [1.5], [[0.3, 0.4]]
    assert np.array_equal(copy.deepcopy(solution).evaluate(y, x), solution.evaluate(y, x))
    own = scfe.solve(problem, **QUICK, comm=MPI.COMM_SELF)
    for other in MPI.COMM_WORLD.allgather(own):
        assert other.evaluate(y, x) == pytest.approx(own.evaluate(y, x))
    quantity = solution.quantities["T"]
    assert pickle.loads(pickle.dumps(quantity))(y) == quantity(y)


{"many": many, "spread": spread}[sys.argv[1]](sys.argv[2])
