"""`certify` and `verify`: the bound and the true error at given parameter values."""

import math

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.api.verification import Verification, measure_errors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.options.goal import relative_bound
from scfe_dolfinx.parallel import numerical_work
from scfe_dolfinx.point_meshes import bound as point_meshes
from scfe_dolfinx.problem.problem import Problem, model_of
from scfe_dolfinx.shared_mesh import certificates as shared_mesh


def certify(problem: Problem, solution: Solution, y: npt.ArrayLike) -> Floats | float:
    """The bound on the relative energy error at each row of `y`, or at a single `y`. Collective.

    It is infinite where the bound on the error exceeds the norm of the surrogate.
    """
    result = result_of(solution)
    model, surrogate = result.model_of(model_of(problem), "solution"), result.surrogate
    rows, single = model.box.reference(y)
    basis = surrogate.basis
    if not len(rows):
        return np.empty(0)
    with numerical_work(basis.comm):
        scheme = Scheme(model, basis.degree, basis.comm)
        if basis.shared:
            bound = result.error_bound if result.settings.norm.pointwise else None
            expected = math.inf if bound is None else 1 - 1 / (1 + bound)
            ratios = shared_mesh.bounds_of(scheme, surrogate, rows, expected)
        else:
            ratios = np.divide(*point_meshes.bounds_of(scheme, surrogate, rows))
    relative = relative_bound(ratios)
    return float(relative[0]) if single else relative


def verify(
    problem: Problem,
    solution: Solution,
    y: npt.ArrayLike | None = None,
    *,
    reference: Solution | None = None,
) -> Verification:
    """Measure the true error. Collective.

    It is measured against a finite element solve for each y, of one degree more on the solution's
    mesh, halved once more unless that is too large. That misses what even the richer space cannot
    resolve, so the figures tend to be slightly low.

    Args:
        problem: The problem that was solved.
        solution: The solution to check.
        y: The parameter values. By default corners and other extreme points of the box, the worst
            that the run found, and for `norm="l2"` samples of the distributions.
        reference: A much more accurate solution to measure against, in place of the solves.
    """
    result, stated = result_of(solution), model_of(problem)
    finer = None if reference is None else result_of(reference, "reference")
    model = result.model_of(stated, "solution")
    if finer:
        finer.model_of(stated, "reference")
    return measure_errors(model, result, y, finer)
