"""Sobol indices by sampling, for quantities that a sparse grid does not follow well enough.

The estimators are Saltelli's and Jansen's. They are applied to the quantities and to their
interpolants alike, so only the difference from the interpolants' exact indices is sampled.
"""

from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.solution.quantity_data import Moments
from scfe_dolfinx.sparse_grid.measure import transform
from scfe_dolfinx.statistics.coefficients import (
    SEQUENCES,
    STANDARD_ERRORS,
    Function,
    rounds,
    standard_errors,
)

_FIRST_SAMPLES = 2**5
_NO_VARIANCE = 1e-6  # In units of the squared scale, for a quantity that is constant.
# The weakest parameters, whose total indices sum to this share of the accuracy, are varied as one.
_WEAK = 0.5


def sampled_indices(
    function: Function,
    near: Function | None,
    exact: Sequence[Moments],
    box: Box,
    accuracy: float,
    most: float,
) -> tuple[Floats, Floats, Floats] | None:
    """First and total indices (N, count) of centred quantities, and their errors.

    Args:
        function: The quantities, in units of about their deviations.
        near: Their interpolants, in the same units, if they are worth evaluating.
        exact: The moments of those.
        box: The parameters.
        accuracy: That of the indices.
        most: The evaluations that can be afforded. If those are too few, there is no result.
    """
    indices = np.array([[own.first, own.total] for own in exact]).transpose(1, 2, 0)
    variances, order = np.array([own.variance for own in exact]), np.argsort(indices[1].max(axis=1))
    weak = order[np.cumsum(indices[1, order], axis=0).max(axis=1) <= _WEAK * accuracy]
    for together in (weak, weak[:0]):
        groups = [np.arange(len(box)) == n for n in range(len(box)) if n not in together]
        groups += [np.isin(np.arange(len(box)), together)] * bool(len(together))
        if (pairs := most / (len(groups) + 2)) < SEQUENCES * _FIRST_SAMPLES:
            return None
        parts = np.concatenate([np.array(groups) @ indices * variances, [[variances]] * 2], axis=1)
        shares, errors = _shares(function, near, np.array(groups), parts, box, accuracy, pairs)
        if not len(together) or shares[1, -1].max() <= accuracy:
            break
    alone = np.setdiff1d(np.arange(len(box)), together)
    indices[:, alone] = shares[:, : len(alone)]
    first, total = np.clip(indices, 0, 1)
    return np.minimum(first, total), total, errors


def _shares(
    function: Function,
    near: Function | None,
    groups: Floats,
    parts: Floats,
    box: Box,
    accuracy: float,
    most: float,
) -> tuple[Floats, Floats]:
    """Both indices (2, groups, count) of sets of parameters, and each quantity's largest error.

    `parts` has the interpolants' exact parts of the variance, and after them the whole.
    """
    sums = np.zeros((SEQUENCES, *parts.shape))
    for count, batches in rounds(2 * len(box), _FIRST_SAMPLES, most):
        draws = np.vstack(batches)
        sequence = np.arange(len(draws)) * SEQUENCES // len(draws)
        for part in chunks(len(draws), 256):
            A, B = (transform(box.measures, half) for half in np.hsplit(draws[part], 2))
            terms = _terms(function, A, B, groups) - (_terms(near, A, B, groups) if near else 0)
            np.add.at(sums, sequence[part], terms)
        estimates = (parts if near else 0) + sums / count
        shares = estimates[:, :, :-1] / np.maximum(estimates[:, :, -1:], _NO_VARIANCE)
        errors = STANDARD_ERRORS * standard_errors(shares).max(axis=(0, 1))
        if not errors.max() > accuracy:
            break
    return shares.mean(axis=0), errors


def _terms(function: Function, A: Floats, B: Floats, groups: Floats) -> Floats:
    """What each pair of samples adds to the parts of the variance, (n, 2, groups + 1, count)."""
    a, b = function(A), function(B)
    changes = [function(np.where(group, B, A)) - a for group in groups]
    terms = [(b * change, change**2 / 2) for change in changes] + [((a - b) ** 2 / 2,) * 2]
    return np.transpose(terms, (2, 1, 0, 3))
