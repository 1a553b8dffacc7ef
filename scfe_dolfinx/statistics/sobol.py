"""Sobol indices by sampling, for quantities that a sparse grid does not follow well enough.

The estimators are Saltelli's and Jansen's. They are applied to the quantities and to their
interpolants alike, so only the difference from the interpolants' exact indices is sampled.
"""

from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.mean import ACCURACY_MARGIN, SEQUENCES, sequence_error, sequence_means
from scfe_dolfinx.parameters.sampling import Function, Weighted
from scfe_dolfinx.solution.quantity_data import Moments
from scfe_dolfinx.sparse_grid.measure import transform

_FIRST_PAIRS = 32  # Of each sequence. Few, as a pair costs one evaluation for each parameter.
_MIN_VARIANCE = 1e-6  # In units of the squared scale. It keeps a constant's indices finite.
# The weakest parameters, whose total indices sum to this share of the accuracy, are varied as one.
_WEAK_SHARE = 0.5


def sampled_indices(
    function: Function,
    control: Function | None,
    exact: Sequence[Moments],
    box: Box,
    accuracy: float,
    most: float,
) -> tuple[Floats, Floats, Floats] | None:
    """First and total indices (N, count) of centred quantities, and their errors.

    Args:
        function: The quantities, in units of about their deviations.
        control: The quantities' interpolants, in the same units, if they are worth evaluating.
        exact: The moments of the interpolants.
        box: The parameters.
        accuracy: The error that the indices may have.
        most: The evaluations that can be afforded. If those are too few, there is no result.
    """
    indices = np.array([[moments.first, moments.total] for moments in exact]).transpose(1, 2, 0)
    variances = np.array([moments.variance for moments in exact])
    order = np.argsort(indices[1].max(axis=1))
    weak = order[np.cumsum(indices[1, order], axis=0).max(axis=1) <= _WEAK_SHARE * accuracy]
    for together in (weak, weak[:0]):
        groups = [np.arange(len(box)) == n for n in range(len(box)) if n not in together]
        if len(together):
            groups.append(np.isin(np.arange(len(box)), together))
        if (pairs := most / (len(groups) + 2)) < SEQUENCES * _FIRST_PAIRS:
            return None
        parts = np.concatenate([np.array(groups) @ indices * variances, [[variances]] * 2], axis=1)
        shares, errors = _shares(function, control, np.array(groups), parts, box, accuracy, pairs)
        if not len(together) or shares[1, -1].max() <= accuracy:
            break
    alone = np.setdiff1d(np.arange(len(box)), together)
    indices[:, alone] = shares[:, : len(alone)]
    first, total = np.clip(indices, 0, 1)
    return np.minimum(first, total), total, errors


def _shares(
    function: Function,
    control: Function | None,
    groups: Floats,
    parts: Floats,
    box: Box,
    accuracy: float,
    most: float,
) -> tuple[Floats, Floats]:
    """Both indices (2, groups, count) of sets of parameters, and each quantity's largest error.

    `parts` has the interpolants' exact parts of the variance, and after them the whole.
    """

    def pairs(cube: Floats) -> Weighted:
        return Weighted(transform([*box.measures, *box.measures], cube), np.ones(len(cube)))

    def differences(y: Floats, _: Floats) -> Floats:
        A, B = np.hsplit(y, 2)
        return _summands(function, A, B, groups) - (
            _summands(control, A, B, groups) if control else 0
        )

    def shares_of(means: Floats) -> Floats:
        estimates = parts + means if control else means
        return estimates[:, :, :-1] / np.maximum(estimates[:, :, -1:], _MIN_VARIANCE)

    def errors_of(means: Floats) -> Floats:
        return ACCURACY_MARGIN * sequence_error(shares_of(means)).max(axis=(0, 1))

    def enough(means: Floats) -> bool:
        return not errors_of(means).max() > accuracy

    means, _ = sequence_means(differences, pairs, 2 * len(box), enough, _FIRST_PAIRS, most)
    return shares_of(means).mean(axis=0), errors_of(means)


def _summands(function: Function, A: Floats, B: Floats, groups: Floats) -> Floats:
    """What each pair of samples adds to the parts of the variance, (n, 2, groups + 1, count)."""
    a, b = function(A), function(B)
    changes = [function(np.where(group, B, A)) - a for group in groups]
    terms = [(b * change, change**2 / 2) for change in changes] + [((a - b) ** 2 / 2,) * 2]
    return np.transpose(terms, (2, 1, 0, 3))
