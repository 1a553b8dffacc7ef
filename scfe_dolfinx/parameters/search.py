"""Samples of the parameter box, and the search for the maximum of a function over it."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import lsq_linear
from scipy.stats import qmc

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import Measure, transform


def sobol_sequence(dimension: int, seed: int) -> qmc.Sobol:
    """A scrambled sequence at its start."""
    return copy.deepcopy(_scrambled(dimension, seed))


@functools.lru_cache(maxsize=32)
def _scrambled(dimension: int, seed: int) -> qmc.Sobol:
    """In many dimensions, scrambling costs more than a thousand samples do."""
    return qmc.Sobol(dimension, seed=seed)


def typical_samples(measures: Sequence[Measure], count: int, seed: int = 0) -> Floats:
    """Quasi-random samples of a product measure, (count, N); `count` is a power of two."""
    if not measures:
        return np.zeros((count, 0))
    return transform(measures, sobol_sequence(len(measures), seed).random(count))


def extreme_samples(dimension: int, count: int) -> Floats:
    """Samples where polynomials tend to be largest, (count, N).

    The first two are the lowest and the highest corner. Then corners take turns with points that
    have half or all of their coordinates spread like Chebyshev nodes.
    """
    rng = np.random.default_rng(0)
    y = np.cos(np.pi * rng.random((dimension, count)).T)
    on_face = np.random.default_rng(1).random((dimension, count)).T
    y = np.where(on_face < np.resize([1.0, 0.5, 1.0, 0.0], count)[:, None], np.sign(y), y)
    y[0], y[1] = -1.0, 1.0
    return y


def distinct(y: Floats) -> Floats:
    """The rows without their repeats, in the same order."""
    first: dict[bytes, int] = {}
    for k, key in enumerate(_keys(y)):
        first.setdefault(key, k)
    return y[list(first.values())]


def remembering(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """A function of rows that computes each only once. Climbs often meet, or stand still."""
    known: dict[bytes, float] = {}

    def remembered(y: Floats) -> Floats:
        keys = _keys(y)
        if new := {key: k for k, key in enumerate(keys) if key not in known}:
            known.update(zip(new, function(y[list(new.values())]).tolist(), strict=True))
        return np.array([known[key] for key in keys])

    return remembered


def _keys(y: Floats) -> list[bytes]:
    whole, width = y.tobytes(), y.shape[1] * y.itemsize
    return [whole[k * width : (k + 1) * width] for k in range(len(y))]


def _roots(square: Callable[[Floats], Floats], y: Floats, directions: list[int]) -> list[Floats]:
    """For each row of y, R with |R (1, z)|^2 proportional to `square`, for z in the directions."""
    k, unit = len(directions), np.eye(len(directions))
    i, j = np.triu_indices(k, 1)
    stencil = np.vstack([np.zeros(k), unit, -unit, unit[i] + unit[j]])
    trials = np.repeat(y, len(stencil), axis=0)
    trials[:, directions] = np.tile(stencil, (len(y), 1))
    roots = []
    for values in square(trials).reshape(len(y), -1):
        centre, plus, minus, pairs = np.split(values, [1, k + 1, 2 * k + 1])
        form = np.diag(np.append(centre, (plus + minus) / 2 - centre))
        form[0, 1:] = (plus - minus) / 4
        form[i + 1, j + 1] = (pairs - plus[i] - plus[j] + centre) / 2
        eigenvalues, vectors = np.linalg.eigh(form / max(form.trace(), 1e-300), UPLO="U")
        roots.append((vectors * np.sqrt(np.maximum(eigenvalues, 0))).T)
    return roots


def valley_bottoms(square: Callable[[Floats], Floats], y: Floats, directions: list[int]) -> Floats:
    """The rows of y, moved to the least of a squared norm that is quadratic in `directions`."""
    bottoms = y.copy()
    for part in chunks(len(y), len(directions) ** 2 * y.shape[1]):
        bottoms[part, directions] = [
            lsq_linear(root[:, 1:], -root[:, 0], bounds=(-1, 1), method="bvls").x
            for root in _roots(square, y[part], directions)
        ]
    return bottoms


def valley_samples(
    square: Callable[[Floats], Floats],
    dimension: int,
    directions: list[int],
    count: int,
    lowest: float,
) -> Floats:
    """Samples (count, N) where a squared norm that is quadratic in some directions is smallest.

    A ratio with that norm below it can have a peak there that is too narrow for any search. Half
    the samples lie where the norm is near its least value, and half where it is a few times that.
    The other directions are as in `extreme_samples`. The least value counts as at least the share
    `lowest` of the norm's size.
    """
    k, (root,) = len(directions), _roots(square, np.zeros((1, dimension)), directions)
    fit = lsq_linear(root[:, 1:], -root[:, 0], bounds=(-1, 1), method="bvls")
    least = max(float(np.linalg.norm(fit.fun)), lowest)
    y, half = extreme_samples(dimension, count), count // 2
    y[0] = 0
    # The norm holds each sample on the valley's floor, and a pull spreads them along it. The
    # strongest pull still lifts a sample by less than the least norm.
    floor = np.empty((half, k))
    for row, pull in enumerate(np.resize(np.geomspace(1, least**-0.5, 3) / 2, half)):
        pulled = np.vstack([root[:, 1:] / least, pull * np.eye(k)])
        target = np.concatenate([-root[:, 0] / least, pull * y[row, directions]])
        floor[row] = lsq_linear(pulled, target, bounds=(-1, 1), method="bvls").x
    _, slopes, axes = np.linalg.svd(np.vstack([root[:, 1:] / least, np.eye(k)]), False)
    steps = np.random.default_rng(0).normal(size=(half, k)) * np.geomspace(0.3, 10, half)[:, None]
    y[:, directions] = np.vstack([floor, np.clip(floor + (steps / slopes) @ axes, -1, 1)])
    return y


def line_sizes(grid: SparseGrid, directions: Sequence[int] | None = None) -> dict[int, int]:
    """How many points resolve the grid's polynomials along each direction (default: active)."""
    if directions is None:
        directions = grid.active
    return {n: min(4 * grid.family.count(grid.levels[n]) - 1, 129) for n in directions}


def ascend(
    function: Callable[[Floats], Floats], starts: Floats, lines: Mapping[int, int], sweeps: int
) -> tuple[Floats, Floats]:
    """Climb from each start, one coordinate at a time.

    The first two sweeps look along whole lines, the later ones ever closer to the point.

    Args:
        function: Maps trial points (starts, trials, N) to values (starts, trials).
        starts: The points to start from, (starts, N).
        lines: For each direction to search, the number of trial points on a line.
        sweeps: How often to go through the directions.

    Returns:
        The points reached and the values there.
    """
    y = starts.copy()
    best = function(y[:, None])[:, 0]
    for sweep in range(sweeps):
        for n, size in lines.items():
            if sweep < 2:
                angles = np.linspace(0, np.pi, size)[None, :]
            else:
                reach = np.pi / size / 3 ** (sweep - 2)
                angles = np.arccos(y[:, n, None]) + reach * np.array([-2, -1, 1, 2]) / 3
            trials = np.repeat(y[:, None], angles.shape[1], axis=1)
            trials[:, :, n] = np.cos(angles)
            values = function(trials)
            better = np.flatnonzero(values.max(axis=1) > best)
            choice = values.argmax(axis=1)[better]
            y[better], best[better] = trials[better, choice], values[better, choice]
    return y, best


def maximise(
    function: Callable[[Floats], Floats],
    samples: Floats,
    values: Floats,
    lines: Mapping[int, int],
    starts: int = 8,
    sweeps: int = 4,
) -> tuple[Floats, Floats]:
    """Climb from the best distinct samples of a function of (n, N); the summits, highest first."""
    order = np.argsort(-values, kind="stable")
    _, first = np.unique(samples[order][:, list(lines)], axis=0, return_index=True)
    chosen = samples[order[np.sort(first)[:starts]]]

    def batched(trials: Floats) -> Floats:
        count = trials.shape[0] * trials.shape[1]
        return function(trials.reshape(count, trials.shape[2])).reshape(trials.shape[:2])

    y, best = ascend(batched, chosen, lines, sweeps)
    order = np.argsort(-best, kind="stable")
    return y[order], best[order]
