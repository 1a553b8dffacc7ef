"""The mean square of the bound on a shared mesh, for data without closed forms.

Cheap estimates at many samples say which of them get a flux. The samples are new, so the fluxes
see the errors of the mesh, the basis and the data's empirical interpolant as they are.
"""

import math
from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Bound, Focus
from scfe_dolfinx.parameters.mean import mean_in_rounds, upper_mean
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import mixture, resampled, seed_for
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.shared_mesh.fluxes import TRIED_OWN, Fluxes, own_weights_pay

_TAIL_SAMPLES = 256  # They show how far into the tails the mean square reaches.
_SAMPLES = 1024  # Each costs only a reduced solve, and the fluxes are drawn from them.
_POLYNOMIAL_EFFORT = 4  # A polynomial's error is far more uneven than a reduced solution's.
_PICTURE_SAMPLES = 512  # A result keeps this many for the plot of the error over the parameters.


def sampled_bound(
    reduced: ReducedModel,
    fluxes: Fluxes,
    interpolation: Callable[[Floats], tuple[Floats, Floats]] | None,
    of_basis: float,
    focus: Focus,
) -> Bound:
    """The root mean square of the relative bound over the parameters. Collective.

    Args:
        reduced: The trained model.
        fluxes: The equilibrated fluxes for the surrogate.
        interpolation: For a polynomial surrogate, gives its distance from the reduced solution
            and its norm at rows of y. It is `None` for the reduced surrogate.
        of_basis: The estimated relative error of the basis.
        focus: What the run aims at.
    """
    scheme, scale = reduced.space.scheme, reduced.forcing.scale
    effort = _POLYNOMIAL_EFFORT if interpolation else 1

    def squares(y: Floats) -> Floats:
        return (interpolation(y)[0] if interpolation else reduced.norms(y)) ** 2

    tails = Tails.of(scale.box.measures).following(squares, effort * _TAIL_SAMPLES)
    y, weights = tails.samples(
        effort * _SAMPLES, seed_for("bound", reduced.space.size, reduced.size)
    )
    residuals, norms = reduced.absolute_errors(y)
    errors = np.zeros(len(y))
    if interpolation:
        errors, norms = interpolation(y)
    norm = float(scale.nonzero(np.array(root_mean_square(norms, weights))))
    parametric = upper_mean(weights * (errors / norm) ** 2)

    probabilities = reduced.comm.bcast(mixture(weights * norms**2, weights * residuals**2, weights))
    indicators = np.zeros(reduced.space.mesh.owned)
    tried = y[resampled(probabilities, TRIED_OWN)[0]]
    own_weights = scheme.operator.is_wide and own_weights_pay(
        lambda own_weights: fluxes.bounds(tried, own_weights).bounds
    )

    def remainders(count: int, seed: int) -> Floats:
        chosen, factors = resampled(probabilities, count, seed)
        found = fluxes.bounds(y[chosen], own_weights)
        indicators[:] += found.indicators
        remainder = np.maximum(found.bounds**2 - errors[chosen] ** 2, 0)
        return factors * weights[chosen] * remainder / norm**2

    remainder, expected = mean_in_rounds(remainders, parametric, focus.decisive**2)
    of_mesh = expected if interpolation else max(expected - of_basis**2, expected / 4)
    total, spatial = math.sqrt(parametric + remainder), math.sqrt(of_mesh)
    sizes = total, spatial, math.sqrt(parametric + expected - of_mesh)
    picture, shown = (
        np.hypot(errors / norm, np.sqrt(remainder) * norms / norm),
        slice(_PICTURE_SAMPLES),
    )
    warnings = scale.warnings(norms)
    return Bound(*sizes, y[shown], picture[shown], focus.critical, warnings, indicators)
