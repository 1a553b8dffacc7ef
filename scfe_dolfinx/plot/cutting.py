"""Cutting tetrahedra and triangles by planes across the axes.

VTK's filters could do it, but loading them costs every rank a second and over 100 MB.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex

type _Cases = dict[int, list[list[tuple[int, int]]]]
"""By the number of a simplex's kept vertices, which come first, the triangles that it gives. The
corner (i, j) is where the edge from vertex i to vertex j meets the plane, and (i, i) is vertex i.
"""

_SLICE: _Cases = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_CLIP: _Cases = {
    1: [[(0, 0), (0, 1), (0, 2)]],
    2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    3: [[(0, 0), (1, 1), (2, 2)]],
}


class Surface(NamedTuple):
    """Triangles in a solid: the cell that holds each, and their corners, (t, 3, 3)."""

    cells: Ints
    corners: Floats

    @classmethod
    def joined(cls, parts: "list[Surface]") -> "Surface":
        """The triangles of several surfaces."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def clipped(self, axis: int, level: float, below: bool) -> "Surface":
        """The part on one side of a plane."""
        kept = (self.corners[:, :, axis] < level) == below
        return _pieces(self.cells, self.corners, kept, axis, level, _CLIP)


def outside(x: Floats, cells: Ints) -> Surface:
    """The faces that only one of some tetrahedra has."""
    facets = simplex.number_facets(cells)
    rows, sides = np.nonzero((np.bincount(facets.ravel()) == 1)[facets])
    return Surface(rows, x[cells[rows[:, None], simplex.face_vertices(3)[sides]]])


def sliced(x: Floats, cells: Ints, axis: int, level: float) -> Surface:
    """Where some tetrahedra meet a plane."""
    below = (x[:, axis] < level)[cells]
    rows = np.flatnonzero(below.any(axis=1) & ~below.all(axis=1))
    return _pieces(rows, x[cells[rows]], below[rows], axis, level, _SLICE)


def _pieces(
    cells: Ints, vertices: Floats, kept: Ints, axis: int, level: float, cases: _Cases
) -> Surface:
    order, counts = np.argsort(~kept, axis=1, kind="stable"), kept.sum(axis=1)
    parts = []
    for count, triangles in cases.items():
        rows = np.flatnonzero(counts == count)
        ordered = vertices[rows[:, None], order[rows]]
        for triangle in triangles:
            start, end = (ordered[:, numbers] for numbers in np.transpose(triangle))
            rise = (end - start)[:, :, axis]
            share = np.divide(level - start[:, :, axis], rise, np.zeros_like(rise), where=rise != 0)
            parts.append(Surface(cells[rows], start + share[:, :, None] * (end - start)))
    return Surface.joined(parts)
