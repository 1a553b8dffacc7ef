"""Bending straight edges out of the way of curved ones, where the two would cross.

Mesh generators curve the boundary and leave the edges behind it straight, which folds the cells of
a thin wall. The part's shape is sound all the same, and it does not depend on those edges.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, rows_of
from scfe_dolfinx.mesh.entities import (
    closures,
    entity_of_node,
    local_entities,
    node_weights,
    number_entities,
)
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.tensors import cofactor_matrices, determinants

UNTANGLE = "let the mesh generator untangle its cells, as Gmsh does with Mesh.HighOrderOptimize = 2"
"""The advice for a mesh with folded cells, as the end of a sentence."""

_MAX_DIVISIONS = 8  # Of the lattice on which ratios of volumes are taken.
_GOAL = 0.4  # Bending aims at this ratio of curved to straight volume, which costs a solve little.
_STIFFNESS = 1e-3  # The price of a bend of one cell's height, which keeps needless bends away.
_NEGLIGIBLE = 1e-3  # A bend below this share of that height is left out.
_PLANE = 1e-5  # Faces lie in one plane if their slopes and relative bulges differ by less.
_STALLED = 1e-3  # The search ends once a step lowers its cost by less than this share.
_MAX_ITERATIONS = 200  # Folds that can be undone take a few dozen.


class BentEdges(NamedTuple):
    """Edges that were bent, with one entry for each cell around each of them.

    Attributes:
        edges: The number of the edge.
        cells: The cell.
        faces: The faces of that cell that have the edge, (entries, d - 1).
        marked: Whether each of those faces has a mark.
    """

    edges: Ints
    cells: Ints
    faces: Ints
    marked: NDArray[np.bool_]


def volume_ratios(straight: Simplices, degree: int, bulges: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest det(I + grad c) in each simplex, on a lattice."""
    X = _lattice(straight.dim, degree)
    least, most = np.empty((2, len(bulges)))
    for part in chunks(len(bulges), straight.dim * X.size):
        gradients = Simplices(straight.vertices[part]).gradients(degree, X, bulges[part])
        ratios = determinants(np.eye(straight.dim) + gradients)
        least[part], most[part] = ratios.min(axis=1), ratios.max(axis=1)
    return least, most


def untangle(
    x: Floats, cells: Ints, curvature: CellPolynomials, tangled: Ints, marks: Ints
) -> tuple[CellPolynomials, BentEdges] | None:
    """A curvature that squeezes some cells less, and the edges that it bends, if there is one.

    Args:
        x: The vertices.
        cells: The simplices, with ascending vertices.
        curvature: Their curvature so far.
        tangled: The cells that it folds over or squeezes.
        marks: For each face of each cell 0 if it may move, or else a number for its part of the
            boundary or interface. Each such part keeps its shape and its rim.
    """
    assert curvature.rows is not None
    edges = number_entities(cells, 1)
    near = np.isin(edges, edges[tangled]).any(axis=1)
    chosen = np.flatnonzero(np.isin(edges, edges[near]).any(axis=1))
    numbers, local = np.unique(edges[chosen], return_inverse=True)
    rows = curvature.rows[chosen]
    bulges = np.where(rows[:, None, None] >= 0, curvature.values[rows], 0)
    patch = _Patch(
        Simplices(x[cells[chosen]]), curvature.degree, bulges, local.reshape(len(rows), -1)
    )
    freedom = patch.freedom(marks[chosen]) * np.isin(numbers, edges[near])[:, None, None]
    bends = patch.best_bends(freedom)
    values = bulges + patch.bubbles @ bends[patch.edges]
    before, after = (volume_ratios(patch.straight, patch.degree, c)[0] for c in (bulges, values))
    if not bends.any() or after.min() < before.min() - _NEGLIGIBLE * abs(before.min()):
        return None

    holders, which = np.nonzero(bends.any(axis=1)[patch.edges])
    curved = curvature.rows >= 0
    curved[chosen[holders]] = True
    new_rows = rows_of(curved)
    merged = np.empty((curved.sum(), *values.shape[1:]))
    merged[new_rows[curvature.rows >= 0]] = curvature.values
    merged[new_rows[chosen[holders]]] = values[holders]
    faces = patch.faces_of_edges[which]
    marked = marks[chosen[holders, None], faces] != 0
    bent = BentEdges(patch.edges[holders, which], chosen[holders], faces, marked)
    return CellPolynomials(curvature.degree, merged, new_rows), bent


class _Patch:
    """Some cells with their bulges, and the numbers of their edges among them, (cells, edges).

    Attributes:
        bubbles: At the Lagrange nodes, the parabola of each edge that is 1 in its middle.
        faces_of_edges: For each edge of a simplex the faces that have it.
    """

    def __init__(self, straight: Simplices, degree: int, bulges: Floats, edges: Ints) -> None:
        self.straight, self.degree, self.bulges, self.edges = straight, degree, bulges, edges
        dim = straight.dim
        ends = [entity for entity in local_entities(dim) if len(entity) == 2]
        self.bubbles = 4 * node_weights(dim, degree)[:, ends].prod(axis=2)
        self.faces_of_edges = np.array([np.setdiff1d(range(dim + 1), edge) for edge in ends])

    def freedom(self, marks: Ints) -> Floats:
        """For each edge the projection onto the directions in which it may bend, (edges, d, d)."""
        dim, count = self.straight.dim, self.edges.max() + 1
        inside, first = entity_of_node(dim, self.degree), dim + 1
        own = inside == first + np.arange(self.edges.shape[1])[:, None]
        fixed = np.zeros(count, dtype=bool)
        fixed[self.edges[self.bulges.any(axis=2) @ own.T]] = True

        cells, which, k = np.nonzero(marks[:, self.faces_of_edges])
        edges, faces = self.edges[cells, which], self.faces_of_edges[which, k]
        normals, mark = self.straight.normals[cells, faces], marks[cells, faces]
        across, marks_of_edges = np.zeros((count, dim)), np.zeros(count, dtype=marks.dtype)
        across[edges], marks_of_edges[edges] = normals, mark
        # An edge inside one plane part of a surface may bend within that plane.
        on_face = closures(dim)[-dim - 2 : -1][faces][:, inside]
        heights = np.abs(self.bulges[cells] @ normals[:, :, None])[:, :, 0] * on_face
        plane = heights.max(axis=1) <= _PLANE * self.straight.diameter[cells]
        plane &= np.abs(np.einsum("fi,fi->f", normals, across[edges])) >= 1 - _PLANE**2
        fixed[edges[~plane | (mark != marks_of_edges[edges])]] = True
        corners = self.straight.vertices[cells, self.faces_of_edges[which, k - 1]]
        fixed |= _is_rim(edges, corners, count) if dim == 3 else marks_of_edges != 0
        return (np.eye(dim) - across[:, :, None] * across[:, None]) * ~fixed[:, None, None]

    def best_bends(self, freedom: Floats) -> Floats:
        """How far to move the middle of each edge, (edges, d), so that no ratio is far too low."""
        straight, dim = self.straight, self.straight.dim
        X = _lattice(dim, self.degree)
        given = np.eye(dim) + straight.gradients(self.degree, X, self.bulges)
        bubbles = np.broadcast_to(self.bubbles, (len(given), *self.bubbles.shape))
        slopes = straight.gradients(self.degree, X, bubbles).reshape(len(given), X.size, -1)
        heights = np.full(len(freedom), np.inf)
        np.minimum.at(heights, self.edges, straight.heights.min(axis=1, keepdims=True))
        scaled = freedom * heights[:, None, None]

        def cost(unknowns: Floats) -> tuple[float, Floats]:
            bends = (scaled @ unknowns.reshape(-1, dim, 1))[:, :, 0]
            F = given + (slopes @ bends[self.edges]).reshape(given.shape)
            lack = np.maximum(1 - determinants(F) / _GOAL, 0)
            short, pull = lack > 0, np.zeros_like(F)
            pull[short] = -4 / _GOAL * lack[short, None, None] ** 3 * cofactor_matrices(F[short])
            forces = np.zeros_like(bends)
            np.add.at(forces, self.edges, slopes.transpose(0, 2, 1) @ pull.reshape(len(F), -1, dim))
            gradient = (scaled @ forces[:, :, None]).ravel() + 2 * _STIFFNESS * unknowns
            return float(np.sum(lack[short] ** 4) + _STIFFNESS * unknowns @ unknowns), gradient

        start, options = (
            np.zeros(len(freedom) * dim),
            {"maxiter": _MAX_ITERATIONS, "ftol": _STALLED},
        )
        best = minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x.reshape(
            -1, dim
        )
        best[np.abs(best).max(axis=1) < _NEGLIGIBLE] = 0
        return (scaled @ best[:, :, None])[:, :, 0]


def _is_rim(edges: Ints, corners: Floats, count: int) -> NDArray[np.bool_]:
    """Whether each edge has just one marked triangle, given the third corners of all of those."""
    some, several = np.zeros((count, 3)), np.zeros(count, dtype=bool)
    some[edges] = corners
    several[edges[(corners != some[edges]).any(axis=1)]] = True
    return np.isin(np.arange(count), edges) & ~several


def _lattice(dim: int, degree: int) -> Floats:
    return simplex.lattice(dim, min(2 * degree, _MAX_DIVISIONS))
