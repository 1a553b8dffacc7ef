"""Steering towards the tolerances of the quantities."""

from collections.abc import Mapping
from dataclasses import replace
from typing import override

import numpy as np

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.quantities import AIM, QuantityControl, QuantityMesh
from scfe_dolfinx.adapt.steering.bound import BoundSteering, CertifiedEstimator
from scfe_dolfinx.adapt.steering.step import GAIN, Assessment, Keep, Steering, theta_for
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.problem.model import Model


class QuantitySteering(Steering):
    """Pursues the tolerances of u and of the quantities in turn, until both are met.

    With `rtol` u goes first, since that is often enough for the quantities, whose duals are then
    bounded only once. With `qtol` alone they go first, and u only gets its bound. An interpolant
    still gets the points, and per-point meshes the cells, for the accuracy that `qtol` implies.

    """

    def __init__(
        self,
        spaces: Spaces,
        estimator: CertifiedEstimator,
        margin: Margin,
        settings: Settings,
        model: Model,
        calibration: Mapping[str, float],
        control: QuantityControl,
        mesh: QuantityMesh,
    ) -> None:
        self._spaces, self._margin, self._settings = spaces, margin, settings
        self._control, self._mesh = control, mesh
        self._dim, self._calibration = model.initial.dim, calibration
        # Whether the meshes are refined for u at all, and whether it is u's turn.
        self._refines_for_u = self._turn_of_u = settings.goal.drives_energy or settings.per_point
        for_u = settings if self._refines_for_u else replace(settings, meshes="fixed")
        self._field = BoundSteering(spaces, estimator, margin, for_u, model, calibration)
        self._settled: Assessment | None = None  # The last one of u, while its meshes stand.
        self._critical, self._ratio = np.empty((0, len(model.box))), 0.0

    @override
    def assess(self, final: bool, keep: Keep) -> Assessment:
        """Assess u or the quantities. A final assessment of u is kept before their long work."""
        control = self._control
        if self._turn_of_u:
            step = self._field.assess(final, keep)
            if not (step.reason or final):
                return step
            assert step.bound
            self._turn_of_u, self._settled, self._calibration = False, step, step.calibration
            self._critical = step.bound.critical
        if control.found is None:
            if self._settled:
                keep(self._settled)
            basis_full = self._settled is not None and self._settled.reason == "max_basis"
            last = final or self._settings.fixed_mesh or basis_full
            self._ratio, indicators, shortfall = control.assess(self._mesh, self._critical, last)
            if indicators is not None:
                return replace(self._refinement(indicators), shortfall=shortfall)
        only_reported = not (self._refines_for_u or self._spaces.interpolates)
        field = self._field
        step = self._settled or (field.reported() if only_reported else field.assess(final, keep))
        reason = step.reason
        if not self._refines_for_u and (reason or final or only_reported):
            reason = "tolerance"
        if reason and reason != "max_basis" and not control.met:
            reason = None if final else "max_basis" if control.spent else "fixed mesh"
        figures = step.figures | {"quantity_error": self._ratio or None}
        return replace(step, reason=reason, figures=figures)

    def _refinement(self, indicators: Floats) -> Assessment:
        theta = theta_for(AIM / self._ratio, self._settings.strategy.theta, GAIN[self._dim])
        figures = {"zeta": self._margin.total, "quantity_error": self._ratio}
        step = Assessment(None, True, indicators, theta, 0.0, figures, None, self._calibration)
        if self._settled and self._settings.per_point:
            settled = self._settled
            step = replace(step, indicators=settled.indicators, figures=settled.figures | figures)
        else:
            self._settled = None
        return replace(step, for_quantities=indicators)
