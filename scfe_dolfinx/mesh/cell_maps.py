"""The maps from a reference cell to the cells of a mesh, of any shape and order."""

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.shapes import Shape
from scfe_dolfinx.tensors import unit

MAX_ORDER = 5
"""The highest order of the cells in a file. Mesh generators rarely go further."""

_SAMPLED_CELLS = 200  # So many settle which node is which, even if some are strongly curved.
_ON_EDGE = 1e-6  # In reference coordinates, which DOLFINx may hold in single precision.
_NEARBY = 1e-3  # A point at this share of an edge shows its direction at the vertex.
_FLAT_CORNER = 0.4  # A corner is flat if curving its edges leaves less than this share of its sine.


@dataclass(frozen=True, eq=False)
class CellMaps:
    """Cells of one shape and order, with nodes throughout or only along their edges.

    Attributes:
        shape: Their shape.
        X: Where the nodes lie in the reference cell, vertices first, (nodes, d).
        nodes: The nodes of each cell, as rows of `x`.
        x: The points, (n, d).
    """

    shape: Shape
    X: Floats
    nodes: Ints
    x: Floats

    @classmethod
    def from_file(cls, shape: Shape, nodes: Ints, x: Floats) -> "CellMaps":
        """Cells that list their vertices first, and their other nodes in an unknown order.

        Each file format has its own order. The nodes are evenly spaced in all, so their places in
        the mesh tell which is which.
        """
        if nodes.shape[1] == shape.size:
            return cls(shape, shape.vertices, nodes, x)
        sample = x[nodes[:: len(nodes) // _SAMPLED_CELLS + 1]]
        vertices, others = np.split(sample - sample[:, :1], [shape.size], axis=1)
        matches = []
        for order in range(2, MAX_ORDER + 1):
            for X in _inner_nodes(shape, order):
                if len(X) == others.shape[1]:
                    straight = shape.vertex_weights(X) @ vertices
                    cost = sum(
                        ((found[:, None] - places) ** 2).sum(axis=2)
                        for found, places in zip(others, straight, strict=True)
                    )
                    rows, columns = linear_sum_assignment(cost)
                    matches.append((np.asarray(cost)[rows, columns].sum(), X[columns]))
        if not matches:
            raise InputError(
                f"{shape.name} cells with {nodes.shape[1]} nodes are not supported; export cells "
                "of first or second order"
            )
        X = min(matches, key=lambda match: match[0])[1]
        return cls(shape, np.vstack([shape.vertices, X]), nodes, x)

    @property
    def vertices(self) -> Ints:
        """The vertices of each cell, as rows of `x`."""
        return self.nodes[:, : self.shape.size]

    @cached_property
    def order(self) -> int:
        """The degree of the maps along an edge."""
        return int(np.sum(np.abs(self.X[:, 1:]).max(axis=1) < _ON_EDGE)) - 1

    def degree(self, dim: int) -> int:
        """The total degree of the maps on the cells' entities of some dimension, at most."""
        return self.order * (1 if self.shape.is_simplex else dim)

    def weights(self, X: Floats) -> Floats:
        """The shape functions at reference points (q, d): an array (q, nodes)."""
        return self._span(X) @ self._inverse_vandermonde

    def centres(self) -> Floats:
        """Where each map takes the mean of the reference vertices, (cells, d)."""
        if self.order == 1:
            return self.x[self.nodes].mean(axis=1)
        return self.weights(self.shape.vertices.mean(axis=0)[None])[0] @ self.x[self.nodes]

    def may_be_curved(self, share: float) -> NDArray[np.bool_]:
        """Whether each cell has a displaced node or a warped face, by a share of its extent."""
        shape, found = self.shape, np.zeros(len(self.nodes), dtype=bool)
        quadrilaterals = [face for face in shape.faces if len(face) == 4]
        if self.order == 1 and not quadrilaterals:
            return found
        linear = shape.vertex_weights(self.X[shape.size :]) if self.order > 1 else None
        for part in chunks(len(found), 4 * self.X.size):
            x = self.x[self.nodes[part]]
            x -= x[:, :1]
            least = share * np.abs(x).max(axis=(1, 2))
            if linear is not None:
                offsets = x[:, shape.size :] - linear @ x[:, : shape.size]
                found[part] = np.abs(offsets).max(axis=(1, 2)) > least
            for a, b, c, d in quadrilaterals:
                normals = np.cross(x[:, d] - x[:, a], x[:, c] - x[:, b])
                heights = np.einsum("ci,ci->c", normals, x[:, b] - x[:, a])
                found[part] |= heights**2 > least**2 * np.einsum("ci,ci->c", normals, normals)
        return found

    def flattened_vertices(self) -> Ints:
        """The vertices at which curved edges leave a corner flat, as on one smooth boundary."""
        shape, found = self.shape, [np.empty(0, np.int64)]
        for vertex in range(shape.size) if self.order > 1 else ():
            ends = [sum(edge) - vertex for edge in shape.topology[1] if vertex in edge]
            if len(ends) > shape.dim:
                continue
            steps = shape.vertices[ends] - shape.vertices[vertex]
            table = self.weights(shape.vertices[vertex] + np.vstack([_NEARBY * steps, steps]))
            for part in chunks(len(self.nodes), self.X.size):
                x = self.x[self.nodes[part]]
                directions = unit(table @ (x - x[:, vertex, None]))
                curved, straight = map(np.linalg.det, np.split(directions, 2, axis=1))
                found.append(
                    self.nodes[part, vertex][curved * straight < _FLAT_CORNER * straight**2]
                )
        return np.concatenate(found)

    @cached_property
    def _inverse_vandermonde(self) -> Floats:
        return np.linalg.inv(self._span(self.X))

    def _span(self, X: Floats) -> Floats:
        """A basis of the maps' coordinates at reference points, (q, nodes)."""
        complete = _lagrange(self.shape, self.order)
        if complete.dim == len(self.X):
            return complete.tabulate(0, np.ascontiguousarray(X, float))[0, :, :, 0]
        return _serendipity(self.shape, self.order, X)


@cache
def _lagrange(shape: Shape, order: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, shape.cell_type, order, variant)


def _inner_nodes(shape: Shape, order: int) -> tuple[Floats, Floats]:
    """The evenly spaced nodes that are no vertices: all of them, and those on the edges."""
    whole = basix.create_lattice(shape.cell_type, order, basix.LatticeType.equispaced, True)
    apart = np.abs(np.asarray(whole)[:, None] - shape.vertices).max(axis=2).min(axis=1) > _ON_EDGE
    steps = np.arange(1, order)[:, None] / order
    ends = shape.vertices[np.array(shape.topology[1])]
    return np.asarray(whole)[apart], np.vstack([a + steps * (b - a) for a, b in ends])


def _serendipity(shape: Shape, order: int, X: Floats) -> Floats:
    """The functions of vertices and edges at reference points.

    On a face they depend only on that face's edges, and not on the cell's shape or numbering.
    """
    weights = shape.vertex_weights(X)

    def towards(end: int, start: int) -> Floats:
        """The coordinate that grows from 0 to 1 along an edge."""
        behind = {v for face in shape.faces if start in face and end not in face for v in face}
        return np.delete(weights, list(behind), axis=1).sum(axis=1)

    on_edges = [
        weights[:, a] * towards(b, a) * (towards(b, a) - towards(a, b)) ** power
        for a, b in shape.topology[1]
        for power in range(order - 1)
    ]
    return np.column_stack([weights, *on_edges])
