"""Samples of the parameters, and importance sampling of those and of cells."""

import copy
import functools
import itertools
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.sparse_grid.measure import Measure, transform

type Function = Callable[[Floats], Floats]
"""Maps rows of reference values y, (n, N), to values (n,) or (n, K)."""

_LATTICE_SIZE = 1100  # The most points of a lattice: enough for the corners of ten directions.


class Weighted(NamedTuple):
    """Samples (n, N), and the weights that make their mean that under the distributions."""

    y: Floats
    weights: Floats


def seed_for(purpose: str, *state: int) -> int:
    """A seed for samples that no earlier work has seen.

    It depends only on what the samples are for and on numbers that tell the state of the run, such
    as its dofs and the size of a basis. So it is the same on all ranks, in any order of calls.
    """
    return zlib.crc32(" ".join([purpose, *map(str, state)]).encode())


def sobol_sequence(dimension: int, seed: int) -> qmc.Sobol:
    """A scrambled Sobol' sequence at its start."""
    return copy.deepcopy(_scrambled(dimension, seed))


@functools.lru_cache(maxsize=32)
def _scrambled(dimension: int, seed: int) -> qmc.Sobol:
    """A sequence to copy, as in many dimensions scrambling costs more than a thousand samples."""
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


def lattice(directions: list[int], dimension: int, corners_only: bool = False) -> Floats:
    """Values of y (S, dimension) that fill some directions of the box, with their corners."""
    count = 2 if corners_only or not directions else int(_LATTICE_SIZE ** (1 / len(directions)))
    if count > 1 and count ** len(directions) <= _LATTICE_SIZE:
        points = np.array(
            list(itertools.product(np.linspace(-1, 1, count), repeat=len(directions)))
        )
    else:
        points = extreme_samples(len(directions), 2 * _LATTICE_SIZE)
    y = np.zeros((len(points), dimension))
    y[:, directions] = points
    return y


def distinct(y: Floats) -> Floats:
    """The rows without their repeats, in the same order."""
    first: dict[bytes, int] = {}
    for k, key in enumerate(row_keys(y)):
        first.setdefault(key, k)
    return y[list(first.values())]


def row_keys(y: Floats) -> list[bytes]:
    """The bytes of each row, as keys of a dictionary."""
    whole, width = y.tobytes(), y.shape[1] * y.itemsize
    return [whole[k * width : (k + 1) * width] for k in range(len(y))]


def mixture(*densities: Floats) -> Floats:
    """Probabilities (n,) as the mean of several densities, leaving out any that is all zero."""
    parts = [density / density.sum() for density in densities if density.sum() > 0]
    return np.mean(parts, axis=0)


def draw(probabilities: Floats, count: int, dim: int, seed: int) -> tuple[Ints, Floats]:
    """Cells by systematic sampling, and a uniform reference point in each."""
    rng = np.random.default_rng(seed)
    levels = (np.arange(count) + rng.random()) / count
    cells = np.minimum(np.searchsorted(np.cumsum(probabilities), levels), len(probabilities) - 1)
    return cells, rng.dirichlet(np.ones(dim + 1), count)[:, 1:]


def representatives(samples: Weighted, count: int, *importance: Floats) -> Weighted:
    """A few of some samples, with weights that make their mean estimate that of all.

    Samples far out are taken more often, as the tail of a skewed distribution can hold most of a
    mean square. So are samples of a large `importance`.
    """
    y, weights = samples
    scores = ((y - y.mean(axis=0)) ** 2 / np.maximum(y.var(axis=0), 1e-300)).max(
        axis=1, initial=0.0
    )
    probabilities = mixture(weights, weights * scores, *(weights * each for each in importance))
    order = np.argsort(probabilities, kind="stable")
    chosen = order[draw(probabilities[order], count, 0, seed=0)[0]]
    weights = weights[chosen] / probabilities[chosen]
    return Weighted(y[chosen], weights / weights.mean())


def resampled(sizes: Floats, count: int, seed: int = 0) -> tuple[Ints, Floats]:
    """Some entries, drawn by their sizes and shuffled, and factors that undo that in a mean."""
    probabilities, rng = sizes / sizes.sum(), np.random.default_rng(seed)
    order = np.argsort(probabilities, kind="stable")
    chosen = rng.permutation(order[draw(probabilities[order], count, 0, seed)[0]])
    return chosen, 1 / (len(sizes) * probabilities[chosen])
