"""The shapes that cells may have. Their vertices and faces are numbered as in Basix."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from scfe_dolfinx.arrays import Floats


@dataclass(frozen=True)
class Shape:
    """A reference cell, by its name in Basix."""

    name: str

    @property
    def cell_type(self) -> basix.CellType:
        """Basix's value for this shape."""
        return basix.CellType[self.name]

    @cached_property
    def topology(self) -> list[list[list[int]]]:
        """By dimension, the vertices of each entity."""
        return basix.topology(self.cell_type)

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(self.topology) - 1

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.topology[0])

    @property
    def is_simplex(self) -> bool:
        """Whether it is a point, an interval, a triangle or a tetrahedron."""
        return self.size == self.dim + 1

    @property
    def faces(self) -> list[list[int]]:
        """The vertices of each face. On one with four, vertex k lies opposite vertex 3 - k."""
        return self.topology[self.dim - 1]

    @cached_property
    def vertices(self) -> Floats:
        """The reference coordinates of its vertices, (size, dim)."""
        return np.asarray(basix.geometry(self.cell_type))

    def vertex_weights(self, X: Floats) -> Floats:
        """The first-order shape functions at reference points (q, dim): an array (q, size)."""
        element = basix.create_element(basix.ElementFamily.P, self.cell_type, 1)
        return element.tabulate(0, np.ascontiguousarray(X, float))[0, :, :, 0]


POINT, INTERVAL = Shape("point"), Shape("interval")
TRIANGLE, QUADRILATERAL = Shape("triangle"), Shape("quadrilateral")
TETRAHEDRON, HEXAHEDRON = Shape("tetrahedron"), Shape("hexahedron")
PRISM, PYRAMID = Shape("prism"), Shape("pyramid")

SIMPLICES = (POINT, INTERVAL, TRIANGLE, TETRAHEDRON)
"""The simplex of each dimension."""
FACE_SHAPES = {2: INTERVAL, 3: TRIANGLE, 4: QUADRILATERAL}
"""The shape of a face, by its number of vertices."""
