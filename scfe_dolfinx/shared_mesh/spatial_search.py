"""Where in the box the mesh is at its worst, judged by the residual estimator.

A flux costs too much to try everywhere. The estimator is cheap enough for hundreds of parameter
values, and says which of them deserve one.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.maximum import Remembered, along, climb
from scfe_dolfinx.parameters.sampling import Function, extreme_samples, lattice

_MAX_CORNERS = 512  # Of the strong directions. Where they are more, a sample of them is tried.
_INNER_SAMPLES = 24  # Off the corners, where a relative error can peak too.
_BATCH_SIZE = 64  # The estimator holds each cell's indicator for this many y at once.
_MAX_LANDMARK_CLIMBS = 6  # Only the worst few of the data's peaks can hold the maximum.
_MAX_SWEEPS = 4  # Of one climb. A sweep moves all directions at once, so few are needed.
_MIN_GAIN = 0.005  # A sweep that gains less is well within the margin on the maximum.
_ENDS = np.array([-1.0, 1.0])  # The trials in a weak direction, which only scales the error.
_LINE = np.linspace(-1, 1, 5)  # In a strong direction, a ratio of norms can peak between the ends.
# The steps of the last climbs. Where loads cancel to a hundredth, a peak is about that narrow.
_STEPS = 0.25, 0.06, 0.015, 0.004

type Row = tuple[float, ...]


def as_rows(y: Floats) -> list[Row]:
    """Rows of parameter values as keys."""
    return list(map(tuple, y.tolist()))


def as_array(rows: Sequence[Row]) -> Floats:
    """The array (n, N) of one or more rows that `as_rows` gave."""
    return np.array(rows, dtype=float).reshape(len(rows), len(rows[0]))


class SpatialSearch:
    """A search for the largest estimator, which keeps all its values. All methods are collective.

    Args:
        estimator: Maps rows of y to the squared relative estimator by region, (K, regions).
        starts: The first values to try, (n, N).
        strong: The directions that can move the error from one place to another. The others only
            scale it, so one climb settles them.
    """

    def __init__(self, estimator: Function, starts: Floats, strong: list[int]):
        regions: list[Floats] = []

        def totals(y: Floats) -> Floats:
            found = [estimator(y[k : k + _BATCH_SIZE]) for k in range(0, len(y), _BATCH_SIZE)]
            regions.extend(found)
            return np.sqrt(np.vstack(found).sum(axis=1))

        self._at, self._regions, self._strong = Remembered(totals), regions, strong
        self._climb(starts, _ends)

    def ranked(self) -> tuple[Floats, Floats]:
        """All values that were tried and the estimator there, the largest first."""
        return self._at.ranked()

    def by_region(self) -> tuple[Floats, Floats]:
        """All values that were tried, and the squared estimator by region there."""
        return self._at.tried()[0], np.vstack(self._regions)

    def peaks(self, count: int) -> Floats:
        """A few values, at each of which one of the worst regions has its largest estimator."""
        y, regions = self.by_region()
        rows = regions.argmax(axis=0)[np.argsort(-regions.max(axis=0), kind="stable")]
        return y[list(dict.fromkeys(rows.tolist()))[:count]]

    def corners(self) -> Floats:
        """The corners of the strong directions, with the others at their worst so far."""
        best = self.ranked()[0][0]
        corners = lattice(self._strong, len(best), corners_only=True)
        if len(corners) > _MAX_CORNERS:
            corners = np.sign(corners[:_MAX_CORNERS])
        return np.where(np.isin(np.arange(len(best)), self._strong), corners, best)

    def widen(self, landmarks: Floats, bottoms: Function | None) -> None:
        """Try corners, inner values and cancelling loads, and climb from the best of each.

        Args:
            landmarks: Values at which the data have narrow peaks, in some of the directions.
            bottoms: Moves rows of y to where their loads cancel. That depends on the operator.
                It is `None` for an absolute error, whose inner starts are known without a search.
        """
        corners = self.corners()
        self._climb(corners, self._lines)
        for k in np.argsort(-self._at(landmarks), kind="stable")[:_MAX_LANDMARK_CLIMBS]:
            self._climb(landmarks[k, None], _ends)
        if bottoms:
            inner = np.tile(corners[0], (2 * _INNER_SAMPLES, 1))
            inner[:, self._strong] = extreme_samples(len(self._strong), len(inner))
            self._climb(inner[1::2], self._lines)  # The even samples are corners.
            if len(rows := bottoms(self.ranked()[0])):
                self._climb(rows, self._lines)
        for step in _STEPS:
            self._climb(self.ranked()[0][:1], functools.partial(self._beside, step))

    def _climb(self, candidates: Floats, trials: Callable[[int, Floats], Floats]) -> None:
        """Climb from the best candidate, with all directions in one move to fill the batches."""
        start = candidates[[self._at(candidates).argmax()]]
        if dimension := start.shape[1]:
            sweeps = [[along(range(dimension), trials)]] * _MAX_SWEEPS
            climb(self._at, start, sweeps, min_gain=_MIN_GAIN, combine=True)

    def _lines(self, n: int, present: Floats) -> Floats:
        return _LINE if n in self._strong else _ENDS

    def _beside(self, step: float, n: int, present: Floats) -> Floats:
        """A step to either side in a strong direction. Only the largest step may leave an end."""
        if n in self._strong and (abs(present.item()) < 1 or step == _STEPS[0]):
            return np.clip(present + step * _ENDS, -1, 1)
        return present


def _ends(n: int, present: Floats) -> Floats:
    return _ENDS
