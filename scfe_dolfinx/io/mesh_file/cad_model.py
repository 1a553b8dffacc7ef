"""The points, curves, surfaces and volumes that a mesh was made from, as Gmsh 4.1 saves them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from scfe_dolfinx.arrays import Ints, classes_of

UNKNOWN = -1
"""In place of the number of an entity."""

type Entity = tuple[int, int]
"""A dimension and a number."""


@dataclass(frozen=True, eq=False)
class CadModel:
    """The entities of a geometric model, and the nodes on them.

    Attributes:
        bounds: For each entity, the numbers of those of one dimension less that bound it.
        of_nodes: The dimension and number of the least entity that each node lies on, (n, 2).
    """

    bounds: Mapping[Entity, Sequence[int]]
    of_nodes: Ints

    def reordered(self, order: Ints, count: int) -> "CadModel":
        """The model with its nodes in another order, followed by unknown ones up to a count."""
        added = np.full((count - len(order), 2), UNKNOWN)
        return replace(self, of_nodes=np.vstack([self.of_nodes[order], added]))

    def of_facets(self, vertices: Ints, between: Ints) -> Ints:
        """The entity of each facet that is outside or parts two entities, or `UNKNOWN`.

        Args:
            vertices: The nodes of the facets, (facets, tdim).
            between: The entities of the two cells of each, or twice that of its only cell.
        """
        tdim = vertices.shape[1]

        @cache
        def closure(dim: int, number: int) -> set[Entity]:
            lower = (closure(dim - 1, bound) for bound in self.bounds.get((dim, number), ()))
            return {(dim, number)}.union(*lower)

        def entity(corners: list[Entity], cells: list[int]) -> int:
            if not (found := {number for dim, number in corners if dim == tdim - 1}):
                first, second = (set(self.bounds.get((tdim, cell), ())) for cell in cells)
                found = {n for n in first & second if closure(tdim - 1, n).issuperset(corners)}
            return found.pop() if len(found) == 1 else UNKNOWN

        on = self.of_nodes[vertices]
        classes, first = classes_of([*on.reshape(len(on), 2 * tdim).T, *between.T], len(on))
        entities = [entity(list(map(tuple, on[k].tolist())), between[k].tolist()) for k in first]
        return np.array(entities, dtype=np.int64)[classes]
