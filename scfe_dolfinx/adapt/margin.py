"""The parametric estimator zeta_i on the margin of the index set, and the choice of indices."""

import math
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.sparse_grid import index_set
from scfe_dolfinx.sparse_grid.index_set import Index


class Margin:
    """zeta_i by index. A subclass computes it; this class alone is empty, for a fixed grid.

    Attributes:
        directions: The parameters that the margin reaches into.
    """

    def __init__(self, spaces: Spaces, settings: Settings) -> None:
        self._spaces, self._settings = spaces, settings
        self.zeta: dict[Index, float] = {}
        self.directions: list[int] = []
        self._current = False
        self._scale = 1.0

    @property
    def total(self) -> float:
        """zeta_SC, the sum over the margin."""
        return math.fsum(self.zeta.values())

    @property
    def relative(self) -> float:
        """The root sum of squares of the zeta_i, as an estimate of a relative error."""
        return float(np.linalg.norm(list(self.zeta.values()))) / self._scale

    def widen(self) -> None:
        """Let in the directions that are next in line, after the grid has grown. Collective."""

    def update(self) -> None:
        """Bring `zeta` up to date with the grid and the meshes. Collective."""

    def outdate(self) -> None:
        """Note that the meshes have changed."""
        self._current = False

    def report(self) -> Mapping[Index, float]:
        """The values for the present meshes, sorted by index. Collective."""
        self.update()
        return MappingProxyType(dict(sorted(self.zeta.items())))

    def most_profitable(self, bulk: float) -> list[Index]:
        """Algorithm 3, lines 1 and 2: the set A_i, or nothing if i lies past the last level."""
        grid, profit = self._spaces.grid, self._settings.strategy.profit
        if not self.zeta:
            return []
        if bulk:
            chosen = index_set.bulk(self.zeta, grid.blocks, grid.family, profit, bulk)
        else:
            chosen = index_set.most_profitable(self.zeta, grid.blocks, grid.family, profit)
        return chosen if all(map(grid.has_room, chosen)) else []
