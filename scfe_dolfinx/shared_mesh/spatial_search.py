"""Where in the box the mesh is at its worst, judged by the residual estimator.

A flux costs too much to try everywhere. The estimator is cheap enough for hundreds of parameter
values, and says which of them deserve one.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.extremes import lattice
from scfe_dolfinx.parameters.search import extreme_samples

# All corners of the strong directions are tried up to this many, and past it a sample of them.
_CORNERS = 512
_INNER_SAMPLES = 24
_BATCH = 64
_LANDMARKS = 6  # The most that get a climb.
_CLIMBS = 4
_WORTH_A_CLIMB = 1.005
# The values that a climb tries for a strong direction. A ratio of norms can peak between the ends.
_LINE, _ENDS = np.linspace(-1, 1, 5), np.array([-1.0, 1.0])
# The steps of the last climbs. Where loads cancel to a hundredth, a peak is about that narrow.
_STEPS = 0.25, 0.06, 0.015, 0.004

type Row = tuple[float, ...]


def as_rows(y: Floats) -> list[Row]:
    """Rows of parameter values as keys."""
    return list(map(tuple, y.tolist()))


def as_array(rows: Sequence[Row]) -> Floats:
    """One or more such keys as an array."""
    return np.array(rows, dtype=float).reshape(len(rows), len(rows[0]))


class SpatialSearch:
    """Remembers the estimator at all values that were tried. All methods are collective.

    Args:
        estimator: Maps rows of y to the squared relative estimator by region, (K, regions).
        starts: The first values to try, (n, N).
        strong: The directions that can move the error from one place to another. The others only
            scale it, so one climb settles them.
    """

    def __init__(self, estimator: Callable[[Floats], Floats], starts: Floats, strong: list[int]):
        self._estimator, self._strong = estimator, strong
        self._known: dict[Row, float] = {}
        self._regions: list[Floats] = []
        self._at(starts)
        self._climb(self.ranked()[0][0], lambda *_: _ENDS)

    def ranked(self) -> tuple[Floats, Floats]:
        """All values that were tried and the estimator there, the largest first."""
        rows = sorted(self._known, key=lambda row: -self._known[row])
        return as_array(rows), np.array([self._known[row] for row in rows])

    def by_region(self) -> tuple[Floats, Floats]:
        """All values that were tried, and the squared estimator by region there."""
        return as_array(list(self._known)), np.vstack(self._regions)

    def peaks(self, count: int) -> Floats:
        """A few values, at each of which one of the worst regions has its largest estimator."""
        y, regions = self.by_region()
        rows = regions.argmax(axis=0)[np.argsort(-regions.max(axis=0), kind="stable")]
        return y[list(dict.fromkeys(rows.tolist()))[:count]]

    def corners(self) -> Floats:
        """Those of the strong directions, with the others at their worst so far."""
        best = self.ranked()[0][0]
        own = lattice(self._strong, len(best), corners_only=True)
        if len(own) > _CORNERS:
            own = np.sign(own[:_CORNERS])
        return np.where(np.isin(np.arange(len(best)), self._strong), own, best)

    def widen(self, landmarks: Floats, bottoms: Callable[[Floats], Floats] | None) -> None:
        """Try corners, inner values and their `bottoms`, and climb from the best of each.

        Args:
            landmarks: Values at which the data have narrow peaks, in some of the directions.
            bottoms: Moves rows of y to where their loads cancel. That depends on the operator.
                It is `None` for an absolute error, whose inner starts are known without a search.
        """
        corners = self.corners()
        self._climb(corners[self._at(corners).argmax()], self._lines)
        for k in np.argsort(-self._at(landmarks), kind="stable")[:_LANDMARKS]:
            self._climb(landmarks[k], lambda *_: _ENDS)
        if bottoms:
            inner = np.tile(corners[0], (2 * _INNER_SAMPLES, 1))
            inner[:, self._strong] = extreme_samples(len(self._strong), len(inner))
            self._climb(inner[1::2][self._at(inner[1::2]).argmax()], self._lines)
            if len(rows := bottoms(self.ranked()[0])):
                self._climb(rows[self._at(rows).argmax()], self._lines)
        for step in _STEPS:
            self._climb(self.ranked()[0][0], functools.partial(self._beside, step))

    def _lines(self, n: int, value: float) -> Floats:
        return _LINE if n in self._strong else _ENDS

    def _beside(self, step: float, n: int, value: float) -> Floats:
        worth_it = n in self._strong and (abs(value) < 1 or step == _STEPS[0])
        return np.clip([value - step, value + step] if worth_it else [value], -1, 1)

    def _at(self, y: Floats) -> Floats:
        rows = as_rows(y)
        new = list(dict.fromkeys(row for row in rows if row not in self._known))
        for batch in itertools.batched(new, _BATCH):
            self._regions.append(self._estimator(as_array(batch)))
            self._known |= zip(batch, np.sqrt(self._regions[-1].sum(axis=1)).tolist(), strict=True)
        return np.array([self._known[row] for row in rows])

    def _climb(self, best: Floats, tries: Callable[[int, float], Floats]) -> None:
        """Change one direction at a time to the values that it `tries`, then all that gained."""
        for _ in range(_CLIMBS if len(best) else 0):
            moves = [(n, value) for n, own in enumerate(best) for value in tries(n, own)]
            moved, values = (np.array(column) for column in zip(*moves, strict=True))
            height, trials = self._at(best[None])[0], np.tile(best, (len(moves), 1))
            trials[np.arange(len(moves)), moved] = values
            heights = self._at(trials)
            gains = [k for k in np.argsort(heights) if heights[k] > height]
            joint = best.copy()
            joint[moved[gains]] = values[gains]
            rivals = np.vstack([joint, trials[heights.argmax()]])
            best = rivals[self._at(rivals).argmax()]
            if self._at(best[None])[0] <= _WORTH_A_CLIMB * height:
                return
