"""The paper's three ways from the points' estimators eta_y to one eta_FE."""

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.sparse_grid.grid import SparseGrid


class PointWeights:
    """Combines the estimators of a grid's points. The factors are kept while the grid stands."""

    def __init__(self, box: Box, settings: Settings) -> None:
        self._measures, self._norm = box.measures, settings.norm
        self._kind = settings.strategy.fe_estimator
        self._grid: SparseGrid | None = None

    def combine(self, grid: SparseGrid, eta: Floats) -> tuple[float, Floats]:
        """eta_FE from each point's eta_y, and each point's factor in the marking."""
        if grid is not self._grid:
            self._move_to(grid)
        if self._kind == "sum":
            return float(self._weights @ eta), self._weights
        size = np.linalg.norm(eta, 2 if self._kind == "l2" else np.inf)
        return self._lebesgue * float(size), self._weights

    def _move_to(self, grid: SparseGrid) -> None:
        if self._kind == "sum":
            self._weights = self._norm.of_lagrange_functions(grid, self._measures)
        else:
            self._weights, q = np.ones(len(grid)), 2 if self._kind == "l2" else 1
            self._lebesgue = self._norm.lebesgue_constant(grid, q, self._measures)
        self._grid = grid
