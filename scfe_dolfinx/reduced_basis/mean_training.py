"""Training a reduced basis for the mean square, where no worst case bounds the parameters.

Each round takes new samples, so the error that it measures is not that of the training set.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.sampling import resampled, seed_for
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.reduced_basis.model import ABOVE_DATA, ReducedModel

_SAMPLES = 256
# A round adds as many solutions as would do if the error fell with this power of their number,
# which is hopeful. It adds at least the second number, and at most doubles the basis.
_RATE, _LEAST_STEP = 2.0, 6
# So many full solves check the estimator, up to the second number of times.
_CHECKED, _CHECKS = 6, 3
_TRUSTED = 1.2  # An estimate that is no more than this factor too low ends the training.


class Trained(NamedTuple):
    """The relative root mean square error of a basis, and the part that the data's stand-in has."""

    error: float
    of_data: float


def train_in_mean(reduced: ReducedModel, tolerance: float) -> Trained:
    """Add solutions until that error meets a tolerance, or more would gain nothing. Collective."""
    reduced.add_solutions(reduced.space.scheme.operator.centre)
    factor = 1.0
    for _ in range(_CHECKS):
        y, squares, shares, of_data = _trained(reduced, tolerance / factor)
        if not shares.any() or reduced.is_full:
            break
        chosen = np.unique(resampled(shares, _CHECKED)[0])
        before, c = factor, reduced.solve(y[chosen])
        factor = float(np.sqrt(np.mean(reduced.true_errors(y[chosen], c) ** 2 / squares[chosen])))
        if not factor * np.sqrt(shares.sum()) > _TRUSTED * tolerance or factor <= before:
            break
    return Trained(factor * float(np.sqrt(shares.sum())), of_data)


def _trained(reduced: ReducedModel, tolerance: float) -> tuple[Floats, Floats, Floats, float]:
    """The last samples, their squared errors, their shares of the mean, and the data's error."""
    scale, grown = reduced.forcing.scale, True
    while True:
        y, weights = Tails.of(scale.box.measures).samples(
            _SAMPLES, seed_for("training", reduced.space.size, reduced.size)
        )
        errors, norms = reduced.absolute_errors(y)
        norm = scale.nonzero(np.sqrt(np.mean(weights * np.maximum(norms, errors) ** 2)))
        shares = reduced.comm.bcast(weights * (errors / norm) ** 2 / len(y))
        error, of_data = np.sqrt(shares.sum()), reduced.error_of_data()
        aim = max(tolerance, ABOVE_DATA * of_data)
        if not error > aim or reduced.is_full or not grown:
            return y, errors**2, shares, of_data
        size, growth = reduced.size, min((error / aim) ** (1 / _RATE) - 1, 1.0)
        count = max(int(growth * size), _LEAST_STEP)
        reduced.add_solutions(y[np.unique(resampled(shares, count)[0])])
        grown = reduced.size > size
