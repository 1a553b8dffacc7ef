"""Small vectors and matrices at many points, and above all the values of a coefficient.

A coefficient is a scalar or a symmetric matrix. Scalars have the shape (rows, q, K), matrices
(rows, q, d, d, K), and the vectors that they act on (rows, q, d, K). Axes of length 1 broadcast.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats


def is_matrix(a: Floats) -> bool:
    """Whether the values are matrices."""
    return a.ndim == 5


def times(a: Floats, vectors: Floats) -> Floats:
    """The products a v."""
    if not is_matrix(a):
        return a[:, :, None] * vectors
    return np.einsum("cqijk,cqjk->cqik", a, vectors)


def quadratic(a: Floats, vectors: Floats) -> Floats:
    """The values v . a v, (rows, q, K)."""
    if is_matrix(a):
        return np.einsum("cqik,cqik->cqk", vectors, times(a, vectors))
    return np.einsum("cqik,cqik->cqk", vectors, vectors) * a


def inverse(a: Floats) -> Floats:
    """The inverses of positive definite values. Matrices go by cofactors, as they are tiny."""
    if not is_matrix(a):
        return 1 / a
    rows = np.moveaxis(a, (2, 3), (0, 1))
    minors = np.array(cofactors(rows))
    return np.moveaxis(minors / (rows[0] * minors[0]).sum(axis=0), (0, 1), (2, 3))


def cofactors(F: Sequence[Sequence[Any]] | Floats) -> list[list[Any]]:
    """det(F) F^-T, for a matrix of two or three rows whose entries are arrays or trees."""
    if len(F) == 2:
        return [[F[1][1], -F[1][0]], [-F[0][1], F[0][0]]]
    return [
        [F[i - 2][j - 2] * F[i - 1][j - 1] - F[i - 2][j - 1] * F[i - 1][j - 2] for j in range(3)]
        for i in range(3)
    ]


def root(a: Floats) -> Floats:
    """The Cholesky root L with a = L L^T."""
    return _columns_last(np.linalg.cholesky(_matrices_last(a))) if is_matrix(a) else np.sqrt(a)


def size(a: Floats) -> Floats:
    """The mean eigenvalue, (rows, q, K)."""
    return np.einsum("cqiik->cqk", a) / a.shape[2] if is_matrix(a) else a


def definite(a: Floats) -> npt.NDArray[np.bool_]:
    """Whether each value is positive definite, (rows, q, K), by its leading minors."""
    if not is_matrix(a):
        return a > 0
    minors = [a[:, :, 0, 0], a[:, :, 0, 0] * a[:, :, 1, 1] - a[:, :, 0, 1] ** 2]
    if a.shape[2] == 3:
        minors.append((a[:, :, 0] * np.cross(a[:, :, 1], a[:, :, 2], axis=2)).sum(axis=2))
    return np.min(minors, axis=0) > 0


def below_all(a: Floats) -> Floats:
    """For each row one value, (rows, 1, ..., K), that is at most those at all of its points."""
    if not is_matrix(a) or a.shape[1] == 1:
        return a.min(axis=1, keepdims=True)
    mean = a.mean(axis=1, keepdims=True)
    ratios = np.linalg.eigvalsh(_matrices_last(relative(a, mean)))[..., 0]
    return ratios.min(axis=1)[:, None, None, None] * mean


def relative(a: Floats, metric: Floats) -> Floats:
    """The matrices L^-1 a L^-T, where L L^T is a positive definite metric."""
    whitening = np.linalg.inv(np.linalg.cholesky(_matrices_last(metric)))
    return _columns_last(whitening @ _matrices_last(a) @ whitening.swapaxes(-1, -2))


def _matrices_last(a: Floats) -> Floats:
    return np.moveaxis(a, -1, 2)


def _columns_last(matrices: Floats) -> Floats:
    return np.moveaxis(matrices, 2, -1)


def unit(vectors: Floats) -> Floats:
    """Vectors (..., d) scaled to the length 1. Zero stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def cofactor_matrices(F: Floats) -> Floats:
    """det(F) F^-T for matrices (..., d, d)."""
    if F.shape[-1] == 2:
        return F[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    by_entry = np.ascontiguousarray(np.moveaxis(F, (-2, -1), (0, 1)))
    return np.ascontiguousarray(np.moveaxis(np.array(cofactors(by_entry)), (0, 1), (-2, -1)))


def determinants(F: Floats) -> Floats:
    """The determinants of matrices (..., d, d) of two or three rows, far quicker than by LAPACK."""
    if F.shape[-1] == 2:
        return F[..., 0, 0] * F[..., 1, 1] - F[..., 0, 1] * F[..., 1, 0]
    return np.einsum("...i,...i->...", F[..., 0, :], np.cross(F[..., 1, :], F[..., 2, :]))
