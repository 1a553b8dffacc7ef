"""Estimates for the quantities that have no bound, from solves of one degree more.

One such solve shows the errors of all of them, however many they are. One dual solve, for the sum
of those that are too large, shows where to refine (Hartmann and Houston's method for many targets).
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.quantities.junctions import junction_vectors, nodal_test
from scfe_dolfinx.duality.primal_dual import Solutions
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.locate import Locator, reach_of
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.integrals import Mask
from scfe_dolfinx.quantities.at_surrogate import trial_rows

# One degree more removes only about half of the error at a singular corner, and few y are tried.
SAFETY = 3
_WORTH_MARKING = 0.5  # Of its tolerance: a quantity with less error does not steer.


class Estimates:
    """The estimates on one mesh. All methods are collective."""

    def __init__(self, solutions: Solutions) -> None:
        self._solutions, self._space = solutions, solutions.space
        self.names = list(solutions.duals.obstacles)
        self._functionals = [solutions.duals.functionals[name] for name in self.names]
        self._is_point = np.array([own.point is not None for own in self._functionals])

    def of_mesh(self, y: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
        """The mesh's part (quantities, rows of y), and where those near their tolerances arise."""
        space, scheme, model = self._space, self._space.scheme, self._solutions.model
        arguments = scheme.degree + 1, space.comm, scheme.tolerance, scheme.petsc_options
        errors = np.empty((len(self.names), len(y)))
        indicators, coarse = np.zeros(space.mesh.owned), [self._solved(row) for row in y[:, None]]
        space.close()
        with Space(Scheme(model, *arguments), space.mesh) as richer:
            up = simplex.shape_values(scheme.degree, _nodes(richer))
            for k, (row, (U, before)) in enumerate(zip(y[:, None], coarse, strict=True)):
                guess = np.empty((len(richer.numbering.numbers), 1))
                guess[richer.dofmap] = up @ U[space.dofmap]
                (entries,) = richer.stiffness(row)
                better = richer.solve(model.load, row, guess, entries)
                change = self._values(richer, row, better, entries) - before
                change[self._is_point] = self._near_points(richer, better - guess)
                errors[:, k] = SAFETY * np.abs(change)
                ratios = np.nan_to_num(errors[:, k] / tolerances, posinf=0.0)
                weights = np.where(
                    ratios > _WORTH_MARKING, np.sign(change) * ratios / tolerances, 0
                )
                if weights.any():
                    Z = self._dual(richer, row, better, entries, weights)
                    own = self._indicators(richer, row, better - guess, Z)
                    indicators += ratios.max() ** 2 * own
        return errors, indicators

    def scales(self) -> Floats:
        """How much each quantity can change with u, which tells a small one from zero."""
        space, sums = self._space, np.zeros(len(self.names))
        if not self.names:
            return sums
        rows = trial_rows(self._solutions.model.box)
        solutions = self._solutions.functions(PRIMAL, rows)
        amplitudes = allreduce(space.comm, np.abs(solutions).max(axis=0, initial=0.0), MPI.MAX)
        y, U = rows[[amplitudes.argmax()]], solutions[:, [amplitudes.argmax()]]
        for q, name in enumerate(self.names):
            sums[q] = np.abs(self._derivative(space, y, U, q)).sum()
            if dual := self._solutions.duals.touching.get(name):
                sums[q] += np.abs(junction_vectors(space, self._functionals[q], dual, y)).sum()
        return amplitudes.max() * allreduce(space.comm, sums)

    def of_basis(self, y: Floats) -> Floats:
        """The reduced basis' part of each error, (quantities, rows of y), with no safety factor."""
        solutions, errors = self._solutions, []
        reported = np.array([solutions.values(name, y) for name in self.names])
        for row, values in zip(y[:, None], reported.T, strict=True):
            U, full = self._solved(row)
            change = full - values
            difference = U - solutions.functions(PRIMAL, row)
            change[self._is_point] = self._near_points(self._space, difference)
            errors.append(np.abs(change))
        return np.transpose(errors)

    def _solved(self, y: Floats) -> tuple[Floats, Floats]:
        """The finite element solution for one row, and the quantities there."""
        primal = self._solutions.primal
        entries, guess = primal.operator.at(y), self._solutions.functions(PRIMAL, y)
        U = primal.assembled_load.lifting(y) + primal.assembled_load.solution(y, entries, guess)
        return U, self._values(self._space, y, U, entries)

    def _values(self, space: Space, y: Floats, U: Floats, entries: Floats) -> Floats:
        """All but the point values, for a full solution with the matrix that it came from."""
        solutions, model, values = self._solutions, self._solutions.model, np.zeros(len(self.names))
        data, touching = space.local(U + model.level(y)), solutions.duals.touching
        residual = space.loads(model.load, y) - space.matrix(entries) @ U if touching else U[:0]
        for q in np.flatnonzero(~self._is_point):
            name, rule = self.names[q], solutions.rule(self.names[q])[0]
            values[q] = (rule if space is self._space else rule.richer())(data, y, np.eye(1))[0, 0]
            if dual := touching.get(name):
                values[q] += np.sum(residual * nodal_test(space, dual))
                values[q] += np.sum(U * junction_vectors(space, self._functionals[q], dual, y))
        return allreduce(space.comm, values)

    @cached_property
    def _cells(self) -> tuple[Ints, Floats, Mask]:
        """For each point a cell of this rank, its place in it, and whether it lies there at all."""
        x = np.array([own.point for own in self._functionals if own.point is not None])
        mesh = self._space.local(np.empty((0, 0))).mesh
        reach = reach_of(self._space.faces.initial.x)
        if not (len(x) and len(mesh)):
            return np.zeros(0, dtype=int), np.zeros((0, mesh.dim)), np.zeros(len(x), dtype=bool)
        locator = Locator(mesh)
        cells, outside = locator.find(x, reach)
        here = outside <= reach
        return cells[here], locator.reference(cells[here], x[here]), here

    def _near_points(self, space: Space, difference: Floats) -> Floats:
        """Its largest value in each point's cell, since at the point it may vanish by chance."""
        cells, _, here = self._cells
        nodal, extremes = difference[space.dofmap[cells], 0], np.zeros((2, len(here)))
        extremes[:, here] = nodal.max(axis=1), -nodal.min(axis=1)
        highest, lowest = allreduce(space.comm, extremes, MPI.MAX)
        return np.where(highest > lowest, highest, -lowest)

    def _derivative(self, space: Space, y: Floats, U: Floats, q: int) -> Floats:
        """This rank's part of the derivative of a quantity's form by each dof."""
        solutions = self._solutions
        if not self._is_point[q]:
            data = space.local(U + solutions.model.level(y))
            return solutions.rule(self.names[q])[0].derivative(data, y)
        (cells, X, here), vector = self._cells, np.zeros(len(U))
        if here[point := np.count_nonzero(self._is_point[:q])]:
            own = np.count_nonzero(here[:point])
            vector[space.dofmap[cells[own]]] = simplex.shape_values(space.scheme.degree, X[own])
        return vector

    def _dual(self, space: Space, y: Floats, U: Floats, entries: Floats, weights: Floats) -> Floats:
        """The dual solution for a weighted sum of the quantities."""
        load, lifting = np.zeros_like(U), np.zeros_like(U)
        for q in np.flatnonzero(weights).tolist():
            load[:, 0] += weights[q] * self._derivative(space, y, U, q)
            if dual := self._solutions.duals.touching.get(self.names[q]):
                lifting += weights[q] * nodal_test(space, dual)
        return lifting + space.solver.solve(load - space.matrix(entries) @ lifting, rough=True)

    def _indicators(self, richer: Space, y: Floats, error: Floats, Z: Floats) -> Floats:
        """The shares of the cells in the products of the errors of u and of the dual solution."""
        space, degree = self._space, richer.scheme.degree
        down = simplex.shape_values(degree, _nodes(space))
        beyond = np.eye(down.shape[1]) - simplex.shape_values(degree - 1, _nodes(richer)) @ down
        products = np.empty(space.mesh.owned)
        for part in chunks(len(products), 16 * len(beyond)):
            dofs = richer.dofmap[part]
            nodal = np.concatenate([error[dofs], beyond @ Z[dofs]], axis=2)
            both = space.scheme.operator.energies(
                space.faces, part, degree, nodal, np.vstack([y, y]), extra=0
            )
            products[part] = np.sqrt(both.prod(axis=1))
        return products / max(float(allreduce(space.comm, products.sum())), 1e-300)


def _nodes(space: Space) -> Floats:
    return simplex.lagrange(space.scheme.dim, space.scheme.degree).points
