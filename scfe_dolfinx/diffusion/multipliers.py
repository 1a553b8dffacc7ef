"""The multipliers on the facets, which join the normal components of fluxes."""

from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np
import scipy.sparse

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.linear import LinearSolver
from scfe_dolfinx.fem.matrix import Matrix
from scfe_dolfinx.fem.multigrid import TwoLevel
from scfe_dolfinx.fem.numbering import Exchange, Numbering
from scfe_dolfinx.fem.raviart_thomas import face_tables
from scfe_dolfinx.mesh.faces import DIRICHLET, Faces
from scfe_dolfinx.mesh.simplex import face_vertices

_TOLERANCE = 1e-12  # Of CG, where nothing repairs the jumps that it leaves.
_MOST_STEPS = 200  # Of CG before a repair is tried. Only very flat cells take so many.


class Multipliers:
    """Polynomials on the facets, one degree below the fluxes, and zero on Dirichlet facets.

    Vectors hold the nodal values of one facet after another, in the order of its arrangement.

    Args:
        faces: The faces of the mesh.
        owned: How many of the first cells are this rank's.
        facets: The global numbers of `faces.facets`.
        degree: The Raviart-Thomas degree of the fluxes.

    Attributes:
        per_facet: The number of unknowns on a facet.
        unknowns: For each owned cell, the unknown of each of its `FaceTables.moments`.
    """

    def __init__(self, faces: Faces, owned: int, facets: Numbering, degree: int) -> None:
        self.faces, self.owned, self.facets = faces, owned, facets
        self.tables = face_tables(faces.mesh.dim, degree)
        self.per_facet = len(self.tables.uniform)
        order = self.tables.order.astype(np.int32)[faces.arrangement[:owned]]
        unknowns = faces.facets[:owned, :, None] * self.per_facet + order
        self.unknowns = unknowns.reshape(owned, len(self.tables.moments))

    def on(self, cells: Ints | slice, sides: Ints) -> Ints:
        """The unknowns on one face of each of some cells, in the facet's order: (faces, n)."""
        return self.faces.facets[cells, sides, None] * self.per_facet + np.arange(self.per_facet)

    def jumps(self, moments: Floats) -> Floats:
        """The sums (unknowns, K) of moments (cells, moments, K) over this rank's sides."""
        count, rows = self.unknowns.size, len(self.facets.numbers) * self.per_facet
        if moments.shape[2] == 1:
            return np.bincount(self.unknowns.ravel(), moments.ravel(), rows).astype(float)[:, None]
        entries = np.ones(count), self.unknowns.ravel(), np.arange(count + 1, dtype=np.int32)
        sums = scipy.sparse.csc_array(entries, (rows, count))
        return sums @ moments.reshape(count, moments.shape[2])

    def solver(
        self,
        parts: Iterable[tuple[slice, Floats]],
        vertices: Numbering,
        direct: bool,
        rough: bool,
    ) -> LinearSolver:
        """A solver for the sum of the cells' matrices. Collective.

        Args:
            parts: Some cells at a time, with their matrices in the facets' order of unknowns.
            vertices: The global numbers of the mesh's vertices.
            direct: Whether to factorise.
            rough: Whether the fluxes will be repaired, so that CG need not converge.
        """
        faces, mesh, nodes = self.faces, self.faces.mesh, self.faces.facets[: self.owned]
        fixed = faces.facets[faces.kind == DIRICHLET]
        # PETSc's Cholesky takes no blocks, and its Gauss-Seidel for blocks of size 1 is wrong.
        kind = "aij" if direct or self.per_facet == 1 else "baij"
        matrix = Matrix.of_cells(self.facets, fixed, nodes, self.per_facet, kind)
        linear = None if direct else self._linear_functions(vertices)
        with ExitStack() as stack:
            stack.enter_context(matrix.filling())
            if linear and linear.matrix:
                stack.enter_context(linear.matrix.filling())
            for cells, local in parts:
                matrix.add_cells(nodes[cells], local)
                if linear and linear.matrix:
                    hats = self.tables.hats[faces.arrangement[cells]]
                    hats = hats.reshape(len(local), -1, mesh.dim + 1)
                    linear.matrix.add_cells(mesh.cells[cells], hats.swapaxes(1, 2) @ local @ hats)
        steps = _MOST_STEPS if rough else None
        return LinearSolver(matrix, mesh.dim, direct, _TOLERANCE, None, linear, steps)

    def _linear_functions(self, vertices: Numbering) -> TwoLevel:
        """The traces of continuous piecewise linear functions, with a matrix yet to be filled."""
        faces, corners, count = self.faces, self.faces.mesh.cells, len(vertices.numbers)
        cells, sides = np.nonzero(faces.kind == DIRICHLET)
        on_dirichlet = corners[cells[:, None], face_vertices(faces.mesh.dim)[sides]]
        uses = [np.bincount(listed.ravel(), minlength=count) for listed in (on_dirichlet, corners)]
        exchange = Exchange(vertices)
        dirichlet, used = exchange.totals(np.array(uses, dtype=float).T).T
        exchange.close()
        held = (dirichlet > 0) | (used == 0)
        places = np.empty(len(self.facets.numbers), dtype=np.intp)
        places[faces.facets.ravel()] = np.arange(corners.size)
        cells, sides = np.divmod(places[: self.facets.owned], corners.shape[1])
        weights = self.tables.hats[faces.arrangement[cells, sides]] * ~held[corners[cells, None]]
        matrix = Matrix.of_cells(vertices, np.flatnonzero(held), corners[: self.owned])
        by_unknown = np.repeat(corners[cells], self.per_facet, axis=0)
        return TwoLevel(vertices, by_unknown, weights.reshape(by_unknown.shape), matrix)
