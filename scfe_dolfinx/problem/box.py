"""The parameters as plain data, and the map between the user's units and [-1, 1]^N."""

from dataclasses import dataclass
from typing import Any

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
        """Map reference values to the user's units. The ends of a range are hit exactly."""
        return to_physical(y, *self.bounds.T, np.array(self.logarithmic, dtype=bool))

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
        return to_reference(rows, low, high, np.array(self.logarithmic, dtype=bool)), single


def to_physical(y: Floats, low: Any, high: Any, logarithmic: Any) -> Floats:
    """Map [-1, 1] to ranges. The other arguments broadcast against `y`."""
    values = low * (1 - y) / 2 + high * (1 + y) / 2
    if np.any(logarithmic):
        ratio = np.where(logarithmic, high, 1.0) / np.where(logarithmic, low, 1.0)
        values = np.where(logarithmic & (y < 1), low * ratio ** ((1 + y) / 2), values)
    return np.clip(values, low, high)


def to_reference(values: Floats, low: Any, high: Any, logarithmic: Any) -> Floats:
    """The inverse map."""
    values = np.clip(values, low, high)
    if np.any(logarithmic):
        values, low, high = (
            np.where(logarithmic, np.log(np.where(logarithmic, v, 1.0)), v)
            for v in (values, low, high)
        )
    return np.clip((2 * values - low - high) / (high - low), -1, 1)
