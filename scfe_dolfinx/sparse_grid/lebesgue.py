"""Norms of the Lagrange functions over the parameters: the weights of the paper's estimators."""

from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients
from scfe_dolfinx.sparse_grid.search import (
    ascend,
    extreme_samples,
    line_sizes,
    maximise,
    typical_samples,
)


def lagrange_norms(grid: SparseGrid, norm: str, measures: Sequence[Measure]) -> Floats:
    """The norm of each L_p over the parameters: "max" by search, "l2" exactly."""
    if norm == "l2":
        return np.linalg.norm(orthonormal_coefficients(grid, measures, np.eye(len(grid))), axis=0)
    samples = np.vstack([grid.points, extreme_samples(grid.dimension, 2048)])
    starts = samples[np.abs(grid.lagrange(samples)).argmax(axis=0)]
    norms = np.empty(len(grid))
    for part in chunks(len(grid), 32 * len(grid)):

        def own(trials: Floats, part: slice = part) -> Floats:
            count, size, _ = trials.shape
            values = grid.lagrange(trials.reshape(count * size, grid.dimension))[:, part]
            return np.abs(np.einsum("ptp->pt", values.reshape(count, size, count)))

        norms[part] = ascend(own, starts[part], line_sizes(grid), sweeps=4)[1]
    return norms


def lebesgue_constant(grid: SparseGrid, q: int, norm: str, measures: Sequence[Measure]) -> float:
    """Lambda_q: the norm over the parameters of (sum_p |L_p|^q)^(1/q), for q = 1 or 2.

    With "l2" it is exact for q = 2. For q = 1 the integrand is no polynomial, so it is sampled.
    """

    def lebesgue(y: Floats) -> Floats:
        parts = (grid.lagrange(y[part]) for part in chunks(len(y), len(grid)))
        return np.concatenate([np.linalg.norm(part, ord=q, axis=1) for part in parts])

    if norm == "l2" and q == 2:
        return float(np.linalg.norm(lagrange_norms(grid, norm, measures)))
    if norm == "l2":
        return float(np.sqrt(np.mean(lebesgue(typical_samples(measures, 8192)) ** 2)))
    samples = extreme_samples(grid.dimension, 2048)
    return float(maximise(lebesgue, samples, lebesgue(samples), line_sizes(grid))[1][0])
