"""How finely the box must be scanned to see data that move with the parameters.

A front or a narrow source makes the error swing as it passes each place. A search that tries a few
values along such a direction would miss those swings, so it gets a lattice at the data's own scale.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import abridged
from scfe_dolfinx.parameters.sampling import Function, extreme_samples

# Data are resolved if straight lines between the points miss them by this share of their swing.
_RESOLVED = 0.1
_ROUNDING = 1e-9  # A swing of this share of the values is none.
_INTERVALS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512
_LINES = 3  # Along each direction: through the centre, and through other places of the box.
# The error follows higher derivatives of the data, which swing faster than the data do. A scan has
# the first of these many times their intervals that it can afford.
_OVERSAMPLING = 4, 3, 2, 1.5
_CURVED = 4  # Data that need so many intervals are scanned, if that can be afforded.
_MOVING = 8  # Data that need so many must be scanned, as climbs may pass their peaks by.
_MAX_NAMES = 4  # A sentence that lists more parameters is hard to read.
_JITTER = 0.25  # The inner points move by up to this share of an interval.


def intervals(function: Function, direction: int, dimension: int) -> int:
    """How many equal intervals of a direction resolve a datum, with values (len(y), places).

    One that is positive may be straight in its logarithm instead.
    """
    bases = np.vstack([np.zeros(dimension), extreme_samples(dimension, 4 * _LINES)[3::4]])[:_LINES]
    for count in _INTERVALS:
        # Two checks in each interval also see a function that is odd about its middle.
        y = np.repeat(bases[:, None], 3 * count + 1, axis=1)
        y[:, :, direction] = np.linspace(-1, 1, y.shape[1])
        values = function(y.reshape(-1, dimension)).reshape(*y.shape[:2], -1)
        if _is_straight(values, np.inf) or (np.all(values > 0) and _is_straight(np.log(values), 1)):
            break
    return count


def _is_straight(values: Floats, most_swing: float) -> bool:
    """Whether straight lines between every third of values (lines, points, places) resolve them.

    Their swing counts up to a limit, as that of a logarithm comes from where a datum is nothing.
    """
    left, right = values[:, :-1:3], values[:, 3::3]
    misses = values[:, 1::3] - (2 * left + right) / 3, values[:, 2::3] - (left + 2 * right) / 3
    swing = np.ptp(values, axis=1).max() + _ROUNDING * np.abs(values).max()
    return not np.abs(misses).max() > _RESOLVED * min(swing, most_swing)


class Scan(NamedTuple):
    """For each direction in which the data are not affine, the intervals that resolve them."""

    intervals: Mapping[int, int]

    @classmethod
    def finest(cls, scans: Iterable["Scan"]) -> "Scan":
        """The scan that serves all the data of several."""
        merged: dict[int, int] = {}
        for scan in scans:
            merged |= {n: max(count, merged.get(n, 0)) for n, count in scan.intervals.items()}
        return cls(merged)

    @property
    def moves(self) -> bool:
        """Whether the data are so curved in some direction that errors swing along it."""
        return any(count >= _CURVED for count in self.intervals.values())

    def points(self, direction: int) -> int:
        """How many points a line along a direction needs, or 0 where the data are affine."""
        count = self.intervals.get(direction)
        return _OVERSAMPLING[0] * count + 1 if count else 0

    def axes(self, budget: int, seed: int) -> dict[int, Floats]:
        """By direction the values of a lattice of at most so many points, if one serves."""
        for least in (_CURVED, _MOVING):
            needed = {n: count for n, count in sorted(self.intervals.items()) if count >= least}
            for factor in _OVERSAMPLING:
                counts = {n: math.ceil(factor * count) for n, count in needed.items()}
                if math.prod(count + 1 for count in counts.values()) <= budget:
                    rng = np.random.default_rng(seed)
                    return {n: _jittered(count, rng) for n, count in counts.items()}
        return {}

    def doubt(self, budget: int, names: Sequence[str]) -> str | None:
        """Why a lattice of so many points does not follow the data, if it does not."""
        axes = self.axes(budget, 0)
        unscanned = [
            names[n]
            for n, count in sorted(self.intervals.items())
            if count == _INTERVALS[-1] or (count >= _MOVING and n not in axes)
        ]
        if not unscanned:
            return None
        listed = abridged(unscanned, _MAX_NAMES)
        return f"the data move with {listed} over more times their width than the search can scan"


def through(base: Floats, axes: Mapping[int, Floats]) -> Floats:
    """The lattice with some values by direction, and otherwise the values of one row of y."""
    values = np.meshgrid(*axes.values())
    y = np.repeat(base, values[0].size, axis=0)
    y[:, list(axes)] = np.reshape(values, (len(axes), -1)).T
    return y


def estimate_warnings(doubt: str | None) -> tuple[str, ...]:
    """The sentence for an energy bound with a `Scan.doubt`, if there is one."""
    return (f"The error bound is only an estimate, as {doubt}.",) if doubt else ()


def _jittered(count: int, rng: np.random.Generator) -> Floats:
    """The ends of nearly equal intervals, so that a mesh cannot adapt to the points of one scan."""
    values = np.linspace(-1, 1, count + 1)
    values[1:-1] += rng.uniform(-_JITTER, _JITTER, count - 1) * 2 / count
    return values
