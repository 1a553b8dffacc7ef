"""The true error of a solution, measured with none of the estimators' code."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, chunks, classes_of
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import DATA_DEGREE, Term
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce, for_large_messages, no_deadlock
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.solution.result import Result
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.tensors import determinants

# By dimension, the most dofs that the richer space may have after halving the mesh too.
_REFINED_DOFS = {2: 400_000, 3: 15_000}
_WORST = 6  # How many of the run's own worst samples are measured again.
_UNEVEN_SAMPLES = 256  # Without closed forms, the mean square needs so many samples of the tails.
_REFERENCE_EFFORT = 8  # Without solves, this many times as many samples are cheap.


@dataclass(frozen=True, eq=False)
class Verification:
    """Errors at some parameter values. The arrays have one entry for each row of `y`.

    Attributes:
        y: The parameter values, (n, N).
        gradient_error: The L2 norm of grad(u - u_I), like all norms on the real domain at y.
        gradient_norm: The L2 norm of grad u.
        energy_error: The energy norm of u - u_I.
        energy_norm: The energy norm of u, as docs/error-bound.md defines it.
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


def measure_errors(
    model: Model, result: Result, y: npt.ArrayLike | None, reference: Result | None
) -> Verification:
    """The errors of a result at the user's y, against richer solves or a reference. Collective."""
    surrogate, norm = result.surrogate, result.settings.norm
    weights: Floats | float = 1.0
    if y is None:
        worst = result.samples[np.argsort(-result.errors)[:_WORST]]
        effort = _REFERENCE_EFFORT if reference else 1
        rows, counted = norm.test_samples(model.box.measures, effort, worst)
        if not (norm.pointwise or model.has_closed_forms):  # A few samples hold most of the mean.
            tails, counted = Tails.of(model.box.measures), slice(None)
            rows, weights = tails.samples(_UNEVEN_SAMPLES * effort)
    else:
        rows, counted = model.box.reference(y)[0], slice(None)
    if not len(rows):
        raise InputError("y: it is empty; give at least one row, or None")
    with no_deadlock(surrogate.basis.comm):
        if reference is None:
            squares = _against_solves(model, surrogate, rows)
        else:
            squares = _against(model, surrogate, reference.surrogate, rows)
    figures = np.sqrt(allreduce(surrogate.basis.comm, squares))
    gradient_error, _, errors, norms = figures[:, counted]
    floor = Floor(model.scale, functools.partial(_norms, model, surrogate))
    references = model.scale.nonzero(norm.reference(norms, lambda: floor(rows), weights))
    relative, absolute = norm.of(errors / references, weights), norm.of(gradient_error, weights)
    return Verification(model.box.physical(rows), *figures, relative, absolute)  # type: ignore[call-arg]


def _norms(model: Model, surrogate: Surrogate, y: Floats) -> Floats:
    """The norm of a surrogate at each y."""
    local, weights, squares = surrogate.basis.common.local, surrogate.weights(y), np.zeros(len(y))
    operator, faces = Operator(model), model.boundary.faces(local.mesh)
    for part in chunks(len(local.mesh), 4 * local.dofmap.shape[1] * len(y)):
        nodal = local.values[local.dofmap[part]] @ weights.T - model.level(y)
        squares += operator.energies(faces, part, local.degree, nodal, y, model.load, 0).sum(axis=0)
    return np.sqrt(allreduce(surrogate.basis.comm, squares))


def _against_solves(model: Model, surrogate: Surrogate, y: Floats) -> Floats:
    basis, dim = surrogate.basis, model.initial.dim
    live, degree = LiveMesh.build(basis.comm, basis.common.mesh), basis.degree + 1
    dofs = basis.comm.allreduce(len(basis.common.values)) * (2 * degree / basis.degree) ** dim
    if dofs <= _REFINED_DOFS[dim]:
        live = live.refined(None)
    with Space(Scheme(model, degree, basis.comm), live) as space:
        values = np.hstack([space.solve(model.load, row[None]) for row in y]) + model.level(y)
        exact = space.data(values, np.zeros(live.owned))
    return _squares(model, y, exact, np.eye(len(y)), surrogate)


def _against(model: Model, surrogate: Surrogate, reference: Surrogate, y: Floats) -> Floats:
    """The squared errors against a reference, integrated on the finer of the two meshes."""
    comm, exact = surrogate.basis.comm, reference.basis.common
    if surrogate.basis.shared:
        measured = surrogate.basis.common
        if comm.allreduce(len(measured.mesh)) > comm.allreduce(len(exact.mesh)):
            return _squares(
                model, y, measured, surrogate.weights(y), reference, exact_is_other=True
            )
    return _squares(model, y, exact, reference.weights_on(model.box, y), surrogate)


def _squares(
    model: Model,
    y: Floats,
    data: FunctionData,
    weights: Floats,
    other: Surrogate,
    exact_is_other: bool = False,
) -> Floats:
    """This rank's parts of the four squared norms, (4, len(y)), by quadrature on one mesh."""
    local, operator, theirs = data.local, Operator(model), other.weights_on(model.box, y)
    faces, squares = model.boundary.faces(local.mesh), np.zeros((4, len(y)))
    degree = max(data.degree, other.basis.degree)
    for term in operator.terms:
        for rule, sampled in _sampled(faces, term, degree, other, len(y)):
            nodal = local.values[local.dofmap[rule.cells]] @ weights.T
            first = term.field(rule, data.degree, nodal)
            second = (sampled.reshape(-1, theirs.shape[1]) @ theirs.T).reshape(first.shape)
            error, exact = first - second, second if exact_is_other else first
            if term.of_gradient:
                squares[:2] += _gradient_squares(model, y, rule, np.array([error, exact]))
            else:
                exact = exact - model.level(y)
            for row, field, load in ((2, error, None), (3, exact, model.load)):
                density = term.energy_density(rule.points, field, y, load)
                squares[row] += rule.integral(density).sum(axis=0)
    return squares


def _gradient_squares(model: Model, y: Floats, rule: Quadrature, fields: Floats) -> Floats:
    """The squared L2 norms on the real domain, (k, len(y)), of gradients in the straight mesh.

    `fields` has them at a rule's points, (k, cells, q, d, len(y)).
    """
    domain, points = model.domain.map, rule.points
    if not domain:
        return np.einsum("cq,kcqiy->ky", rule.measure, fields**2)
    squares, values = np.empty((len(fields), len(y))), model.box.physical(y)
    shape_of, first = classes_of(y[:, domain.directions].T, len(y))
    for shape, row in enumerate(first):
        F, x = domain.jacobian(points, values[row]), domain.place(points, values[row])
        measure = rule.sizes[:, None] * rule.weights * determinants(F) * model.initial.revolution(x)
        real = np.linalg.inv(F).swapaxes(2, 3) @ fields[..., shape_of == shape]
        squares[:, shape_of == shape] = np.einsum("cq,kcqiy->ky", measure, real**2)
    return squares


def _sampled(
    faces: Faces, term: Term, degree: int, other: Surrogate, columns: int
) -> Iterator[tuple[Quadrature, Floats]]:
    """A term's rules on this rank's cells, with the other basis' fields, (rows, q, m, width)."""
    comm, width, dim = other.basis.comm, other.basis.width, faces.mesh.dim
    size = simplex.quadrature(dim, 2 * degree)[0].size
    for rank, count in enumerate(comm.allgather(len(faces.mesh))):
        for part in chunks(count, size * max(width, columns) // 16):
            rule = x = None
            if rank == comm.rank:
                rule = term.quadrature(faces, part, degree, DATA_DEGREE // 2)[1]
                x = (rule.inside() if term.on_faces else rule.points).x
            x = for_large_messages(comm).bcast(x, root=rank)
            if len(x):
                fields = other.basis.sample(x.reshape(-1, dim), term.of_gradient)
                if rule is not None:
                    yield rule, fields.reshape(*x.shape[:2], -1, width)
