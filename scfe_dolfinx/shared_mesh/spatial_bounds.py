"""The largest value S of a bound over the box, from the fluxes at few parameter values."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.shared_mesh.spatial_search import Row, SpatialSearch, as_array, as_rows

BATCH = 8
# What a search may miss between the values that it tries.
MARGIN = 1.02
# Every corner of the strong directions gets a flux, if they are no more than this.
_ALL_CORNERS = 256
_FORECAST = 48  # So do up to this many values that a forecast names.
# Fluxes get their own weights at up to this many of the worst values, while that gains this much.
_OWN_WEIGHTS, _WORTH_OWN_WEIGHTS = 32, 1.1
_APART = 0.6  # Worst cases that differ by less than this in every direction count as one.


type Sizes = Callable[[Floats, bool], tuple[Floats, Floats]]
"""For rows of y, and whether each gets its own weights: S, and its square's parts by region."""


class Effort(NamedTuple):
    """How many fluxes an exhaustive search spends.

    Attributes:
        peaks: On the values at which the worst regions peak.
        batch: On each round of the forecast.
        doubt: A corner gets one unless its forecast is this factor below the largest value.
    """

    peaks: int = 16
    batch: int = BATCH
    doubt: float = math.inf


class _Known(NamedTuple):
    """S at one y, and the shares of its square by region."""

    size: float
    shares: Floats


class SpatialBounds:
    """S at the parameter values that have had a flux. All methods are collective.

    S is the relative spatial part of the energy's bound, or the bound of a quantity.

    Args:
        sizes: Gives it.
        wide: Whether the weights of the centre may leave a flux far from the best.
    """

    def __init__(self, sizes: Sizes, wide: bool) -> None:
        self._sizes, self._sharpening = sizes, wide
        self._known: dict[Row, _Known] = {}
        self._sharp: set[Row] = set()
        self._gained = False

    def add(self, y: Floats) -> None:
        """Give fluxes to further values."""
        if rows := [row for row in dict.fromkeys(as_rows(y)) if row not in self._known]:
            self._known |= zip(rows, self._at(rows, own=False), strict=True)

    def largest(self) -> float:
        """The largest value, after the largest ones have had fluxes with their own weights."""
        while self._sharpening and (row := self._ranked()[0]) not in self._sharp:
            before, (own,) = self._known[row], self._at([row], own=True)
            self._known[row] = own if own.size < before.size else before
            self._sharp.add(row)
            self._gained |= before.size > _WORTH_OWN_WEIGHTS * own.size
            self._sharpening = self._gained and len(self._sharp) < _OWN_WEIGHTS
        return self._known[self._ranked()[0]].size

    def worst(self, search: SpatialSearch, count: int) -> Floats:
        """The worst values by S and then by the estimator, leaving out any near an earlier one."""
        pending = np.vstack([as_array(self._ranked()[:count]), search.ranked()[0]])
        chosen = pending[:0]
        while len(pending) and len(chosen) < count:
            chosen = np.vstack([chosen, pending[0]])
            pending = pending[np.abs(pending - pending[0]).max(axis=1, initial=0.0) > _APART]
        return chosen

    def exhaust(self, search: SpatialSearch, hopeless: float, effort: Effort) -> float:
        """The largest S over all values that a search has tried, or once it is past `hopeless`.

        The estimator alone would mislead: where materials meet crosswise it is several times too
        small. So each region's indicators are scaled by what the fluxes have shown there, and
        the values of the largest such forecast get a flux, until the rest cannot hold the maximum.
        """
        self.add(search.peaks(effort.peaks))
        y, regions = search.by_region()
        limit = len(self._known) + _FORECAST
        while True:
            largest, forecast = self.largest(), self._forecast(y, regions)
            if (
                (rest := forecast.max()) <= MARGIN * largest
                or len(self._known) >= limit
                or largest > hopeless
            ):
                break
            self.add(
                y[
                    np.argsort(-forecast, kind="stable")[
                        : min(effort.batch, np.count_nonzero(forecast))
                    ]
                ]
            )
        if largest <= hopeless and len(corners := search.corners()) <= _ALL_CORNERS:
            expected = dict(zip(as_rows(y), self._forecast(y, regions), strict=True))
            rows = [
                row
                for row in as_rows(corners)
                if not expected.get(row, largest) < largest / effort.doubt
            ]
            self.add(as_array(rows) if rows else corners[:0])
            largest, rest = self.largest(), self._forecast(y, regions).max()
        return max(largest, float(rest))

    def _forecast(self, y: Floats, regions: Floats) -> Floats:
        """The S to expect at each row that has had no flux, and 0 at the others."""
        rows = as_rows(y)
        seen = np.array([row in self._known for row in rows])
        # Once own weights have paid, only they tell what S is.
        telling = [k for k in np.flatnonzero(seen) if not self._gained or rows[k] in self._sharp]
        if seen.all() or not regions[telling].any():
            return np.zeros(len(y))
        sizes, shares = map(np.array, zip(*(self._known[rows[k]] for k in telling), strict=True))
        found, expected = sizes**2 @ shares, regions[telling].sum(axis=0)
        # A region that these values hardly load takes the overall ratio.
        prior = expected.mean() / BATCH
        forecast = np.sqrt(
            regions @ ((found + prior * found.sum() / expected.sum()) / (expected + prior))
        )
        near_top = forecast[telling] >= forecast[telling].max() / 2
        ratio = np.max(sizes[near_top] / np.maximum(forecast[telling][near_top], 1e-300))
        return np.where(seen, 0, ratio * forecast)

    def _at(self, rows: list[Row], own: bool) -> list[_Known]:
        sizes, regions = self._sizes(as_array(rows), own)
        shares = regions / np.maximum(regions.sum(axis=1, keepdims=True), 1e-300)
        return list(map(_Known, sizes.tolist(), shares))

    def _ranked(self) -> list[Row]:
        return sorted(self._known, key=lambda row: -self._known[row].size)
