"""The Galerkin system in a reduced basis, as plain data."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.solution.matrix_sum import MatrixSum


@dataclass(frozen=True, eq=False)
class ReducedSystem:
    """sum_q theta_q(y) A_q c = sum_q phi_q(y) b_q, for the coefficients c of r basis functions.

    The first functions are liftings, whose coefficients are known functions of y. The rows of the
    others are solved for the rest.

    Attributes:
        factors: The theta_q.
        matrices: The A_q, (terms, r, r).
        load_factors: The phi_q.
        loads: The b_q, (terms, r).
        lifting_factors: The coefficients of the liftings.
    """

    factors: Factors
    matrices: Floats
    load_factors: Factors
    loads: Floats
    lifting_factors: Factors

    @property
    def cost(self) -> float:
        """About how many products one solve takes."""
        return 1 + self.matrices.size + self.loads.shape[1] ** 3 / 3

    def softness(self, y: Floats) -> Floats:
        """The least energy of a basis function at each y, where that at the centre is 1."""
        diagonals = np.einsum("qkk->qk", self.matrices)[:, len(self.lifting_factors) :]
        return np.maximum((self.factors(y) @ diagonals).min(axis=1, initial=1.0), 1e-150)

    def solve(self, y: Floats) -> Floats:
        """The coefficients (len(y), r) for rows of the reference box."""
        lifted, size = len(self.lifting_factors), self.loads.shape[1]
        c = np.empty((len(y), size))
        for batch in chunks(len(y), 2 * (size + len(self.factors))):
            theta, rows = self.factors(y[batch]), c[batch]
            rows[:, :lifted] = self.lifting_factors(y[batch])
            rhs = self.load_factors(y[batch]) @ self.loads[:, lifted:]
            for k in range(lifted):
                rhs -= rows[:, k, None] * (theta @ self._columns[k])
            rows[:, lifted:] = self._free_block.solve(theta, rhs)
        return c

    def pull_back(self, y: Floats, c: Floats, seeds: Floats) -> Floats:
        """The gradient (n, N) of seeds . c, where c solves the system. It takes one more solve."""
        lifted, theta = len(self.lifting_factors), self.factors(y)
        adjoint = np.pad(self._free_block.solve(theta, seeds[:, lifted:]), ((0, 0), (lifted, 0)))
        images = adjoint @ self.matrices
        of_liftings = seeds[:, :lifted] - np.einsum("nq,qnk->nk", theta, images[:, :, :lifted])
        return (
            self.load_factors.pull_back(y, adjoint @ self.loads.T)
            - self.factors.pull_back(y, np.einsum("qnk,nk->nq", images, c))
            + self.lifting_factors.pull_back(y, of_liftings)
        )

    @cached_property
    def _columns(self) -> Floats:
        lifted = len(self.lifting_factors)
        return np.ascontiguousarray(np.moveaxis(self.matrices[:, lifted:, :lifted], 2, 0))

    @cached_property
    def _free_block(self) -> MatrixSum:
        lifted = len(self.lifting_factors)
        return MatrixSum(self.matrices[:, lifted:, lifted:])

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
