"""A quantity as its form at a surrogate, Q(y, u_I(y)), with no correction and no error bar.

That is a richer polynomial than u_I when the form holds parameters or is not linear. To interpolate
its values at the collocation points would be wrong: k u varies with k even where u does not, and
the grid then has no point in that direction. So each quantity gets a sparse grid of its own. One
that is separable and linear in u needs that only for its moments.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.factors import ONE, Factors
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.problem.functional import Functional
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.grids import exact_grid, grid_for_moments, interpolated
from scfe_dolfinx.quantities.integrator import Integrator
from scfe_dolfinx.solution.quantity_data import NOISE, LinearForm, QuantityData
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.index_set import shifted

_TRIALS = 4  # The extreme values of y at which the rule for a nonlinear form is tried.

UNRESOLVED = "has an integrand that the mesh does not resolve; refine the mesh there"


def at_surrogate(
    model: Model, functional: Functional, surrogate: Surrogate, accuracy: float
) -> QuantityData:
    """A form or a point value, to a relative accuracy where it cannot be exact. Collective."""
    basis, grid, box = surrogate.basis, surrogate.grid, surrogate.box
    terms = functional.separated(model.separation)
    functions = {first: data.local for first, data in basis.functions.items()}
    if terms is None:
        functions, y = {0: basis.common.local}, trial_rows(box)
        weights = surrogate.weights(y)
    else:  # The first point is the centre, and with per-point meshes its function is all of u.
        y = np.zeros((1, len(box)))
        weights = surrogate.weights(y)[:, : None if basis.shared else 1]
    trial = (functions[0], y, weights) if 0 in functions else None
    integrator, resolved = Integrator.resolving(functional, box, basis.comm, trial, accuracy)
    faults, form = [UNRESOLVED] * (not resolved), None
    wider = grid.enriched([shifted(grid.indices[0], n, 1) for n in functional.directions])
    if terms is None:

        def direct(y: Floats) -> Floats:
            return allreduce(basis.comm, integrator(functions[0], y, surrogate.weights(y)))

        own, values, size, _ = interpolated(direct, box, wider, accuracy, faults)
    else:
        if functional.point is None:
            linear = integrator.linear_form(terms, basis.comm, functions, surrogate.at_points())
        else:
            slopes = basis.sample(functional.point[None], gradient=False)[0]
            linear = point_form(slopes[0], surrogate.at_points())
        if linear.factors.nonaffine:
            own, values = grid_for_moments(linear, surrogate, wider, accuracy, faults)
            form = linear
        else:
            own, values = exact_grid(linear, surrogate, functional.directions)
        size = linear.size
    return QuantityData(own, values, NOISE * size, reported(functional, values, faults), form)


def trial_rows(box: Box) -> Floats:
    """The centre of the box and a few extreme values."""
    return np.vstack([np.zeros(len(box)), box.extremes(_TRIALS)])


def point_form(values: Floats, weights: Floats) -> LinearForm:
    """That of a point at which a basis has these values, given some solutions in that basis."""
    size = float((np.abs(weights) @ np.abs(values)).max())
    return LinearForm(Factors([ONE]), values[None], np.zeros(1), size)


def reported(functional: Functional, values: Floats, faults: Sequence[str]) -> tuple[str, ...]:
    """Warn of what went wrong with a quantity, and give it as sentences."""
    if not np.isfinite(values).all():
        faults = [*faults, "is NaN or infinite for some parameter values"]
    for fault in faults:
        warnings.warn(f"{functional.where} {fault}", RuntimeWarning, stacklevel=2)
    return tuple(f"The quantity {functional.name!r} {fault}." for fault in faults)
