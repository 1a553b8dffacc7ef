"""The parametric estimator: zeta_i over the margin, kept up to date as the grid grows."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.collocation.spaces import Gram, Spaces
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.details import Coupling, Detail
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid import index_set
from scfe_dolfinx.sparse_grid.index_set import Index

# The margin reaches into this many of the strongest directions that are not yet active,
_LOOKAHEAD = 8
_LEAST_DIRECTIONS = 16  # and into this many in all.
_OUTGROWN = 2  # Values that only rank the indices stand until the meshes have grown this much.


class Margin:
    """zeta_i by index. The published algorithm has the whole margin and exact norms throughout.

    Otherwise zeta only ranks the indices, and the bound covers all parameters anyway. Then the
    margin leaves out directions until they come to matter, and values may be rough until the end.
    Spaces that do not interpolate have an empty margin.

    Attributes:
        directions: Those that the margin reaches into.
    """

    def __init__(self, spaces: Spaces, model: Model, settings: Settings) -> None:
        self._spaces, self._box, self._settings = spaces, model.box, settings
        self._model = model
        self.zeta: dict[Index, float] = {}
        self.directions: list[int] = []
        self._current = False
        self._known = 0
        self._mesh_size = 0.0
        self._scale = 1.0

    @cached_property
    def _couplings(self) -> list[Coupling]:
        return [
            Coupling(own.directions, lambda y, own=own: own(y)[:, 0])  # type: ignore[misc]
            for own in (Factors([factor]) for factor in self._model.operator_factors.nonaffine)
        ]

    @property
    def total(self) -> float:
        """zeta_SC."""
        return math.fsum(self.zeta.values())

    @property
    def relative(self) -> float:
        """The root sum of squares of the zeta_i, over the scale that came with them."""
        return float(np.linalg.norm(list(self.zeta.values()))) / self._scale

    def widen(self) -> None:
        """Let in the directions that are next in line. Collective."""
        N = len(self._box) * self._spaces.interpolates
        wanted = set(range(N))
        if not self._settings.published and N > _LEAST_DIRECTIONS:
            active = set(self._spaces.grid.active)
            ranking = np.argsort(-self._spaces.strengths(), kind="stable").tolist()
            waiting = [n for n in ranking if n not in active]
            wanted = active.union(waiting[: max(_LOOKAHEAD, _LEAST_DIRECTIONS - len(active))])
        if not wanted.issubset(self.directions):
            self.directions, self._known = sorted(wanted.union(self.directions)), 0

    def update(self) -> None:
        """Compute what has changed. While the meshes stand, that is the new indices' neighbours."""
        spaces, published = self._spaces, self._settings.published
        if not spaces.interpolates:
            return
        grid, mesh_size = spaces.grid, spaces.dofs / len(spaces.grid)
        if not self._current and (published or mesh_size > _OUTGROWN * self._mesh_size):
            self.zeta, self._known, self._mesh_size, self._current = {}, 0, mesh_size, True
        added = grid.indices[self._known :]
        if not added:
            return
        self._known = len(grid.blocks)
        added = grid.indices if self._couplings else added  # They reach past the neighbours.
        for index in added:
            self.zeta.pop(index, None)
        changed = sorted(index_set.margin(added, self.directions).difference(grid.blocks))
        gram = spaces.gram(self.directions)
        self.zeta |= self._shared(changed, self._norm(gram, rough=not published))
        self._scale = gram.scale

    def outdate(self) -> None:
        """Note that the meshes have changed."""
        self._current = False

    def report(self) -> Mapping[Index, float]:
        """The values for the present meshes, with exact norms. Collective."""
        self.update()
        indices = sorted(self.zeta)
        if self._settings.published:
            return MappingProxyType({index: self.zeta[index] for index in indices})
        norm = self._norm(self._spaces.gram(self.directions), rough=False)
        if self._settings.per_point:
            return MappingProxyType(self._shared(indices, norm))
        # This takes a third of a quick run, and all that it needs is a few small matrices.
        return _OnDemand(indices, norm)

    def _norm(self, gram: Gram, rough: bool) -> Callable[[Index], float]:
        grid, measures, norm = self._spaces.grid, self._box.measures, self._settings.norm
        couplings = self._couplings  # A result keeps `zeta`, which must not hold the live meshes.

        def zeta(index: Index) -> float:
            detail = Detail(grid, index, couplings)
            return norm.of_detail(detail, gram.of(detail), measures, rough)

        return zeta

    def _shared(self, indices: list[Index], norm: Callable[[Index], float]) -> dict[Index, float]:
        comm = self._spaces.comm
        mine = stopping.checked(comm, indices[comm.rank :: comm.size])
        parts = comm.allgather([norm(index) for index in mine])
        return {index: parts[k % comm.size][k // comm.size] for k, index in enumerate(indices)}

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


class _OnDemand(Mapping[Index, float]):
    """A mapping that computes each value when it is first read."""

    def __init__(self, keys: list[Index], compute: Callable[[Index], float]) -> None:
        self._values: dict[Index, float | None] = dict.fromkeys(keys)
        self._compute = compute

    def __getitem__(self, key: Index) -> float:
        value = self._values[key]
        if value is None:
            value = self._values[key] = self._compute(key)
        return value

    def __iter__(self) -> Iterator[Index]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))
