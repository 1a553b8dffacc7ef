"""The statistics of a reduced surrogate, which is cheap to evaluate but no polynomial.

A sparse grid interpolates its coefficients and its linear quantities, and gives their moments.
Where that would take too many points, scrambled Sobol' points give them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.solution.quantity import NOISE, LinearForm, Moments
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.sparse_grid.adaptive import interpolate_adaptively, surplus_sizes
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index, margin, predecessors, shifted
from scfe_dolfinx.sparse_grid.measure import transform
from scfe_dolfinx.sparse_grid.search import typical_samples

_TESTS = 256  # The samples at which the grid is judged.
_LOOSEST = 0.02  # A looser tolerance for u does not loosen the statistics.
# The grid may have this number over the accuracy of points. Past that, sampling is the cheaper way.
_POINTS = 12
_MOST_POINTS = 20_000
# The spread of this many independent sequences gives the standard errors, of which this many must
# fit into the accuracy. Each sequence starts with the first number of samples, up to the second.
_SEQUENCES, _STANDARD_ERRORS = 8, 2
_FIRST_SAMPLES, _MOST_SAMPLES = 2**7, 2**15
_NO_VARIANCE = 1e-6  # In units of the noise, for a quantity that is constant.


class Statistics(NamedTuple):
    """The sparse grid, and the moments that sampling gave where the grid fell short.

    Attributes:
        margin: For each index of the margin, the relative surpluses of the indices before it.
        expansion: The mean of the coefficients, and below it a factor of their covariance.
        moments: Those of each quantity.
        warnings: Sentences, if the accuracy was not reached.
    """

    grid: SparseGrid
    margin: dict[Index, float]
    expansion: Floats | None = None
    moments: Sequence[Moments] | None = None
    warnings: tuple[str, ...] = ()


def statistics(
    system: ReducedSystem, box: Box, forms: Sequence[LinearForm], nodes: str, tolerance: float
) -> Statistics:
    """Those of a system and some quantities, with errors below a share of each one's spread.

    The spread of u is measured in the energy at the centre of the box, with each function that
    carries boundary values as one more unit.
    """
    accuracy, width = min(tolerance, _LOOSEST), system.loads.shape[1]

    def outputs(y: Floats) -> Floats:
        c = system.solve(y)
        return np.column_stack([c, *(form(y, c) for form in forms)])

    tests = typical_samples(box.measures, _TESTS)
    expected = outputs(tests)
    scales = _scales(system, forms, expected)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        squares = np.mean((grid.interpolate(values, tests) - expected / scales) ** 2, axis=0)
        return float(np.sqrt(np.append(squares[:width].sum(), squares[width:]).max()))

    root, directions = (1,) * len(box), list(range(len(box)))
    first = SparseGrid([root, *(shifted(root, n, 1) for n in directions)], nodes)
    limit = int(min(_POINTS / accuracy, _MOST_POINTS))
    grid, values, error = interpolate_adaptively(
        lambda y: outputs(y) / scales, first, directions, error_of, accuracy, limit
    )
    sizes = surplus_sizes(grid, values)
    zeta = {
        index: min(sizes.get(parent, 0.0) for parent in predecessors(index))
        for index in sorted(margin(grid.blocks, directions))
    }
    if error <= accuracy:
        return Statistics(grid, zeta)
    return Statistics(
        grid, zeta, *_sampled(outputs, box, expected.mean(axis=0), scales, width, accuracy)
    )


def _scales(system: ReducedSystem, forms: Sequence[LinearForm], samples: Floats) -> Floats:
    """What each output's error is relative to: a quantity's own spread, or that of all of u."""
    width, lifted = system.loads.shape[1], len(system.lifting_factors)
    spreads = np.maximum(samples.std(axis=0), 1e-150)
    scales = np.maximum(spreads, NOISE * np.abs(samples).max(axis=0))
    # The functions after the liftings are orthonormal, and so share one scale.
    scales[lifted:width] = np.linalg.norm(scales[lifted:width])
    scales[width:] = np.maximum(scales[width:], [NOISE * form.size for form in forms])
    return scales


def _sampled(
    outputs: Callable[[Floats], Floats],
    box: Box,
    centre: Floats,
    scales: Floats,
    width: int,
    accuracy: float,
) -> tuple[Floats, list[Moments], tuple[str, ...]]:
    """Moments by Sobol' points, and Sobol indices by the estimators of Saltelli and Jansen."""
    N, count, quantities = len(box), 0, len(centre) - width
    sequences = [qmc.Sobol(2 * N, seed=k) for k in range(_SEQUENCES)]
    sums, products = np.zeros((_SEQUENCES, 2, len(centre))), np.zeros((width, width))
    effects = np.zeros((_SEQUENCES, 2, N, quantities))
    while True:
        more = max(count, _FIRST_SAMPLES)
        for k, sequence in enumerate(sequences):
            draws = sequence.random(more)
            for part in chunks(more, 4 * len(centre)):
                A, B = (transform(box.measures, half) for half in np.hsplit(draws[part], 2))
                a, b = ((outputs(y) - centre) / scales for y in (A, B))
                both = np.vstack([a, b])
                sums[k] += both.sum(axis=0) / 2, (both**2).sum(axis=0) / 2
                products += both[:, :width].T @ both[:, :width] / 2
                for n in range(N * bool(quantities)):
                    mixed = (outputs(np.where(np.arange(N) == n, B, A)) - centre) / scales
                    change = (mixed - a)[:, width:]
                    effects[k, :, n] += (b[:, width:] * change).sum(0), (change**2).sum(0) / 2
        count += more
        means, variances = sums[:, 0] / count, sums[:, 1] / count - (sums[:, 0] / count) ** 2
        spreads = np.column_stack([variances[:, :width].sum(axis=1), variances[:, width:]])
        shares = effects / count / np.maximum(variances[:, None, None, width:], _NO_VARIANCE)
        figures = np.hstack(
            [means, np.sqrt(np.maximum(spreads, 0)), shares.reshape(_SEQUENCES, -1)]
        )
        error = _STANDARD_ERRORS * figures.std(axis=0, ddof=1).max() / np.sqrt(_SEQUENCES)
        if not error > accuracy or count >= _MOST_SAMPLES:
            break
    mean = means.mean(axis=0)
    variance = np.maximum(sums[:, 1].mean(axis=0) / count - mean**2, 0)
    covariance = products / (_SEQUENCES * count) - np.outer(mean[:width], mean[:width])
    eigenvalues, vectors = np.linalg.eigh(covariance)
    factor = (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T * scales[:width]
    first, total = np.clip(shares.mean(axis=0), 0, 1)
    mean, variance = centre + scales * mean, scales**2 * variance
    moments = [
        Moments(mean[width + q], variance[width + q], np.minimum(first, total)[:, q], total[:, q])
        for q in range(quantities)
    ]
    sentence = (
        f"The statistics come from {2 * _SEQUENCES * count:,} samples, and may be off by "
        f"{error:.1g} of the standard deviations, and Sobol indices by {error:.1g}."
    )
    return np.vstack([mean[:width], factor]), moments, (sentence,) * bool(error > accuracy)
