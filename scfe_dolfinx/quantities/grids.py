"""The sparse grid on which a quantity is interpolated."""

from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.fit import interpolate_adaptively
from scfe_dolfinx.parameters.norms import NORMS, root_mean_square
from scfe_dolfinx.parameters.search import typical_samples
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.solution.quantity_data import NOISE, LinearForm
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import shifted

_EXTRA_POINTS = 4000
# Moments are wanted to this multiple of the accuracy of values, as a share of the spread. A miss
# is worth a warning past the second share.
_MOMENTS, _NOTEWORTHY = 30, 0.01
_TESTS = 64  # Of each kind of sample, at which a quantity's own grid is judged.


def interpolated(
    direct: Callable[[Floats], Floats],
    box: Box,
    grid: SparseGrid,
    accuracy: float,
    faults: list[str],
) -> tuple[SparseGrid, Floats, float, float]:
    """Enrich a grid until its interpolant matches a quantity at each of some samples.

    With unbounded parameters, the mean square stands for each largest value here.

    Args:
        direct: Gives the quantity and the size of its integrands, (2, n), for rows of y.
        box: The parameters.
        grid: The grid to start from, which varies all that matter.
        accuracy: The error to reach, over the largest value.
        faults: Gets a remark if that fails.

    Returns:
        The grid, the values at its points, the size of the integrands, and the largest miss.
    """

    def batched(y: Floats) -> Floats:
        return np.hstack([direct(y[part]) for part in chunks(len(y), 2048)])

    samples = np.vstack([box.extremes(_TESTS), typical_samples(box.measures, _TESTS)])
    norm, weights = NORMS["max"], np.ones(len(samples))
    if not box.bounded:
        norm, (samples, weights) = NORMS["l2"], Tails.of(box.measures).samples(8 * _TESTS)
    expected, sizes = batched(samples)
    size, integrands = norm.of(np.abs(expected), weights), norm.of(sizes, weights)
    tolerance = max(accuracy * size, NOISE * integrands)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return norm.of(np.abs(grid.interpolate(values[:, 0], samples) - expected), weights)

    limit = 2 * len(grid) + _EXTRA_POINTS
    grid, values, miss = interpolate_adaptively(
        lambda y: batched(y)[0][:, None], grid, grid.active, error_of, tolerance, limit
    )
    if miss > tolerance:
        faults.append(
            "is not smooth enough in the parameters, and is off by "
            f"{'up to ' * box.bounded}"
            f"{miss / size:.2%} of its {'largest' if box.bounded else 'usual'} value; state a "
            "smooth quantity, best one that is linear in u, and apply limits to its samples"
        )
    return grid, values[:, 0], integrands, miss


def exact_grid(
    form: LinearForm, surrogate: Surrogate, directions: list[int]
) -> tuple[SparseGrid, Floats]:
    """The grid that holds a form which is affine in some directions, and the values there."""
    grid = surrogate.grid
    wider = {shifted(index, n, 1) for index in grid.blocks for n in directions}
    own = grid.enriched(sorted(wider)) if wider else grid
    at_points = form.terms(surrogate.coefficients)
    further = grid.interpolate(at_points, own.points[len(grid) :])
    return own, (np.vstack([at_points, further]) * form.factors(own.points)).sum(axis=1)


def grid_for_moments(
    form: LinearForm, surrogate: Surrogate, grid: SparseGrid, accuracy: float, faults: list[str]
) -> tuple[SparseGrid, Floats]:
    """Enrich the grid until its interpolant matches a quantity in the mean square."""

    def function(y: Floats) -> Floats:
        return form(y, surrogate.weights(y))[:, None]

    samples, weights = Tails.of(surrogate.box.measures).samples(4 * _TESTS)
    expected = function(samples)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return root_mean_square(grid.interpolate(values, samples) - expected, weights[:, None])

    tolerance = max(_MOMENTS * accuracy * float(expected.std()), NOISE * form.size)
    limit = 2 * len(grid) + _EXTRA_POINTS
    grid, values, miss = interpolate_adaptively(
        function, grid, grid.active, error_of, tolerance, limit
    )
    if miss > max(tolerance, _NOTEWORTHY * expected.std()):
        faults.append(
            f"has moments that may be off by {miss / expected.std():.0%} of its spread; "
            "solve with qtol, or take them from its samples"
        )
    return grid, values[:, 0]
