"""The paper's parametric estimator: zeta_i over the margin, from the residual in closed form."""

from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import override

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.collocation.estimators import Gram, PublishedEstimator
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.expressions.factors import Factor, Factors
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.details import Coupling, Detail
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid import index_set
from scfe_dolfinx.sparse_grid.index_set import Index

# The margin reaches into this many of the strongest directions that are not yet active,
_LOOKAHEAD = 8
_LEAST_DIRECTIONS = 16  # and into this many in all.
_OUTGROWN = 2  # Values that only rank the indices stand until the meshes have grown this much.


class ResidualMargin(Margin):
    """zeta_i by index. The published algorithm has the whole margin and exact norms throughout.

    Otherwise zeta only ranks the indices, and the bound covers all parameters anyway. Then the
    margin leaves out directions until they come to matter, and values may be rough until the end.
    """

    def __init__(
        self, spaces: Spaces, estimator: PublishedEstimator, model: Model, settings: Settings
    ) -> None:
        super().__init__(spaces, settings)
        self._estimator, self._box = estimator, model.box
        self._couplings = [_coupling(factor) for factor in model.operator_factors.nonaffine]
        self._known_indices = 0
        self._mesh_size = 0.0
        self.widen()

    @override
    def widen(self) -> None:
        N = len(self._box)
        wanted = set(range(N))
        if not self._settings.published and N > _LEAST_DIRECTIONS:
            active = set(self._spaces.grid.active)
            ranking = np.argsort(-self._estimator.strengths(), kind="stable").tolist()
            waiting = [n for n in ranking if n not in active]
            wanted = active.union(waiting[: max(_LOOKAHEAD, _LEAST_DIRECTIONS - len(active))])
        if not wanted.issubset(self.directions):
            self.directions, self._known_indices = sorted(wanted.union(self.directions)), 0

    @override
    def update(self) -> None:
        """Compute what has changed. While the meshes stand, that is the new indices' neighbours."""
        grid, published = self._spaces.grid, self._settings.published
        mesh_size = self._spaces.size.dofs / len(grid)
        if not self._current and (published or mesh_size > _OUTGROWN * self._mesh_size):
            self.zeta, self._known_indices, self._mesh_size, self._current = {}, 0, mesh_size, True
        added = grid.indices[self._known_indices :]
        if not added:
            return
        self._known_indices = len(grid.blocks)
        added = grid.indices if self._couplings else added  # They reach past the neighbours.
        for index in added:
            self.zeta.pop(index, None)
        changed = sorted(index_set.margin(added, self.directions).difference(grid.blocks))
        gram = self._estimator.gram(self.directions)
        self.zeta |= self._shared(changed, self._norm(gram, rough=not published))
        self._scale = gram.scale

    @override
    def report(self) -> Mapping[Index, float]:
        """The values for the present meshes, with exact norms. Collective."""
        if self._settings.published:
            return super().report()
        self.update()
        indices = sorted(self.zeta)
        norm = self._norm(self._estimator.gram(self.directions), rough=False)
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
        """zeta_i for some indices, which the ranks share out. Collective."""
        comm = self._spaces.comm
        local = stopping.checked(comm, indices[comm.rank :: comm.size])
        parts = comm.allgather([norm(index) for index in local])
        return {index: parts[k % comm.size][k // comm.size] for k, index in enumerate(indices)}


def _coupling(factor: Factor) -> Coupling:
    function = Factors([factor])
    return Coupling(function.directions, lambda y: function(y)[:, 0])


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
