"""Values of a coefficient that is a scalar or a symmetric matrix, at many points.

Scalars have the shape (rows, q, K), matrices (rows, q, d, d, K), and the vectors that they act on
(rows, q, d, K). Axes of length 1 broadcast.
"""

import itertools
from functools import cache

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats

_ENUMERATED = 5  # With up to this many parameters in a matrix, all corners are tried.
# Past that, each round of a search picks the worst corner for a direction, and then the worst
# direction for that corner.
_SEARCH_ROUNDS = 3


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
    if a.shape[2] == 2:
        cofactors = a[:, :, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])[:, :, None]
    else:
        cofactors = np.cross(a[:, :, [1, 2, 0]], a[:, :, [2, 0, 1]], axis=3)
    return cofactors / (a[:, :, 0] * cofactors[:, :, 0]).sum(axis=2)[:, :, None, None]


def root(a: Floats) -> Floats:
    """A factor L with a = L L^T."""
    return _columns_last(np.linalg.cholesky(_matrices_last(a))) if is_matrix(a) else np.sqrt(a)


def size(a: Floats) -> Floats:
    """The mean eigenvalue, (rows, q, K)."""
    return np.einsum("cqiik->cqk", a) / a.shape[2] if is_matrix(a) else a


def isotropic(values: Floats, like: Floats) -> Floats:
    """Scalars (rows, q, K) as values of the same kind as others."""
    if not is_matrix(like):
        return values
    return values[:, :, None, None] * np.eye(like.shape[2])[:, :, None]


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
    ratios = np.linalg.eigvalsh(_relative(_matrices_last(a), _matrices_last(mean)))[..., 0]
    return ratios.min(axis=1)[:, None, None, None] * mean


def least_eigenvalue(terms: Floats) -> tuple[Floats, Floats]:
    """The least eigenvalue (rows, q) of a_0 + sum_n y_n a_n over the box, and the y that gives it.

    The terms run along the last axis. The least eigenvalue is concave in y, so a corner has it.
    For scalars that corner is known. For matrices with many terms it is found by a search, which is
    exact if they have common axes.
    """
    centre, slopes = terms[..., 0], terms[..., 1:]
    if not is_matrix(terms):
        return centre - np.abs(slopes).sum(axis=-1), -np.sign(slopes)
    if slopes.shape[-1] <= _ENUMERATED:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=slopes.shape[-1])))
        least = np.array([np.linalg.eigvalsh(centre + slopes @ y)[..., 0] for y in corners])
        return least.min(axis=0), corners[least.argmin(axis=0)] * slopes.any(axis=(2, 3))
    best = np.linalg.eigh(centre)[1][..., 0]
    along = np.einsum("cqi,cqijt,cqj->cqt", best, terms, best)
    lowest = along[..., 0] - np.abs(along[..., 1:]).sum(axis=-1)
    for direction in _directions(terms.shape[2]):
        trial = np.einsum("i,cqijt,j->cqt", direction, terms, direction)
        value = trial[..., 0] - np.abs(trial[..., 1:]).sum(axis=-1)
        along, lowest = np.where((value < lowest)[..., None], trial, along), np.fmin(value, lowest)
    for _ in range(_SEARCH_ROUNDS):
        y = -np.sign(along[..., 1:])
        values, vectors = np.linalg.eigh(centre + np.einsum("cqijt,cqt->cqij", slopes, y))
        along = np.einsum("cqi,cqijt,cqj->cqt", vectors[..., 0], terms, vectors[..., 0])
        if np.array_equal(y, -np.sign(along[..., 1:])):
            break
    return values[..., 0], y


def extreme(terms: Floats, sign: int) -> Floats:
    """A value below (sign -1) or above (sign 1) all of a_0 + sum_n y_n a_n over the box.

    For matrices it is a multiple of a_0, which must be positive definite.
    """
    centre = terms[..., 0]
    if not is_matrix(terms):
        return centre + sign * np.abs(terms[..., 1:]).sum(axis=-1)
    relative = _columns_last(_relative(_matrices_last(terms), centre[:, :, None]))
    # The box is symmetric, so the largest ratio lies as far above 1 as the least lies below it.
    return (1 + sign * (1 - least_eigenvalue(relative)[0]))[:, :, None, None] * centre


def _relative(matrices: Floats, metric: Floats) -> Floats:
    """Matrices in the coordinates in which a metric is the identity."""
    whitening = np.linalg.inv(np.linalg.cholesky(metric))
    return whitening @ matrices @ whitening.swapaxes(-1, -2)


def _matrices_last(a: Floats) -> Floats:
    return np.moveaxis(a, -1, 2)


def _columns_last(matrices: Floats) -> Floats:
    return np.moveaxis(matrices, 2, -1)


@cache
def _directions(dim: int) -> Floats:
    """Unit vectors through a small lattice, one of each opposite pair."""
    steps = [step for step in itertools.product(range(-2, 3), repeat=dim) if step > (0,) * dim]
    vectors = np.array([step for step in steps if np.gcd.reduce(step) == 1], dtype=float)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
