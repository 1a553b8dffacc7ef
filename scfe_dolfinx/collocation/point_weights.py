"""The paper's three ways from the points' estimators eta_y to one eta_FE."""

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.sparse_grid.grid import SparseGrid


class PointWeights:
    """The factors of one grid.

    Attributes:
        weights: The factor of each point's squared indicators in the marking.
    """

    def __init__(self, grid: SparseGrid, box: Box, settings: Settings) -> None:
        self._kind, norm = settings.strategy.fe_estimator, settings.norm
        if self._kind == "sum":
            self.weights = norm.of_lagrange_functions(grid, box.measures)
        else:
            self.weights = np.ones(len(grid))
            q = 2 if self._kind == "l2" else 1
            self._lebesgue = norm.lebesgue_constant(grid, q, box.measures)

    def combine(self, eta: Floats) -> float:
        """eta_FE."""
        if self._kind == "sum":
            return float(self.weights @ eta)
        return self._lebesgue * float(np.linalg.norm(eta, 2 if self._kind == "l2" else np.inf))
