"""The change of u and of the quantities, to first order, if the cells gain a bulge b.

With the residual r of the problem on the bulged cells, the change of u solves A du = dr/db. That
is the matrix of the problem itself, and only the bulged cells add to the load. Both shapes share
one mesh, so its error does not hide a small change, and no cell can fold, as b counts as tiny.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, Sampler
from scfe_dolfinx.mesh.faces import NATURAL
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.functional import (
    FluxFunctional,
    Functional,
    IntegralFunctional,
    PointFunctional,
)
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.evaluators import local_basis
from scfe_dolfinx.quantities.integrator import Integrator

# The difference quotients strain no cell by more than this. Their error is about as large, and
# rounding stays far below it.
_STRAIN = 1e-4
_EXTRA_DEGREE = 2  # What the bulge adds to the degree of an integrand.
_TOLERANCE = 1e-4  # Of iterative solves for the change of u.


class Solved:
    """The solution on the straight sides at one row of y, whose matrix the space's solver holds.

    All of it is collective.

    Attributes:
        U: The solution less its level, (dofs, 1).
    """

    def __init__(self, space: Space, y: Floats) -> None:
        self.space, self.y, self.model = space, y, space.scheme.model
        (entries,) = space.stiffness(y)
        self.U = space.solve(self.model.load, y, entries=entries)
        self.matrix, self.u = space.matrix(entries), self.U + self.model.level(y)

    def integral(self, functional: Functional) -> float:
        """This rank's part of a quantity's integrals."""
        integrator = self._integrator(functional)
        return float(integrator(self.space.local(self.u), self.y, np.eye(1))[0, 0])

    @cached_property
    def integrals(self) -> dict[str, tuple[float, Floats]]:
        """By quantity, this rank's part of its integrals and of their derivative by each dof."""
        data, functionals = self.space.local(self.u), self.model.functionals
        return {
            name: (self.integral(own), self._integrator(own).derivative(data, self.y))
            for name, own in stopping.checked(self.space.comm, functionals.items())
        }

    def _integrator(self, functional: Functional) -> Integrator:
        """Rules that are the same for both shapes, so that their errors cancel."""
        degree = int(min(functional.degree_in_u, 2)) * self.space.degree + _EXTRA_DEGREE
        integrals = [replace(integral, degree=degree) for integral in functional.integrals]
        return Integrator(functional, integrals, self.model.box, 0)


class Change(NamedTuple):
    """The signed change of each quantity, and that of u at the material points, (dofs, 1)."""

    quantities: Floats
    u: Floats


class ShapeDerivative:
    """The derivative of a problem along one bulge of its cells. All methods are collective."""

    def __init__(self, space: Space, bulge: CellPolynomials) -> None:
        assert bulge.rows is not None
        self._space, self._bulge, model = space, bulge, space.scheme.model
        self._cells = np.flatnonzero(bulge.rows[space.record.ancestor[: space.mesh.owned]] >= 0)
        heights = model.initial.geometry(np.flatnonzero(bulge.rows >= 0)).heights.min(axis=1)
        self._step = _STRAIN / np.max(np.abs(bulge.values).max(axis=(1, 2)) / heights)
        self._bulged = bulged = model.with_curvature(_added(model, bulge, self._step))
        load = Load.beyond(model.level, bulged.boundary, bulged.c, bulged.f, bulged.scope)
        self._loads, self._operators = (load, model.load), (Operator(bulged), Operator(model))

    def __call__(self, solved: Solved) -> Change:
        """The changes at a solution."""
        space, y = self._space, solved.y
        residual = np.zeros_like(solved.U)
        for cells in stopping.checked(space.comm, self._in_chunks()):
            np.add.at(residual, space.dofmap[cells], self._residuals(cells, solved) / self._step)
        lifting = (
            np.subtract(*(space.boundary_values(load, y) for load in self._loads)) / self._step
        )
        dU = lifting + space.solver.solve(residual - solved.matrix @ lifting, rough=_TOLERANCE)
        residual -= solved.matrix @ dU
        at_points = self._at_points(solved, dU)
        changes = [
            at_points[name] if name in at_points else self._integrated(name, solved, dU, residual)
            for name in solved.model.functionals
        ]
        return Change(np.array(changes), dU)

    def energy(self, solved: Solved, change: Change) -> float:
        """The energy norm of the change of u at fixed places, relative to the norm of u."""
        space, y, initial = self._space, solved.y, solved.model.initial
        nodes, square = simplex.lagrange(initial.dim, space.degree).points, 0.0
        for part in chunks(space.mesh.owned, 16 * nodes.size):
            points, dofs = space.record.places(part, nodes), space.dofmap[part]
            offsets = Sampler(initial.x, initial.cells, points)(self._bulge)[:, :, 0]
            slopes = space.record.geometry(part).gradients(space.degree, nodes, solved.U[dofs])
            nodal = change.u[dofs] - np.einsum("cni,cnik->cnk", offsets, slopes)
            square += space.scheme.operator.energies(
                space.faces, part, space.degree, nodal, y
            ).sum()
        (norm,) = space.norms(solved.model.load, y, solved.U)
        return math.sqrt(allreduce(space.comm, square)) / norm if norm else 0.0

    def _in_chunks(self) -> Iterator[Ints]:
        width = 32 * self._space.dofmap.shape[1] * self._space.record.dim
        return (self._cells[part] for part in chunks(len(self._cells), width))

    def _residuals(self, cells: Ints, solved: Solved) -> Floats:
        """What the step adds to l(v) - A(u, v) in some cells, (cells, basis, 1)."""
        space, y, degree = self._space, solved.y, self._space.degree
        nodal, faces = solved.U[space.dofmap[cells]], space.faces
        added = np.zeros_like(nodal)
        for new, old in zip(*(operator.terms for operator in self._operators), strict=True):
            rows, rule = new.quadrature(faces, cells, degree, _EXTRA_DEGREE)
            fluxes = (term.flux(rule, degree, nodal[rows], y) for term in (old, new))
            weighted = rule.measure[:, :, None, None] * np.subtract(*fluxes)
            np.add.at(added, rows, new.against_basis(rule, degree, weighted))
        exact = degree + _EXTRA_DEGREE + faces.initial.axisymmetric
        in_cells = slice(None), Quadrature.in_cells(faces.initial, faces.mesh, cells, exact)
        for (rows, rule), data in (
            (in_cells, [load.source for load in self._loads]),
            (
                faces.quadrature(NATURAL, cells, exact + degree),
                [load.inflow for load in self._loads],
            ),
        ):
            if data[0] and len(rule):
                values = np.subtract(*(datum.at(rule.points, y) for datum in data))
                np.add.at(
                    added, rows, rule.against_basis(degree, rule.measure[:, :, None] * values)
                )
        return added

    def _integrated(self, name: str, solved: Solved, dU: Floats, residual: Floats) -> float:
        """The change of an integral or a flux, given those of u and of the residual."""
        space, bulged = self._space, self._bulged.functionals[name]
        if not isinstance(bulged, IntegralFunctional | FluxFunctional):
            return math.nan
        value, slopes = solved.integrals[name]
        change = (solved.integral(bulged) - value) / self._step + slopes @ dU[:, 0]
        if isinstance(bulged, FluxFunctional):
            cells, nodes, points = solved.model.boundary.dirichlet_nodes(space.record, space.degree)
            passed = np.unique(space.dofmap[cells, nodes][bulged.through[points.facet]])
            change -= residual[passed].sum()
        return float(allreduce(space.comm, change))

    def _at_points(self, solved: Solved, dU: Floats) -> dict[str, float]:
        """The changes of the point values, whose points slide through the cells."""
        values = solved.model.box.physical(solved.y)
        places = {
            name: [old.in_mesh(values)[0], new.in_mesh(values)[0]]
            for name, old in solved.model.functionals.items()
            if isinstance(old, PointFunctional)
            and isinstance(new := self._bulged.functionals[name], PointFunctional)
        }
        if not places:
            return {}
        basis = local_basis(self._space, np.hstack([solved.U, dU]))
        sampled = basis.sample(np.concatenate(list(places.values())), gradient=False)[:, 0]
        before, after = sampled[::2], sampled[1::2]
        changes = (after[:, 0] - before[:, 0]) / self._step + before[:, 1]
        return dict(zip(places, changes, strict=True))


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
    values = (sample(present) + step * sample(bulge))[:, :, 0]
    return CellPolynomials(degree, values, np.where(held, np.cumsum(held) - 1, -1).astype(np.int32))
