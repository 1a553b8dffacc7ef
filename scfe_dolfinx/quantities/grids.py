"""The sparse grid on which a quantity is interpolated."""

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.fit import Fit
from scfe_dolfinx.parameters.norms import NORMS
from scfe_dolfinx.parameters.sampling import Function
from scfe_dolfinx.solution.quantity_data import NOISE, LinearForm
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import shifted

_EXTRA_POINTS = 4000  # A quantity's grid may double and add this many points, some seconds' work.
# Moments average the errors of single values, so as a share of the spread they are fitted to this
# multiple of the accuracy of values.
_MOMENT_SLACK = 30
_NOTEWORTHY_ERROR = 0.01  # Moments that are off by less of the spread get no warning.
_WORST_CASE_TESTS = 128  # Few, as each is an integral over the mesh.
_UNBOUNDED_TESTS = 512  # A mean square with tails needs more test points than a worst case.
_MOMENT_TESTS = 256  # For the mean square of a linear form, which needs no mesh.


def interpolated(
    direct: Function,
    box: Box,
    grid: SparseGrid,
    accuracy: float,
    faults: list[str],
) -> tuple[SparseGrid, Floats, float, float]:
    """Enrich a grid until its interpolant matches a quantity at each of some samples.

    With unbounded parameters, the mean square stands for each largest value here.

    Args:
        direct: Gives the quantity and the size of its integrands, (2, n), for rows of y.
        box: The parameters.
        grid: The grid to start from, which varies all parameters that matter.
        accuracy: The error to reach, over the largest value.
        faults: Gets a remark if that fails.

    Returns:
        The grid, the values at its points, the size of the integrands, and the largest miss.
    """

    def batched(y: Floats) -> Floats:
        return np.hstack([direct(y[part]) for part in chunks(len(y), 2048)]).T

    if box.bounded:
        fit = Fit(batched, box, NORMS["max"], _WORST_CASE_TESTS)
    else:
        fit = Fit(batched, box, NORMS["l2"], _UNBOUNDED_TESTS)
    size, integrands = fit.sizes().tolist()
    tolerance, limit = max(accuracy * size, NOISE * integrands), 2 * len(grid) + _EXTRA_POINTS
    only_quantity = np.array([1.0, np.inf])
    grid, values, _, miss = fit.grow(grid, grid.active, tolerance, limit, only_quantity)
    if miss > tolerance:
        share = f"{miss / size:.2%}"
        amount = f"up to {share} of its largest" if box.bounded else f"{share} of its usual"
        faults.append(
            f"is not smooth enough in the parameters, and is off by {amount} value; state a "
            "smooth quantity, best one that is linear in u, and apply limits to its samples"
        )
    return grid, values[:, 0], integrands, miss


def exact_grid(
    form: LinearForm, surrogate: Surrogate, directions: list[int]
) -> tuple[SparseGrid, Floats]:
    """The grid that holds a form which is affine in some directions, and the values there."""
    grid = surrogate.grid
    wider = {shifted(index, n, 1) for index in grid.blocks for n in directions}
    exact = grid.enriched(sorted(wider)) if wider else grid
    at_points = form.terms(surrogate.coefficients)
    further = grid.interpolate(at_points, exact.points[len(grid) :])
    return exact, (np.vstack([at_points, further]) * form.factors(exact.points)).sum(axis=1)


def grid_for_moments(
    form: LinearForm, surrogate: Surrogate, grid: SparseGrid, accuracy: float, faults: list[str]
) -> tuple[SparseGrid, Floats]:
    """Enrich the grid until its interpolant matches a quantity in the mean square."""
    fit = Fit(lambda y: form(y, surrogate.weights(y)), surrogate.box, NORMS["l2"], _MOMENT_TESTS)
    spread = fit.expected.std()
    tolerance = max(_MOMENT_SLACK * accuracy * spread, NOISE * form.size)
    grid, values, _, miss = fit.grow(grid, grid.active, tolerance, 2 * len(grid) + _EXTRA_POINTS)
    if miss > max(tolerance, _NOTEWORTHY_ERROR * spread):
        faults.append(
            f"has moments that may be off by {miss / spread:.0%} of its spread; "
            "solve with qtol, or take them from its samples"
        )
    return grid, values
