"""Curved simplices as flat pieces, which can be cut and drawn."""

from dataclasses import dataclass

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import Simplices, barycentric
from scfe_dolfinx.shape.placement import Placement

_BEND = 0.25  # In pixels. An edge that leaves its chord by less looks straight.
# Each halving that led to an edge allows it this factor more. Beside a long edge that is only just
# straight enough, the new ones would otherwise be halved without end.
_LENIENCE = 1.15
_SHORT = 4.0  # In pixels. The edge of a cell that is not folded cannot bend visibly in less.
_PROBES = np.array([0.25, 0.75])  # Where an edge is tested. An S meets its chord in the middle.
_THIN = 1e-3  # A piece whose thickness is less than this share of its length may count as flat.
# No two edges of a face are equally long in this norm, so neighbours halve theirs in one order.
_TIE_BREAK = np.array([[1.0, 0.0123, 0.0071], [0.0, 1.0173, 0.0097], [0.0, 0.0, 0.9859]])


@dataclass(frozen=True, eq=False)
class Tessellation:
    """Flat simplices that fill some curved ones. Neighbours meet in whole faces.

    Attributes:
        x: The real places of the vertices.
        straight: Their places in the straight mesh.
        pieces: The vertices of each piece.
        parent: The simplex that each piece is a part of.
    """

    x: Floats
    straight: Floats
    pieces: Ints
    parent: Ints

    @classmethod
    def of(cls, mesh: MeshRecord, placement: Placement, pixel: Floats) -> "Tessellation":
        """Halve the edges that look bent, where a pixel has the sides (d,). Not collective.

        The simplices of `mesh` may be cells, faces or edges.
        """
        whole = cls(placement.vertices(mesh), mesh.x, mesh.cells, np.arange(len(mesh)))
        if placement.degree == 1 or not len(mesh):
            return whole
        halving = _Halving(whole, mesh.ancestor, placement, pixel)
        pieces, parent, finished = whole.pieces, whole.parent, []
        while len(pieces):
            flat, halves = halving.step(pieces, parent)
            finished.append((pieces[flat], parent[flat]))
            pieces, parent = halves, np.tile(parent[~flat], 2)
        pieces, parent = map(np.concatenate, zip(*finished, strict=True))
        return cls(halving.x, halving.straight, pieces, parent)

    def corners(self) -> Floats:
        """The real corners of each piece, (pieces, corners, d)."""
        return np.take(self.x, self.pieces, axis=0)

    def pulled_back(self, pieces: Ints, x: Floats) -> Floats:
        """Where real places (pieces, q, d) within some pieces of cells lie in the straight mesh."""
        if self.x is self.straight:
            return x
        corners = self.x[self.pieces[pieces]]
        with np.errstate(all="ignore"):
            weights = barycentric(Simplices(corners).pull_back(x))
        # A piece may have no thickness. Its most even weights then do, by least squares.
        flat = ~(weights >= -_THIN).all(axis=(1, 2))
        centres = corners[flat].mean(axis=1, keepdims=True)
        inverse = np.linalg.pinv(corners[flat] - centres, _THIN)
        weights[flat] = 1 / corners.shape[1] + (x[flat] - centres) @ inverse
        return weights @ self.straight[self.pieces[pieces]]


class _Halving:
    """The vertices of a tessellation while it grows."""

    def __init__(
        self, whole: Tessellation, ancestor: Ints, placement: Placement, pixel: Floats
    ) -> None:
        self.x, self.straight = whole.x, whole.straight
        self._ancestor, self._placement, self._pixel = ancestor, placement, pixel
        self._generation = np.zeros(len(whole.x), dtype=np.int32)
        self._halved = np.empty(0, dtype=np.int64)  # The key of each new vertex's edge.

    def step(self, pieces: Ints, parent: Ints) -> tuple[Ints, Ints]:
        """Whether each piece is flat, and both halves of the others across their longest bend."""
        pairs, dim = np.transpose(np.triu_indices(pieces.shape[1], 1)), self.x.shape[1]
        ancestor, scaled = self._ancestor[parent], self.x / self._pixel @ _TIE_BREAK[:dim, :dim]
        lengths = np.column_stack(
            [np.linalg.norm(scaled[pieces[:, i]] - scaled[pieces[:, j]], axis=1) for i, j in pairs]
        )
        rows, edges = np.nonzero(lengths > _SHORT)
        bent = self._is_bent(pieces[rows[:, None], pairs[edges]], ancestor[rows])
        lengths[lengths <= _SHORT] = 0
        lengths[rows[~bent], edges[~bent]] = 0
        flat = ~lengths.any(axis=1)
        split, ends = pieces[~flat], pairs[lengths[~flat].argmax(axis=1)]
        middles = self._middles(np.take_along_axis(split, ends, axis=1), ancestor[~flat])
        halves = np.tile(split, (2, 1))
        halves[np.arange(len(halves)), ends.T.ravel()] = np.tile(middles, 2)
        return flat, halves

    def _is_bent(self, edges: Ints, ancestor: Ints) -> Ints:
        _, first, inverse = np.unique(_keys(edges), return_index=True, return_inverse=True)
        edges, weights = edges[first], np.column_stack([1 - _PROBES, _PROBES])
        points = QuadraturePoints(ancestor[first], weights @ self.straight[edges])
        misses = (self._placement.place(points) - weights @ self.x[edges]) / self._pixel
        allowed = _BEND * _LENIENCE ** self._generation[edges].max(axis=1)
        return (np.linalg.norm(misses, axis=2).max(axis=1) > allowed)[inverse]

    def _middles(self, edges: Ints, ancestor: Ints) -> Ints:
        """The vertex in the middle of each edge, which is added unless a neighbour did that."""
        keys = _keys(edges)
        distinct, first = np.unique(keys, return_index=True)
        new = first[~np.isin(distinct, self._halved)]
        points = QuadraturePoints(ancestor[new], self.straight[edges[new]].mean(1, keepdims=True))
        self.straight = np.vstack([self.straight, points.x[:, 0]])
        self.x = np.vstack([self.x, self._placement.place(points)[:, 0]])
        self._generation = np.append(self._generation, self._generation[edges[new]].max(axis=1) + 1)
        self._halved = np.concatenate([self._halved, keys[new]])
        order = np.argsort(self._halved)
        positions = order[np.searchsorted(self._halved, keys, sorter=order)]
        return len(self.x) - len(self._halved) + positions


def _keys(edges: Ints) -> Ints:
    """One number for each edge (edges, 2), whichever way it runs."""
    return edges.min(axis=1).astype(np.int64) << 32 | edges.max(axis=1)
