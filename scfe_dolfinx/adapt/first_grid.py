"""The sparse grid that a run starts from."""

import operator
from typing import Any

import numpy as np

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import closure
from scfe_dolfinx.sparse_grid.nodes import FAMILIES


def first_grid(model: Model, nodes: str, indices: Any) -> SparseGrid:
    """The user's index set, and the indices that interpolate the load exactly.

    Both the closed form of zeta and the bound on per-point meshes rely on that.
    """
    grid = _listed(len(model.box), nodes, indices)
    known, wanted = set(grid.blocks), []
    for monomial in model.load_factors:
        degrees = np.bincount(np.array(monomial, dtype=int), minlength=grid.dimension)
        new = closure(tuple(grid.family.level_for(degree) for degree in degrees.tolist()), known)
        known.update(new)
        wanted += new
    return grid.enriched(wanted)


def _listed(dimension: int, nodes: str, indices: Any) -> SparseGrid:
    root = (1,) * dimension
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
        if np.max(listed, initial=1) >= FAMILIES[nodes].max_level:
            raise InputError(f"keep the levels below {FAMILIES[nodes].max_level}")
        return SparseGrid(listed, nodes)
    except InputError as error:
        raise InputError(f"initial_indices: {error}") from None
