"""The Galerkin system in a reduced basis, as plain data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.problem.factors import Factors

# Up to this size, eliminating in all systems at once beats a call of LAPACK for each.
_TINY = 16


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

    def softness(self, y: Floats) -> Floats:
        """The least energy of a basis function at each y, where that at the centre is 1."""
        diagonals = np.einsum("qkk->qk", self.matrices)[:, len(self.lifting_factors) :]
        return np.maximum((self.factors(y) @ diagonals).min(axis=1, initial=1.0), 1e-150)

    def solve(self, y: Floats) -> Floats:
        """The coefficients (len(y), r) for rows of the reference box."""
        lifted, size = len(self.lifting_factors), self.loads.shape[1]
        c, free = np.empty((len(y), size)), size - lifted
        inner = self.matrices[:, lifted:, lifted:].reshape(len(self.matrices), free * free)
        for batch in chunks(len(y), 8 * (size + len(self.factors))):
            theta, own = self.factors(y[batch]), c[batch]
            own[:, :lifted] = self.lifting_factors(y[batch])
            rhs = self.load_factors(y[batch]) @ self.loads[:, lifted:]
            for k in range(lifted):
                rhs -= own[:, k, None] * (theta @ self.matrices[:, lifted:, k])
            for part in chunks(len(own), 4 * size**2):
                own[part, lifted:] = _solutions(inner, theta[part], rhs[part])
        return c


def _solutions(terms: Floats, theta: Floats, rhs: Floats) -> Floats:
    """Solve a positive definite system, the sum of some flat terms, for each row."""
    count, size = rhs.shape
    if size <= _TINY:
        A, x = (terms.T @ theta.T).reshape(size, size, count), rhs.T.copy()
        for k in range(size):
            multipliers = A[k + 1 :, k] / A[k, k]
            A[k + 1 :, k + 1 :] -= multipliers[:, None] * A[k, k + 1 :]
            x[k + 1 :] -= multipliers * x[k]
        for k in reversed(range(size)):
            x[k] /= A[k, k]
            x[:k] -= A[:k, k] * x[k]
        return x.T
    matrices = (theta @ terms).reshape(count, size, size)
    # The transposes are the same matrices in Fortran's order.
    results = [lapack.dposv(A.T, b, lower=1)[1:] for A, b in zip(matrices, rhs, strict=True)]
    if any(failed for _, failed in results):  # Rounding has spoilt an extreme contrast.
        return np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
    return np.array([x for x, _ in results])
