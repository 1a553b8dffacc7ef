"""The parametric estimator: zeta_i over the margin, kept up to date as the grid grows."""

import math

import numpy as np

from scfe_dolfinx.adapt.settings import Settings
from scfe_dolfinx.adapt.spaces import Spaces
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.sparse_grid import index_set
from scfe_dolfinx.sparse_grid.details import Detail
from scfe_dolfinx.sparse_grid.index_set import Index

# The margin reaches into this many of the strongest directions that are not yet active,
_LOOKAHEAD = 8
_LEAST_DIRECTIONS = 16  # and into this many in all.


class Margin:
    """zeta_i by index. The published algorithm has the whole margin and exact norms throughout.

    Otherwise zeta only ranks the indices, and the bound covers all parameters anyway. Then the
    margin leaves out directions until they come to matter, and values may be rough until the end.

    Attributes:
        directions: Those that the margin reaches into.
        current: Whether the values are those of the present meshes.
    """

    def __init__(self, spaces: Spaces, box: Box, settings: Settings) -> None:
        self._spaces, self._box, self._settings = spaces, box, settings
        self.zeta: dict[Index, float] = {}
        self.directions: list[int] = []
        self.current = False
        self._known = 0
        self._mesh_size = 0.0

    @property
    def total(self) -> float:
        """zeta_SC."""
        return math.fsum(self.zeta.values())

    def widen(self) -> None:
        """Let in the directions that are next in line. Collective."""
        N = len(self._box)
        wanted = set(range(N))
        if not self._settings.published and N > _LEAST_DIRECTIONS:
            active = {n for n, level in enumerate(self._spaces.grid.levels) if level > 1}
            ranking = np.argsort(-self._spaces.strengths(), kind="stable").tolist()
            waiting = [n for n in ranking if n not in active]
            wanted = active.union(waiting[: max(_LOOKAHEAD, _LEAST_DIRECTIONS - len(active))])
        if not wanted.issubset(self.directions):
            self.directions, self._known = sorted(wanted.union(self.directions)), 0

    def update(self, final: bool = False) -> None:
        """Compute what has changed. While the meshes stand, that is the new indices' neighbours."""
        spaces, published = self._spaces, self._settings.published
        grid, mesh_size = spaces.grid, spaces.dofs / len(spaces.grid)
        outdated = not self.current and (published or mesh_size > 2 * self._mesh_size)
        if outdated or (final and not published):
            self.zeta, self._known, self._mesh_size, self.current = {}, 0, mesh_size, True
        added = grid.indices[self._known :]
        if not added:
            return
        self._known = len(grid.blocks)
        for index in added:
            self.zeta.pop(index, None)
        changed = sorted(index_set.margin(added, self.directions).difference(grid.blocks))
        gram, comm = spaces.gram(self.directions), spaces.comm
        values = []
        for index in changed[comm.rank :: comm.size]:
            detail = Detail(grid, index)
            if self._settings.norm == "l2":
                values.append(detail.root_mean_square(gram(detail), self._box.measures))
            else:
                norm = detail.maximum if final or published else detail.at_nodes
                values.append(norm(gram(detail)))
        parts = comm.allgather(values)
        for k, index in enumerate(changed):
            self.zeta[index] = parts[k % comm.size][k // comm.size]

    def best(self, share: float) -> list[Index]:
        """The indices to add, parents first; none if the best lies past the last level."""
        grid, profit = self._spaces.grid, self._settings.strategy.profit
        if share:
            chosen = index_set.bulk(self.zeta, grid.blocks, grid.family, profit, share)
        else:
            chosen = index_set.most_profitable(self.zeta, grid.blocks, grid.family, profit)
        # One level stays free for the quantities' own grids.
        return [] if max(map(max, chosen)) >= grid.family.max_level else chosen
