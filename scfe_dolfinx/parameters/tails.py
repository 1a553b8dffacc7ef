"""Weighted samples of the parameters that reach into the tails of unbounded ones.

The square of a lognormal flow, or of a polynomial's error, can have most of its mean several
deviations out, where plain samples never go. So half of the samples come from wider normal
distributions, whose widths follow the function. No weight is then above 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.mean import MARGIN
from scfe_dolfinx.parameters.sampling import Function, Weighted, typical_samples
from scfe_dolfinx.sparse_grid.measure import NORMAL, Measure
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

# At first the unbounded directions share this much added variance: a single one is then sampled
# to about 8 deviations.
_FIRST_VARIANCE = 6.0
_WIDENING_ROUNDS = 2  # Each can about double a width.
_EXTRA_VARIANCE = 1.2  # Samples that are too wide cost little, and those that are too narrow a lot.
_MAX_WIDTH = 3.0  # Past 12 deviations, lognormal contrasts are lost in rounding.


class Tails(NamedTuple):
    """The distributions, and by what factor the wider half of the samples spreads in each."""

    measures: Sequence[Measure]
    widths: Floats

    @classmethod
    def of(cls, measures: Sequence[Measure]) -> "Tails":
        """The widths for a function of which nothing is known."""
        unbounded = np.array([measure is NORMAL for measure in measures], dtype=bool)
        added = np.where(unbounded, _FIRST_VARIANCE / max(unbounded.sum(), 1), 0.0)
        return cls(measures, np.sqrt(1 + added))

    def samples(self, count: int, seed: int = 0) -> Weighted:
        """Weighted quasi-random samples; `count` is a power of two."""
        return self.widened(typical_samples(self.measures, count, seed))

    def widened(self, typical: Floats) -> Weighted:
        """Samples of the distributions, with their second half spread out."""
        if np.all(self.widths == 1):
            return Weighted(typical, np.ones(len(typical)))
        y = typical.copy()
        y[len(y) // 2 :] *= self.widths
        log_ratio = (DEVIATIONS * y) ** 2 @ (1 - self.widths**-2) / 2 - np.log(self.widths).sum()
        return Weighted(y, 2 * scipy.special.expit(-log_ratio))

    def following(self, function: Function, count: int) -> "Tails":
        """Widths that suit the mean of a nonnegative function, from rounds of `count` samples."""
        tails, unbounded = self, self.widths > 1
        if not unbounded.any():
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
            tails = Tails(self.measures, np.clip(widths, self.widths, _MAX_WIDTH))
        return tails
