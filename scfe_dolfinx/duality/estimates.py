"""Estimates for the quantities that have no bound, from solves of one degree more.

One such solve shows the errors of all of them, however many they are. One dual solve, for the sum
of those that are too large, shows where to refine (Hartmann and Houston's method for many targets).
"""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.quantities.evaluators import FullSolution, trial_rows

# One degree more removes only about half of the error at a singular corner, and few y are tried.
SAFETY = 3
_MARKING_SHARE = 0.5  # A quantity whose error is below this share of its tolerance does not steer.


class Estimates:
    """The error estimates on one mesh. All methods are collective.

    Attributes:
        names: The quantities that have no bound, in the order of all arrays here.
    """

    def __init__(self, solutions: PrimalDual) -> None:
        self._solutions, self._space = solutions, solutions.space
        self.names = list(solutions.duals.estimated)
        self._evaluators = [solutions.evaluators[name] for name in self.names]

    def of_mesh(self, y: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
        """The mesh's part of each error, (quantities, rows of y), and indicators (owned cells,).

        The indicators are for the quantities whose errors are near or above their tolerances.
        """
        space, scheme, model = self._space, self._space.scheme, self._solutions.model
        arguments = scheme.degree + 1, space.comm, scheme.tolerance, scheme.petsc_options
        errors, indicators = np.empty((len(self.names), len(y))), np.zeros(space.mesh.owned)
        coarse = [
            (solution.U, [evaluator.value(solution) for evaluator in self._evaluators])
            for solution in map(self._solved, y[:, None])
        ]
        space.close()
        with Space(Scheme(model, *arguments, max_memory=scheme.max_memory), space.mesh) as richer:
            up = simplex.shape_values(scheme.degree, _nodes(richer))
            for k, (row, (U, values)) in enumerate(zip(y[:, None], coarse, strict=True)):
                guess = np.empty((len(richer.numbering.numbers), 1))
                guess[richer.dofmap] = up @ U[space.dofmap]
                (entries,) = richer.stiffness(row)
                solved = richer.solve(model.load, row, guess, entries)
                better = FullSolution(richer, row, solved, entries, enriched=True)
                signed = self._errors(values, better, solved - guess)
                errors[:, k] = SAFETY * np.abs(signed)
                ratios = np.nan_to_num(errors[:, k] / tolerances, posinf=0.0)
                weights = np.where(
                    ratios > _MARKING_SHARE, np.sign(signed) * ratios / tolerances, 0
                )
                if weights.any():
                    Z = self._dual(better, weights)
                    shares = self._indicators(richer, row, solved - guess, Z)
                    indicators += ratios.max() ** 2 * shares
        return errors, indicators

    def scales(self) -> Floats:
        """How much each quantity can change with u, which tells a small one from zero."""
        if not self.names:
            return np.zeros(0)
        space, rows = self._space, trial_rows(self._solutions.model.box)
        solutions = self._solutions.functions(PRIMAL, rows)
        amplitudes = allreduce(space.comm, np.abs(solutions).max(axis=0, initial=0.0), MPI.MAX)
        y, U = rows[[amplitudes.argmax()]], solutions[:, [amplitudes.argmax()]]
        sums = [evaluator.sensitivity(space, y, U) for evaluator in self._evaluators]
        return amplitudes.max() * allreduce(space.comm, sums)

    def of_basis(self, y: Floats) -> Floats:
        """The reduced basis' part of each error, (quantities, rows of y), with no safety factor."""
        solutions, errors = self._solutions, []
        reported = np.array([solutions.values(name, y) for name in self.names])
        for row, values in zip(y[:, None], reported.T, strict=True):
            full = self._solved(row)
            errors.append(self._errors(values, full, full.U - solutions.functions(PRIMAL, row)))
        return np.abs(np.transpose(errors))

    def _solved(self, y: Floats) -> FullSolution:
        """The finite element solution for one row of y."""
        primal = self._solutions.primal
        entries, guess = primal.operator.at(y), self._solutions.functions(PRIMAL, y)
        U = primal.assembled_load.lifting(y) + primal.assembled_load.solution(y, entries, guess)
        return FullSolution(self._space, y, U, entries)

    def _errors(self, values: Iterable[float], better: FullSolution, difference: Floats) -> Floats:
        """The signed errors of the values that came from `better.U - difference`."""
        pairs = zip(self._evaluators, values, strict=True)
        return np.array([evaluator.error(value, better, difference) for evaluator, value in pairs])

    def _dual(self, solution: FullSolution, weights: Floats) -> Floats:
        """The dual solution for a weighted sum of the quantities, linearised at a solution."""
        space, load, lifting = solution.space, np.zeros_like(solution.U), np.zeros_like(solution.U)
        for evaluator, weight in zip(self._evaluators, weights, strict=True):
            if weight:
                load[:, 0] += weight * evaluator.derivative(space, solution.y, solution.U)
                lifting += weight * evaluator.dual_lifting(space)
        load -= space.matrix(solution.entries) @ lifting
        return lifting + space.solver.solve(load, rough=True)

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
