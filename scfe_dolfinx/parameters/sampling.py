"""Importance sampling, of cells and of parameter values."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints

# A mean that may end a run has at least twice the first number of samples. They double, up to the
# second, until three standard errors are below the third share of it.
_FIRST_SAMPLES, _MOST_SAMPLES, _MARGIN = 16, 256, 0.25
_EASILY = 0.25  # Below this share of what is decisive, any margin will do.


def seed_for(purpose: str, *state: int) -> int:
    """A seed for samples that no earlier work has seen.

    It depends only on what the samples are for and on numbers that tell the state of the run, such
    as its dofs and the size of a basis. So it is the same on all ranks, in any order of calls.
    """
    return zlib.crc32(" ".join([purpose, *map(str, state)]).encode())


def mixture(*densities: Floats) -> Floats:
    """Probabilities for the cells, in equal parts from several sizes that are not all zero."""
    parts = [density / density.sum() for density in densities if density.sum() > 0]
    return np.mean(parts, axis=0)


def draw(probabilities: Floats, count: int, dim: int, seed: int) -> tuple[Ints, Floats]:
    """Cells by systematic sampling, and a uniform reference point in each."""
    rng = np.random.default_rng(seed)
    levels = (np.arange(count) + rng.random()) / count
    cells = np.minimum(np.searchsorted(np.cumsum(probabilities), levels), len(probabilities) - 1)
    return cells, rng.dirichlet(np.ones(dim + 1), count)[:, 1:]


def representatives(samples: Floats, count: int, *importance: Floats) -> tuple[Floats, Floats]:
    """A few of the samples (n, N), and weights that make their mean estimate that of all.

    Samples far out are taken more often, as the tail of a skewed distribution can hold most of a
    mean square. So are those of a large `importance`.
    """
    scores = (samples - samples.mean(axis=0)) ** 2 / np.maximum(samples.var(axis=0), 1e-300)
    probabilities = mixture(np.ones(len(samples)), scores.max(axis=1, initial=0.0), *importance)
    order = np.argsort(probabilities, kind="stable")
    chosen = order[draw(probabilities[order], count, 0, seed=0)[0]]
    weights = 1 / probabilities[chosen]
    return samples[chosen], weights / weights.mean()


def resampled(sizes: Floats, count: int, seed: int = 0) -> tuple[Ints, Floats]:
    """Some entries, drawn by their sizes and shuffled, and factors that undo that in a mean."""
    probabilities, rng = sizes / sizes.sum(), np.random.default_rng(seed)
    order = np.argsort(probabilities, kind="stable")
    chosen = rng.permutation(order[draw(probabilities[order], count, 0, seed)[0]])
    return chosen, 1 / (len(sizes) * probabilities[chosen])


class Mean(NamedTuple):
    """An upper estimate of a mean, and what that would be with enough samples to end a run."""

    upper: float
    forecast: float


def mean_in_rounds(sample: Callable[[int, int], Floats], offset: float, decisive: float) -> Mean:
    """`upper_mean` of costly samples, of which there are more while its margin is large.

    Args:
        sample: Gives so many values, for a seed.
        offset: What will be added to the mean.
        decisive: A sum that is surely above this needs no better margin.
    """
    values = sample(_FIRST_SAMPLES, 0)
    while len(values) < _MOST_SAMPLES:
        total, margin = offset + values.mean(), upper_mean(values) - values.mean()
        enough = margin <= _MARGIN * total or total + margin <= _EASILY * decisive
        if (enough and len(values) > _FIRST_SAMPLES) or not total - margin / 3 <= decisive:
            break
        values = np.append(values, sample(len(values), len(values)))
    upper = upper_mean(values)
    return Mean(upper, min(upper, (1 + _MARGIN) * float(values.mean())))


def upper_mean(values: Floats) -> float:
    """The mean of samples plus three standard errors."""
    return float(values.mean() + 3 * values.std() / np.sqrt(len(values)))
