"""The choice of indices by surpluses, for any equation and any data."""

from typing import override

import numpy as np

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Estimator
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.surpluses import forecast_sizes, index_sizes
from scfe_dolfinx.sparse_grid.index_set import Index

_LEAST = 1e-14  # No forecast is zero, as surpluses can vanish at the nodes by chance.


class SurplusMargin(Margin):
    """zeta_i is the forecast relative size of the surpluses of i.

    The margin has only the indices whose predecessors are all in the set. A direction is switched
    on when its effect has become as large as the other forecasts. `strengths` gives that effect
    beforehand, as a share of the solution.
    """

    def __init__(
        self, spaces: Spaces, estimator: Estimator, strengths: Floats, settings: Settings
    ) -> None:
        super().__init__(spaces, settings)
        self._estimator, self._strengths, self._known_points = estimator, strengths, 0
        self.directions = list(range(len(strengths)))

    @override
    def update(self) -> None:
        """Forecast again if the grid or the meshes have changed. Collective."""
        spaces = self._spaces
        if self._current and self._known_points == len(spaces.grid):
            return
        self._current, self._known_points = True, len(spaces.grid)
        sizes = index_sizes(spaces.grid, self._estimator.surplus_squares())
        unit = max(np.linalg.norm(list(sizes.values())), 1e-150)
        relative = {index: size / unit for index, size in sizes.items()}
        forecasts = forecast_sizes(spaces.grid, relative, self._strengths)
        self.zeta = spaces.comm.bcast({i: max(size, _LEAST) for i, size in forecasts.items()})

    @override
    def most_profitable(self, bulk: float) -> list[Index]:
        """The most profitable indices, and in a bulk step also the one that has waited longest."""
        chosen = super().most_profitable(bulk)
        oldest = next(iter(self.zeta), None)
        return list(dict.fromkeys([*chosen, oldest])) if chosen and bulk and oldest else chosen
