"""Steering towards a tolerance on the estimated error, for an equation that has no bound."""

import math
from dataclasses import replace
from typing import override

import numpy as np

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.steering.step import (
    Assessment,
    Keep,
    Steering,
    balanced_step,
    is_stuck,
    part_figures,
)
from scfe_dolfinx.collocation.estimators import Estimator, Focus
from scfe_dolfinx.options.settings import Settings


class EstimateSteering(Steering):
    """Stops when the estimates of the two parts of the relative error together meet `rtol`."""

    def __init__(self, estimator: Estimator, margin: Margin, settings: Settings, dim: int) -> None:
        self._estimator, self._margin, self._settings, self._dim = estimator, margin, settings, dim

    @override
    def assess(self, final: bool, keep: Keep) -> Assessment:
        margin, settings, goal = self._margin, self._settings, self._settings.goal.tolerance
        focus = Focus(margin.directions, goal, np.empty((0, len(margin.directions))), goal)
        spatial = self._estimator.spatial(focus)
        margin.update()
        parametric = self._estimator.parametric(focus, margin.relative)
        reason = None
        if math.hypot(spatial.value, parametric) <= goal:
            reason = "tolerance"
        elif settings.fixed_mesh and is_stuck(spatial.value, parametric, goal, margin.total):
            reason = "fixed mesh"
        step = balanced_step(
            spatial, parametric, goal, settings, self._dim, can_enrich=bool(margin.total)
        )
        figures = part_figures(margin.total, spatial.value, parametric)
        return replace(step, reason=reason, figures=figures)
