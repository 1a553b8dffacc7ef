"""The faces of a mesh's cells: neighbours, boundary conditions, and quadrature points on them."""

import itertools
from functools import cache, cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.boundary import DIRICHLET, NEUMANN, Boundary, facets_under


@cache
def arrangements(dim: int) -> Ints:
    """Every face of the reference cell with every order of its vertices, ((d + 1)!, d)."""
    return np.array(list(itertools.permutations(range(dim + 1), dim)))


def face_points(dim: int, degree: int) -> tuple[Floats, Floats]:
    """A rule on the face in each arrangement: reference points (arrangements, q, d), weights."""
    X, weights = simplex.quadrature(dim - 1, degree)
    return simplex.on_faces(X, arrangements(dim)), weights


class Faces:
    """Arrays of shape (cells, d + 1) that describe each face of each cell.

    Attributes:
        initial_facet: The facet of the initial mesh that the face lies on, or -1.
        kind: `INTERIOR`, `DIRICHLET` or `NEUMANN`.
    """

    def __init__(self, boundary: Boundary, mesh: MeshRecord, facets: Ints | None = None) -> None:
        self.boundary, self.mesh, self._facets = boundary, mesh, facets
        self.initial_facet = facets_under(boundary.initial, mesh.ancestor, mesh.masks)
        self.kind = boundary.kind[self.initial_facet]

    @cached_property
    def facets(self) -> Ints:
        """A number that the two sides of a facet share."""
        return simplex.number_facets(self.mesh.cells) if self._facets is None else self._facets

    @cached_property
    def opposite(self) -> Ints:
        """The face on the other side, as cell * (d + 1) + face; itself if there is none."""
        facets = self.facets.ravel()
        own = np.arange(len(facets))
        other = np.bincount(facets, own).astype(np.int64)[facets] - own
        return np.where(np.bincount(facets)[facets] == 2, other, own).reshape(self.kind.shape)

    @cached_property
    def arrangement(self) -> Ints:
        """The row of `arrangements` that orders the face's vertices by their coordinates.

        So both sides of a facet, on whichever ranks, list its quadrature points alike.
        """
        dim = self.mesh.dim
        rank = np.argsort(np.lexsort(self.mesh.x.T))
        by_order = np.argsort(rank[self.mesh.cells], axis=1) @ 4 ** np.arange(dim + 1)
        rows = {tuple(vertices): k for k, vertices in enumerate(arrangements(dim).tolist())}
        table = np.zeros((4 ** (dim + 1), dim + 1), dtype=np.int8)
        for order in itertools.permutations(range(dim + 1)):
            faces = [rows[tuple(v for v in order if v != face)] for face in range(dim + 1)]
            table[np.dot(order, 4 ** np.arange(dim + 1))] = faces
        return table[by_order]

    def neumann(self, cells: slice) -> tuple[Ints, Ints]:
        """The cell and the face of each Neumann face in a range of cells."""
        rows, faces = np.nonzero(self.kind[cells] == NEUMANN)
        return rows + (cells.start or 0), faces

    def boundary_values(self, cells: Ints, faces: Ints, degree: int, factors: Floats) -> Floats:
        """The boundary data at a rule's points on some faces, (faces, q, K)."""
        if not len(cells):
            return np.zeros(
                (0, len(simplex.quadrature(self.mesh.dim - 1, degree)[1]), len(factors))
            )
        X = face_points(self.mesh.dim, degree)[0][self.arrangement[cells, faces]]
        x = self.mesh.geometry(cells).place(X)
        return self.boundary.combined(self.initial_facet[cells, faces], x, factors)


def dirichlet_nodes(
    boundary: Boundary, mesh: MeshRecord, degree: int, factors: Floats
) -> tuple[Ints, Ints, Floats]:
    """The Lagrange nodes on the Dirichlet boundary: cells, nodes in them, and values (n, K)."""
    table = boundary.dirichlet_facet
    near = np.flatnonzero((table[mesh.ancestor[:, None], mesh.masks] >= 0).any(axis=1))
    X = simplex.lagrange(mesh.dim, degree).points
    masks = np.bitwise_or.reduce((simplex.barycentric(X) > 1e-9) * mesh.masks[near, None], axis=2)
    facets = table[mesh.ancestor[near, None], masks]
    rows, nodes = np.nonzero(facets >= 0)
    cells = near[rows]
    if not any(datum.terms for datum in boundary.data_of(DIRICHLET)):
        return cells, nodes, np.zeros((len(cells), len(factors)))
    x = mesh.geometry(cells).place(X[nodes, None])
    return cells, nodes, boundary.combined(facets[rows, nodes], x, factors)[:, 0]
