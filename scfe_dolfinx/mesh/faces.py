"""The faces of a mesh's cells: neighbours, boundary conditions, and quadrature points on them."""

import itertools
from functools import cache, cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Bends
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord

_KINDS = range(4)
INTERIOR, DIRICHLET, NEUMANN, ROBIN = _KINDS
NATURAL = NEUMANN, ROBIN  # The kinds of face whose condition is on the flux.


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

    Args:
        initial: The initial mesh.
        kinds: The kind of each initial facet, and last `INTERIOR` for the facet number -1.
        mesh: A refinement of the initial mesh.
        bends: How its cells are bent on the way to the real domain.
        facets: The numbers of the facets, if they are known.

    Attributes:
        initial_facet: The facet of the initial mesh that the face lies on, or -1.
        kind: `INTERIOR`, `DIRICHLET`, `NEUMANN` or `ROBIN`.
    """

    def __init__(
        self,
        initial: InitialMesh,
        kinds: Ints,
        mesh: MeshRecord,
        bends: Bends,
        facets: Ints | None = None,
    ) -> None:
        self.initial, self.mesh, self.bends, self._facets = initial, mesh, bends, facets
        self.initial_facet = initial.facets_under(mesh.ancestor, mesh.masks)
        self.kind = kinds[self.initial_facet]

    @cached_property
    def facets(self) -> Ints:
        """For each face the number of its facet, which the two sides share."""
        return simplex.number_facets(self.mesh.cells) if self._facets is None else self._facets

    @cached_property
    def opposite(self) -> Ints:
        """The face on the other side, as cell * (d + 1) + face; itself if there is none."""
        facets = self.facets.ravel()
        face = np.arange(len(facets))
        other = np.bincount(facets, face).astype(np.int64)[facets] - face
        return np.where(np.bincount(facets)[facets] == 2, other, face).reshape(self.kind.shape)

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

    def nodes(self, rule: Quadrature, degree: int) -> Ints:
        """The cells' Lagrange nodes on a rule's faces, in the order of a face's own basis."""
        dim = self.mesh.dim
        on_faces = simplex.on_faces(simplex.lagrange(dim - 1, degree).points, arrangements(dim))
        table = simplex.shape_values(degree, on_faces).argmax(axis=2)
        return table[self.arrangement[rule.cells, rule.sides]]

    def quadrature(
        self, kinds: tuple[int, ...], cells: Ints | slice, degree: int, inner: Ints | None = None
    ) -> tuple[Ints, Quadrature]:
        """The position in `cells` of each face's cell, and a rule on the faces of some kinds.

        The rule also covers both sides of the `inner` initial facets that are `INTERIOR`.
        """
        face_kinds = self.kind[cells]
        chosen = np.array([kind in kinds for kind in _KINDS])[face_kinds]
        if inner is not None and len(inner):
            chosen |= (face_kinds == INTERIOR) & np.isin(self.initial_facet[cells], inner)
        rows, sides = np.nonzero(chosen)
        holders = rows + (cells.start or 0) if isinstance(cells, slice) else cells[rows]
        X, weights = face_points(self.mesh.dim, degree)
        variants = self.arrangement[holders, sides] if len(rows) else rows
        on_faces = sides, self.initial_facet[holders, sides], variants
        return rows, Quadrature(self.initial, self.mesh, holders, X, weights, *on_faces)
