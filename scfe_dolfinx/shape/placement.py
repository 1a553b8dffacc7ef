"""Where refinements of the straight mesh lie for one choice of the parameters, and their sizes."""

import math
from dataclasses import dataclass, field

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.domain_map import DomainMap
from scfe_dolfinx.tensors import determinants

# A rule of this degree is exact for the volumes of cubic tetrahedra and of quartic triangles.
_SIZE_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Placement:
    """The real domain for one choice of the parameters. No method is collective.

    Attributes:
        map: The map from the straight mesh, or `None` if that is the domain.
        values: All parameters in the user's units, (N,).
    """

    map: DomainMap | None = None
    values: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def degree(self) -> int:
        """The degree of cells that hold the domain."""
        return self.map.degree if self.map else 1

    def place(self, points: QuadraturePoints) -> Floats:
        """The real places (rows, q, d) of points of the straight mesh."""
        return self.map.place(points, self.values) if self.map else points.x

    def vertices(self, mesh: MeshRecord) -> Floats:
        """The real places of a mesh's vertices."""
        return self._of_nodes(mesh.x, mesh.cells, mesh.ancestor)

    def nodes(self, mesh: MeshRecord, dofmap: Ints, X: Floats) -> Floats:
        """The real places (nodes, d) of the nodes that `dofmap` puts at reference points (q, d)."""
        weights = simplex.barycentric(X)
        # The coordinates of all nodes along one axis come from one product of matrices.
        x = np.empty((mesh.dim, dofmap.max(initial=-1) + 1))
        for part in chunks(len(mesh), X.size):
            nodes = dofmap[part].astype(np.intp)
            for along, vertices in zip(x, mesh.x.T, strict=True):
                corners = vertices[mesh.cells[part]]
                along[nodes] = corners[:, :1] + (corners - corners[:, :1]) @ weights.T
        return self._of_nodes(x.T, dofmap, mesh.ancestor)

    def volumes(self, mesh: MeshRecord) -> Floats:
        """The real area or volume of each cell, before any revolution."""
        if not self.map:
            return mesh.volumes()
        X, weights = simplex.quadrature(mesh.dim, min(mesh.dim * (self.degree - 1), _SIZE_DEGREE))
        volumes = mesh.volumes()
        for part in chunks(len(mesh), X.size * mesh.dim):
            F = self.map.jacobian(mesh.places(part, X), self.values)
            volumes[part] *= determinants(F) @ weights
        return volumes

    def areas(self, corners: QuadraturePoints) -> Floats:
        """The real length or area of faces with corners (faces, d, d), before any revolution."""
        dim = corners.x.shape[2]
        X, weights = simplex.quadrature(dim - 1, _SIZE_DEGREE if self.map else 0)
        tangents = (corners.x[:, 1:] - corners.x[:, :1]).swapaxes(1, 2)[:, None]
        if self.map:
            points = corners.moved(simplex.barycentric(X) @ corners.x)
            tangents = self.map.jacobian(points, self.values) @ tangents
        gram = np.linalg.det(tangents.swapaxes(2, 3) @ tangents)
        return (np.sqrt(np.abs(gram)) * weights).sum(axis=1) / math.factorial(dim - 1)

    def _of_nodes(self, x: Floats, dofmap: Ints, ancestor: Ints) -> Floats:
        """The real places of nodes (n, d), each mapped once, by one of the cells that have it."""
        if not self.map:
            return x
        holder = np.zeros(len(x), dtype=np.int32)
        holder[dofmap] = ancestor[:, None]
        return self.place(QuadraturePoints(holder, x[:, None]))[:, 0]
