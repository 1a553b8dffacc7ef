"""The residual f + div(a grad U) and the jumps of the flux, for many functions at once.

The single-mesh estimator needs the residuals themselves, to interpolate them over the parameters
before it takes a norm. A form could give only their norms.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import face_points
from scfe_dolfinx.problem.boundary import DIRICHLET, INTERIOR, NEUMANN


class Residuals(NamedTuple):
    """Residuals in a range of cells, scaled so that their squares sum to squared L2 norms.

    Attributes:
        cells: The range.
        geometry: Its geometry.
        inside: The residual in each cell, (cells, q, K).
        jumps: On each face the flux's jump, or its miss of the Neumann data, (cells, d + 1, q, K).
        interior: Whether the face has a second side, (cells, d + 1).
        a: The mean coefficient in each cell, (cells, K).
        a_faces: The larger of the means on the two sides of each face, (cells, d + 1, K).
    """

    cells: slice
    geometry: simplex.Simplices
    inside: Floats
    jumps: Floats
    interior: Ints
    a: Floats
    a_faces: Floats

    def point_weights(self) -> Floats:
        """The factors of the faces in the estimator of one point: h_e, and half of each jump."""
        return self.geometry.face_diameters * np.where(self.interior, 0.25, 1.0)

    def rows(self, face_weights: Floats) -> Floats:
        """Vectors (cells, rows, K) whose squared lengths are indicators with these factors."""
        jumps = np.sqrt(face_weights)[:, :, None, None] * self.jumps
        inside = self.geometry.diameter[:, None, None] * self.inside
        return np.concatenate([inside, jumps.reshape(len(inside), -1, inside.shape[2])], axis=1)

    def energy_indicators(self) -> Floats:
        """Squared indicators (cells, K) for the energy norm: those of one point, divided by a."""
        inside = np.einsum("cqk,cqk->ck", self.inside, self.inside) / self.a
        jumps = np.einsum("cfqk,cfqk->cfk", self.jumps, self.jumps) / self.a_faces
        on_faces = np.einsum("cf,cfk->ck", self.point_weights(), jumps)
        return self.geometry.diameter[:, None] ** 2 * inside + on_faces


def residuals(
    space: Space, U: Floats, a_factors: Floats, data_factors: Floats
) -> Iterator[Residuals]:
    """The residuals in the owned cells, in parts that fit the cache.

    Column k is that of the function U[:, k], with the combination `a_factors[k]` of the terms of
    a, and `data_factors[k]` of those of the source and the Neumann data.
    """
    scheme, faces, record = space.scheme, space.faces, space.record
    dim, model = scheme.dim, scheme.model
    width = space.dofmap.shape[1] * (dim + 1) * max(U.shape[1], 8)
    for part in chunks(space.mesh.owned, width // 2):
        other_cell, other_face = np.divmod(faces.opposite[part], dim + 1)
        own = np.arange(part.start, part.stop)
        outer = np.setdiff1d(other_cell, own)
        near, count = np.concatenate([own, outer]), len(own)
        inner = (other_cell >= part.start) & (other_cell < part.stop)
        other = np.where(inner, other_cell - part.start, count + np.searchsorted(outer, other_cell))

        a, nodal = scheme.project(model.a, record, near, a_factors), U[space.dofmap[near]]
        traces = normal_fluxes(space, near, a, nodal)
        kind = faces.kind[part]
        jumps = traces[:count] + traces[other, other_face]
        jumps[kind == DIRICHLET] = 0
        rows, sides = np.nonzero(kind == NEUMANN)
        g = faces.boundary_values(own[rows], sides, scheme.residual_degrees[1], data_factors)
        jumps[rows, sides] = traces[rows, sides] - g

        geometry = record.geometry(part)
        X, weights = simplex.quadrature(dim, scheme.residual_degrees[0])
        table = simplex.shape_values(scheme.data_degree, X)
        inside = table @ scheme.project(model.f, record, part, data_factors)
        if scheme.degree > 1:
            metric = (geometry.inverse @ geometry.inverse.transpose(0, 2, 1)).reshape(count, -1)
            laplacian = metric @ _hessians(dim, scheme.degree, scheme.residual_degrees[0])
            inside += (table @ a[:count]) * (laplacian.reshape(count, len(X), -1) @ nodal[:count])
        if model.a_degree:
            slopes = geometry.gradients(scheme.data_degree, X, a[:count])
            gradients = geometry.gradients(scheme.degree, X, nodal[:count])
            inside += np.einsum("cqik,cqik->cqk", slopes, gradients)

        inside *= np.sqrt(geometry.volume[:, None] * weights)[:, :, None]
        face_weights = face_points(dim, scheme.residual_degrees[1])[1]
        jumps *= np.sqrt(geometry.face_areas[:, :, None] * face_weights)[..., None]
        mean = scheme.mean(a)
        larger = np.maximum(mean[:count, None], mean[other])
        yield Residuals(part, geometry, inside, jumps, kind == INTERIOR, mean[:count], larger)


def normal_fluxes(space: Space, cells: Ints, a: Floats, nodal: Floats) -> Floats:
    """The outward flux a grad U . n at the quadrature points of all faces, (c, d + 1, q, K)."""
    scheme = space.scheme
    X = face_points(scheme.dim, scheme.residual_degrees[1])[0]
    geometry, arrangement = space.record.geometry(cells), space.faces.arrangement[cells]
    normals = geometry.normals @ geometry.inverse.transpose(0, 2, 1)
    table = simplex.shape_gradients(scheme.degree, X)[arrangement]
    shape = (len(cells), (scheme.dim + 1) * X.shape[1])
    fluxes = np.einsum("cfi,cfqib->cfqb", normals, table).reshape(*shape, nodal.shape[1]) @ nodal
    if scheme.data_degree:
        a = simplex.shape_values(scheme.data_degree, X)[arrangement].reshape(*shape, a.shape[1]) @ a
    return (fluxes * a).reshape(len(cells), scheme.dim + 1, X.shape[1], nodal.shape[2])


@cache
def _hessians(dim: int, degree: int, rule_degree: int) -> Floats:
    """The second derivatives of the basis at a rule's points, (d * d, q * basis)."""
    table = simplex.lagrange(dim, degree).tabulate(2, simplex.quadrature(dim, rule_degree)[0])
    units = np.eye(dim, dtype=int)
    return np.array([table[basix.index(*(i + j))].ravel() for i in units for j in units])
