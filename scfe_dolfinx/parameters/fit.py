"""Fitting a sparse grid to a function of the parameters, from its values alone."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.norms import Norm
from scfe_dolfinx.parameters.sampling import Function, Weighted, typical_samples
from scfe_dolfinx.parameters.surpluses import surplus_sizes
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index, open_steps, shifted, work

# Surpluses below this share of the tolerance add little to the error, even if they are many.
_NEGLIGIBLE_SURPLUS = 0.03
_MIN_STEP = 8  # A step may double the grid, or add this many points, so that tiny grids grow fast.


class Interpolation(NamedTuple):
    """A grid that was fitted to a function.

    Attributes:
        values: The function at the grid's points, (P,) or (P, K).
        errors: The error of each of the K components, over its scale.
        error: The one figure from those errors that was compared with the tolerance.
    """

    grid: SparseGrid
    values: Floats
    errors: Floats
    error: float


class Fit:
    """A function with its values at test points, to which sparse grids can be fitted.

    The test values come first so that a caller can base the tolerance on them.

    Args:
        function: Maps rows of y to values (n,) or (n, K).
        box: The parameters.
        norm: The norm over the parameters in which errors are measured.
        tests: The number of test points to draw, a power of two, or else the points themselves.
            For the worst case, half are extreme and half typical, all within the likely ranges.
            For the root mean square they are weighted, and reach into the tails.
        seed: Another seed gives other typical points.

    Attributes:
        expected: The function at the test points.
    """

    def __init__(
        self, function: Function, box: Box, norm: Norm, tests: int | Floats, seed: int = 0
    ) -> None:
        self._function, self._norm = function, norm
        self._y, self._weights = _test_points(box, norm, tests, seed)
        self.expected = function(self._y)

    def sizes(self) -> Floats:
        """The norm of each component of the function, (K,)."""
        return self._norms(self.expected)

    def means(self) -> Floats:
        """The mean of each component over the weighted test points."""
        return np.average(self.expected, 0, self._weights)

    def deviations(self) -> Floats:
        """The standard deviation of each component over the weighted test points."""
        centred = self.expected - self.means()
        return np.sqrt(np.average(centred**2, 0, self._weights))

    def errors(self, approximation: Function) -> Floats:
        """The norm of each component of an approximation's error, (K,)."""
        return self._norms(approximation(self._y) - self.expected)

    def grow(
        self,
        grid: SparseGrid,
        directions: Iterable[int],
        tolerance: float,
        max_points: int,
        scales: Floats | float = 1.0,
        combine: Callable[[Floats], float] = np.max,
    ) -> Interpolation:
        """Enrich a grid until its interpolant is within a tolerance, or it would be too large.

        The indices of the largest profit, their surpluses over their work, get their neighbours
        first. Surpluses can all be small too early, as for a product of parameters; then every
        index does.

        Args:
            grid: The grid to start from.
            directions: The directions in which the function may vary.
            tolerance: The error to reach.
            max_points: No step passes this size.
            scales: The unit of each component's error. One of infinite scale is not fitted.
            combine: Makes one error of the components' errors.
        """
        values, allowed = self._function(grid.points), set(directions)
        while True:
            errors = self.errors(partial(grid.interpolate, values)) / scales
            if not (error := float(combine(errors))) > tolerance:
                break
            sizes = surplus_sizes(grid, values / scales)
            ranking = sorted(sizes, key=lambda index: -sizes[index] / work(index, grid.family))
            large = [index for index in ranking if sizes[index] > _NEGLIGIBLE_SURPLUS * tolerance]
            room = min(max(len(grid), _MIN_STEP), max_points - len(grid))
            new = _neighbours(grid, large, allowed, room) or _neighbours(
                grid, ranking, allowed, room
            )
            richer = grid.enriched(new)
            if not new or len(richer) > max_points:
                break
            values = np.concatenate([values, self._function(richer.points[len(grid) :])])
            grid = richer
        return Interpolation(grid, values, errors, error)

    def _norms(self, values: Floats) -> Floats:
        components = np.abs(values).reshape(len(values), -1).T
        return np.array([self._norm.of(component, self._weights) for component in components])


def _test_points(box: Box, norm: Norm, tests: int | Floats, seed: int) -> Weighted:
    if not isinstance(tests, int):
        return Weighted(tests, np.ones(len(tests)))
    if not norm.pointwise:
        return Tails.of(box.measures).samples(tests, seed)
    typical = typical_samples(box.measures, tests // 2, seed).clip(-1, 1)
    return Weighted(np.vstack([box.extremes(tests // 2), typical]), np.ones(tests))


def _neighbours(
    grid: SparseGrid, indices: list[Index], directions: set[int], room: int
) -> list[Index]:
    """The admissible neighbours i + e_n of the leading indices, until they add `room` points."""
    new: dict[Index, None] = {}
    steps = open_steps(grid.blocks, grid.dimension)
    for index in indices:
        for n in sorted(steps[index] & directions):
            neighbour = shifted(index, n, 1)
            if neighbour not in new and neighbour[n] < grid.families[n].max_level:
                new[neighbour], room = None, room - work(neighbour, grid.family)
                if room <= 0:
                    return list(new)
    return list(new)
