"""Whether the meshes or the grid are behind, and whether the tolerance is met."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.margin import Margin
from scfe_dolfinx.collocation.spaces import Bound, Spaces
from scfe_dolfinx.options.settings import Settings

# The usual ratio of the bound to the residual estimator, by degree, until a bound says better.
_FIRST_RATIO = {1: 0.24, 2: 0.16, 3: 0.09}
# The share of its squared error that a marked cell loses, by dimension.
_GAIN = {2: 0.75, 3: 0.5}
_AIM = 0.96  # Steps aim at this share of the tolerance, since their effect is only forecast.
_RECALIBRATE = 16  # The growth in size after which a bound pays, whatever the forecast.


@dataclass(frozen=True)
class Assessment:
    """The figures of a history record, and what follows from them.

    Attributes:
        reason: Why to stop, if the estimators give a reason.
        refine: Whether the meshes come next, or else the grid.
        share: Dörfler's theta, or the bulk share of the margin.
        squares: The indicators to mark by.
    """

    reason: str | None
    refine: bool
    share: float
    squares: Floats
    figures: dict[str, Any]


class PublishedSteering:
    """Algorithms 1, 2 and 4 of the paper, with the `eps` rule if that is given."""

    def __init__(self, spaces: Spaces, margin: Margin, settings: Settings, a_min: float) -> None:
        self._spaces, self._margin, self._settings, self._a_min = spaces, margin, settings, a_min
        self._points = 0

    def assess(self, final: bool) -> Assessment:
        """Compute eta, and zeta unless the old one still says to refine. Collective."""
        margin, strategy = self._margin, self._settings.strategy
        eta, squares = self._spaces.published_estimator()
        same_grid, self._points = self._points == len(self._spaces.grid), len(self._spaces.grid)
        still_behind = same_grid and self._behind(eta) and not self._passes(eta)
        if final or not (strategy.lazy and still_behind):
            margin.update()
        refine = self._behind(eta)
        figures = {"zeta": margin.total, "eta": eta, "estimate": self._estimate(eta)}
        share = strategy.theta if refine else strategy.bulk or 0.0
        return Assessment(
            "tolerance" if self._passes(eta) else None, refine, share, squares, figures
        )

    def _estimate(self, eta: float) -> float:
        return (self._margin.total + self._settings.strategy.C * eta) / self._a_min

    def _passes(self, eta: float) -> bool:
        eps, fixed = self._settings.eps, self._settings.meshes == "fixed"
        return eps is not None and self._estimate(0.0 if fixed else eta) < eps

    def _behind(self, eta: float) -> bool:
        strategy, zeta = self._settings.strategy, self._margin.total
        if self._settings.meshes == "fixed":
            return False
        if isinstance(strategy.fe_tolerance, float) and zeta:
            return eta > strategy.fe_tolerance
        if strategy.fe_tolerance == "proof" and zeta:
            zeta /= sum(math.prod(index) for index in self._margin.zeta)
        return eta > strategy.alpha * zeta


class BoundSteering:
    """Stops on the error bound, and steers by its two parts unless the paper's rules are given.

    Cheap estimators forecast the two parts. Each bound calibrates them, and the next is computed
    only when the forecast meets the tolerance, or the problem has grown a lot.

    Attributes:
        bound: The bound for the present state, if it was computed.
        learnt: The calibration, which a resumed run takes over.
    """

    def __init__(
        self,
        spaces: Spaces,
        margin: Margin,
        settings: Settings,
        published: PublishedSteering | None,
        learnt: Mapping[str, float],
        dim: int,
    ) -> None:
        self._spaces, self._margin, self._settings = spaces, margin, settings
        self._published, self._gain = published, _GAIN[dim]
        assert settings.rtol is not None
        self._goal = settings.rtol / (1 + settings.rtol)  # B / |u_I|, where B / (|u_I| - B) = rtol
        self._aim = self._goal
        self.bound: Bound | None = None
        first = {"spatial": _FIRST_RATIO[settings.degree], "parametric": 1.0, "accuracy": 0.05}
        self.learnt = first | {"size": self._size(), "bounds": 0.0} | dict(learnt)

    def assess(self, final: bool) -> Assessment:
        """Forecast the error, and bound it if that pays or the run ends. Collective."""
        spaces, margin, learnt = self._spaces, self._margin, self.learnt
        spaces.focus(margin.directions, max(self._goal, learnt["accuracy"]))
        raw_spatial, squares = spaces.spatial_estimator()
        published = self._published and self._published.assess(final)
        if not published:
            margin.update()
        raw_parametric = self._raw_parametric()
        spatial, parametric = learnt["spatial"] * raw_spatial, learnt["parametric"] * raw_parametric

        self.bound, reason = None, None
        near = math.hypot(spatial, parametric) <= self._aim * (1 if learnt["bounds"] else 1.25)
        grown = self._size() > _RECALIBRATE * learnt["size"]
        if final or near or grown or self._stuck(spatial, parametric):
            self.bound = bound = spaces.bound()
            spatial, parametric = bound.spatial, bound.parametric
            if bound.total > self._goal and not final:
                # The critical samples that the bound has found join the estimators' own.
                raw_spatial, squares = spaces.spatial_estimator()
                raw_parametric = self._raw_parametric()
            sizes = (("spatial", spatial, raw_spatial), ("parametric", parametric, raw_parametric))
            learnt |= {name: size / raw for name, size, raw in sizes if raw > 1e-3 * size > 0}
            learnt |= {"size": self._size(), "bounds": learnt["bounds"] + 1}
            if bound.total <= self._goal:
                reason = "tolerance"
            elif self._stuck(spatial, parametric):
                reason = "fixed mesh"
            elif near and self._settings.meshes == "per-point":
                # The errors of like meshes cancel in the interpolant, and less so once some are
                # refined. A forecast that was too hopeful will be again, and this bound is costly.
                self._aim = max(0.8 * self._aim, 0.64 * self._goal)
        learnt["accuracy"] = min(spatial, parametric, 0.1) / 2

        figures: dict[str, Any] = {"zeta": margin.total}
        figures |= {"spatial": min(spatial, 1.0), "parametric": min(parametric, 1.0)}
        figures["error_bound"] = self.bound and relative_bound(self.bound.total)
        if published:
            return replace(published, reason=reason, figures=figures | published.figures)
        refine = self._settings.meshes != "fixed" and (spatial > parametric or not margin.total)
        return Assessment(
            reason, refine, self._share(refine, spatial, parametric), squares, figures
        )

    def _raw_parametric(self) -> float:
        return self._spaces.parametric_estimate(np.fromiter(self._margin.zeta.values(), float))

    def _size(self) -> float:
        """What a bound costs: on a shared mesh, the number of points hardly counts."""
        points = 1 if self._settings.meshes == "per-point" else len(self._spaces.grid)
        return self._spaces.dofs / points

    def _stuck(self, spatial: float, parametric: float) -> bool:
        """Whether a fixed mesh alone is past the tolerance, and the grid has no more to give."""
        behind = spatial > 0.995 * self._goal and parametric < 0.1 * spatial
        return self._settings.meshes == "fixed" and (behind or not self._margin.total)

    def _share(self, refine: bool, spatial: float, parametric: float) -> float:
        """A full step, or near the goal one that is forecast to end just below it."""
        strategy, goal = self._settings.strategy, _AIM * self._aim
        own, other = (spatial, parametric) if refine else (parametric, spatial)
        wanted = math.sqrt(max(goal**2 - other**2, goal**2 / 2))
        excess = 1 - wanted / max(own, wanted)
        if refine:
            return min(strategy.theta, max(0.25, (1 - (1 - excess) ** 2) / self._gain))
        return min(strategy.bulk or 0.0, max(0.15, excess))


def relative_bound[T: (float, Floats)](ratio: T) -> T:
    """From B / |u_I| to B / (|u_I| - B), which bounds the error relative to the true solution."""
    with np.errstate(divide="ignore"):
        bound = np.divide(ratio, np.maximum(1 - ratio, 0))
    return bound if isinstance(ratio, np.ndarray) else float(bound)
