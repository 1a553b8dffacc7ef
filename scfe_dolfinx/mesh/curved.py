"""The volume of cells with curved or warped faces, and how much straight simplices change it."""

import itertools

import basix
import numpy as np
from scipy.optimize import linear_sum_assignment

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.shapes import FACE_SHAPES, Shape

MAX_ORDER = 5
"""The highest order of the cells in a file. Mesh generators rarely go further."""

_SAMPLED_CELLS = 200  # So many settle which node is which, even if some are strongly curved.
_VOLUME_ROUNDING = 1e-6  # Coordinates in single precision change a volume by up to this share.
_ON_FACE_TOLERANCE = 1e-6  # In reference coordinates, which DOLFINx may hold in single precision.


def change_of_volume(
    dim: int, given: float, straight: float, higher_order: bool
) -> tuple[str, ...]:
    """The warning, if one is due, about a mesh of the volume `given` that became simplices."""
    share = straight / given - 1 if given else 0.0
    if not higher_order and abs(share) <= _VOLUME_ROUNDING:
        return ()
    cause = (
        "cells of second or higher order are read by their vertices"
        if higher_order
        else "faces that are not plane are split into plane triangles"
    )
    what = "area" if dim == 2 else "volume"
    if abs(share) <= _VOLUME_ROUNDING:
        return (f"The mesh's {cause}, which leaves its {what} at {given:.6g}.",)
    sentence = (
        f"The mesh's {cause}, which changes its {what} by {100 * share:+.3g}%, from {given:.6g} "
        f"to {straight:.6g}. The error bound does not cover that change; a finer mesh along the "
        "curved boundary reduces it."
    )
    return (sentence,)


def reference_nodes(shape: Shape, cells: Ints, x: Floats) -> Floats:
    """Where the nodes of cells, vertices first, lie in the reference cell: (nodes, d).

    Each file format has its own order for the other nodes. They are evenly spaced in all, in the
    whole cell or only along its edges, so their places in the mesh tell which is which.
    """
    if cells.shape[1] == shape.size:
        return shape.vertices
    sample = x[cells[:: len(cells) // _SAMPLED_CELLS + 1]]
    sample = sample - sample[:, :1]
    matches = []
    for order in range(2, MAX_ORDER + 1):
        whole = basix.create_lattice(shape.cell_type, order, basix.LatticeType.equispaced, True)
        steps = np.arange(1, order)[:, None] / order
        ends = shape.vertices[np.array(shape.topology[1])]
        on_edges = np.vstack([shape.vertices, *(a + steps * (b - a) for a, b in ends)])
        for X in (np.asarray(whole), on_edges):
            if len(X) == cells.shape[1]:
                straight = shape.vertex_weights(X) @ sample[:, : shape.size]
                cost = sum(
                    ((nodes[:, None] - places) ** 2).sum(axis=2)
                    for nodes, places in zip(sample, straight, strict=True)
                )
                rows, columns = linear_sum_assignment(cost)
                matches.append((np.asarray(cost)[rows, columns].sum(), X[columns]))
    if not matches:
        raise InputError(
            f"{shape.name} cells with {cells.shape[1]} nodes are not supported; export cells of "
            "first or second order"
        )
    return min(matches, key=lambda match: match[0])[1]


def enclosed_volume(shape: Shape, X: Floats, cells: Ints, x: Floats) -> float:
    """The total volume of cells whose nodes, vertices first, lie at X in the reference cell.

    The volume of a cell is the integral of x . n / d over its faces, which their nodes determine.
    """
    volumes = np.zeros(len(cells))
    for face in shape.faces:
        origin = shape.vertices[face[0]]
        tangents = shape.vertices[face[1 : shape.dim]] - origin
        local = (X - origin) @ np.linalg.pinv(tangents)
        off_face = np.abs(origin + local @ tangents - X).max(axis=1)
        on_face = np.flatnonzero(off_face < _ON_FACE_TOLERANCE)
        outward = np.sign(np.linalg.det([origin - shape.vertices.mean(axis=0), *tangents]))
        table, weights = _face_rule(FACE_SHAPES[len(face)], local[on_face])
        for part in chunks(len(cells), table.size):
            nodes = x[cells[part][:, on_face]] - x[cells[part, :1]]
            frames = np.einsum("kqn,cnd->cqkd", table, nodes, optimize=True)
            volumes[part] += outward * np.linalg.det(frames) @ weights
    return float(np.abs(volumes).sum() / shape.dim)


def _face_rule(face: Shape, nodes: Floats) -> tuple[Floats, Floats]:
    """The nodal basis of a face and its derivatives, (1 + dim, q, nodes), and the q weights."""
    on_edge = len(nodes) if face.dim == 1 else int((np.abs(nodes[:, 1]) < _ON_FACE_TOLERANCE).sum())
    order = on_edge - 1
    powers = np.array(list(itertools.product(range(order + 1), repeat=face.dim)))
    if face.is_simplex:
        powers = powers[powers.sum(axis=1) <= order]
    if len(powers) > len(nodes):  # Nodes on the edges alone cannot fix a multiple of the bubble.
        bubble = [1, 2] if face.is_simplex else [2, 2]
        powers = powers[(powers < bubble).any(axis=1)]
    points, weights = map(np.asarray, basix.make_quadrature(face.cell_type, 3 * order))

    def monomials(X: Floats, exponents: Ints) -> Floats:
        return np.prod(X[:, None] ** np.maximum(exponents, 0), axis=2)

    steps = np.eye(face.dim, dtype=int)
    slopes = [powers @ step * monomials(points, powers - step) for step in steps]
    table = np.array([monomials(points, powers), *slopes])
    return table @ np.linalg.inv(monomials(nodes, powers)), weights
