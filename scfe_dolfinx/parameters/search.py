"""The search for the largest error over the box: corners, samples, a scan, and climbs."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.maximum import Remembered, along, climb
from scfe_dolfinx.parameters.sampling import Function, extreme_samples, lattice
from scfe_dolfinx.parameters.scan import Scan, through

_MAX_SWEEPS = 6  # Of one climb. A sweep moves all directions at once, so few are needed.
_MIN_GAIN = 1e-3  # A sweep that gains less ends a climb along whole lines.
_SCANS = 2  # A scan is repeated once, if the worst values of the other directions have moved.
_RIVALS = 0.7  # A peak below this share of the highest is not climbed to its top.
_ZOOM = 3  # Each step towards the top of a peak is this many times shorter than the last.
# The steps shorten until the function falls by less than this share within one. The top of a
# parabola is then missed by an eighth of that. A relative error is sharp where u nearly vanishes.
_FLAT = 0.04
_MAX_ZOOMS = 12  # By then a step is a millionth of the range.
_SIDES = np.array([-1.0, 1.0])


class Effort(NamedTuple):
    """How many values a search may try.

    Attributes:
        corners: The most corners of the strong directions.
        samples: Further corners and inner points.
        trials: The trials of one sweep, for which as many climbs start as they allow.
        climbs: The most climbs at once.
        line: The points of a line along a strong direction, unless the data need more.
        scan: The most points of a scan.
        zooms: The least number of ever shorter steps towards the top of a peak, or 0 for none.
    """

    corners: int
    samples: int
    trials: int
    climbs: int
    line: int
    scan: int
    zooms: int


class Landscape(NamedTuple):
    """What the problem says about where an error can peak.

    Attributes:
        starts: Values of y to try first, (n, N).
        strong: The directions that can move the error from one place to another. The others only
            scale it, so it is largest at one of their ends.
        scan: How fast the data move.
        seed: For the places of the scan.
        bottoms: For a relative error, moves rows of y to where their loads cancel.
    """

    starts: Floats
    strong: Collection[int]
    scan: Scan
    seed: int
    bottoms: Function | None = None

    def samples(self, effort: Effort) -> Floats:
        """The starts, corners and inner points. The weak directions are at their lower ends."""
        dimension, strong = self.starts.shape[1], sorted(self.strong)
        corners = np.sign(lattice(strong, dimension, corners_only=True)[: effort.corners])
        corners[corners == 0] = -1
        return np.vstack([self.starts, corners, extreme_samples(dimension, effort.samples)])


def search(
    function: Function, landscape: Landscape, effort: Effort, hopeless: float
) -> tuple[Floats, Floats]:
    """All values of y that a search has tried and the function there, the largest first.

    Once a value is past `hopeless`, the search only looks for other places that are as bad.
    """
    state = _Search(function, landscape, effort)
    state.climb_lines(state.best(state.climbs, 0.5))
    for _ in range(_SCANS):
        if not state.scan() or state.height > hopeless:
            break
    if landscape.bottoms:
        low = landscape.bottoms(state.at.ranked()[0][: effort.corners])
        state.climb_lines(low[np.argsort(-state.at(low), kind="stable")[:1]])
    if state.height <= hopeless:
        state.zoom()
    return state.at.ranked()


class _Search:
    """The values so far, and the stages of a search.

    Attributes:
        at: The function, with all its values.
        climbs: How many climbs along whole lines the effort allows at once.
    """

    def __init__(self, function: Function, landscape: Landscape, effort: Effort) -> None:
        starts, strong, scan, seed, _ = landscape
        self.at, self._effort = Remembered(function), effort
        self._axes, self._curved = scan.axes(effort.scan, seed), sorted({*strong, *scan.intervals})
        counts = [
            len(self._axes[n])
            if n in self._axes
            else max(effort.line if n in strong else 2, scan.points(n))
            for n in range(starts.shape[1])
        ]
        self._steps = 2 / (np.array(counts) - 1)
        self._lines = {
            n: np.linspace(-1, 1, k) for n, k in enumerate(counts) if n not in self._axes
        }
        trials = 1 + sum(map(len, self._lines.values()))
        self.climbs = int(np.clip(effort.trials // trials, 1, effort.climbs))
        # Data that are not affine give the error several peaks of about the same height.
        affordable = effort.trials // max(len(_SIDES) * len(self._curved), 1)
        rivals = effort.climbs if self._axes else affordable if scan.intervals else 0
        self._rivals = int(np.clip(rivals, self.climbs, effort.climbs))
        self.at(landscape.samples(effort))

    @property
    def height(self) -> float:
        """The largest value so far."""
        return float(self.at.tried()[1].max())

    def best(self, count: int, steps: float) -> Floats:
        """Some of the worst values of y, which lie more than so many steps of a line apart."""
        y, values = self.at.ranked()
        return apart(y[values >= _RIVALS * values[0]], steps * self._steps, count)

    def climb_lines(self, y: Floats) -> None:
        """Climb from rows of y along whole lines, in the directions that no scan covers."""
        if self._lines and len(y):
            move = along(list(self._lines), lambda n, _: self._lines[n])
            climb(self.at, y, [[move]] * _MAX_SWEEPS, min_gain=_MIN_GAIN, combine=True)

    def scan(self) -> bool:
        """Try the lattice through the worst y. Return whether the other directions then moved."""
        if not self._axes:
            return False
        base = self.best(1, 0)
        self.at(through(base, self._axes))
        self.climb_lines(self.best(1, 0))
        others = list(self._lines)
        return not np.array_equal(self.best(1, 0)[:, others], base[:, others])

    def zoom(self) -> None:
        """Climb to the tops of the highest peaks, by ever shorter steps."""
        y = self.best(self._rivals, 1.5)
        for level in range(_MAX_ZOOMS if self._effort.zooms else 0):
            if level >= self._effort.zooms:
                y = self.best(1, 0)
                if self._is_flat(y[0], self._reach(level - 1)):
                    break
            # Only the longest step may leave an end, as a peak there is the rule.
            if free := [n for n in self._curved if not level or np.any(np.abs(y[:, n]) < 1)]:
                move = along(free, partial(_beside, self._reach(level)))
                y = climb(self.at, y, [[move]] * 2, combine=True)[0]

    def _reach(self, level: int) -> Floats:
        return self._steps / 2 / _ZOOM**level

    def _is_flat(self, top: Floats, reach: Floats) -> bool:
        """Whether the function falls little within a step from the top, where that is no end."""
        steps = np.diag(reach)[[n for n in self._curved if abs(top[n]) < 1]]
        beside = np.clip(np.vstack([top, top + steps, top - steps]), -1, 1)
        return bool(self.at(beside).min() >= (1 - _FLAT) * self.height)


def _beside(reach: Floats, direction: int, present: Floats) -> Floats:
    return np.clip(present + reach[direction] * _SIDES, -1, 1)


def apart(y: Floats, distance: Floats | float, count: int) -> Floats:
    """The first `count` rows of y that lie a distance from all earlier ones in some direction."""
    chosen = y[:0]
    while len(y) and len(chosen) < count:
        chosen = np.vstack([chosen, y[0]])
        y = y[np.any(np.abs(y - y[0]) > distance, axis=1)]
    return chosen
