"""The quantities of the cases of large_meshes.py at a few parameter values, by plain DOLFINx.

Each is solved at two successive degrees. The higher one counts as true, with twice their difference
as the allowance for its own error. That covers singularities as strong as the tip of a crack.
"""

from dataclasses import replace
from itertools import count, islice

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import ufl
from dolfinx import fem
from models import MODELS, ROOT, PlainSolver
from plain_solve import DIRECT, MULTIGRID, PlainFile

ALLOWANCE = 2
SOLVER_ERROR = 1e-7  # The share of a value that the linear solver may miss.


def _conductivities():
    def terms(x):
        return 1.0 * (np.floor(10 * x[0]) + 10 * np.floor(10 * x[1]) == np.arange(-1, 100)[:, None])

    return replace(MODELS["block"], parameters=100, terms=terms, ranges=np.tile((1, 2), (100, 1)))


def _fourier(modes):
    def terms(x):
        waves = islice(((b, k - b) for k in count(1) for b in range(k + 1)), modes)
        rows = [np.cos(2 * np.pi * np.array(b)[:, None] * x[:2]).prod(axis=0) for b in waves]
        return np.array([np.ones(x.shape[1]), *(0.547 / m**2 * r for m, r in enumerate(rows, 1))])

    return replace(MODELS["kl5"], parameters=modes, terms=terms)


# Each built-in problem, with the squares along a unit of length in its mesh.
BUILT_IN = {
    "inclusion": (MODELS["inclusion"], 64),
    "kl5": (MODELS["kl5"], 32),
    "kl11": (MODELS["kl11"], 32),
    "fourier20": (_fourier(20), 32),
    "block": (MODELS["block"], 96),
    "fin": (MODELS["fin"], 32),
    "conductivities": (_conductivities(), 80),
}


class _PlainBuiltIn:
    """A built-in problem with its one quantity, in the manner of `PlainFile`."""

    def __init__(self, name, degree):
        model, side = BUILT_IN[name]
        self.ranges = np.tile((-1, 1), (model.parameters, 1))
        if model.ranges is not None:
            self.ranges = model.ranges
        self._solver = solver = PlainSolver(model, model.uniform(side), degree)
        self._u = u = fem.Function(solver.V)
        self._name = "root" if model.cooled else "integral"
        self._form = fem.form(u * (solver.data.ds(ROOT) if model.cooled else ufl.dx))

    def __call__(self, y):
        self._u.x.array[:] = self._solver(y)
        return {self._name: fem.assemble_scalar(self._form)}


def true_values(problem, degree, direct):
    """Rows (y, name, value, allowance), at the centre, the lowest corner and a random one."""

    def solved(degree):
        if problem in BUILT_IN:
            plain = _PlainBuiltIn(problem, degree)
        else:
            plain = PlainFile(problem, degree, DIRECT if direct else MULTIGRID)
        low, high = plain.ranges.T.astype(float)
        corner = np.where(np.random.default_rng(0).permutation(len(low)) % 2, low, high)
        return [(y.tolist(), plain(y)) for y in ((low + high) / 2, low, corner)]

    return [
        (y, name, value, ALLOWANCE * abs(value - coarse[name]) + SOLVER_ERROR * abs(value))
        for (y, fine), (_, coarse) in zip(solved(degree), solved(degree - 1), strict=True)
        for name, value in fine.items()
    ]
