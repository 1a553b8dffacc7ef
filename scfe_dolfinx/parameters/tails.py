"""Weighted samples of the parameters that reach into the tails of unbounded and of skewed ones.

The square of a lognormal flow, or of a polynomial's error, can have most of its mean where plain
samples never go. So half of the samples come from wider distributions, which follow the function.
No weight is then above 2. Where all distributions are bounded and mild, the weights are 1.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parameters.mean import MARGIN
from scfe_dolfinx.parameters.sampling import Function, Weighted, mixture, typical_samples
from scfe_dolfinx.sparse_grid.measure import NORMAL, Measure
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

TAIL_SAMPLES = 256
"""So many cheap samples show how far into the tails a mean square reaches."""

# At first the unbounded directions share this much added variance: a single one is then sampled
# to about 8 deviations.
_FIRST_VARIANCE = 6.0
_WIDENING_ROUNDS = 2  # Each can about double a width.
_EXTRA_VARIANCE = 1.2  # Samples that are too wide cost little, and those that are too narrow a lot.
_MAX_WIDTH = 3.0  # Past 12 deviations, lognormal contrasts are lost in rounding.

# A bounded distribution is skewed if a tenth of its range has a smaller probability. That tenth
# would get two of 256 samples.
_THIN_TENTH = 0.008
_MAX_LOGIT = 30.0  # The panels of a measure follow its quantiles this far, to 1e-13.
# The far samples thin out past this logit, as a mean that lives further out is rare.
_USUAL_LOGIT = 12.0
# At first a wide sample is far out in about this many skewed directions. With more, nearly all
# weights would vanish.
_FAR_DIRECTIONS = 1.5
_ZONES = 16  # The parts of a skewed range among which the far samples follow a function.
# So many of the largest samples count alike, as a single one lies in some zone of every direction.
_LEADING_SAMPLES = 4
_KEPT_SHARE = 0.3  # So many of the far samples stay as they were, in case the function misled.


class Tails(NamedTuple):
    """The distributions, and those of the wider half of the samples.

    Attributes:
        widths: The factor by which that half spreads in each unbounded direction, and else 1.
        masses: By skewed direction, that half's probability for each bin of the histogram.
    """

    measures: Sequence[Measure]
    widths: Floats
    masses: Mapping[int, Floats]

    @classmethod
    def of(cls, measures: Sequence[Measure]) -> "Tails":
        """The wider distributions for a function of which nothing is known."""
        unbounded = np.array([measure is NORMAL for measure in measures], dtype=bool)
        added = np.where(unbounded, _FIRST_VARIANCE / max(unbounded.sum(), 1), 0.0)
        skewed = {n: far for n, measure in enumerate(measures) if (far := _far(measure))}
        share = _first_share(len(skewed))
        masses = {n: (1 - share) * far.usual + share * far.masses for n, far in skewed.items()}
        return cls(measures, np.sqrt(1 + added), masses)

    @property
    def is_plain(self) -> bool:
        """Whether the samples are those of the distributions, with the weight 1."""
        return not self.masses and bool(np.all(self.widths == 1))

    def samples(self, count: int, seed: int = 0) -> Weighted:
        """Weighted quasi-random samples; `count` is a power of two."""
        return self.widened(typical_samples(self.measures, count, seed))

    def widened(self, typical: Floats) -> Weighted:
        """Samples of the distributions, with their second half spread out."""
        if self.is_plain:
            return Weighted(typical, np.ones(len(typical)))
        y = typical.copy()
        wide = y[len(y) // 2 :]
        wide *= self.widths
        log_ratio = (DEVIATIONS * y) ** 2 @ (1 - self.widths**-2) / 2 - np.log(self.widths).sum()
        for n, masses in self.masses.items():
            edges, usual = self.measures[n].histogram
            levels = np.interp(wide[:, n], edges, _cumulative(usual))
            wide[:, n] = np.interp(levels, _cumulative(masses), edges)
            bins, tiny = _bins(edges, y[:, n]), np.finfo(float).tiny
            log_ratio += np.log(masses[bins] + tiny) - np.log(usual[bins] + tiny)
        return Weighted(y, 2 * scipy.special.expit(-log_ratio))

    def following(self, function: Function, count: int) -> "Tails":
        """Tails that suit the mean of a nonnegative function, from rounds of `count` samples."""
        tails, unbounded = self, self.widths > 1
        if self.is_plain:
            return self
        for seed in range(1, 1 + _WIDENING_ROUNDS):
            y, weights = tails.samples(count, seed)
            shares = weights * np.nan_to_num(function(y), posinf=0.0)
            if not shares.sum() > 0:
                break
            shares /= shares.sum()
            variances = shares @ (DEVIATIONS * y) ** 2
            wide = unbounded & (variances > 1 + MARGIN * np.sqrt(2 * shares @ shares))
            # A width that was too noisy to measure stays, as the first one is safe.
            widths = np.where(wide, np.sqrt(_EXTRA_VARIANCE * variances), self.widths)
            least = _first_share(len(self.masses))
            if self.masses:
                leading = np.sort(shares[shares > 0])[-_LEADING_SAMPLES:]
                shares = mixture(np.minimum(shares, leading[0]))
            masses = {n: _followed(self.measures[n], y[:, n], shares, least) for n in self.masses}
            tails = Tails(self.measures, np.clip(widths, self.widths, _MAX_WIDTH), masses)
        return tails


class _Far(NamedTuple):
    """For each bin of a skewed distribution its probability, that of far samples, and its zone."""

    usual: Floats
    masses: Floats
    zones: Ints


@functools.lru_cache(maxsize=256)
def _far(measure: Measure) -> _Far | None:
    """The far samples: even in the logit of the quantile, or in y. A mild measure has none."""
    edges, usual = measure.histogram
    below, above = _cumulative(usual), _cumulative(usual[::-1])[::-1]
    if np.diff(np.interp(np.linspace(-1, 1, 11), edges, below)).min() > _THIN_TENTH:
        return None
    with np.errstate(divide="ignore"):
        logits = np.clip(np.log(below) - np.log(above), -_MAX_LOGIT, _MAX_LOGIT)
    by_logit = np.diff(np.arctan(logits / _USUAL_LOGIT))
    masses = mixture(by_logit, by_logit, np.diff(edges) * (usual > 0))
    return _Far(
        usual, masses, np.minimum(_ZONES * _cumulative(masses)[:-1], _ZONES - 1).astype(int)
    )


def _first_share(skewed: int) -> float:
    """The share of the wide samples that is far out in each of so many skewed directions."""
    return _FAR_DIRECTIONS / max(skewed, _FAR_DIRECTIONS)


def _followed(measure: Measure, y: Floats, shares: Floats, least: float) -> Floats:
    """The wide half's masses for a mean of which the samples y hold these shares.

    The far samples go to the zones that hold more of the mean than of the probability. They are at
    `least` a share of the wide half.
    """
    far = _far(measure)
    assert far
    held = np.bincount(far.zones[_bins(measure.histogram[0], y)], shares, _ZONES)
    excess = np.maximum(held - np.bincount(far.zones, far.usual, _ZONES), 0)
    sizes = np.maximum(np.bincount(far.zones, far.masses, _ZONES), np.finfo(float).tiny)
    masses = far.masses * (_KEPT_SHARE * least + (excess / sizes)[far.zones])
    masses += max(least - masses.sum(), 0.0) * far.masses
    masses += max(1 - masses.sum(), 0.0) * far.usual
    return masses / masses.sum()


def _cumulative(masses: Floats) -> Floats:
    return np.append(0.0, np.cumsum(masses))


def _bins(edges: Floats, y: Floats) -> Ints:
    return np.searchsorted(edges[1:-1], y, side="right")
