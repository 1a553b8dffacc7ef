"""A mesh's cells as straight simplices, and how far the cells' own maps bulge from those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, classes_of
from scfe_dolfinx.mesh import simplex, splitting
from scfe_dolfinx.mesh.cell_maps import CellMaps
from scfe_dolfinx.mesh.entities import entity_of_node, local_entities, node_weights, restricted
from scfe_dolfinx.mesh.shapes import Shape


class _Layout(NamedTuple):
    """How each entity of a simplex lies in its parent.

    Attributes:
        corners: Its vertices in the parent's reference cell.
        holders: The dimension of the least entity of the parent that holds it.
        follows: Whether the parent's map gives its shape, which in a collapsed cell only edges do.
    """

    corners: list[Floats]
    holders: list[int]
    follows: list[bool]


@dataclass(frozen=True, eq=False)
class SplitMesh:
    """Simplices, each of which is a cell or a piece of one, its parent.

    Attributes:
        x: The points, (n, d), which include the vertices.
        cells: The simplices, each with ascending vertices.
        maps: The parents, by kind.
        kinds: The kind of each simplex's parent.
        parents: The number of that parent among its kind.
        corners: The vertices by their numbers within the parent, whose centre has the last.
    """

    x: Floats
    cells: Ints
    maps: Sequence[CellMaps]
    kinds: Ints
    parents: Ints
    corners: Ints

    @classmethod
    def of(
        cls, maps: Sequence[CellMaps], pieces: Sequence[splitting.Pieces], x: Floats
    ) -> "SplitMesh":
        """The result of `splitting.split`, in the order of the parents."""
        cells = np.concatenate([split.simplices[split.used] for split in pieces])
        corners = np.concatenate([split.corners[split.used] for split in pieces]).astype(np.int8)
        parents = [np.nonzero(split.used)[0] for split in pieces]
        kinds = np.repeat(np.arange(len(maps), dtype=np.int8), list(map(len, parents)))
        order = np.argsort(cells, axis=1)
        cells, corners = (np.take_along_axis(a, order, axis=1) for a in (cells, corners))
        return cls(x, cells, maps, kinds, np.concatenate(parents), corners)

    def __getitem__(self, rows: Ints | slice) -> "SplitMesh":
        names = "cells", "kinds", "parents", "corners"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self.x.shape[1]

    def geometry(self) -> simplex.Simplices:
        """The straight simplices."""
        return simplex.Simplices(self.x[self.cells])

    def degree(self, dim: int) -> int:
        """The degree that holds all parents' maps on their entities of some dimension."""
        return max(maps.degree(dim) for maps in self.maps)

    def of_parents(self, values: Sequence[Ints]) -> Ints:
        """For each simplex the value of its parent, from an array for each kind."""
        starts = np.cumsum([0, *map(len, values)])
        return np.concatenate(values)[starts[self.kinds] + self.parents]

    def bulges(self, degree: int) -> Floats:
        """The parents' maps less the straight ones, at the Lagrange nodes: (cells, basis, d)."""
        weights = node_weights(self.dim, degree)
        inside, entities = entity_of_node(self.dim, degree), local_entities(self.dim)
        values = np.empty((len(self.cells), len(weights), self.dim))
        for maps, rows, layout in self._alike():
            X = np.vstack(
                [weights[inside == k][:, e] @ layout.corners[k] for k, e in enumerate(entities)]
            )
            table = maps.weights(X)
            nodes = maps.x[maps.nodes[self.parents[rows]]]
            values[rows] = (table - weights @ table[: self.dim + 1]) @ (nodes - nodes[:, :1])
            if not all(layout.follows):
                values[rows] = restricted(degree, values[rows], np.array([layout.follows]))
        return values

    def holders(self) -> Ints:
        """For each entity of each simplex, the least dimension of a parent's entity around it."""
        dims = np.empty((len(self.cells), len(local_entities(self.dim))), dtype=np.int8)
        for _, rows, layout in self._alike():
            dims[rows] = layout.holders
        return dims

    def _alike(self) -> Iterator[tuple[CellMaps, Ints, _Layout]]:
        """The sets of simplices that lie in the same way in parents of one kind."""
        for kind, maps in enumerate(self.maps):
            if not (chosen := np.flatnonzero(self.kinds == kind)).size:
                continue
            vertices, corners = maps.vertices[self.parents[chosen]], self.corners[chosen]
            twins = (vertices[:, :, None] == vertices[:, None]).argmax(axis=2)
            codes = (a @ 16 ** np.arange(a.shape[1]) for a in (corners, twins))
            classes, first = classes_of(codes, len(chosen))
            ends = np.cumsum(np.bincount(classes))[:-1]
            sets = np.split(chosen[np.argsort(classes, kind="stable")], ends)
            for rows, k in zip(sets, first, strict=True):
                yield maps, rows, _layout(maps.shape, tuple(corners[k]), tuple(twins[k]))


@cache
def _layout(shape: Shape, corners: tuple[int, ...], twins: tuple[int, ...]) -> _Layout:
    """The layout of a simplex, if `twins` gives each vertex of its parent the first equal one."""
    reference, node = np.vstack([shape.vertices, shape.vertices.mean(axis=0)]), (*twins, shape.size)
    around = [(dim, part) for dim, parts in enumerate(shape.topology[:-1]) for part in parts]
    around.append((shape.dim, list(range(shape.size + 1))))
    layout = _Layout([], [], [])
    for entity in local_entities(shape.dim):
        own = [corners[k] for k in entity]
        dim, holder = next(
            (dim, part) for dim, part in around if {node[c] for c in own} <= {node[v] for v in part}
        )
        by_node = {node[v]: v for v in holder}
        layout.corners.append(reference[[c if c in holder else by_node[node[c]] for c in own]])
        layout.holders.append(dim)
        layout.follows.append(len(entity) <= 2 or len(by_node) == len(holder))
    return layout
