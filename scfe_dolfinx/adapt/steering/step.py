"""What a steering decides, and how large a refinement is."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Bound, SpatialError
from scfe_dolfinx.options.settings import Settings

# The share of its squared error that a marked cell loses, by dimension.
GAIN = {2: 0.75, 3: 0.5}
AIM = 0.96  # Steps aim at this share of the tolerance, since their effect is only forecast.
OUT_OF_REACH = 0.98  # A part of the error that is this near the goal leaves no room for the rest.
_GRID_SPENT = 0.1  # A grid with this share of the mesh's error has done what it can.
_LEAST_THETA = 0.25  # Smaller refinements cost more than they save.
_LEAST_BULK = 0.15  # So do smaller enrichments.
# Per-point meshes are chosen to save dofs, and on small meshes the closure can gain this many times
# what was marked.
_PER_POINT_GAIN = 2.5
_LAST_STEP = 0.6  # A step with less than this share of the error to remove counts on that gain.


@dataclass(frozen=True)
class Assessment:
    """The estimators of a state, and what follows from them.

    Attributes:
        reason: Why to stop, if the estimators give a reason.
        refine: Whether the meshes come next, or else the grid.
        indicators: What to mark by, unless nothing has been estimated yet.
        theta: Dörfler's share, for a refinement.
        bulk: The share of the margin, for an enrichment.
        figures: The fields of the history record.
        bound: The bound, if it was computed.
        calibration: What a resumed run takes over.
        for_quantities: What to mark by instead, if the quantities ask for the refinement.
        shortfall: If above 1, the data's empirical interpolants must first improve by this factor.
    """

    reason: str | None
    refine: bool
    indicators: Floats | None
    theta: float
    bulk: float
    figures: dict[str, Any]
    bound: Bound | None = None
    calibration: Mapping[str, float] = field(default_factory=dict)
    for_quantities: Floats | None = None
    shortfall: float = 0.0


type Keep = Callable[[Assessment], None]
"""Takes an assessment that a run can end with, if the work after it is cut short."""


class Steering(Protocol):
    """What decides whether a run stops, refines or enriches."""

    def assess(self, final: bool, keep: Keep) -> Assessment:
        """Compute what the next step needs, or if `final` what the result needs. Collective."""


def balanced_step(
    spatial: SpatialError,
    parametric: float,
    aim: float,
    settings: Settings,
    dim: int,
    *,
    can_enrich: bool,
    lead: float = 1,
) -> Assessment:
    """Reduce the larger part of the error: by a full step, or by one that ends just below the aim.

    Args:
        spatial: The relative error of the meshes, and their indicators.
        parametric: The relative error of the grid.
        aim: The relative error to reach with the two together.
        settings: The options of the run.
        dim: The dimension of the mesh.
        can_enrich: Whether the margin offers any index.
        lead: The grid's error is kept this factor below that of the meshes.
    """
    strategy, aim = settings.strategy, AIM * aim
    refine = not settings.fixed_mesh and (spatial.value > lead * parametric or not can_enrich)
    chosen, other = (spatial.value, parametric) if refine else (parametric, spatial.value)
    share = (lead**2 if refine else 1) / (1 + lead**2)
    wanted = math.sqrt(max(aim**2 - other**2, share * aim**2))
    excess, gain = 1 - wanted / max(chosen, wanted), GAIN[dim]
    if settings.per_point and excess < _LAST_STEP:
        gain *= _PER_POINT_GAIN
    theta = theta_for((1 - excess) ** 2, strategy.theta, gain)
    bulk = min(strategy.bulk or 0.0, max(_LEAST_BULK, excess))
    return Assessment(None, refine, spatial.indicators, theta, bulk, {})


def is_stuck(spatial: float, parametric: float, goal: float, zeta: float) -> bool:
    """Whether a run on a fixed mesh should give up, as the grid has no more to give."""
    return not zeta or (spatial > OUT_OF_REACH * goal and parametric < _GRID_SPENT * spatial)


def part_figures(zeta: float, spatial: float, parametric: float) -> dict[str, Any]:
    """The fields of a history record for the two parts of the relative error."""
    return {"zeta": zeta, "spatial": min(spatial, 1.0), "parametric": min(parametric, 1.0)}


def theta_for(share: float, most: float, gain: float) -> float:
    """Dörfler's share for a step that should leave this share of a squared error."""
    return min(most, max(_LEAST_THETA, (1 - share) / gain))
