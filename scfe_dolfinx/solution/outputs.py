"""The quantities of a problem, computed from a surrogate.

Q(y, u_I(y)) is a richer polynomial than u_I when the form holds parameters or is not linear. To
interpolate its values at the collocation points would be wrong: a flux k grad u . n varies with k
even where u does not, and the grid then has no point in that direction. So each quantity gets a
sparse grid of its own.
"""

import itertools
import warnings

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.integrals import Functional
from scfe_dolfinx.solution.integrator import Integrator
from scfe_dolfinx.solution.quantity import QuantityData
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index, margin, predecessors, shifted
from scfe_dolfinx.sparse_grid.search import extreme_samples, typical_samples

_NOISE = 1e-9
_EXTRA_POINTS = 4000
# The degrees that quadrature may add for weights that vary in cells, by dimension.
_EXTRA_DEGREES = {2: (6, 12, 24, 48, 96), 3: (6, 12, 24)}


def quantity(functional: Functional, surrogate: Surrogate, accuracy: float) -> QuantityData:
    """Compute a quantity, to a relative accuracy where it cannot be exact. Collective."""
    grid, integrator = surrogate.grid, _resolving(functional, surrogate, accuracy)
    if functional.degree_in_u <= 1 and functional.degree_in_y <= 1:
        wider = {shifted(index, n, 1) for index in grid.blocks for n in functional.directions}
        own = grid.enriched(sorted(wider)) if wider else grid
        values, size = _affine(integrator, surrogate, own)
    else:
        first = [shifted(grid.indices[0], n, 1) for n in functional.directions]
        own, values, size = _adaptive(integrator, surrogate, grid.enriched(first), accuracy)
    if not np.isfinite(values).all():
        _warn(functional, "is NaN or infinite for some parameter values")
    return QuantityData(own, values, _NOISE * size)


def _warn(functional: Functional, text: str) -> None:
    warnings.warn(f"{functional.where} {text}", RuntimeWarning, stacklevel=2)


def _resolving(functional: Functional, surrogate: Surrogate, accuracy: float) -> Integrator:
    """The first rule that the next one confirms, tried on the first point's solution."""
    basis, box = surrogate.basis, surrogate.box
    degrees = _EXTRA_DEGREES[functional.fields.initial.dim]
    rules = [Integrator(functional, box, degree) for degree in degrees]
    if not any(functional.fields.varies_in_cells(i.integrand) for i in functional.integrals):
        return rules[0]
    centre = np.zeros((1, len(box)))
    weights = surrogate.weights(centre)[:, : None if basis.shared else 1]

    def trial(rule: Integrator) -> Floats:
        own = basis.functions.get(0)
        return allreduce(basis.comm, rule(own.local, centre, weights)[:, 0] if own else np.zeros(2))

    value = trial(rules[0])[0]
    for rule, richer in itertools.pairwise(rules):
        coarse, (value, size) = value, trial(richer)
        if not abs(value - coarse) > accuracy * size:
            return rule
    _warn(functional, "has a weight that the mesh does not resolve; refine the mesh there")
    return rules[-1]


def _affine(integrate: Integrator, surrogate: Surrogate, grid: SparseGrid) -> tuple[Floats, float]:
    """Q = sum_n y_n (c_n + l_n(u)): find c_n, and l_n of each basis function on its own mesh."""
    basis, box, directions = surrogate.basis, surrogate.box, integrate.functional.directions
    corners = np.vstack([np.zeros(len(box)), np.eye(len(box))[directions]])
    linear = np.zeros((2, len(corners), basis.width))
    constant = np.zeros((2, len(corners)))
    for first, whole in basis.functions.items():
        data, width = whole.local, whole.values.shape[1]
        for k, corner in enumerate(corners):
            sums = integrate(data, corner[None], np.eye(width + 1, width, -1))
            linear[0, k, first : first + width] = sums[0, 1:] - sums[0, 0]
            linear[1, k, first : first + width] = sums[1, 1:]
            constant[:, k] += sums[:, 0] * (first == 0)
    linear, constant = allreduce(basis.comm, linear), allreduce(basis.comm, constant)
    coefficients = surrogate.coefficients
    at_points = linear[0].T if coefficients is None else coefficients @ linear[0].T
    sizes = linear[1, 0] if coefficients is None else np.abs(coefficients) @ linear[1, 0]
    further = surrogate.grid.interpolate(at_points, grid.points[len(at_points) :])
    at_corners = np.vstack([at_points, further]) + constant[0]
    slopes = at_corners[:, 1:] - at_corners[:, :1]
    values = at_corners[:, 0] + (slopes * grid.points[:, directions]).sum(axis=1)
    return values, float(sizes.max() + constant[1, 0])


def _adaptive(
    integrate: Integrator, surrogate: Surrogate, grid: SparseGrid, accuracy: float
) -> tuple[SparseGrid, Floats, float]:
    """Enrich the grid until its interpolant matches the quantity at independent samples.

    Indices with large surpluses get their neighbours. Surpluses can all be small too early, as for
    a product of parameters or an excess over a limit; then every index does.
    """
    data, box, comm = surrogate.basis.common.local, surrogate.box, surrogate.basis.comm
    directions = grid.active
    limit = 2 * len(grid) + _EXTRA_POINTS

    def direct(y: Floats) -> Floats:
        parts = [integrate(data, y[k], surrogate.weights(y[k])) for k in chunks(len(y), 2048)]
        return allreduce(comm, np.hstack(parts))

    samples = np.vstack([extreme_samples(len(box), 64), typical_samples(box.measures, 64)])
    (expected, sizes), values = direct(samples), np.empty(0)
    tolerance = max(accuracy * np.abs(expected).max(), _NOISE * sizes.max())
    while True:
        values = np.append(values, direct(grid.points[len(values) :])[0])
        miss = np.abs(grid.interpolate(values, samples) - expected).max()
        if not miss > tolerance:
            break
        surpluses = np.abs(grid.surpluses(values))
        large = [i for i, own in grid.blocks.items() if surpluses[own.rows].max() > tolerance / 10]
        new = _admissible(grid, large, directions) or _admissible(grid, grid.indices, directions)
        richer = grid.enriched(new)
        if not new or len(richer) > limit:
            share = miss / np.abs(expected).max()
            _warn(
                integrate.functional,
                f"is not smooth in the parameters, and is off by up to {share:.1%} of its largest "
                "value; state a smooth quantity, and apply limits to its samples",
            )
            break
        grid = richer
    return grid, values, float(sizes.max())


def _admissible(grid: SparseGrid, indices: list[Index], directions: list[int]) -> list[Index]:
    """The neighbours of some indices that keep the set downward closed."""
    return sorted(
        i
        for i in margin(indices, directions).difference(grid.blocks)
        if max(i) <= grid.family.max_level and all(j in grid.blocks for j in predecessors(i))
    )
