"""The choice of indices by surpluses, for data whose zeta has no closed form."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.fit import forecast_sizes, index_sizes
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.sensitivity import strengths_of
from scfe_dolfinx.sparse_grid.index_set import Index

_LEAST = 1e-14  # No forecast is zero, as surpluses can vanish at the nodes by chance.


class SurplusMargin(Margin):
    """zeta_i is the forecast relative size of the surpluses of i.

    The margin has only the indices whose predecessors are all in the set. A direction is switched
    on when its effect on the data has become as large as the other forecasts.
    """

    def __init__(self, spaces: Spaces, model: Model, settings: Settings) -> None:
        super().__init__(spaces, model, settings)
        self.directions = list(range(len(model.box)))
        self._strengths = strengths_of(model, typical=not settings.norm.pointwise)

    def widen(self) -> None:
        """All directions are in it from the start."""

    def update(self) -> None:
        """Forecast again if the grid or the meshes have changed. Collective."""
        spaces = self._spaces
        if not spaces.interpolates or (self._current and self._known == len(spaces.grid)):
            return
        self._current, self._known = True, len(spaces.grid)
        sizes = index_sizes(spaces.grid, spaces.surplus_squares())
        unit = max(np.linalg.norm(list(sizes.values())), 1e-150)
        relative = {index: size / unit for index, size in sizes.items()}
        forecasts = forecast_sizes(spaces.grid, relative, self._strengths)
        self.zeta = spaces.comm.bcast({i: max(size, _LEAST) for i, size in forecasts.items()})

    def report(self) -> Mapping[Index, float]:
        """See `Margin`."""
        self.update()
        return MappingProxyType(dict(sorted(self.zeta.items())))

    def most_profitable(self, bulk: float) -> list[Index]:
        """Those, and in a bulk step also the index that has waited longest."""
        chosen = super().most_profitable(bulk)
        oldest = next(iter(self.zeta), None)
        return list(dict.fromkeys([*chosen, oldest])) if chosen and bulk and oldest else chosen
