"""The estimators of per-point meshes for any equation."""

from typing import override

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Estimator, Focus, SpatialError
from scfe_dolfinx.fem.equation import InnerProduct
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.sampling import Weighted
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.point_meshes import marking
from scfe_dolfinx.point_meshes.spaces import PointMeshes

_SAMPLES = 1024  # The values of y at which the error of the interpolant is forecast.
_EMPHASIS = 4  # In the worst case, a sample counts in the marking by this power of its error.


class PointEstimator[P: InnerProduct](Estimator):
    """Forecasts the error of the interpolant from the indicators of its points."""

    def __init__(self, spaces: PointMeshes[P], settings: Settings) -> None:
        self._spaces, self._settings = spaces, settings
        measures = spaces.equation.box.measures
        y = settings.norm.samples(measures, _SAMPLES)
        plain = Weighted(y, np.ones(_SAMPLES))
        self._samples = plain if settings.norm.pointwise else Tails.of(measures).widened(y)
        self._lagrange = np.empty((_SAMPLES, 0))

    @override
    def spatial(self, focus: Focus) -> SpatialError:
        """The forecast that `marking` describes, and for each point its weights there."""
        equation, grid, summary = self._spaces.equation, self._spaces.grid, self._spaces.summary
        norm, squares, (y, shares) = self._settings.norm, summary["norm"] ** 2, self._samples
        if self._lagrange.shape[1] != len(grid):
            self._lagrange = grid.lagrange(y)

        def norms(y: Floats) -> Floats:
            return np.sqrt(np.maximum(grid.interpolate(squares, y), squares.min()))

        references = norm.reference(norms(y), lambda: equation.floors(y, norms), shares)
        factors = self._lagrange / equation.nonzero(references)[:, None]
        sums = np.square(factors @ summary["sketch"]).sum(axis=1)
        factors *= np.sqrt(norm.emphasis(sums, _EMPHASIS, shares))[:, None]
        factors /= max(np.linalg.norm(factors, axis=0).max(), 1e-300)
        signs = np.random.default_rng(0).choice([-1, 1], (len(y), marking.PROJECTIONS))
        weights = np.square(factors).sum(axis=0), factors.T @ signs / marking.PROJECTIONS**0.5
        return SpatialError(norm.of(np.sqrt(sums), shares), np.column_stack(weights))

    @override
    def parametric(self, focus: Focus, relative_zeta: float) -> float:
        return relative_zeta

    @override
    def surplus_squares(self) -> Floats:
        sampled = self._spaces.sampled()
        return sampled.product.squared_norms(sampled.surpluses)
