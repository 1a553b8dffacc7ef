"""The statistics of a reduced surrogate, which is cheap to evaluate but no polynomial.

A sparse grid interpolates its coefficients, and gives their moments. Where that would take too many
points, scrambled Sobol' points give them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, any_size, led_by_first
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.fit import interpolate_adaptively, surplus_sizes
from scfe_dolfinx.parameters.search import sobol_sequence
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.solution.quantity_data import NOISE
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index, admissible, margin, predecessors
from scfe_dolfinx.sparse_grid.measure import transform

type Function = Callable[[Floats], Floats]
"""Gives some values, (n, count), for rows of y."""

TESTS = 256  # The samples at which a grid is judged.
# A grid may have this number over its accuracy of points. Past that, sampling is the cheaper way.
_POINTS = 12
_MOST_POINTS = 20_000
_FEW = 16  # With more parameters, the margin has only the indices that the grid could take next.
# The spread of this many independent sequences gives the standard errors, of which this many must
# fit into the accuracy. Each sequence starts with the first number of samples, up to the second.
SEQUENCES, STANDARD_ERRORS = 8, 2
_FIRST_SAMPLES, _MOST_SAMPLES = 2**7, 2**15
# Sampling for one figure ends after so many products, which take some seconds. A count and not a
# clock decides, so that runs repeat.
WORK = 1e11


class Statistics(NamedTuple):
    """The sparse grid, and the moments that sampling gave where the grid fell short.

    Attributes:
        coefficients: The reduced solutions at the grid's points.
        margin: For each index of the margin, the relative surpluses of the indices before it.
        expansion: The mean of the coefficients, and below it a factor of their covariance.
        warnings: Sentences, if the accuracy was not reached.
    """

    grid: SparseGrid
    coefficients: Floats
    margin: dict[Index, float]
    expansion: Floats | None = None
    warnings: tuple[str, ...] = ()


def with_statistics(surrogate: Surrogate, settings: Settings) -> tuple[Surrogate, Statistics]:
    """A reduced surrogate with the grid or the expansion for its moments. Collective."""
    system, accuracy = surrogate.system, settings.goal.statistics_accuracy
    assert system
    compute = partial(_statistics, system, surrogate.box, settings.nodes, accuracy)
    first = surrogate.box.star(settings.nodes)
    found = on_first_rank(surrogate.basis.comm, compute, system.solve, first)
    grid, coefficients, _, expansion, _ = found
    return replace(
        surrogate, grid=grid, coefficients=coefficients, sampled_expansion=expansion
    ), found


def _statistics(
    system: ReducedSystem, box: Box, nodes: str, accuracy: float, solve: Function
) -> Statistics:
    """Those of a system, with errors below a share of the spread of u.

    That spread is measured in the energy at the centre of the box, with each function that carries
    boundary values as one more unit.
    """
    lifted = len(system.lifting_factors)
    tests, weights = Tails.of(box.measures).samples(TESTS)
    expected = solve(tests)
    scales = np.maximum(
        deviations(expected, weights), np.maximum(NOISE * abs(expected).max(axis=0), 1e-150)
    )
    # The functions after the liftings are orthonormal, and so share one scale.
    scales[lifted:] = np.linalg.norm(scales[lifted:])

    def error_of(grid: SparseGrid, values: Floats) -> float:
        misses = grid.interpolate(values, tests) - expected / scales
        return float(np.sqrt(np.mean(weights[:, None] * misses**2, axis=0).sum()))

    directions = list(range(len(box)))
    grid, values, error = interpolate_adaptively(
        lambda y: solve(y) / scales,
        *(box.star(nodes, directions), directions, error_of, accuracy, most_points(accuracy)),
    )
    sizes = surplus_sizes(grid, values)
    zeta = {
        index: min(sizes.get(parent, 0.0) for parent in predecessors(index))
        for index in sorted(
            margin(grid.blocks, directions)
            if len(box) <= _FEW
            else admissible(grid.blocks, len(box))
        )
    }
    if error <= accuracy:
        return Statistics(grid, values * scales, zeta)
    sampled = _sampled(solve, system.cost, box, expected.mean(axis=0), scales, accuracy)
    return Statistics(grid, values * scales, zeta, *sampled)


def deviations(values: Floats, weights: Floats) -> Floats:
    """The standard deviation of each column of weighted samples."""
    return np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))


def most_points(accuracy: float) -> int:
    """The size at which a grid for this relative accuracy gives way to sampling."""
    return int(min(_POINTS / accuracy, _MOST_POINTS))


def rounds(dimension: int, first: int, most: float) -> Iterator[tuple[int, list[Floats]]]:
    """The next samples of the unit cube from each sequence, after their count so far, doubling.

    After the first round, all sequences together stay below the `most` samples.
    """
    sequences, count = [sobol_sequence(max(dimension, 1), k) for k in range(SEQUENCES)], 0
    while count < _MOST_SAMPLES and 2 * SEQUENCES * count <= most:
        more = max(count, first)
        count += more
        yield count, [sequence.random(more)[:, :dimension] for sequence in sequences]


def standard_errors(figures: Floats) -> Floats:
    """Those of the means over the sequences, which are the first axis."""
    return figures.std(axis=0, ddof=1) / np.sqrt(SEQUENCES)


def on_first_rank[T: tuple](
    comm: Comm, compute: Callable[[Function], T], function: Function, first: SparseGrid
) -> T:
    """Let one rank compute a grid and what follows it, as rounding may differ between them."""
    found = led_by_first(comm, compute, function)
    if found and comm.size == 1:
        return found
    kind, indices, *rest = any_size(comm).bcast(
        found and (type(found), found[0].indices, *found[1:])
    )
    return kind(first.enriched(indices), *rest)


def _sampled(
    solve: Function, cost: float, box: Box, centre: Floats, scales: Floats, accuracy: float
) -> tuple[Floats, tuple[str, ...]]:
    """The expansion by Sobol' points, and a warning if they are too few."""
    sums, products = np.zeros((SEQUENCES, 2, len(centre))), np.zeros((len(centre),) * 2)
    for count, batches in rounds(len(box), 2 * _FIRST_SAMPLES, WORK / cost):
        for k, draws in enumerate(batches):
            y, weights = Tails.of(box.measures).widened(transform(box.measures, draws))
            for part in chunks(len(y), 4 * len(centre)):
                c = (solve(y[part]) - centre) / scales
                sums[k] += weights[part] @ c, weights[part] @ c**2
                products += c.T @ (weights[part, None] * c)
        means = sums[:, 0] / count
        spreads = np.sqrt(np.maximum((sums[:, 1] / count - means**2).sum(axis=1), 0))
        error = STANDARD_ERRORS * standard_errors(np.column_stack([means, spreads])).max()
        if not error > accuracy:
            break
    mean = means.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh(products / (SEQUENCES * count) - np.outer(mean, mean))
    factor = (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T * scales
    sentence = (
        f"The statistics of u come from {SEQUENCES * count:,} samples, and may be off by "
        f"{error:.1g} of its standard deviation."
    )
    return np.vstack([centre + scales * mean, factor]), (sentence,) * bool(error > accuracy)
