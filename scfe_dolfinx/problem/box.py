"""The parameters as plain data, and the map between the user's units and [-1, 1]^N."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.sparse_grid.measure import Measure


@dataclass(frozen=True, eq=False)
class Box:
    """The names, ranges (N, 2) and distributions of the parameters.

    Attributes:
        measures: The distributions on [-1, 1].
        logarithmic: For each parameter, whether [-1, 1] stands for the range of its logarithm.
    """

    names: tuple[str, ...]
    bounds: Floats
    measures: tuple[Measure, ...]
    logarithmic: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.names)

    def physical(self, y: Floats) -> Floats:
        """Map reference values to the user's units."""
        values = np.empty(np.shape(y))
        for n, (low, high) in enumerate(self.bounds.tolist()):
            values[..., n] = to_physical(y[..., n], low, high, self.logarithmic[n])
        return values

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
        """`rows`, checked against the ranges and mapped to [-1, 1]^N."""
        rows, single = self.rows(y)
        low, high = self.bounds.T
        slack = 1e-12 * (high - low) + 4 * np.spacing(np.abs(self.bounds).max(axis=1))
        outside = ~((rows >= low - slack) & (rows <= high + slack))
        if outside.any():
            row, n = np.argwhere(outside)[0]
            raise InputError(
                f"y: {self.names[n]} = {rows[row, n]:.12g} is outside its range "
                f"[{low[n]:g}, {high[n]:g}]; stay inside, or solve again with a wider range"
            )
        y = np.empty(rows.shape)
        for n, flag in enumerate(self.logarithmic):
            y[:, n] = to_reference(rows[:, n], low[n], high[n], flag)
        return y, single


def to_physical(y: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """Map [-1, 1] to a range. Its ends are hit exactly."""
    if logarithmic:
        values = np.where(y < 1, low * np.exp((1 + y) * (math.log(high / low) / 2)), high)
    else:
        values = low * (1 - y) / 2 + high * (1 + y) / 2
    return np.minimum(np.maximum(values, low), high)


def to_reference(values: Floats, low: float, high: float, logarithmic: bool) -> Floats:
    """The inverse map."""
    values = np.clip(values, low, high)
    if logarithmic:
        return np.clip(2 * np.log(values / low) / math.log(high / low) - 1, -1, 1)
    return np.clip((2 * values - low - high) / (high - low), -1, 1)
