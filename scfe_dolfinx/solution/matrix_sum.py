"""Many small positive definite systems, each a weighted sum of the same few matrices."""

import numpy as np
from scipy.linalg import lapack

from scfe_dolfinx.arrays import Floats

# Up to this size, eliminating in all systems at once beats a call of LAPACK for each.
_MAX_ELIMINATED_SIZE = 16
_CACHED_NUMBERS = 2**17  # The matrices that are summed at once should fit the cache.
_MIN_BATCH = 96  # At least this many systems share one pass over the terms, which may not fit it.


class MatrixSum:
    """The matrices sum_q theta_q A_q, for symmetric terms A_q of the shape (terms, r, r)."""

    def __init__(self, terms: Floats) -> None:
        size = terms.shape[1]
        self._solutions = _eliminated if size <= _MAX_ELIMINATED_SIZE else _factorised
        places = np.arange(size**2).reshape(size, size)
        if size > _MAX_ELIMINATED_SIZE:  # LAPACK's rectangular packed format holds only a half.
            places = lapack.dtrttf(places.astype(float))[0].astype(int)
        self._rows = terms.reshape(len(terms), size**2).take(places.ravel(), axis=1)

    def solve(self, theta: Floats, rhs: Floats) -> Floats:
        """The solution for each row of weights (n, terms) and of right-hand sides (n, r)."""
        x = np.empty_like(rhs)
        step = max(_MIN_BATCH, _CACHED_NUMBERS // max(self._rows.shape[1], 1))
        for part in (slice(k, k + step) for k in range(0, len(rhs), step)):
            x[part] = self._solutions(self._rows, theta[part], rhs[part])
        return x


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
