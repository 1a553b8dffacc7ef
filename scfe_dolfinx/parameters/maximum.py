"""The maximum of a function over the parameter box, by climbing from its best samples.

A climb finds a local maximum, so a peak that is narrower than the gaps between its trial points
can be missed. Callers choose those points through moves, to suit what one value costs.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.sampling import Function, row_keys
from scfe_dolfinx.sparse_grid.grid import SparseGrid

type Move = Callable[[Floats], Floats]
"""Maps the points of some climbs, (climbs, N), to the points to try next, (climbs, trials, N)."""

_WHOLE_LINE_SWEEPS = 2  # The first sweep can leave the early directions at a stale optimum.
_MAX_LINE_SIZE = 129  # Caps the cost of a line at high levels; later sweeps look between points.


def climb(
    function: Function,
    starts: Floats,
    sweeps: Iterable[Iterable[Move]],
    *,
    heights: Floats | None = None,
    min_gain: float | None = None,
    combine: bool = False,
) -> tuple[Floats, Floats]:
    """Climb from each start: at each move, go to the best trial point if it is higher.

    Args:
        function: Maps rows of y to values (n,). It gets all trials of a move in one call, ordered
            by their climb.
        starts: The points to start from, (climbs, N).
        sweeps: The moves of each sweep.
        heights: The values at the starts, if they are known.
        min_gain: Stop after a sweep that raises the highest value by no more than this share.
        combine: Also try the point that takes each coordinate from the best trial that gained by
            changing it. One move can then settle many directions that hardly interact.

    Returns:
        The points reached, (climbs, N), and the values there.
    """
    y, best = starts.copy(), np.array(function(starts) if heights is None else heights)
    every = np.arange(len(y))
    for moves in sweeps:
        before = best.max()
        for move in moves:
            trials = move(y)
            climbs, count, dimension = trials.shape
            values = function(trials.reshape(climbs * count, dimension)).reshape(climbs, count)
            if combine:
                joint = _combined(y, best, trials, values)
                trials = np.concatenate([joint[:, None], trials], axis=1)
                values = np.column_stack([function(joint), values])
            choice = every, values.argmax(axis=1)
            better = values[choice] > best
            y[better], best[better] = trials[choice][better], values[choice][better]
        if min_gain is not None and best.max() <= (1 + min_gain) * before:
            break
    return y, best


def maximise(
    function: Function,
    samples: Floats,
    values: Floats,
    lines: Mapping[int, int],
    starts: int = 8,
    sweeps: int = 4,
) -> tuple[Floats, Floats]:
    """Climb by `line_sweeps` from the best distinct samples (n, N), whose values are given.

    Returns:
        The points reached and the values there, the highest first.
    """
    order = np.argsort(-values, kind="stable")
    _, first = np.unique(samples[order][:, list(lines)], axis=0, return_index=True)
    y, best = climb(function, samples[order[np.sort(first)[:starts]]], line_sweeps(lines, sweeps))
    order = np.argsort(-best, kind="stable")
    return y[order], best[order]


def along(directions: Sequence[int], values: Callable[[int, Floats], Floats]) -> Move:
    """The move whose trials each change one of some directions.

    `values(n, y_n)` gives the values to try in direction n, (trials,) or (climbs, trials), from
    the present ones, (climbs, 1).
    """

    def move(y: Floats) -> Floats:
        lines = [values(n, y[:, n, None]) for n in directions]
        trials, start = np.repeat(y[:, None], sum(line.shape[-1] for line in lines), axis=1), 0
        for n, line in zip(directions, lines, strict=True):
            trials[:, start : start + line.shape[-1], n] = line
            start += line.shape[-1]
        return trials

    return move


def scattered(distance: float, count: int, rng: np.random.Generator) -> Move:
    """The move to `count` random points about a distance away, whose cost does not grow with N."""

    def move(y: Floats) -> Floats:
        steps = rng.normal(size=(len(y), count, y.shape[1])) / np.sqrt(max(y.shape[1], 1))
        return np.clip(y[:, None] + distance * steps, -1, 1)

    return move


def line_sweeps(lines: Mapping[int, int], count: int) -> Iterator[list[Move]]:
    """Sweeps through one direction after another: along whole lines, then ever closer to the point.

    `lines` gives for each direction the number of Chebyshev points on a whole line.
    """

    def values(sweep: int, n: int, present: Floats) -> Floats:
        if sweep < _WHOLE_LINE_SWEEPS:
            return np.cos(np.linspace(0, np.pi, lines[n]))
        reach = np.pi / lines[n] / 3 ** (sweep - _WHOLE_LINE_SWEEPS)
        return np.cos(np.arccos(present) + reach * np.array([-2, -1, 1, 2]) / 3)

    for sweep in range(count):
        yield [along([n], partial(values, sweep)) for n in lines]


def line_sizes(grid: SparseGrid, directions: Sequence[int] | None = None) -> dict[int, int]:
    """How many points resolve the grid's polynomials along each direction (default: active)."""
    if directions is None:
        directions = grid.active
    return {n: min(4 * grid.family.count(grid.levels[n]) - 1, _MAX_LINE_SIZE) for n in directions}


class Remembered:
    """A function of rows of y that computes each row once, as climbs often meet or stand still."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._values: dict[bytes, float] = {}
        self._rows: list[Floats] = []

    def __call__(self, y: Floats) -> Floats:
        """The values (n,) at rows of y."""
        keys = row_keys(y + 0.0)  # The sum turns -0.0 into 0.0.
        if new := {key: k for k, key in enumerate(keys) if key not in self._values}:
            rows = y[list(new.values())]
            self._values.update(zip(new, self._function(rows).tolist(), strict=True))
            self._rows.append(rows)
        return np.array([self._values[key] for key in keys])

    def tried(self) -> tuple[Floats, Floats]:
        """All rows so far and their values, in the order in which they were computed."""
        return np.vstack(self._rows), np.array(list(self._values.values()))

    def ranked(self) -> tuple[Floats, Floats]:
        """All rows so far and their values, the highest first."""
        y, values = self.tried()
        order = np.argsort(-values, kind="stable")
        return y[order], values[order]


def _combined(y: Floats, heights: Floats, trials: Floats, values: Floats) -> Floats:
    """The points y, with each coordinate from the best trial that changed it and is higher."""
    gains = (trials != y[:, None]) & (values > heights[:, None])[:, :, None]
    best = np.where(gains, values[:, :, None], -np.inf).argmax(axis=1)
    return np.where(gains.any(axis=1), np.take_along_axis(trials, best[:, None], axis=1)[:, 0], y)
