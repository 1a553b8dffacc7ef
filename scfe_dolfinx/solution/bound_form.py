"""The bound on the energy error in a basis of solutions and one of fluxes, as plain data."""

import enum
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.solution.matrix_sum import MatrixSum

IN_SPAN = 1e-11
"""A load counts as a combination of others if it differs from one by no more than this share."""

_LEAST_COEFFICIENT = 1e-100  # Far out in a tail, rounding may leave a coefficient zero or negative.


class Part(enum.IntEnum):
    """How the norm of a block enters the square of the bound."""

    DEFECT = 0  # It adds to the oscillation of its zone, and their sum is squared.
    OSCILLATION = 1
    SQUARE = 2  # Its square is added.


@dataclass(frozen=True, eq=False)
class BoundForm:
    """B(y) for the function with the coefficients c, by the best flux in equilibrium at y.

    The flux has the coefficients d. The load fixes the first of them, and the others minimise the
    sum of the blocks' squared norms. A block stands for a region in which a coefficient is a fixed
    function times kappa(y), and has the squared norm |F d - kappa D c|^2 / kappa. Its rows are
    orthonormal coordinates, so B is a sum of squares and loses nothing to cancellation.

    Attributes:
        factors: The factors of the operator.
        kappas: The kappa of each block as combinations of those, (blocks, choices, factors). The
            least of the choices counts.
        floors: For each block, a value that takes the place of a smaller kappa as the divisor.
        blocks: For each block its number of rows, its `Part` and its zone, (blocks, 3).
        fluxes: The rows F of all blocks, (rows, fluxes).
        functions: Their rows D, (rows, functions).
        load_factors: The factors of the load.
        balance: Maps those factors to the first coefficients of d, (load factors, fixed).
        unbalanced: Maps them to what no flux of the basis balances, (load factors, any).
        load_sizes: The size of each term of the load, in the unit of `unbalanced`.
    """

    factors: Factors
    kappas: Floats
    floors: Floats
    blocks: Ints
    fluxes: Floats
    functions: Floats
    load_factors: Factors
    balance: Floats
    unbalanced: Floats
    load_sizes: Floats

    @property
    def cost(self) -> float:
        """About how many products one value takes."""
        return self.fluxes.size + self.functions.size + len(self.blocks) * self.fluxes.shape[1] ** 2

    def __call__(self, y: Floats, c: Floats) -> Floats:
        """B for rows of y and of c. It is infinite where no flux of the basis is in equilibrium."""
        bounds = np.empty(len(y))
        for part in chunks(len(y), 4 * len(self.fluxes)):
            misfits, kappa = self._misfits(y[part], c[part])
            squares = np.add.reduceat(np.square(misfits, out=misfits), self._starts) / kappa
            defects, oscillations, rest = (summed @ squares for summed in self._sums)
            zones = (np.sqrt(defects) + np.sqrt(oscillations)) ** 2
            bounds[part] = np.sqrt((zones + rest).sum(axis=0))
        return np.where(self.balances(y), bounds, np.inf)

    def balances(self, y: Floats) -> Ints:
        """For each row of y, whether some flux of the basis is in equilibrium there."""
        weights = self.load_factors(y)
        misses = np.linalg.norm(weights @ self.unbalanced, axis=1)
        return misses <= IN_SPAN * (np.abs(weights) @ self.load_sizes)

    def misfits(self, y: Floats, c: Floats) -> Floats:
        """For rows of y and of c, vectors (len(y), rows) that hold all blocks' weighted misfits."""
        misfits, kappa = self._misfits(y, c)
        return (misfits / np.repeat(np.sqrt(kappa), self.blocks[:, 0], axis=0)).T

    def _misfits(self, y: Floats, c: Floats) -> tuple[Floats, Floats]:
        """F d - kappa D c, (rows, len(y)), and the kappa that divides it, (blocks, len(y))."""
        kappa, counts = (self.kappas @ self.factors(y).T).min(axis=1), self.blocks[:, 0]
        divisors = np.maximum(kappa, np.maximum(self.floors, _LEAST_COEFFICIENT)[:, None])
        misfits = self.functions @ c.T
        misfits *= np.repeat(-np.maximum(kappa, 0), counts, axis=0)
        fixed, free = np.hsplit(self.fluxes, [self.balance.shape[1]])
        misfits += fixed @ (self.load_factors(y) @ self.balance).T
        slopes = (misfits / np.repeat(divisors, counts, axis=0)).T @ free
        misfits -= free @ self._normal_matrices.solve(1 / divisors.T, slopes).T
        return misfits, divisors

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.blocks[:, 0]) - self.blocks[:, 0]

    @cached_property
    def _normal_matrices(self) -> MatrixSum:
        """Each block's part of the normal equations for the free coefficients of d."""
        free = self.fluxes[:, self.balance.shape[1] :]
        return MatrixSum(np.array([F.T @ F for F in np.split(free, self._starts[1:])]))

    @cached_property
    def _sums(self) -> list[Floats]:
        """For each `Part`, the matrix (zones, blocks) that sums its blocks by zone."""
        _, parts, zones = self.blocks.T
        members = np.unique(zones)[:, None] == zones
        return [(members & (parts == part)).astype(float) for part in Part]

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
