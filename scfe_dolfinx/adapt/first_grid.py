"""The sparse grid that a polynomial surrogate of the diffusion equation starts from."""

import operator
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.extremes import lattice
from scfe_dolfinx.expressions.factors import Factor, Factors, directions_of, is_monomial
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.fit import interpolate_adaptively
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import closure, support

# A factor of the load that is no polynomial counts as exact when it is interpolated this well.
_EXACT = 1e-8
# One of the operator need only show zeta its shape, which could otherwise vanish on the margin.
_ROUGH = 0.1
_MAX_POINTS = 3000


class TooRoughError(InputError):
    """No sparse grid of a useful size interpolates the load."""


def first_grid(model: Model, settings: Settings, indices: Any) -> SparseGrid:
    """The user's index set, and the indices that interpolate the load exactly.

    Both the closed form of zeta and the bound on per-point meshes rely on that.
    """
    nodes = settings.nodes
    grid = _listed(model.box.star(nodes), indices)
    if not (model.has_closed_forms or settings.published):
        return grid
    for factor in model.load_factors:
        own, resolved = _interpolating(factor, model.box.star(nodes), _EXACT)
        if not resolved:
            names = ", ".join(model.box.names[n] for n in sorted(directions_of(factor)))
            raise TooRoughError(
                f"surrogate: a polynomial cannot follow how the load depends on {names}; use "
                'surrogate="reduced" on a shared mesh, or make that function a parameter of its own'
            )
        grid = grid.enriched(own.indices)
    for factor in model.operator_factors.nonaffine:
        grid = grid.enriched(_interpolating(factor, model.box.star(nodes), _ROUGH)[0].indices)
    return grid


def _interpolating(factor: Factor, grid: SparseGrid, accuracy: float) -> tuple[SparseGrid, bool]:
    """The least grid for one factor, from the first point, and whether it reaches an accuracy."""
    (root,), family = grid.indices, grid.family
    if is_monomial(factor):
        index = tuple(family.level_for(factor.count(n)) for n in range(grid.dimension))
        return grid.enriched(closure(index, [root])), True
    function = Factors([factor])
    y = lattice(function.directions, grid.dimension)
    expected = function(y)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return float(np.abs(grid.interpolate(values, y) - expected).max())

    tolerance = accuracy * float(np.ptp(expected)) + 1e-14 * float(np.abs(expected).max())
    limit = _MAX_POINTS if accuracy == _EXACT else _MAX_POINTS // 100
    found = interpolate_adaptively(function, grid, function.directions, error_of, tolerance, limit)
    return found.grid, found.error <= tolerance


def _listed(first: SparseGrid, indices: Any) -> SparseGrid:
    (root,), dimension = first.indices, first.dimension
    try:
        listed = [root] if indices is None else [tuple(map(operator.index, i)) for i in indices]
    except TypeError:
        raise InputError(
            f"initial_indices: give a list of tuples of {dimension} whole numbers, counted from 1"
        ) from None
    try:
        for index in listed:
            if len(index) != dimension:
                raise InputError(f"index {index} must hold {dimension} levels, one per parameter")
            if not first.has_room(index):
                last = min(own.max_level for own in first.families_of(support(index)))
                raise InputError(f"keep the levels below {last}")
        return first.enriched(SparseGrid(listed, first.family.name).indices)
    except InputError as error:
        raise InputError(f"initial_indices: {error}") from None
