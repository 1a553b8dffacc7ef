"""Steering towards a tolerance on the error bound of u."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Protocol, override

import numpy as np

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.steering.published import PublishedSteering
from scfe_dolfinx.adapt.steering.step import (
    AIM,
    OUT_OF_REACH,
    Assessment,
    Keep,
    Steering,
    balanced_step,
    is_stuck,
    part_figures,
)
from scfe_dolfinx.collocation.estimators import (
    Bound,
    Certifier,
    Estimator,
    Focus,
    PublishedEstimator,
    SpatialError,
)
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.goal import BoundGoal, relative_bound
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.progress import phase
from scfe_dolfinx.reduced_basis.model import DEAR_DOFS
from scfe_dolfinx.reduced_basis.pool import MEAN_SHARE
from scfe_dolfinx.shared_mesh.bound import BASIS_SHARE

# The usual ratio of the bound to the residual estimator, by degree, until a bound says better.
_FIRST_RATIO = {1: 0.24, 2: 0.16, 3: 0.09}
# That ratio may be this far off, so the first bound is computed that much earlier.
_FIRST_SLACK = 1.25
# An estimator below this share of its part of the bound is blind to it, and calibrates nothing.
_BLIND = 1e-3
# The reduced basis aims at half of the smaller part of the error, and at first at half of this.
_COARSE = 0.1
_COARSE_MEAN = 0.5  # In its place for a basis that is trained in the mean, and follows the grid.
_ONE_STEP = 2  # An error within this factor of the aim is about one refinement from it.
_CALIBRATE = 4  # After this growth in size the first bound pays, whatever the forecast.
_RECALIBRATE = 16  # After this growth a later one does.
_COSTLY_MESH = 3000  # On a shared mesh with this many dofs, points cost little beside cells.
# On a large mesh, a bound that nobody asked for gets solves only above this share of the norm of u.
_STILL_FINITE = 0.5
_LEAD = 2  # There the grid's error is kept this factor below that of the mesh.
_UNRESOLVED = 0.15  # Above this error, per-point meshes may not yet resolve the data.
# Their bound is costly, so each forecast that proves too hopeful lowers the aim by this factor, at
# most twice.
_CAUTION = 0.9
# For the reduced surrogate a refinement is cheap beside a bound, so it aims lower from the start.
_REDUCED_AIM = 0.85


class CertifiedEstimator(Estimator, PublishedEstimator, Certifier, Protocol):
    """All that can be known of the error: its estimates, the paper's estimators, and a bound."""


@dataclass
class _Calibration:
    """What the bounds so far have taught. Saved files hold these fields by name.

    Attributes:
        spatial: The ratio of the bound's spatial part to its estimator.
        parametric: The ratio of its parametric part to that part's estimator.
        accuracy: The relative error that the estimators must resolve.
        size: The cost of the last bound.
        bounds: How many there were.
    """

    spatial: float
    parametric: float
    accuracy: float
    size: float
    bounds: float


class BoundSteering(Steering):
    """Stops on the error bound, and steers by its two parts unless the paper's rules are given.

    Cheap estimators forecast the two parts. Each bound calibrates them, and the next is computed
    only when the forecast meets the tolerance, or the problem has grown a lot.
    """

    def __init__(
        self,
        spaces: Spaces,
        estimator: CertifiedEstimator,
        margin: Margin,
        settings: Settings,
        model: Model,
        calibration: Mapping[str, float],
    ) -> None:
        assert isinstance(settings.goal, BoundGoal)
        self._spaces, self._margin, self._settings = spaces, margin, settings
        self._estimator, self._published = estimator, None
        if settings.published:
            self._published = PublishedSteering(spaces, estimator, margin, settings, model.a_min)
        self._bounded = False
        self._cheap_points = model.has_closed_forms and not settings.per_point
        self._dim = model.initial.dim
        self._goal = settings.goal.ratio
        self._aim = self._goal * (1 if spaces.interpolates else _REDUCED_AIM)
        self._critical = np.empty((0, len(model.box)))
        first = _Calibration(_FIRST_RATIO[settings.degree], 1.0, _COARSE / 2, self._size(), 0.0)
        # In the mean square, a basis without closed forms is trained only for a bound that counts.
        self._explores = model.has_closed_forms or settings.norm.pointwise
        first.accuracy = (_COARSE if self._explores else _COARSE_MEAN) / 2
        self._learnt = replace(first, **calibration)

    @override
    def assess(self, final: bool, keep: Keep) -> Assessment:
        """Forecast the error, and bound it if that pays or the run ends. Collective."""
        estimator, margin, learnt = self._estimator, self._margin, self._learnt
        accuracy, decisive = max(self._goal, learnt.accuracy), math.inf if final else self._goal
        if self._trains_only_to_decide and not final:
            accuracy = self._goal
        focus = Focus(margin.directions, accuracy, self._critical, decisive)
        raw_spatial, indicators, _ = estimator.spatial(focus)
        published = self._published and self._published.assess(final, keep)
        if not published:
            margin.update()
        raw_parametric = estimator.parametric(focus, margin.relative)
        spatial, parametric = learnt.spatial * raw_spatial, learnt.parametric * raw_parametric

        bound, reason = None, None
        near = math.hypot(spatial, parametric) <= self._aim * (1 if learnt.bounds else _FIRST_SLACK)
        if final or near or self._worth_calibrating(spatial, parametric):
            focus = focus._replace(accuracy=self._basis_accuracy(accuracy, spatial, final))
            bound, self._bounded = self._bound(focus), True
            spatial, parametric, self._critical = bound.spatial, bound.parametric, bound.critical
            if bound.total > self._goal and not final:
                focus = focus._replace(critical=bound.critical)
                raw_spatial, indicators, _ = estimator.spatial(focus)
                raw_parametric = estimator.parametric(focus, margin.relative)
            self._calibrate(bound, raw_spatial, raw_parametric)
            reason = self._verdict(bound, near)
            if (
                reason and bound.total > focus.decisive
            ):  # The run ends, so the bound must be thorough.
                bound = self._bound(focus._replace(decisive=math.inf))
                spatial, parametric = bound.spatial, bound.parametric
        learnt.accuracy = min(spatial, parametric, _COARSE) / 2
        if not self._explores:
            learnt.accuracy = min(parametric, _COARSE_MEAN) / 2

        step = published or self._step(SpatialError(spatial, indicators), parametric)
        figures = part_figures(margin.total, spatial, parametric)
        figures["error_bound"] = bound and relative_bound(bound.total)
        return replace(
            step,
            reason=reason,
            figures=figures | step.figures,
            bound=bound,
            calibration=asdict(learnt),
            shortfall=bound.shortfall if bound else 0.0,
        )

    def reported(self) -> Assessment:
        """A bound that only informs. Its basis is trained to the tolerance if that is cheap."""
        learnt, aim = self._learnt, self._goal if self._size() <= DEAR_DOFS else _STILL_FINITE
        bound = self._bound(
            Focus(self._margin.directions, aim / BASIS_SHARE, self._critical, math.inf)
        )
        figures = part_figures(self._margin.total, bound.spatial, bound.parametric)
        figures["error_bound"] = relative_bound(bound.total)
        return Assessment(None, True, bound.indicators, 0.0, 0.0, figures, bound, asdict(learnt))

    def _bound(self, focus: Focus) -> Bound:
        with phase("bounding the energy error"):
            return self._estimator.bound(focus)

    @property
    def _trains_only_to_decide(self) -> bool:
        """Whether the basis is so dear that only a bound which may end the run trains it."""
        return not (self._spaces.interpolates or self._explores)

    def _worth_calibrating(self, spatial: float, parametric: float) -> bool:
        """Whether a bound pays although these forecasts are above the tolerance."""
        if self._stuck(spatial, parametric):
            return True
        if self._trains_only_to_decide or not self._is_representative(
            math.hypot(spatial, parametric)
        ):
            return False
        # Until a bound has searched the box, a reduced surrogate does not know where to solve.
        if not (self._spaces.interpolates or self._bounded) and spatial > _ONE_STEP * self._aim:
            return True
        learnt = self._learnt
        return self._size() > (_RECALIBRATE if learnt.bounds else _CALIBRATE) * learnt.size

    def _basis_accuracy(self, accuracy: float, spatial: float, final: bool) -> float:
        """What a bound trains the basis to, given the estimators' accuracy and the mesh's error."""
        if self._spaces.interpolates:
            return accuracy
        if self._explores:  # The basis' error must not pass for the mesh's.
            return min(accuracy, max(self._goal, spatial))
        if self._learnt.bounds or final:
            return accuracy
        # The first basis may take what a fine mesh leaves of the tolerance.
        left = math.sqrt(max(self._aim**2 - (_FIRST_SLACK * spatial) ** 2, 0))
        return max(self._goal, AIM * left / MEAN_SHARE)

    def _is_representative(self, error: float) -> bool:
        """Whether a bound of this size says how the estimator of the meshes will relate to it."""
        return not self._settings.per_point or error <= max(_UNRESOLVED, 2 * self._goal)

    def _calibrate(self, bound: Bound, raw_spatial: float, raw_parametric: float) -> None:
        learnt = self._learnt
        if raw_spatial > _BLIND * bound.spatial > 0 and self._is_representative(bound.total):
            learnt.spatial = bound.spatial / raw_spatial
        if raw_parametric > _BLIND * bound.parametric > 0:
            learnt.parametric = bound.parametric / raw_parametric
        learnt.size, learnt.bounds = self._size(), learnt.bounds + 1

    def _verdict(self, bound: Bound, expected_to_pass: bool) -> str | None:
        if bound.total <= self._goal:
            return "tolerance"
        on_grid = bound.parametric if self._spaces.interpolates else 0.0
        if bound.of_basis > max(OUT_OF_REACH * self._aim, on_grid):
            return "max_basis"
        if self._stuck(bound.spatial, bound.parametric):
            return "fixed mesh"
        if expected_to_pass and self._settings.per_point:
            self._aim = max(_CAUTION * self._aim, _CAUTION**2 * self._goal)
        return None

    def _size(self) -> float:
        """What a bound costs: on a shared mesh, the number of points hardly counts."""
        points, dofs, _ = self._spaces.size
        return dofs / (1 if self._settings.per_point else points)

    def _stuck(self, spatial: float, parametric: float) -> bool:
        """Whether the mesh is fixed and past the tolerance, and the grid has no more to give."""
        zeta = self._margin.total
        return self._settings.fixed_mesh and is_stuck(spatial, parametric, self._goal, zeta)

    def _step(self, spatial: SpatialError, parametric: float) -> Assessment:
        lead = _LEAD if self._cheap_points and self._size() > _COSTLY_MESH else 1
        arguments = spatial, parametric, self._aim, self._settings, self._dim
        return balanced_step(*arguments, can_enrich=bool(self._margin.total), lead=lead)
