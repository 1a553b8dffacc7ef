"""A quantity as its form at a surrogate, Q(y, u_I(y)), with no correction and no error bar.

Q(y, u_I(y)) is a richer polynomial than u_I when the form holds parameters or is not linear. To
interpolate its values at the collocation points would be wrong: k u varies with k even where u does
not, and the grid then has no point in that direction. So each quantity gets a separate sparse grid.
A quantity that is separable and linear in u needs that grid only for its moments.
"""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import QuantityPlan
from scfe_dolfinx.problem.functional import Functional
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.evaluators import Quadratures, Trial, evaluators_of, trial_rows
from scfe_dolfinx.quantities.grids import exact_grid, grid_for_moments, interpolated
from scfe_dolfinx.solution.quantity_data import NOISE, QuantityData
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.index_set import shifted

UNRESOLVED = "has an integrand that the mesh does not resolve; refine the mesh there"


def at_surrogate(
    model: Model, functional: Functional, surrogate: Surrogate, accuracy: float
) -> QuantityData:
    """A quantity that needs no residual, exact or else to a relative accuracy. Collective."""
    basis, grid, box = surrogate.basis, surrogate.grid, surrogate.box
    plan = QuantityPlan(functional, functional.separated(model.separation))
    quadratures = Quadratures(box, basis.comm, accuracy, partial(_trial, surrogate))
    evaluator = evaluators_of([plan], quadratures)[functional.name]
    faults, form = [] if evaluator.resolved else [UNRESOLVED], None
    wider = grid.enriched([shifted(grid.indices[0], n, 1) for n in functional.directions])
    if plan.is_affine:
        linear = evaluator.linear_form(basis, surrogate.at_points())
        size = linear.size
        if linear.factors.nonaffine:
            fitted, values = grid_for_moments(linear, surrogate, wider, accuracy, faults)
            form = linear
        else:
            fitted, values = exact_grid(linear, surrogate, functional.directions)
    else:

        def direct(y: Floats) -> Floats:
            return evaluator.values(basis, y, surrogate.weights(y))

        fitted, values, size, _ = interpolated(direct, box, wider, accuracy, faults)
    return QuantityData(fitted, values, NOISE * size, reported(functional, values, faults), form)


def _trial(surrogate: Surrogate, only_centre: bool) -> Trial | None:
    """Values of the surrogate on which to try quadrature rules. Collective."""
    basis = surrogate.basis
    if not only_centre:
        y = trial_rows(surrogate.box)
        return basis.common.local, y, surrogate.weights(y)
    # The first point is the centre, and with per-point meshes its function is all of u.
    y = np.zeros((1, len(surrogate.box)))
    weights = surrogate.weights(y)[:, : None if basis.shared else 1]
    return (basis.functions[0].local, y, weights) if 0 in basis.functions else None


def reported(functional: Functional, values: Floats, faults: Sequence[str]) -> tuple[str, ...]:
    """Warn of each fault of a quantity, and return the faults as sentences."""
    if not np.isfinite(values).all():
        faults = [*faults, "is NaN or infinite for some parameter values"]
    for fault in faults:
        warnings.warn(f"{functional.where} {fault}", RuntimeWarning, stacklevel=2)
    return tuple(f"The quantity {functional.name!r} {fault}." for fault in faults)
