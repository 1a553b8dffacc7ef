"""The parameters as plain data, and the map between the user's units and the reference ones."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parameters.sampling import extreme_samples
from scfe_dolfinx.parameters.unbounded import FromNormal
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import shifted
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS


@dataclass(frozen=True, eq=False)
class Box:
    """The names, ranges (N, 2) and distributions of the parameters.

    A bounded range is mapped to [-1, 1]. For an unbounded one, [-1, 1] is only the likely range.

    Attributes:
        measures: The distributions of the reference values.
        logarithmic: For each parameter, whether [-1, 1] stands for the range of its logarithm.
        unbounded: For each parameter with an unbounded range its map, and `None` for the others.
    """

    names: tuple[str, ...]
    bounds: Floats
    measures: tuple[Measure, ...]
    logarithmic: tuple[bool, ...]
    unbounded: tuple[FromNormal | None, ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> bool:
        """Whether all ranges are bounded."""
        return not any(self.unbounded)

    @property
    def unbounded_mask(self) -> list[bool]:
        """For each parameter, whether its range is unbounded."""
        return [mapping is not None for mapping in self.unbounded]

    @cached_property
    def likely(self) -> Floats:
        """The ranges (N, 2), of which an unbounded one is cut to its central 99.7%."""
        return self.physical(np.outer([-1, 1], np.ones(len(self)))).T

    @cached_property
    def medians(self) -> Floats:
        """The medians of the distributions, in the user's units."""
        middle = [measure.quantile(np.array(0.5)) for measure in self.measures]
        return self.physical(np.array(middle))

    def extremes(self, count: int) -> Floats:
        """Corners and other extreme samples, (count, N).

        Many unbounded parameters are hardly ever extreme at once, so their part of each sample is
        shrunk into a ball of likely values.
        """
        y, free = extreme_samples(len(self), count), self.unbounded_mask
        radius = math.sqrt(1 + (sum(free) - 1) / DEVIATIONS**2)
        y[:, free] /= np.maximum(np.linalg.norm(y[:, free], axis=1, keepdims=True) / radius, 1)
        return y

    def star(self, nodes: str, directions: Iterable[int] = ()) -> SparseGrid:
        """The smallest grid that varies some directions: the centre, and level 2 in each."""
        root = SparseGrid._over(self.unbounded_mask, nodes)
        return root.enriched(shifted(root.indices[0], n, 1) for n in directions)

    def physical(self, y: Floats) -> Floats:
        """Map reference values to the user's units."""
        values = np.empty(np.shape(y))
        for n, (low, high) in enumerate(self.bounds.tolist()):
            if mapping := self.unbounded[n]:
                values[..., n] = mapping.physical(y[..., n])
            else:
                values[..., n] = to_physical(y[..., n], low, high, self.logarithmic[n])
        return values

    def slopes(self, y: Floats) -> Floats:
        """The derivative of each value of `physical` by its reference value, (n, N)."""
        slopes = np.empty(y.shape)
        for n, (low, high) in enumerate(self.bounds.tolist()):
            if mapping := self.unbounded[n]:
                slopes[:, n] = mapping.slope(y[:, n])
            else:
                slopes[:, n] = physical_slope(y[:, n], low, high, self.logarithmic[n])
        return slopes

    def rows(self, y: npt.ArrayLike) -> tuple[Floats, bool]:
        """The user's values as rows of the right length, and whether it was a single one."""
        try:
            values = np.asarray(y, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"y: give numbers, in the order {', '.join(self.names)}") from None
        rows = np.atleast_2d(values)
        if rows.ndim != 2 or rows.shape[1] != len(self):
            raise InputError(
                f"y: found the shape {values.shape}; give {len(self)} values "
                f"({', '.join(self.names)}), or an array with that many columns"
            )
        return rows, values.ndim < 2

    def reference(self, y: npt.ArrayLike) -> tuple[Floats, bool]:
        """The user's values, checked, as rows of reference values; and whether it was one row."""
        rows, single = self.rows(y)
        low, high = self.bounds.T
        ends = np.nan_to_num(self.bounds, posinf=0.0, neginf=0.0)
        slack = 1e-12 * np.ptp(ends, axis=1) + 4 * np.spacing(np.abs(ends).max(axis=1))
        outside = ~((rows >= low - slack) & (rows <= high + slack))
        free = self.unbounded_mask
        outside[:, free] = ~((rows > low) & (rows < high))[:, free]
        if outside.any():
            row, n = np.argwhere(outside)[0]
            if free[n]:
                raise InputError(
                    f"y: {self.names[n]} = {rows[row, n]:.12g} is outside its range "
                    f"({low[n]:g}, {high[n]:g}); give a value that its distribution can take"
                )
            raise InputError(
                f"y: {self.names[n]} = {rows[row, n]:.12g} is outside its range "
                f"[{low[n]:g}, {high[n]:g}]; stay inside, or solve again with a wider range"
            )
        y = np.empty(rows.shape)
        for n, logarithmic in enumerate(self.logarithmic):
            if mapping := self.unbounded[n]:
                y[:, n] = mapping.reference(rows[:, n])
            else:
                y[:, n] = to_reference(rows[:, n], low[n], high[n], logarithmic)
        return y, single


def to_physical(y: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """Map [-1, 1] to a range. Its ends are hit exactly."""
    if logarithmic:
        values = np.where(y < 1, low * np.exp((1 + y) * (math.log(high / low) / 2)), high)
    else:
        values = low * (1 - y) / 2 + high * (1 + y) / 2
    return np.minimum(np.maximum(values, low), high)


def physical_slope(y: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """The derivative of `to_physical` by y."""
    if logarithmic:
        return to_physical(y, low, high, True) * (math.log(high / low) / 2)
    return np.full(np.shape(y), (high - low) / 2)


def to_reference(values: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """Map a range to [-1, 1], as the inverse of `to_physical`."""
    values = np.clip(values, low, high)
    if logarithmic:
        return np.clip(2 * np.log(values / low) / math.log(high / low) - 1, -1, 1)
    return np.clip((2 * values - low - high) / (high - low), -1, 1)
