"""The paper's tests of when to refine, to enrich and to stop."""

import math
from typing import override

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.steering.step import Assessment, Keep, Steering
from scfe_dolfinx.collocation.estimators import PublishedEstimator
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.settings import Settings


class PublishedSteering(Steering):
    """The tests in Algorithms 1, 2 and 4 of the paper."""

    def __init__(
        self,
        spaces: Spaces,
        estimator: PublishedEstimator,
        margin: Margin,
        settings: Settings,
        a_min: float,
    ) -> None:
        self._spaces, self._estimator, self._margin = spaces, estimator, margin
        self._settings, self._a_min, self._points = settings, a_min, 0

    @override
    def assess(self, final: bool, keep: Keep) -> Assessment:
        """Compute eta, and zeta unless the old one still says to refine. Collective."""
        margin, strategy = self._margin, self._settings.strategy
        eta, indicators, _ = self._estimator.eta()
        same_grid, self._points = self._points == len(self._spaces.grid), len(self._spaces.grid)
        still_behind = same_grid and self._behind(eta) and not self._passes(eta)
        if final or not (strategy.lazy and still_behind):
            margin.update()
        figures = {"zeta": margin.total, "eta": eta, "estimate": self._estimate(eta)}
        reason, bulk = "tolerance" if self._passes(eta) else None, strategy.bulk or 0.0
        return Assessment(reason, self._behind(eta), indicators, strategy.theta, bulk, figures)

    def _estimate(self, eta: float) -> float:
        return (self._margin.total + self._settings.strategy.C * eta) / self._a_min

    def _passes(self, eta: float) -> bool:
        """Algorithm 1, line 8. On a fixed mesh it is Algorithm 4, which has no eta."""
        settings = self._settings
        return settings.goal.met_by_estimate(self._estimate(0.0 if settings.fixed_mesh else eta))

    def _behind(self, eta: float) -> bool:
        """Algorithm 2, lines 3 and 4: whether eta_FE is above Tol."""
        strategy, zeta = self._settings.strategy, self._margin.total
        if self._settings.fixed_mesh:
            return False
        if isinstance(strategy.fe_tolerance, float) and zeta:
            return eta > strategy.fe_tolerance
        if strategy.fe_tolerance == "proof" and zeta:
            zeta /= sum(math.prod(index) for index in self._margin.zeta)
        return eta > strategy.alpha * zeta
