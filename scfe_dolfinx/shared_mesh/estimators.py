"""The estimators and the bound of the diffusion equation on a shared mesh.

An estimate is only as good as the reduced basis, so each first trains that as far as it needs.
"""

from typing import override

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import (
    Bound,
    Certifier,
    Estimator,
    Focus,
    Gram,
    PublishedEstimator,
    SpatialError,
)
from scfe_dolfinx.collocation.point_weights import PointWeights
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.reduced_basis.pool import MEAN_SHARE
from scfe_dolfinx.shared_mesh.bound import SharedBound
from scfe_dolfinx.shared_mesh.reduced_spaces import PolynomialSpaces
from scfe_dolfinx.sparse_grid.grid import SparseGrid


class PolynomialEstimator(Estimator, PublishedEstimator, Certifier):
    """The errors of the interpolant of reduced solutions."""

    def __init__(self, spaces: PolynomialSpaces, settings: Settings) -> None:
        self._spaces, self._settings = spaces, settings
        self._model = spaces.space.scheme.model
        self._weights = PointWeights(self._model.box, settings)

    @override
    def spatial(self, focus: Focus) -> SpatialError:
        spaces = self._spaces
        if (lent := spaces.state.borrowed) and not set(lent.directions) >= set(focus.directions):
            spaces.settle()
        return spaces.state.solve_and_estimate(focus.critical, spaces.state.train(focus))

    @override
    def parametric(self, focus: Focus, relative_zeta: float) -> float:
        """The interpolant's distance from the reduced solutions, on the pool of samples."""
        state, grid, norm = self._spaces.state, self._spaces.grid, self._settings.norm
        pool = state.train_and_solve(focus)
        errors, norms = SharedBound(state, grid, focus).interpolation_errors(pool.y, pool.c)
        norms = norm.reference(norms, lambda: state.floor(pool.y), pool.weights)
        relative = errors / self._model.scale.nonzero(norms)
        return float(np.hypot(norm.of(relative, pool.weights), state.tail(grid)))

    @override
    def surplus_squares(self) -> Floats:
        """The energy of each point's surplus at the centre of the box."""
        spaces = self._spaces
        spaces.include_all()
        surpluses, system = (
            spaces.state.interpolant(spaces.grid).surpluses,
            spaces.state.reduced.system,
        )
        centre = np.tensordot(system.factors(spaces.grid.points[:1])[0], system.matrices, 1)
        return np.maximum(np.einsum("pr,pr->p", surpluses @ centre, surpluses), 0)

    @override
    def eta(self) -> SpatialError:
        residuals = self._spaces.residuals()
        if self._settings.strategy.fe_estimator == "cellwise":
            return self._settings.norm.take(residuals)
        value, weights = self._weights.combine(self._spaces.grid, residuals.point_estimators())
        return SpatialError(value, residuals.weighted_squares(weights))

    @override
    def gram(self, directions: list[int]) -> Gram:
        state, grid = self._spaces.state, self._spaces.grid
        surpluses = state.interpolant(grid).surpluses
        return Gram(state.gram(grid).of_details(grid.active, directions, surpluses))

    @override
    def strengths(self) -> Floats:
        return self._spaces.state.strengths(self._spaces.grid)

    @override
    def bound(self, focus: Focus) -> Bound:
        return self._bound(self._spaces.grid, focus)

    def _bound(self, grid: SparseGrid | None, focus: Focus) -> Bound:
        spaces = self._spaces
        if spaces.state.bounds.cheap:
            spaces.include_all()
            # A mesh that must be refined again is not worth solutions in place of borrowed ones.
            quick = spaces.state.borrowed and self._settings.norm.pointwise
            if not (quick and SharedBound(spaces.state, grid, focus).is_hopeless()):
                spaces.settle()
            return self._settings.norm.take(SharedBound(spaces.state, grid, focus))
        state = spaces.settle()
        pool = state.train_thoroughly(focus)
        bound = self._settings.norm.take(SharedBound(state, grid, focus, pool.error))
        if pool.shortfall > 1 and state.reduced.interpolants_exhausted:
            return bound._replace(of_basis=pool.error)
        of_basis = pool.error if state.reduced.is_full else 0.0
        return bound._replace(of_basis=of_basis, shortfall=pool.shortfall)


class ReducedEstimator(PolynomialEstimator):
    """The errors of the reduced solution itself, whose basis is trained only for a bound."""

    @override
    def spatial(self, focus: Focus) -> SpatialError:
        if self._model.separable:
            self._spaces.include_all()
        return self._spaces.state.solve_and_estimate(focus.critical, None)

    @override
    def parametric(self, focus: Focus, relative_zeta: float) -> float:
        """What training will leave of the basis' error, or 0 where that is small."""
        state = self._spaces.state
        return MEAN_SHARE * focus.accuracy if state.in_mean and not state.bounds.cheap else 0.0

    @override
    def bound(self, focus: Focus) -> Bound:
        space = self._spaces.space
        if space.direct:  # The training's factorisations then serve the duals too.
            self._spaces.state.trainer.solve_duals_too(space.scheme.duals)
        return self._bound(None, focus._replace(directions=list(range(len(self._model.box)))))
