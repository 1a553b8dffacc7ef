"""The true error of a solution, measured with none of the estimators' code."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.api.solution import Solution
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import FunctionData
from scfe_dolfinx.parallel import Comm, allreduce, no_deadlock
from scfe_dolfinx.problem.datum import with_one
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.problem import Problem, model_of
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.search import extreme_samples, typical_samples

# By dimension, the most dofs that the richer space may have after halving the mesh too.
_REFINED_DOFS = {2: 400_000, 3: 15_000}


@dataclass(frozen=True, eq=False)
class Verification:
    """Errors at some parameter values. The arrays have one entry for each row of `y`.

    Attributes:
        y: The parameter values, (n, N).
        gradient_error: The L2 norm of grad(u - u_I).
        gradient_norm: That of grad u.
        energy_error: The L2 norm of sqrt(a) grad(u - u_I).
        energy_norm: That of sqrt(a) grad u.
        error: The relative energy error in the solution's norm over the parameters. Compare it
            with `error_bound`.
        absolute_error: The gradient error in that norm. Compare it with the paper's bound.
    """

    y: Floats
    gradient_error: Floats
    gradient_norm: Floats
    energy_error: Floats
    energy_norm: Floats
    error: float
    absolute_error: float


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
    model, surrogate = model_of(problem), surrogate_of(problem, solution, "solution")
    comm, norm = surrogate.basis.comm, solution._provenance.options["norm"]
    rows, counted = _samples(solution, y, against_reference=reference is not None)
    with no_deadlock(comm):
        if reference is None:
            squares = _against_solves(model, surrogate, rows)
        else:
            squares = _against(
                model, surrogate, surrogate_of(problem, reference, "reference"), rows
            )
    gradient_error, gradient_norm, energy_error, energy_norm = np.sqrt(allreduce(comm, squares))
    typical = np.sqrt(np.mean(energy_norm[counted] ** 2))
    if norm == "l2":
        absolute = np.sqrt(np.mean(gradient_error[counted] ** 2))
        errors, norms = np.sqrt(np.mean(energy_error[counted] ** 2)), typical
    else:
        absolute, errors, norms = gradient_error.max(), energy_error, energy_norm
    relative = np.max(errors / model.reference_norms(norms, typical))
    figures = gradient_error, gradient_norm, energy_error, energy_norm
    return Verification(model.box.physical(rows), *figures, float(relative), float(absolute))


def surrogate_of(problem: Problem, solution: Solution, argument: str) -> Surrogate:
    """The surrogate of a solution, which must be one of this problem."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"{argument}: found {type(solution).__name__}; give a Solution, from solve or load"
        )
    solution._provenance.check(model_of(problem), solution._surrogate.box.names, argument)
    return solution._surrogate


def _samples(
    solution: Solution, y: npt.ArrayLike | None, against_reference: bool
) -> tuple[Floats, slice]:
    """Reference parameter values, and those among them that count for a root mean square."""
    box, provenance = solution._surrogate.box, solution._provenance
    if y is not None:
        rows = box.reference(y)[0]
        if not len(rows):
            raise InputError("y: it is empty; give at least one row, or None")
        return rows, slice(None)
    more = 8 if against_reference else 1
    if provenance.options["norm"] == "l2" and len(box):
        typical = typical_samples(box.measures, 64 * more)
        return np.vstack([extreme_samples(len(box), 4), typical]), slice(4, None)
    worst = provenance.samples[np.argsort(-provenance.errors)[:6]]
    rows = np.vstack([extreme_samples(len(box), 24 * more), worst, np.zeros(len(box))])
    return np.unique(rows, axis=0), slice(None)


def _against_solves(model: Model, surrogate: Surrogate, y: Floats) -> Floats:
    basis, dim = surrogate.basis, model.initial.dim
    live, degree = LiveMesh.build(basis.comm, basis.common.mesh), basis.degree + 1
    dofs = basis.comm.allreduce(len(basis.common.values)) * (2 * degree / basis.degree) ** dim
    if dofs <= _REFINED_DOFS[dim]:
        live = live.refined(None)
    with Space(Scheme(model, degree, basis.comm), live) as space:
        values = np.hstack([space.solve(row) for row in y])
        exact = space.data(values, np.zeros(live.owned))
    return _squares(model, y, exact, np.eye(len(y)), surrogate)


def _against(model: Model, surrogate: Surrogate, reference: Surrogate, y: Floats) -> Floats:
    """Integrate on the finer of the two meshes."""
    comm, exact = surrogate.basis.comm, reference.basis.common
    if surrogate.basis.shared:
        own = surrogate.basis.common
        if comm.allreduce(len(own.mesh)) > comm.allreduce(len(exact.mesh)):
            return _squares(model, y, own, surrogate.weights(y), reference, exact_is_other=True)
    return _squares(model, y, exact, reference.weights(y), surrogate)


def _squares(
    model: Model,
    y: Floats,
    data: FunctionData,
    weights: Floats,
    other: Surrogate,
    exact_is_other: bool = False,
) -> Floats:
    """This rank's parts of the four squared norms, (4, len(y)), by quadrature on one mesh."""
    local, dim = data.local, data.mesh.dim
    degree = 2 * max(data.degree, other.basis.degree) - 2 + model.a_degree // 2
    X, rule = simplex.quadrature(dim, degree)
    theirs, factors = other.weights(y), with_one(y)
    squares = np.zeros((4, len(y)))
    for batch, sampled in _sampled(other.basis.comm, local, X, other):
        for part in chunks(len(batch), X.size * len(y)):
            cells = batch[part]
            geometry = local.mesh.geometry(cells)
            own = geometry.gradients(data.degree, X, local.values[local.dofmap[cells]] @ weights.T)
            flat = sampled[part].reshape(len(cells) * X.size, theirs.shape[1])
            second = (flat @ theirs.T).reshape(own.shape)
            error = ((own - second) ** 2).sum(axis=2)
            size = ((second if exact_is_other else own) ** 2).sum(axis=2)
            a = model.a.combined(local.mesh.places(cells, X), factors)
            measure = geometry.volume[:, None] * rule
            squares += [np.tensordot(measure, v, 2) for v in (error, size, a * error, a * size)]
    return squares


def _sampled(
    comm: Comm, local: FunctionData, X: Floats, other: Surrogate
) -> Iterator[tuple[Ints, Floats]]:
    """This rank's cells in batches, with the other basis' gradients there, (c, q, d, width)."""
    width = other.basis.width
    for rank, count in enumerate(comm.allgather(len(local.mesh))):
        for part in chunks(count, X.size * width // 64):
            x = local.mesh.geometry(part).place(X) if rank == comm.rank else None
            x = comm.bcast(x, root=rank)
            gradients = other.basis.sample(x.reshape(-1, X.shape[1]), gradient=True)
            if rank == comm.rank:
                yield np.arange(part.start, part.stop), gradients.reshape(*x.shape, width)
