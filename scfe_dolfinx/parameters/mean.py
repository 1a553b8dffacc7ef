"""Means by sampling, with their standard errors, and the margins that cover those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.sampling import Weighted, sobol_sequence

# The margins, in standard errors. A larger one costs samples or mesh, so each is as small as its
# use allows.
MARGIN = 3
"""For one mean of many samples. A normal error passes it upwards once in 740 times."""
INTEGRAL_MARGIN = 4
"""For an integral over the domain, which must hold at each of the many y that a search tries."""
SEQUENCE_MARGIN = 6
"""For an error bar from only eight sequences. Student's t passes it once in 2,000 times."""
ACCURACY_MARGIN = 2
"""For a figure that only aims at an accuracy, so that a near miss does no harm."""
_MISS_RATE = float(scipy.special.ndtr(-MARGIN))

SEQUENCES = 8  # Independent Sobol' sequences. More and shorter ones would converge more slowly.
_MAX_SEQUENCE_LENGTH = 2**15  # Ends the sampling of a cheap function that converges slowly.
_SAMPLE_WIDTH = 256  # About the numbers that an integrand holds for one sample.

_FIRST_COSTLY_SAMPLES = 16  # Enough to tell that a bound is far from ending the run.
_MAX_COSTLY_SAMPLES = 256  # Each is a solve or a flux.
_SMALL_MARGIN = 0.25  # This share of a mean square adds only 12% to its root.
_FAR_BELOW = 0.25  # Below this share of the decisive value, the size of the margin is irrelevant.


class Mean(NamedTuple):
    """A mean from samples and its standard error, each a number or an array."""

    value: Floats
    standard_error: Floats

    @classmethod
    def of(cls, samples: Floats, ddof: int = 0) -> "Mean":
        """The mean of independent samples along the first axis; `ddof` is as in `numpy.std`."""
        return cls(samples.mean(axis=0), samples.std(axis=0, ddof=ddof) / np.sqrt(len(samples)))

    @classmethod
    def of_sums(cls, total: Floats, squares: Floats, count: int) -> "Mean":
        """The mean from the sums of t and t^2, for `count` terms t = sample / count.

        It serves where the samples are too many to keep, or lie on several ranks.
        """
        with np.errstate(invalid="ignore"):  # An infinite mean needs no margin.
            return cls(total, np.sqrt(np.fmax(squares - total**2 / count, 0)))

    @classmethod
    def total(cls, parts: "list[Mean]") -> "Mean":
        """The sum of means from independent samples."""
        values, errors = np.swapaxes(parts, 0, 1)
        return cls(values.sum(axis=0), np.linalg.norm(errors, axis=0))

    def upper(self, margin: float = MARGIN) -> Floats:
        """The mean plus a margin of standard errors."""
        return self.value + margin * self.standard_error

    def lower(self, margin: float = MARGIN) -> Floats:
        """The mean minus a margin of standard errors."""
        return self.value - margin * self.standard_error


def upper_mean(samples: Floats) -> float:
    """The mean of samples (n,) plus `MARGIN` standard errors."""
    return float(Mean.of(samples).upper())


def least_probability(hits: int, count: int) -> float:
    """Clopper and Pearson's lower limit of a probability, from its hits among `count` samples.

    It fails no more often than `MARGIN` normal standard errors do, however few the hits are.
    """
    return float(scipy.special.betaincinv(hits, count - hits + 1, _MISS_RATE)) if hits else 0.0


def fewest_hits(probability: float, count: int) -> int:
    """The hits among `count` samples that an event reaches, as surely as `MARGIN` stands for."""
    return int(scipy.stats.binom.ppf(_MISS_RATE, count, probability)) if probability > 0 else 0


def sample_until(
    draw: Callable[[int, int], Floats],
    enough: Callable[[Floats, int], bool],
    first: int,
    most: float,
) -> tuple[Floats, int]:
    """Double the number of samples until a test is met.

    Args:
        draw: Gives the results of so many more samples, after so many earlier ones. The results of
            all rounds are joined along their first axis.
        enough: The test, of all results so far and the number of samples.
        first: The samples of the first round.
        most: No later round passes this total.

    Returns:
        All results, and the number of samples.
    """
    results, count = draw(first, 0), first
    while 2 * count <= most and not enough(results, count):
        results, count = np.concatenate([results, draw(count, count)]), 2 * count
    return results, count


class UpperMean(NamedTuple):
    """An upper estimate of a mean, and what it would be with enough samples to end a run."""

    upper: float
    forecast: float


def mean_in_rounds(draw: Callable[[int, int], Floats], offset: float, decisive: float) -> UpperMean:
    """An upper estimate of the mean of costly samples, with more of them while its margin matters.

    Args:
        draw: Gives so many values, for a seed that is 0 in the first round.
        offset: What the caller will add to the mean.
        decisive: The sum that would end the run. One that is clearly above needs no more samples.
    """

    def enough(samples: Floats, count: int) -> bool:
        mean = Mean.of(samples)
        total, margin = offset + mean.value, MARGIN * mean.standard_error
        if not total - mean.standard_error <= decisive:
            return True
        sharp = margin <= _SMALL_MARGIN * total or total + margin <= _FAR_BELOW * decisive
        # The first round alone gives too poor a standard error to end a run on.
        return bool(sharp) and count > _FIRST_COSTLY_SAMPLES

    samples, _ = sample_until(draw, enough, _FIRST_COSTLY_SAMPLES, _MAX_COSTLY_SAMPLES)
    upper = upper_mean(samples)
    return UpperMean(upper, min(upper, (1 + _SMALL_MARGIN) * float(samples.mean())))


def sequence_means(
    integrand: Callable[[Floats, Floats], Floats],
    transform: Callable[[Floats], Weighted],
    dimension: int,
    enough: Callable[[Floats], bool],
    first: int,
    most: float,
) -> tuple[Floats, int]:
    """The means of a cheap function over each of `SEQUENCES` scrambled Sobol' sequences.

    The points of one sequence are not independent, but the sequences are. So the error of any
    figure that is computed from each sequence's means is given by `sequence_error`.

    Args:
        integrand: Maps samples and their weights to the values times the weights, (n, ...).
        transform: Maps one sequence's next points of the unit cube to weighted samples.
        dimension: The cube's dimension.
        enough: Whether the means so far, (SEQUENCES, ...), end the doubling of the samples.
        first: The first length of each sequence, a power of two.
        most: No later round passes this total of all sequences.

    Returns:
        The means, (SEQUENCES, ...), and the total number of samples.
    """
    sequences = [sobol_sequence(max(dimension, 1), seed) for seed in range(SEQUENCES)]

    def sums(count: int, _: int) -> Floats:
        batches = [transform(sequence.random(count)[:, :dimension]) for sequence in sequences]
        y, weights = map(np.concatenate, zip(*batches, strict=True))
        members = np.repeat(np.eye(SEQUENCES), count, axis=1)
        parts = (
            np.tensordot(members[:, part], integrand(y[part], weights[part]), axes=1)
            for part in chunks(len(y), _SAMPLE_WIDTH)
        )
        return np.asarray(sum(parts))[None]

    longest = min(_MAX_SEQUENCE_LENGTH, most / SEQUENCES)
    rounds, length = sample_until(sums, lambda s, n: enough(s.sum(axis=0) / n), first, longest)
    return rounds.sum(axis=0) / length, SEQUENCES * length


def sequence_error(figures: Floats) -> Floats:
    """The standard error of the mean of figures (SEQUENCES, ...) from the single sequences."""
    return Mean.of(figures, ddof=1).standard_error
