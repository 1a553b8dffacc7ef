"""The largest value S of a bound over the box, from the fluxes at few parameter values.

A flux minimises a misfit that is weighted by the coefficient. With the weights of the box's centre,
one factorisation serves all y. A flux's own weights, the coefficient at its y, give a sharper S
for the price of a factorisation each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.shared_mesh.spatial_search import Row, SpatialSearch, as_array, as_rows

BATCH = 8  # Fluxes that are computed together, as they share the work on each cell.
MARGIN = 1.02  # A factor for what a search may miss between the values that it tries.
_MAX_CORNER_FLUXES = 256  # Every corner of the strong directions gets a flux, if they are no more.
_MAX_FORECAST_FLUXES = 48  # Limits the cost where the forecast keeps naming further values.
_MAX_OWN_WEIGHTS = 32  # The worst values that get own weights, at a factorisation each.
_OWN_WEIGHTS_GAIN = 1.1  # Unless they lower S by this factor, they are tried only once.
_MIN_DISTANCE = 0.6  # Worst cases that differ by less in every direction count as one.


type Sizes = Callable[[Floats, bool], tuple[Floats, Floats]]
"""For rows of y, and whether each gets its own weights: S, and its square's parts by region."""


class Effort(NamedTuple):
    """How many fluxes an exhaustive search spends.

    Attributes:
        peaks: The number for the values at which the worst regions peak.
        batch: The number for each round of the forecast.
        doubt: A corner gets a flux unless its forecast is this factor below the largest S.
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
        sizes: Computes S.
        wide: Whether the weights of the centre may leave a flux far from the best.
    """

    def __init__(self, sizes: Sizes, wide: bool) -> None:
        self._sizes, self._reweighting = sizes, wide
        self._known: dict[Row, _Known] = {}
        self._reweighted: set[Row] = set()
        self._weights_pay = False

    def add(self, y: Floats) -> None:
        """Compute S at further rows of y, with the weights of the centre."""
        if rows := [row for row in dict.fromkeys(as_rows(y)) if row not in self._known]:
            self._known |= zip(rows, self._at(rows, own_weights=False), strict=True)

    def largest(self) -> float:
        """The largest value, after the largest ones have had fluxes with their own weights."""
        while self._reweighting and (row := self._ranked()[0]) not in self._reweighted:
            before, (after,) = self._known[row], self._at([row], own_weights=True)
            self._known[row] = after if after.size < before.size else before
            self._reweighted.add(row)
            if before.size > _OWN_WEIGHTS_GAIN * after.size:
                self._weights_pay = True
            self._reweighting = self._weights_pay and len(self._reweighted) < _MAX_OWN_WEIGHTS
        return self._known[self._ranked()[0]].size

    def worst(self, search: SpatialSearch, count: int) -> Floats:
        """The worst values by S and then by the estimator, leaving out any near an earlier one."""
        pending = np.vstack([as_array(self._ranked()[:count]), search.ranked()[0]])
        chosen = pending[:0]
        while len(pending) and len(chosen) < count:
            chosen = np.vstack([chosen, pending[0]])
            pending = pending[np.abs(pending - pending[0]).max(axis=1, initial=0.0) > _MIN_DISTANCE]
        return chosen

    def exhaust(self, search: SpatialSearch, hopeless: float, effort: Effort) -> float:
        """The largest S over all values that a search has tried, or once it is past `hopeless`.

        The estimator alone would mislead: where materials meet crosswise it is several times too
        small. So each region's indicators are scaled by what the fluxes have shown there, and
        the values of the largest such forecast get a flux, until the rest cannot hold the maximum.
        """
        self.add(search.peaks(effort.peaks))
        y, regions = search.by_region()
        limit = len(self._known) + _MAX_FORECAST_FLUXES
        while True:
            largest, forecast = self.largest(), self._forecast(y, regions)
            rest = forecast.max()
            if rest <= MARGIN * largest or len(self._known) >= limit or largest > hopeless:
                break
            count = min(effort.batch, np.count_nonzero(forecast))
            self.add(y[np.argsort(-forecast, kind="stable")[:count]])
        if largest <= hopeless and len(corners := search.corners()) <= _MAX_CORNER_FLUXES:
            expected = dict(zip(as_rows(y), self._forecast(y, regions), strict=True))
            forecast = np.array([expected.get(row, largest) for row in as_rows(corners)])
            self.add(corners[~(forecast < largest / effort.doubt)])
            largest, rest = self.largest(), self._forecast(y, regions).max()
        return max(largest, float(rest))

    def _forecast(self, y: Floats, regions: Floats) -> Floats:
        """The S to expect at each row that has had no flux, and 0 at the others."""
        rows = as_rows(y)
        seen = np.array([row in self._known for row in rows])
        # Once own weights have paid, only they show what S is.
        reliable = [
            k for k in np.flatnonzero(seen) if not self._weights_pay or rows[k] in self._reweighted
        ]
        if seen.all() or not regions[reliable].any():
            return np.zeros(len(y))
        sizes, shares = map(np.array, zip(*(self._known[rows[k]] for k in reliable), strict=True))
        found, expected = sizes**2 @ shares, regions[reliable].sum(axis=0)
        # A region that these values hardly load takes the overall ratio.
        prior = expected.mean() / BATCH
        forecast = np.sqrt(
            regions @ ((found + prior * found.sum() / expected.sum()) / (expected + prior))
        )
        near_top = forecast[reliable] >= forecast[reliable].max() / 2
        ratio = np.max(sizes[near_top] / np.maximum(forecast[reliable][near_top], 1e-300))
        return np.where(seen, 0, ratio * forecast)

    def _at(self, rows: list[Row], own_weights: bool) -> list[_Known]:
        sizes, regions = self._sizes(as_array(rows), own_weights)
        shares = regions / np.maximum(regions.sum(axis=1, keepdims=True), 1e-300)
        return list(map(_Known, sizes.tolist(), shares))

    def _ranked(self) -> list[Row]:
        return sorted(self._known, key=lambda row: -self._known[row].size)
