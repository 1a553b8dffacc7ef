"""Growing a sparse grid by its surpluses until it interpolates a function that is cheap to call."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import (
    Index,
    admissible,
    open_steps,
    shifted,
    support,
    work,
)
from scfe_dolfinx.sparse_grid.measure import NORMAL

# An index is worth its neighbours while its surpluses are above this share of the tolerance.
_WORTH = 0.03
_LEAST_STEP = 8  # A step adds up to as many points as there are, and may always add this many.


class Interpolation(NamedTuple):
    """A grid, the function's values (P, K) at its points, and its error at the test samples."""

    grid: SparseGrid
    values: Floats
    error: float


def interpolate_adaptively(
    function: Callable[[Floats], Floats],
    grid: SparseGrid,
    directions: list[int],
    error_of: Callable[[SparseGrid, Floats], float],
    tolerance: float,
    max_points: int,
) -> Interpolation:
    """Enrich a grid in some directions until an error is below a tolerance, or it is too large.

    The indices of the largest profit, their surpluses over their work, get their neighbours first.
    Surpluses can all be small too early, as for a product of parameters; then every index does.

    Args:
        function: Maps rows of y to values (n, K), in the units of the tolerance.
        grid: The grid to start from.
        directions: Those in which the function may vary.
        error_of: Measures the interpolant of values on a grid, at samples of its own.
        tolerance: The error to reach.
        max_points: No step passes this size.
    """
    values = function(grid.points)
    while (error := error_of(grid, values)) > tolerance:
        sizes = surplus_sizes(grid, values)
        ranking = sorted(sizes, key=lambda index: -sizes[index] / work(index, grid.family))
        room = min(max(len(grid), _LEAST_STEP), max_points - len(grid))
        large = [index for index in ranking if sizes[index] > _WORTH * tolerance]
        new = _neighbours(grid, large, directions, room) or _neighbours(
            grid, ranking, directions, room
        )
        richer = grid.enriched(new)
        if not new or len(richer) > max_points:
            break
        grid, values = richer, np.vstack([values, function(richer.points[len(grid) :])])
    return Interpolation(grid, values, error)


def surplus_sizes(grid: SparseGrid, values: Floats) -> dict[Index, float]:
    """For each index, the root mean square length of its points' surpluses."""
    return index_sizes(grid, (grid.surpluses(values) ** 2).sum(axis=1))


def index_sizes(grid: SparseGrid, squares: Floats) -> dict[Index, float]:
    """The same from each point's squared length. Nodes far out in a tail count as they weigh."""
    for n in grid.active:
        if (family := grid.families[n]).unbounded:
            levels = range(1, grid.levels[n] + 1)
            weights = np.array([np.sum(NORMAL.expansion(family, level) ** 2) for level in levels])
            squares = squares * weights[grid.node_numbers[:, n]]
    starts = [block.rows.start for block in grid.blocks.values()]
    means = np.add.reduceat(squares, starts) / np.diff([*starts, len(grid)])
    return dict(zip(grid.blocks, np.sqrt(means).tolist(), strict=True))


def forecast_sizes(
    grid: SparseGrid, sizes: Mapping[Index, float], strengths: Floats
) -> dict[Index, float]:
    """The sizes to expect of the indices that the grid could take next, the oldest first.

    An index has the size of a predecessor, times the decay along the axis that leads to it.

    Args:
        grid: The grid.
        sizes: Those of its own indices.
        strengths: Roughly the size of the second level in each direction.
    """
    root = grid.indices[0]
    axes = [[sizes[shifted(root, n, k)] for k in range(top)] for n, top in enumerate(grid.levels)]
    known = [axes[n][1] / strengths[n] for n in grid.active if strengths[n] > 0]
    unit = min(max(known, default=1.0), 1.0)
    forecasts = {}
    for index in admissible(grid.blocks, grid.dimension):
        steps = [(n, index[n] - 1, sizes[shifted(index, n, -1)]) for n in support(index)]
        if len(steps) > 1:
            expected = max(size * _decay(axes[n][k - 1 : k + 1]) for n, k, size in steps)
            forecasts[index] = min(expected, max(size for *_, size in steps))
        elif len(axis := axes[steps[0][0]]) == 1:
            forecasts[index] = unit * float(strengths[steps[0][0]])
        else:  # A symmetry can make every second surplus vanish.
            decay = _decay(axis[-3:])
            forecasts[index] = decay * max(axis[-1], decay * axis[-2])
    return {index: size for index, size in forecasts.items() if grid.has_room(index)}


def _decay(sizes: list[float]) -> float:
    """The mean ratio of each to the one before, at most 1."""
    return (sizes[-1] / sizes[0]) ** (1 / (len(sizes) - 1)) if sizes[-1] < sizes[0] else 1.0


def _neighbours(
    grid: SparseGrid, indices: list[Index], directions: list[int], room: int
) -> list[Index]:
    """Those of the first indices that keep the set downward closed, until they fill some room."""
    new: dict[Index, None] = {}
    steps, wanted = open_steps(grid.blocks, grid.dimension), set(directions)
    for index in indices:
        for n in sorted(steps[index] & wanted):
            neighbour = shifted(index, n, 1)
            if neighbour not in new and neighbour[n] < grid.families[n].max_level:
                new[neighbour], room = None, room - work(neighbour, grid.family)
                if room <= 0:
                    return list(new)
    return list(new)
