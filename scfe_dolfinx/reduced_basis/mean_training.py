"""Training a reduced basis for the mean square, where no worst case bounds the parameters.

Each round takes new samples, so the error that it measures is not that of the training set.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parameters.sampling import resampled, seed_for
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.reduced_basis.training import ABOVE_INTERPOLANTS, Trainer

_SAMPLES = 256  # They give the mean square error to about a tenth.
# A round adds as many solutions as would do if the error fell with this power of their number.
# That is hopeful, so that no round adds too many.
_CONVERGENCE_RATE = 2.0
_LEAST_ADDED = 6  # Fewer solutions are not worth a round's new samples.
_CHECKED_ROWS = 6  # The full solves that compare the estimated error with the true one.
_MOST_CHECKS = 3  # Each check corrects the estimate, so few are needed.
_TRUSTED = 1.2  # An estimate that is no more than this factor too low ends the training.


class MeanError(NamedTuple):
    """The relative root mean square error of a basis, and the empirical interpolants' part."""

    error: float
    of_interpolants: float


class _Round(NamedTuple):
    """Samples y, the estimated errors there, and their shares of the relative mean square."""

    y: Floats
    errors: Floats
    shares: Floats
    of_interpolants: float

    @property
    def error(self) -> float:
        return float(np.sqrt(self.shares.sum()))

    def drawn(self, count: int) -> Ints:
        """The positions of up to `count` samples, drawn by their shares."""
        return np.unique(resampled(self.shares, count)[0])


def train_in_mean(trainer: Trainer, tolerance: float) -> MeanError:
    """Add solutions until the mean square error is small, or more would not help. Collective."""
    trainer.add_solutions(trainer.reduced.space.scheme.operator.centre)
    true_ratio = 1.0  # Of the true error to the estimated one.
    for _ in range(_MOST_CHECKS):
        last = _train(trainer, tolerance / true_ratio)
        if not last.shares.any() or trainer.reduced.is_full:
            break
        chosen, before = last.drawn(_CHECKED_ROWS), true_ratio
        ratios = trainer.measure_and_add(last.y[chosen]) / last.errors[chosen]
        true_ratio = float(np.sqrt(np.mean(ratios**2)))
        if not true_ratio * last.error > _TRUSTED * tolerance or true_ratio <= before:
            break
    return MeanError(true_ratio * last.error, last.of_interpolants)


def _train(trainer: Trainer, tolerance: float) -> _Round:
    """Add solutions until the estimated error meets a tolerance; return the last estimate."""
    grown = True
    while True:
        reduced = trainer.reduced
        last = _estimated(reduced)
        aim = max(tolerance, ABOVE_INTERPOLANTS * last.of_interpolants)
        if not last.error > aim or reduced.is_full or not grown:
            return last
        growth = min((last.error / aim) ** (1 / _CONVERGENCE_RATE) - 1, 1.0)
        chosen = last.drawn(max(int(growth * reduced.size), _LEAST_ADDED))
        grown = trainer.add_solutions(last.y[chosen]).size > reduced.size


def _estimated(reduced: ReducedModel) -> _Round:
    scale, seed = reduced.forcing.scale, seed_for("training", reduced.space.size, reduced.size)
    y, weights = Tails.of(scale.box.measures).samples(_SAMPLES, seed)
    errors, norms = reduced.absolute_errors(y)
    norm = scale.nonzero(np.sqrt(np.mean(weights * np.maximum(norms, errors) ** 2)))
    shares = reduced.comm.bcast(weights * (errors / norm) ** 2 / len(y))
    return _Round(y, errors, shares, reduced.interpolation_error())
