"""The change of u and of the quantities, to first order, if the cells gain a bulge b.

With the residual r of the problem on the bulged cells, the change of u solves A du = dr/db. That
is the matrix of the problem itself, and only the bulged cells add to the load. Both shapes share
one mesh, so its error does not hide a small change, and no cell can fold, as b counts as tiny.

Faces alone take the whole of b. A straight side grows only with the square of its bulge, but that
is as large as the other changes, which are linear in it.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms.base import FACE_DATA_DEGREE, Term, accumulate
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, Sampler, rows_of
from scfe_dolfinx.mesh.faces import NATURAL
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.functional import FluxFunctional, Functional, PointFunctional
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.evaluators import local_basis
from scfe_dolfinx.quantities.integrator import Integrator

# The difference quotients strain no cell by more than this. Their error is about as large, and
# rounding stays far below it.
_STRAIN = 1e-4
_BULGE_DEGREE = 2  # What the bulge adds to the degree of a load or of a quantity.
_STRAIN_DEGREE = 1  # What its gradient adds to the degree of the operator's terms.
_TOLERANCE = 1e-3  # Of iterative solves for the change of u.


class Perturbation(NamedTuple):
    """What a bulge changes while the nodal values of u stay, with a column for each row of y.

    Attributes:
        residual: The change of this rank's part of l(v) - A(u, v), for each basis function v.
        lifting: The change of the Dirichlet values, for each dof.
        quantities: The change of each quantity. That of a flux lacks its part from the residual.
    """

    residual: Floats
    lifting: Floats
    quantities: Floats


class Change(NamedTuple):
    """The signed change of each quantity, and that of u at the material points, (dofs, 1)."""

    quantities: Floats
    u: Floats


class ShapeDerivative:
    """The solutions at some rows of y, and how they change with the shape. It is collective."""

    def __init__(self, space: Space, y: Floats) -> None:
        self._space, self._y, self._model = space, y, space.scheme.model
        model, varies = self._model, bool(space.scheme.operator.directions)
        self._entries = [space.stiffness(row)[0] for row in y[: None if varies else 1, None]]
        self._held = 0  # The position of the matrix that the solver holds.
        if varies:
            rows = zip(y[::-1, None], self._entries[::-1], strict=True)
            solved = [space.solve(model.load, row, entries=entries) for row, entries in rows]
            self._U = np.hstack(solved[::-1])
        else:
            self._U = space.solve(model.load, y, entries=self._entries[0])
        self._u = self._U + model.level(y)

    def perturbation(self, bulge: CellPolynomials) -> Perturbation:
        """The direct changes by a bulge."""
        assert bulge.rows is not None
        space, model, y = self._space, self._model, self._y
        heights = model.initial.geometry(np.flatnonzero(bulge.rows >= 0)).heights.min(axis=1)
        step = _STRAIN / np.max(np.abs(bulge.values).max(axis=(1, 2)) / heights)
        cells = np.flatnonzero(bulge.rows[space.record.ancestor[: space.mesh.owned]] >= 0)

        strained = model.with_curvature(_added(model, bulge, step))
        load = self._load_of(strained)
        residual = self._residual(strained, load, cells, on_faces=False) / step
        lifting = (space.boundary_values(load, y) - space.boundary_values(model.load, y)) / step
        at_points = self._at_points(strained, self._u, y) - self._at_points(model, self._u, y)
        quantities = (at_points + self._integrals(strained, on_faces=False)) / step

        with_faces = {n: f for n, f in model.functionals.items() if any(_face_integrals(f))}
        if with_faces or model.h or model.boundary.neumann:
            bulged = replace(model, functionals=with_faces).with_curvature(_added(model, bulge, 1))
            residual += self._residual(bulged, self._load_of(bulged), cells, on_faces=True)
            quantities += self._integrals(bulged, on_faces=True)
        return Perturbation(residual, lifting, quantities)

    def change(self, perturbation: Perturbation, row: int) -> Change:
        """The whole change at one of the rows of y."""
        space, position = self._space, min(row, len(self._entries) - 1)
        if position != self._held:
            space.solver.set_matrix(self._entries[position])
            self._held = position
        matrix = space.matrix(self._entries[position])
        residual, lifting, direct = (array[:, [row]] for array in perturbation)
        dU = lifting + space.solver.solve(residual - matrix @ lifting, rough=_TOLERANCE)
        # A last step along the constant restores the balance of fluxes that a rough solve upsets.
        free = np.ones_like(dU)
        free[space.fixed] = 0
        sums = [np.vdot(free, residual - matrix @ dU), np.vdot(free, matrix @ free)]
        imbalance, stiffness = allreduce(space.comm, sums)
        dU += free * (imbalance / stiffness if stiffness else 0.0)
        y, u, residual = self._y[[row]], self._u[:, [row]], residual - matrix @ dU
        changes = self._at_points(self._model, dU, y)
        for q, functional in enumerate(self._model.functionals.values()):
            own = self._integrator(functional, repeat(True)).derivative(space.local(u), y) @ dU
            if isinstance(functional, FluxFunctional):
                own -= residual[self._fixed_dofs(functional)].sum()
            changes[q] += allreduce(space.comm, own)
        return Change((direct + changes)[:, 0], dU)

    def energy(self, change: Change, bulge: CellPolynomials, row: int) -> float:
        """The energy norm of the change of u at fixed places, relative to the norm of u."""
        space, initial = self._space, self._model.initial
        y, U, operator = self._y[[row]], self._U[:, [row]], space.scheme.operator
        nodes, square = simplex.lagrange(initial.dim, space.degree).points, 0.0
        for part in chunks(space.mesh.owned, 16 * nodes.size):
            points, dofs = space.record.places(part, nodes), space.dofmap[part]
            offsets = Sampler(initial.x, initial.cells, points)(bulge)[0].transpose(1, 2, 0)
            slopes = space.record.geometry(part).gradients(space.degree, nodes, U[dofs])
            nodal = change.u[dofs] - np.einsum("cni,cnik->cnk", offsets, slopes)
            square += operator.energies(space.faces, part, space.degree, nodal, y).sum()
        (norm,) = space.norms(self._model.load, y, U)
        return math.sqrt(allreduce(space.comm, square)) / norm if norm else 0.0

    def _load_of(self, other: Model) -> Load:
        """The load of another model, for u less the level of this one."""
        return Load.beyond(self._model.level, other.boundary, other.c, other.f, other.scope)

    def _residual(self, other: Model, load: Load, cells: Ints, on_faces: bool) -> Floats:
        """What another model adds to l(v) - A(u, v), in some cells or else on their faces."""
        space, residual = self._space, np.zeros_like(self._U)
        pairs = zip(Operator(other).terms, space.scheme.operator.terms, strict=True)
        terms = [(new, old) for new, old in pairs if old.on_faces == on_faces]
        width = 4 * space.dofmap.shape[1] * space.record.dim * len(self._y)
        for part in stopping.checked(space.comm, chunks(len(cells), width)):
            local = self._in_load(load, cells[part], on_faces)
            local -= sum(self._in_term(new, old, cells[part]) for new, old in terms)
            np.add.at(residual, space.dofmap[cells[part]], local)
        return residual

    def _in_term(self, new: Term, old: Term, cells: Ints) -> Floats:
        """The difference of two terms of A(u, v) in some cells, (cells, basis, rows of y)."""
        space, degree = self._space, self._space.degree
        nodal = self._U[space.dofmap[cells]]
        rows, rule = new.quadrature(space.faces, cells, degree, _STRAIN_DEGREE)
        field, added = new.field(rule, degree, nodal[rows]), np.zeros_like(nodal)
        before, after = (tensors.times(term.at(rule.points, self._y), field) for term in (old, new))
        fluxes = rule.measure[:, :, None, None] * (after - before)
        accumulate(added, rows, new.against_basis(rule, degree, fluxes))
        return added

    def _in_load(self, load: Load, cells: Ints, on_faces: bool) -> Floats:
        """What another load adds to l(v) in some cells or on their faces, as `_in_term` does."""
        faces, degree = self._space.faces, self._space.degree
        added = np.zeros((len(cells), self._space.dofmap.shape[1], len(self._y)))
        new, old = (own.inflow if on_faces else own.source for own in (load, self._model.load))
        if not new:
            return added
        rows, rule = (
            faces.quadrature(NATURAL, cells, 2 * degree + FACE_DATA_DEGREE)
            if on_faces
            else (
                slice(None),
                Quadrature.in_cells(faces.initial, faces.mesh, cells, degree + _BULGE_DEGREE),
            )
        )
        values = new.at(rule.points, self._y) - old.at(rule.points, self._y)
        accumulate(added, rows, rule.against_basis(degree, rule.measure[..., None] * values))
        return added

    def _integrals(self, other: Model, on_faces: bool) -> Floats:
        """What another model adds to `_face_integrals` or else to the rest, (quantities, rows)."""
        comm, data, y = self._space.comm, self._space.local(self._u), self._y
        added = np.zeros((len(self._model.functionals), len(y)))
        for q, (name, old) in stopping.checked(comm, enumerate(self._model.functionals.items())):
            if new := other.functionals.get(name):
                chosen = [is_face == on_faces for is_face in _face_integrals(old)]
                before, after = (self._integrator(own, chosen) for own in (old, new))
                added[q] = (after(data, y, np.eye(len(y))) - before(data, y, np.eye(len(y))))[0]
        return allreduce(comm, added)

    def _at_points(self, model: Model, functions: Floats, y: Floats) -> Floats:
        """For each point value, each column's value at its row of y, and zero for the others."""
        values, physical = np.zeros((len(model.functionals), len(y))), model.box.physical(y)
        places = {
            q: functional.in_mesh(physical)
            for q, functional in enumerate(model.functionals.values())
            if isinstance(functional, PointFunctional)
        }
        if places:
            basis = local_basis(self._space, functions)
            sampled = basis.sample(np.vstack(list(places.values())), gradient=False)
            values[list(places)] = np.einsum("qkk->qk", sampled.reshape(-1, len(y), len(y)))
        return values

    def _integrator(self, functional: Functional, chosen: Iterable[bool]) -> Integrator:
        """Some of a quantity's integrals, by rules whose errors cancel between the two shapes."""
        degree = int(min(functional.degree_in_u, 2)) * self._space.degree + _BULGE_DEGREE
        integrals = [replace(i, degree=degree) for i in compress(functional.integrals, chosen)]
        return Integrator(functional, integrals, self._model.box, 0)

    def _fixed_dofs(self, flux: FluxFunctional) -> Ints:
        """The dofs on the Dirichlet facets that a flux passes."""
        space = self._space
        cells, nodes, points = self._model.boundary.dirichlet_nodes(space.record, space.degree)
        return np.unique(space.dofmap[cells, nodes][flux.through[points.facet]])


def _face_integrals(functional: Functional) -> list[bool]:
    """Which of a quantity's integrals see only faces. A gradient would see the cells too."""
    return [i.on_facets and not i.holds_gradient(functional.u) for i in functional.integrals]


def _added(model: Model, bulge: CellPolynomials, step: float) -> CellPolynomials:
    """The curvature of a model's cells, plus a multiple of a bulge."""
    initial, present = model.initial, model.domain.deformation.curvature
    if present is None:
        return replace(bulge, values=step * bulge.values)
    held = np.ones(len(initial.cells), dtype=bool)
    if present.rows is not None and bulge.rows is not None:
        held = (present.rows >= 0) | (bulge.rows >= 0)
    degree = max(present.degree, bulge.degree)
    points = initial.cell_points(np.flatnonzero(held), simplex.lagrange(initial.dim, degree).points)
    sample = Sampler(initial.x, initial.cells, points)
    values = (sample(present) + step * sample(bulge))[0].transpose(1, 2, 0)
    return CellPolynomials(degree, values, rows_of(held))
