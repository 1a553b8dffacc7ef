"""Training the reduced basis until it adds little to the errors of quantities without a bound."""

from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.estimates import SAFETY, Estimates
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.sizes import typical
from scfe_dolfinx.duality.watch import Sampler, distinct_rows
from scfe_dolfinx.parameters.mean import upper_mean
from scfe_dolfinx.reduced_basis.pool import MEAN_SHARE

_ROUNDS = 3  # How often the errors are measured at most, with a training between each two.
_WORST_CASE_SHARE = 0.25  # The share of a target that the basis may take.
_WORST_CASE_ROWS = 10  # The values of y at which the errors are measured, at a full solve each.
_SAMPLED_SHARE = 0.5  # A basis that is trained in the mean grows fast, so it may take more.
_SAMPLED_ROWS = 24  # A mean needs more full solves than the worst case does.
_SAMPLED_MARGIN = 1.2  # Each function of such a basis is dear, so training aims only just below.


def train_for_estimates(
    solutions: PrimalDual,
    estimates: Estimates,
    accuracy: float,
    targets: Mapping[str, float],
    sampler: Sampler | None,
) -> Floats:
    """Train the basis of u further as needed, and give its part of each estimate. Collective.

    Args:
        solutions: The mesh and its bases.
        estimates: The estimates on that mesh.
        accuracy: The relative error that the basis has been trained for.
        targets: The absolute error that each quantity may have.
        sampler: Draws the values of y for a basis that is trained in the mean, and only for that.
    """
    state = solutions.states[PRIMAL]
    share = _SAMPLED_SHARE if sampler else _WORST_CASE_SHARE
    allowed = share * np.array([targets[name] for name in estimates.names])
    for remaining in reversed(range(_ROUNDS)):
        if sampler:
            y, weights = sampler(_SAMPLED_ROWS, remaining + 1)
            errors = np.sqrt([upper_mean(weights * e**2) for e in estimates.of_basis(y)])
        else:
            errors = SAFETY * estimates.of_basis(_worst_rows(solutions)).max(axis=1)
        if not (remaining and (excess := np.max(errors / allowed)) > 1):
            break
        reached = state.train_for_quantity(accuracy)
        if sampler:
            accuracy = min(accuracy, reached / MEAN_SHARE) / (_SAMPLED_MARGIN * excess)
        else:
            accuracy = min(accuracy, 2 * reached) / (2 * excess)
        state.train_for_quantity(accuracy)
    return errors


def _worst_rows(solutions: PrimalDual) -> Floats:
    """The values of y at which the residuals point to the largest errors of the basis."""
    state, usual = solutions.states[PRIMAL], typical(solutions).y
    y = np.vstack([solutions.model.box.extremes(len(usual)), usual])
    sizes = state.reduced.errors(y, state.floor) * state.reduced.norms(y)
    # A residual changes u most where the operator is soft.
    rankings = np.argsort([-sizes, -sizes / state.reduced.system.softness(y)], axis=1)
    return distinct_rows([y[rankings.T.ravel()]], _WORST_CASE_ROWS)
