"""The kind of surrogate and the sparse grid that a run starts from."""

import contextlib
from typing import Any, NamedTuple

from scfe_dolfinx.adapt.first_grid import TooRoughError, first_grid
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.solution.result import Result
from scfe_dolfinx.sparse_grid.grid import SparseGrid

# Past this many points, a polynomial costs more than a reduced surrogate with its statistics.
CHEAP_POINTS = 250
_FEW_PARAMETERS = 3  # Without closed forms, more than these pass that number as a rule.
# A polynomial in the normal variable hardly follows a parameter whose likely range is this wide.
_WIDEST_UNBOUNDED = 1e4


class Origin(NamedTuple):
    """What a run starts from: a grid, whether it interpolates on it, and an earlier result."""

    grid: SparseGrid
    interpolates: bool
    earlier: Result | None


def origin_of(model: Model, settings: Settings, indices: Any, earlier: Result | None) -> Origin:
    """Where a run with these settings starts."""
    kind, was_reduced = settings.surrogate, bool(earlier and earlier.surrogate.system)
    if earlier and not was_reduced and kind != "reduced":
        return Origin(earlier.surrogate.grid, True, earlier)
    if kind == "polynomial":
        return Origin(first_grid(model, settings, indices), True, earlier)
    low, high = model.box.likely[model.box.unbounded_mask].T
    wide = ((low > 0) & (high > _WIDEST_UNBOUNDED * low)).any()
    few = model.has_closed_forms or (len(model.box) <= _FEW_PARAMETERS and not wide)
    if kind == "auto" and not was_reduced and settings.goal.drives_energy and few:
        with contextlib.suppress(TooRoughError):
            if len(grid := first_grid(model, settings, indices)) <= CHEAP_POINTS:
                return Origin(grid, True, earlier)
    return Origin(first_solves(model, settings.nodes), False, earlier)


def first_solves(model: Model, nodes: str) -> SparseGrid:
    """The points that start a reduced basis: they span the directions of the load."""
    return model.box.star(nodes, model.load_factors.directions)
