"""The Galerkin system in a reduced basis, as plain data."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.expressions.factors import Factors

# Up to this size, eliminating in all systems at once beats a call of LAPACK for each.
_MAX_ELIMINATED_SIZE = 16
_CACHED_NUMBERS = 2**17  # The matrices that are summed at once should fit the cache.
_MIN_BATCH = 96  # At least this many systems share one pass over the terms, which may not fit it.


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
            rows[:, lifted:] = self._inverted(theta, rhs)
        return c

    def pull_back(self, y: Floats, c: Floats, seeds: Floats) -> Floats:
        """The gradient (n, N) of seeds . c, where c solves the system. It takes one more solve."""
        lifted, theta = len(self.lifting_factors), self.factors(y)
        adjoint = np.pad(self._inverted(theta, seeds[:, lifted:]), ((0, 0), (lifted, 0)))
        images = adjoint @ self.matrices
        of_liftings = seeds[:, :lifted] - np.einsum("nq,qnk->nk", theta, images[:, :, :lifted])
        return (
            self.load_factors.pull_back(y, adjoint @ self.loads.T)
            - self.factors.pull_back(y, np.einsum("qnk,nk->nq", images, c))
            + self.lifting_factors.pull_back(y, of_liftings)
        )

    def _inverted(self, theta: Floats, rhs: Floats) -> Floats:
        """Solve the free rows, for each row of factors and of right-hand sides."""
        solutions = _eliminated if rhs.shape[1] <= _MAX_ELIMINATED_SIZE else _factorised
        x = np.empty_like(rhs)
        step = max(_MIN_BATCH, _CACHED_NUMBERS // max(self._packed.shape[1], 1))
        for part in (slice(k, k + step) for k in range(0, len(rhs), step)):
            x[part] = solutions(self._packed, theta[part], rhs[part])
        return x

    @cached_property
    def _columns(self) -> Floats:
        lifted = len(self.lifting_factors)
        return np.ascontiguousarray(np.moveaxis(self.matrices[:, lifted:, :lifted], 2, 0))

    @cached_property
    def _packed(self) -> Floats:
        """The free block of each term as a row: whole, or in LAPACK's rectangular packed format."""
        lifted, size = len(self.lifting_factors), self.loads.shape[1]
        places = np.arange(size**2).reshape(size, size)[lifted:, lifted:]
        if len(places) > _MAX_ELIMINATED_SIZE:
            places = lapack.dtrttf(places.astype(float))[0].astype(int)
        return self.matrices.reshape(len(self.matrices), size**2).take(places.ravel(), axis=1)

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _eliminated(terms: Floats, theta: Floats, rhs: Floats) -> Floats:
    """Solve a positive definite system, the sum of some flat terms, for each row."""
    count, size = rhs.shape
    A, x = (terms.T @ theta.T).reshape(size, size, count), rhs.T.copy()
    for k in range(size):
        multipliers = A[k + 1 :, k] / A[k, k]
        A[k + 1 :, k + 1 :] -= multipliers[:, None] * A[k, k + 1 :]
        x[k + 1 :] -= multipliers * x[k]
    for k in reversed(range(size)):
        x[k] /= A[k, k]
        x[:k] -= A[:k, k] * x[k]
    return x.T


def _factorised(terms: Floats, theta: Floats, rhs: Floats) -> Floats:
    """Solve a positive definite system, the sum of some packed terms, for each row by Cholesky."""
    size, x = rhs.shape[1], np.empty((*rhs.shape, 1))
    for k, (A, b) in enumerate(zip(theta @ terms, rhs[:, :, None], strict=True)):
        factor, failed = lapack.dpftrf(size, A, overwrite_a=1)
        if failed:  # Rounding, or an empirical interpolant, has spoilt an extreme contrast.
            upper = np.triu(lapack.dtfttr(size, theta[k] @ terms)[0])
            x[k] = np.linalg.solve(upper + np.triu(upper, 1).T, b)
        else:
            x[k] = lapack.dpftrs(size, factor, b)[0]
    return x[:, :, 0]
