"""The residual f + div(a grad U) - c U and the jumps of the flux, for many functions at once.

The single-mesh estimator needs the residuals themselves, to interpolate them over the parameters
before it takes a norm. A form could give only their norms.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.diffusion.patch import Patch
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, INTERIOR, face_points
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load


class Residuals(NamedTuple):
    """Residuals in some cells, scaled so that their squares sum to squared L2 norms.

    Attributes:
        cells: The cells.
        geometry: The geometry of the cells.
        inside: The residual in each cell, (cells, q, K).
        jumps: On each face the flux's jump, or its miss of the inflow, (cells, d + 1, q, K).
        interior: Whether the face has a second side, (cells, d + 1).
        stiffness: The divisor that makes a cell's part an energy, about the mean of a: (cells, K).
        face_stiffness: The divisor for each face, from its stiffer side: (cells, d + 1, K).
    """

    cells: Ints
    geometry: simplex.Simplices
    inside: Floats
    jumps: Floats
    interior: Ints
    stiffness: Floats
    face_stiffness: Floats

    def point_weights(self) -> Floats:
        """The weights (cells, d + 1) of squared jumps: h_e, and h_e / 4 on interior faces."""
        return self.geometry.face_diameters * np.where(self.interior, 0.25, 1.0)

    def rows(self, face_weights: Floats) -> Floats:
        """Vectors (cells, rows, K) whose squared lengths are indicators with these weights."""
        jumps = np.sqrt(face_weights)[:, :, None, None] * self.jumps
        inside = self.geometry.diameter[:, None, None] * self.inside
        return np.concatenate([inside, jumps.reshape(len(inside), -1, inside.shape[2])], axis=1)

    def energy_indicators(self) -> Floats:
        """Squared indicators (cells, K) for the energy norm: the paper's, over the stiffness."""
        return self.published_and_energy()[1]

    def published_and_energy(self) -> tuple[Floats, Floats]:
        """The paper's squared indicators of each column, and `energy_indicators`."""
        inside = np.einsum("cqk,cqk->ck", self.inside, self.inside)
        inside *= self.geometry.diameter[:, None] ** 2
        jumps = np.einsum("cfqk,cfqk->cfk", self.jumps, self.jumps)
        jumps *= self.point_weights()[:, :, None]
        energy = inside / self.stiffness + (jumps / self.face_stiffness).sum(axis=1)
        return inside + jumps.sum(axis=1), energy


def residuals(
    space: Space, load: Load, U: Floats, y: Columns, y_load: Columns, cells: Ints | None = None
) -> Iterator[Residuals]:
    """The residuals in the owned cells or in some that ascend, in parts that fit the cache.

    Column k is that of the function U[:, k], with column k of `y` in the operator and of `y_load`
    in the load.
    """
    scheme, faces, dim = space.scheme, space.faces, space.scheme.dim
    width = space.dofmap.shape[1] * (dim + 1) * math.prod(scheme.model.a.shape) * max(U.shape[1], 8)
    cells = np.arange(space.mesh.owned) if cells is None else cells
    for part in stopping.checked(space.comm, chunks(len(cells), width // 2)):
        core = cells[part]
        other_cell, other_face = np.divmod(faces.opposite[core], dim + 1)
        near = np.concatenate([core, np.setdiff1d(other_cell, core)])
        order = np.argsort(near)
        across = order[np.searchsorted(near, other_cell, sorter=order)] * (dim + 1) + other_face
        patch = patch_of(space, U, near, len(core))
        source = scheme.projection(load.source, space.record, core, y_load)
        patch.inside = scheme.projection.values(source, patch.X)
        for term in scheme.operator.terms:
            term.add_residual(patch, y)
        if load.imposed_flux:
            _add_imposed_flux(patch, load.imposed_flux, y_load)
        jumps = _jumps(patch, across, load, y_load)
        if len(inner := load.inflow.inner_facets):
            rows, rule = faces.quadrature((), core, patch.rules[1], inner)
            opposite = space.record.ancestor[other_cell[rows, rule.sides]]
            jumps[rows, rule.sides] -= _inner_inflow(load, rule, y_load, opposite)
        yield _scaled(patch, jumps, across)


def patch_of(space: Space, U: Floats, cells: Ints, count: int) -> Patch:
    """The functions (dofs, K) on some cells, of which all but the first `count` are neighbours."""
    scheme, nodal = space.scheme, U[space.dofmap[cells]]
    return Patch(
        scheme.projection, scheme.degree, scheme.residual_degrees, space.faces, cells, count, nodal
    )


def _add_imposed_flux(patch: Patch, imposed: Datum, y: Columns) -> None:
    """Take F . n and div F from a patch's sums, as the flux that balances is a grad U - F."""
    projection = patch.projection
    F = projection(imposed, patch.mesh, patch.cells, y)
    table = simplex.shape_values(projection.degree, patch.face_X)
    normal = np.einsum("cfi,cbik->cfbk", patch.geometry.normals, F)
    patch.outflow -= table[patch.faces.arrangement[patch.cells]] @ normal
    flat = F[: patch.count].reshape(patch.count, F.shape[1], -1)
    slopes = patch.core.gradients(projection.degree, patch.X, flat)
    patch.inside -= np.einsum("cqiik->cqk", slopes.reshape(*slopes.shape[:3], *F.shape[2:]))


def _opposite(by_face: Floats, across: Ints) -> Floats:
    """Values (cells, d + 1, ...) of a patch at the faces `across`, as cell * (d + 1) + face."""
    return by_face.reshape(-1, *by_face.shape[2:]).take(across, axis=0)


def _jumps(patch: Patch, across: Ints, load: Load, y: Columns) -> Floats:
    """On each face of the core, the outflow of its sides less the inflow on the boundary."""
    jumps = _opposite(patch.outflow, across)
    jumps += patch.outflow[: patch.count]
    jumps[patch.faces.kind[patch.cells[: patch.count]] == DIRICHLET] = 0
    rows, rule = patch.boundary
    inflow = rule.initial.revolution(rule.points.x)[:, :, None] * load.inflow.at(rule.points, y)
    jumps[rows, rule.sides] = patch.outflow[rows, rule.sides] - inflow
    return jumps


def _inner_inflow(load: Load, rule: Quadrature, y: Columns, opposite: Ints) -> Floats:
    """The inflow of both sides of inner faces, given the initial cell on the other side."""
    points = rule.points
    assert points.normal is not None
    sides = points, replace(points, ancestor=opposite, normal=-points.normal)
    weight = rule.initial.revolution(points.x)[:, :, None]
    return weight * sum(load.inflow.at(side, y) for side in sides)


def _scaled(patch: Patch, jumps: Floats, across: Ints) -> Residuals:
    """A patch's residuals, multiplied in place by the roots of the quadrature weights."""
    count, core, initial = patch.count, patch.core, patch.faces.initial
    in_cells = patch.stiffness[:count]
    on_faces = np.maximum(patch.face_stiffness[:count], _opposite(patch.face_stiffness, across))
    volumes, areas = core.volume[:, None], core.face_areas
    if initial.axisymmetric:  # Each residual holds the weight, but its square needs it only once.
        weight = initial.revolution(patch.geometry.vertices.mean(axis=1))[:, None]
        larger = np.maximum(weight[:count], weight[across // (core.dim + 1), 0])
        volumes, in_cells = volumes / weight[:count], in_cells / weight[:count]
        areas, on_faces = areas / larger, on_faces / larger[:, :, None]
    weights = simplex.quadrature(core.dim, patch.rules[0])[1]
    patch.inside *= np.sqrt(volumes * weights)[:, :, None]
    face_weights = face_points(core.dim, patch.rules[1])[1]
    jumps *= np.sqrt(areas[:, :, None] * face_weights)[..., None]
    cells = patch.cells[:count]
    interior = patch.faces.kind[cells] == INTERIOR
    return Residuals(cells, core, patch.inside, jumps, interior, in_cells, on_faces)
