"""Splitting quadrilaterals, hexahedra, prisms and pyramids into conforming simplices.

A quadrilateral face is cut along the diagonal through its vertex of lowest rank, so the two
cells that share it agree. A cell is the cone from its own lowest vertex over its other faces.
The rank of a vertex is its number. It is lowered at a flat corner of a curved cell, which one
simplex could not fill, and where a distorted cell would be left without a valid split.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.cell_maps import CellMaps
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.shapes import Shape

# A cut whose smallest piece has less than this share of the mean gives way to a better one.
_SLIVER_SHARE = 0.1
# Enough for each vertex of a hexahedron to be its lowest once.
_MAX_ATTEMPTS = 8


@dataclass(frozen=True, eq=False)
class Pieces:
    """The simplices of each cell, in a table with the same number of places for all cells.

    Attributes:
        simplices: The vertices of the simplices, (cells, places, d + 1).
        corners: The vertices by their numbers within the cell, whose centre has the last number.
        used: Whether a place holds a simplex, (cells, places).
        valid: For each cell, whether none of its simplices is flat or inverted.
    """

    simplices: Ints
    corners: Ints
    used: NDArray[np.bool_]
    valid: NDArray[np.bool_]


def halves(ranks: Ints) -> Ints:
    """The corners (n, 2, 3) of the triangles of quadrilaterals whose vertices have these ranks."""
    return ranks.argmin(axis=1)[:, None, None] ^ np.array([[0, 1, 3], [0, 2, 3]])


def split(kinds: Sequence[CellMaps]) -> tuple[list[Pieces], Floats, Ints]:
    """Split the cells of a mesh. They may have collapsed edges.

    Args:
        kinds: The cells of each kind, which all have the same n points.

    Returns:
        The pieces of each kind; the points, followed by the centres of the cells that needed
        one; and the ranks of the n points, for `halves`.

    Raises:
        InputError: A cell is so distorted that no split fills it.
    """
    x = kinds[0].x
    rank = np.arange(len(x))
    for maps in (maps for maps in kinds if not maps.shape.is_simplex):
        flattened = maps.flattened_vertices()
        rank[flattened] = flattened - len(x)
    for attempt in range(1, _MAX_ATTEMPTS + 1):
        points, found, failed = x, [], []
        for maps in kinds:
            pieces, points = _split(maps, rank[maps.vertices], points)
            found.append(pieces)
            if not pieces.valid.all():
                failed.append((maps.shape, maps.vertices[~pieces.valid]))
        if not failed:
            return found, points, rank
        for shape, cells in failed:
            lowered = np.sort(cells, axis=1)[:, attempt % shape.size]
            rank[lowered] = lowered - (attempt + 1) * len(x)
    shape, cells = failed[0]
    raise InputError(
        f"{len(cells)} {shape.name} cell(s) are folded over or flat, or too thin for their curved "
        f"or warped sides, the first at {describe_place(x[cells[0]].mean(axis=0))}; check the "
        "order of their nodes, or mesh that part more finely or with triangles or tetrahedra"
    )


def _split(maps: CellMaps, ranks: Ints, x: Floats) -> tuple[Pieces, Floats]:
    shape, cells, count = maps.shape, maps.vertices, len(ranks)
    if shape.is_simplex:
        corners = np.broadcast_to(np.arange(shape.size), (count, 1, shape.size))
        return Pieces(cells[:, None], corners, np.ones((count, 1), bool), np.ones(count, bool)), x
    points = np.concatenate([x, maps.centres()])
    nodes = np.column_stack([cells, len(x) + np.arange(count)])
    corners = halves(ranks) if shape.dim == 2 else _cones(shape, ranks)
    quality = _smallest_piece(shape, nodes, corners, points)

    # Neither the other diagonal in 2D nor a cone from the centre in 3D changes a shared face.
    poor = np.flatnonzero(quality < _SLIVER_SHARE)
    other = corners[poor]
    if shape.dim == 2:
        other ^= 1
    else:
        other[:, :, 0] = shape.size
    other_quality = _smallest_piece(shape, nodes[poor], other, points)
    better = other_quality > quality[poor]
    corners[poor[better]], quality[poor[better]] = other[better], other_quality[better]
    centred = corners[:, 0, 0] == shape.size
    nodes[centred, -1] = len(x) + np.arange(centred.sum())
    simplices = _chosen(nodes, corners)
    kept = np.concatenate([x, points[len(x) :][centred]])
    return Pieces(simplices, corners, distinct(simplices), quality > 0), kept


def distinct(simplices: Ints) -> NDArray[np.bool_]:
    """Whether each simplex (..., d + 1) has no vertex twice."""
    return np.all(np.diff(np.sort(simplices, axis=-1), axis=-1) > 0, axis=-1)


def _cones(shape: Shape, ranks: Ints) -> Ints:
    """Corners (n, places, 4): the lowest vertex, and then each triangle of the cell's surface."""
    triangles = np.concatenate(
        [
            np.array(face)[halves(ranks[:, face])]
            if len(face) == 4
            else np.broadcast_to(face, (len(ranks), 1, 3))
            for face in shape.faces
        ],
        axis=1,
    )
    apex = np.broadcast_to(ranks.argmin(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    return np.concatenate([apex, triangles], axis=2)


def _chosen(nodes: Ints, corners: Ints) -> Ints:
    return nodes[np.arange(len(nodes))[:, None, None], corners]


def _smallest_piece(shape: Shape, nodes: Ints, corners: Ints, points: Floats) -> Floats:
    """For each cell, the volume of its least piece over the mean; negative if it is inverted."""

    def determinants(vertices: Floats) -> Floats:
        return np.linalg.det(vertices[:, :, 1:] - vertices[:, :, :1])

    simplices = _chosen(nodes, corners)
    used = distinct(simplices)
    reference = np.vstack([shape.vertices, shape.vertices.mean(axis=0)])
    volumes = used * determinants(points[simplices]) * np.sign(determinants(reference[corners]))
    total = volumes.sum(axis=1, keepdims=True)
    shares = np.divide(volumes, total, out=np.zeros_like(volumes), where=total != 0)
    return np.where(used, shares, 1).min(axis=1) * used.sum(axis=1)
