"""The sizes of the hierarchical surpluses of a sparse grid's indices, and forecasts of the next."""

from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index, admissible, shifted, support
from scfe_dolfinx.sparse_grid.measure import NORMAL


def surplus_sizes(grid: SparseGrid, values: Floats) -> dict[Index, float]:
    """For each index, the root mean square length of the surpluses of values (P,) or (P, K)."""
    return index_sizes(grid, (grid.surpluses(values.reshape(len(grid), -1)) ** 2).sum(axis=1))


def index_sizes(grid: SparseGrid, squares: Floats) -> dict[Index, float]:
    """For each index, the root of the mean of its points' squared surpluses, which are (P,).

    In an unbounded direction, a surplus is weighted by the mean square of its polynomial.
    """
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
        sizes: The sizes of the indices in the grid.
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
    """The geometric mean of the ratios of successive sizes, at most 1."""
    return (sizes[-1] / sizes[0]) ** (1 / (len(sizes) - 1)) if sizes[-1] < sizes[0] else 1.0
