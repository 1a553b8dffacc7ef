"""The moments of quantities that are cheap to evaluate, with the errors of those moments.

A sparse grid interpolates them and gives their Sobol indices. Its interpolant is then a control
variate: scrambled Sobol' points integrate only the small rest, and their spread gives the error.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.fit import interpolate_adaptively
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.solution.quantity_data import Moments
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.statistics import coefficients as statistics
from scfe_dolfinx.statistics.coefficients import SEQUENCES, Function, rounds, standard_errors
from scfe_dolfinx.statistics.sobol import sampled_indices

# With eight sequences, the mean misses by more than this many standard errors once in 2,000 times.
_MARGIN = 6
_FIRST_SAMPLES = 2**6
_EFFORT = 4  # A tolerance rests on the means and deviations, so they get more than the usual work.
_GAIN = 10  # Sampling the rest gains at least this factor over the grid's own error.
# Samples follow a distribution only to the width of its panels, which biases the rest this much.
_BIAS = 1e-3
# An error below this share of the accuracy times the spread is not worth more samples.
_ENOUGH = 0.25
# This share of the samples is even in the logarithm of a wide parameter. A quantity like 1 / k has
# much of its variance at the lower end, where the distribution may put no sample at all.
_EVEN = 0.1
# An interpolant that misses by more of the deviation costs the Sobol indices more than it saves.
_USEFUL = 0.25


class Found(NamedTuple):
    """A grid, the quantities at its points, their moments, and the errors of means and deviations.

    Attributes:
        sobol_errors: Those of each quantity's Sobol indices.
    """

    grid: SparseGrid
    values: Floats
    moments: list[Moments]
    errors: Floats
    sobol_errors: Floats


def moments_of(
    function: Function,
    box: Box,
    nodes: str,
    accuracy: float,
    blurs: Floats,
    limits: Floats,
    cost: float,
) -> Found:
    """Those of some quantities.

    Args:
        function: The quantities.
        box: The parameters.
        nodes: The family of the grid.
        accuracy: That of the grid, as a share of each standard deviation, and of the Sobol indices.
        blurs: How well each quantity is known at all. Its moments need not be much better.
        limits: The errors that its mean and standard deviation must stay below in any case.
        cost: The products that one evaluation takes.
    """
    tests, weights = Tails.of(box.measures).samples(statistics.TESTS)
    expected = function(tests)
    spreads = np.maximum(np.maximum(statistics.deviations(expected, weights), blurs), 1e-150)
    wanted = np.minimum(limits, np.maximum(blurs / 4, _ENOUGH * accuracy * spreads))
    scales = np.maximum(np.minimum(accuracy * spreads, _GAIN * wanted), 1e-300)

    def misses(grid: SparseGrid, values: Floats) -> Floats:
        return np.sqrt(
            weights @ (grid.interpolate(values, tests) - expected / scales) ** 2 / len(tests)
        )

    grid, values, _ = interpolate_adaptively(
        lambda y: function(y) / scales,
        *(box.star(nodes, range(len(box))), list(range(len(box)))),
        *(lambda *own: float(misses(*own).max()), 1.0),
        statistics.most_points(float(np.min(scales / spreads))),
    )
    sobol_errors, values = misses(grid, values) * scales / spreads, values * scales
    exact = [Moments.of(grid, box.measures, column) for column in values.T]
    most = statistics.WORK / cost
    means, variances, errors = _corrected(
        function, box, grid, values, exact, wanted, _EFFORT * most
    )
    moments = [
        own._replace(mean=mean, variance=variance)
        for own, mean, variance in zip(exact, means, variances, strict=True)
    ]
    if (rough := sobol_errors > accuracy).any():
        surpluses = grid.surpluses(((values - means) / spreads)[:, rough])
        sampled = sampled_indices(
            lambda y: ((function(y) - means) / spreads)[:, rough],
            partial(grid.expand, surpluses) if sobol_errors[rough].min() < _USEFUL else None,
            [
                exact[q]._replace(variance=exact[q].variance / spreads[q] ** 2)
                for q in np.flatnonzero(rough)
            ],
            box,
            accuracy,
            most,
        )
        if sampled:
            first, total, sobol_errors[rough] = sampled
            for k, q in enumerate(np.flatnonzero(rough)):
                moments[q] = moments[q]._replace(first=first[:, k], total=total[:, k])
    return Found(grid, values, moments, errors, sobol_errors)


def _corrected(
    function: Function,
    box: Box,
    grid: SparseGrid,
    values: Floats,
    exact: list[Moments],
    wanted: Floats,
    most: float,
) -> tuple[Floats, Floats, Floats]:
    """The means and variances from those of the interpolants, and their errors."""
    centre, variance = np.array([own[:2] for own in exact]).T
    surpluses, sums = grid.surpluses(values - centre), np.zeros((SEQUENCES, 3, len(exact)))
    evens = [_EVEN * flag for flag in box.logarithmic]

    def spread_of_rests(y: Floats) -> Floats:
        true, near = function(y) - centre, grid.expand(surpluses, y)
        return (np.abs(true**2 - near**2) / np.maximum(variance, 1e-300)).sum(axis=1)

    tails = Tails.of(box.measures).following(spread_of_rests, statistics.TESTS)
    for count, batches in rounds(len(box), _FIRST_SAMPLES, most):
        draws = np.vstack(batches)
        y, weights = np.empty_like(draws), np.ones(len(draws))
        for n, (measure, even) in enumerate(zip(box.measures, evens, strict=True)):
            y[:, n], own = measure.defensive_quantile(draws[:, n], even)
            weights *= own
        halves = [tails.widened(own) for own in np.split(y, SEQUENCES)]
        y, weights = (
            np.vstack([own.y for own in halves]),
            weights * np.hstack([own.weights for own in halves]),
        )
        sequence = np.arange(len(y)) * SEQUENCES // len(y)
        for part in chunks(len(y), 256):
            true, near = function(y[part]) - centre, grid.expand(surpluses, y[part])
            rests = np.stack([true - near, (true - near) * (true + near), (true - near) ** 2], 1)
            np.add.at(sums, sequence[part], weights[part, None, None] * rests)
        shifts, changes, squares = np.moveaxis(sums / count, 1, 0)
        deviations = np.sqrt(np.maximum(variance + changes - shifts**2, 0))
        errors = _MARGIN * np.maximum(standard_errors(shifts), standard_errors(deviations))
        bias = _BIAS * np.sqrt(squares.mean(axis=0))
        if not np.any(errors > np.maximum(wanted - bias, bias)):
            break
    shift = shifts.mean(axis=0)
    return centre + shift, np.maximum(variance + changes.mean(axis=0) - shift**2, 0), errors + bias
