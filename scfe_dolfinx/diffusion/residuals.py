"""The residual f + div(a grad U) - c U and the jumps of the flux, for many functions at once.

The single-mesh estimator needs the residuals themselves, to interpolate them over the parameters
before it takes a norm. A form could give only their norms.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, INTERIOR, NEUMANN, ROBIN, face_points
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load

# Residual indicators overstate a squared error about this much. Terms that measure an error
# directly, such as a lifting or a residual over c, join them so weighted.
OVERSTATEMENT = 30


class Residuals(NamedTuple):
    """Residuals in some cells, scaled so that their squares sum to squared L2 norms.

    Attributes:
        cells: The cells.
        geometry: Their geometry.
        inside: The residual in each cell, (cells, q, K).
        jumps: On each face the flux's jump, or its miss of the inflow, (cells, d + 1, q, K).
        interior: Whether the face has a second side, (cells, d + 1).
        a: What turns each cell's term into an energy: about the mean coefficient, (cells, K).
        a_faces: The same for each face, by the stiffer of its two sides, (cells, d + 1, K).
    """

    cells: Ints | slice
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
        return self.published_and_energy()[1]

    def published_and_energy(self) -> tuple[Floats, Floats]:
        """The paper's squared indicators of each column, and `energy_indicators`."""
        inside = np.einsum("cqk,cqk->ck", self.inside, self.inside)
        inside *= self.geometry.diameter[:, None] ** 2
        jumps = np.einsum("cfqk,cfqk->cfk", self.jumps, self.jumps)
        jumps *= self.point_weights()[:, :, None]
        return inside + jumps.sum(axis=1), inside / self.a + (jumps / self.a_faces).sum(axis=1)


def residuals(
    space: Space, load: Load, U: Floats, y: Columns, y_load: Columns, cells: Ints | None = None
) -> Iterator[Residuals]:
    """The residuals in the owned cells or in some that ascend, in parts that fit the cache.

    Column k is that of the function U[:, k], with column k of `y` in the operator and of `y_load`
    in the load.
    """
    scheme, faces, record = space.scheme, space.faces, space.record
    dim, model = scheme.dim, scheme.model
    width = space.dofmap.shape[1] * (dim + 1) * len(model.a.components) * max(U.shape[1], 8)
    cells = np.arange(space.mesh.owned) if cells is None else cells
    parts = stopping.checked(space.comm, chunks(len(cells), width // 2))
    for own in (cells[part] for part in parts):
        part = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
        other_cell, other_face = np.divmod(faces.opposite[part], dim + 1)
        outer = np.setdiff1d(other_cell, own)
        near, count = np.concatenate([own, outer]), len(own)
        order = np.argsort(near)
        other = order[np.searchsorted(near, other_cell, sorter=order)]

        around, nodal = record.geometry(near), U[space.dofmap[near]]
        a = scheme.project(model.a, record, near, y)
        c = scheme.project(model.c, record, near, y) if model.c else None
        traces = normal_fluxes(space, near, around, a, nodal)
        outflow: Any = 0.0
        if load.imposed_flux:
            imposed = scheme.project(load.imposed_flux, record, near, y_load)
            normal, outflow = _imposed(space, near, around, imposed)
            traces, outflow = traces - normal, outflow[:count]
        kind = faces.kind[part]
        jumps = traces[:count] + traces[other, other_face]
        jumps[kind == DIRICHLET] = 0
        rows, rule = faces.quadrature((NEUMANN, ROBIN), part, scheme.residual_degrees[1])
        inflow, transfer = boundary_inflow(scheme, load, rule, nodal[rows], y, y_load)
        jumps[rows, rule.sides] = traces[rows, rule.sides] - inflow
        if len(inner := load.inflow.inner_facets):
            lined, line = faces.quadrature((), part, scheme.residual_degrees[1], inner)
            opposite = record.ancestor[other_cell[lined, line.sides]]
            jumps[lined, line.sides] -= _inner_inflow(load, line, y_load, opposite)

        geometry = record.geometry(part)
        X, weights = simplex.quadrature(dim, scheme.residual_degrees[0])
        inside = scheme.values(scheme.project(load.source, record, part, y_load), X)
        inside = inside + _divergence(scheme, geometry, a[:count], nodal[:count]) - outflow
        if c is not None:
            inside -= scheme.values(c[:count], X) * (
                simplex.shape_values(scheme.degree, X) @ nodal[:count]
            )

        stiffness = local_stiffness(scheme, around, a, c)
        across = normal_components(stiffness, around)
        in_cells = tensors.size(stiffness)[:count, 0]
        on_faces = np.maximum(across[:count], across[other, other_face])
        on_faces[rows, rule.sides] += transfer
        volumes, areas = geometry.volume[:, None], geometry.face_areas
        if (
            model.initial.axisymmetric
        ):  # The residuals hold the weight, and their squares only once.
            weight = model.initial.revolution(around.vertices.mean(axis=1))[:, None]
            larger = np.maximum(weight[:count], weight[other, 0])
            volumes, in_cells = volumes / weight[:count], in_cells / weight[:count]
            areas, on_faces = areas / larger, on_faces / larger[:, :, None]
        inside *= np.sqrt(volumes * weights)[:, :, None]
        face_weights = face_points(dim, scheme.residual_degrees[1])[1]
        jumps *= np.sqrt(areas[:, :, None] * face_weights)[..., None]
        yield Residuals(part, geometry, inside, jumps, kind == INTERIOR, in_cells, on_faces)


def local_stiffness(
    scheme: Scheme, geometry: simplex.Simplices, a: Floats, c: Floats | None
) -> Floats:
    """How firmly the operator resists a residual in each cell, from the projections of a and c.

    It is the mean of a, and more where a reaction takes over on the scale of the cell.
    """
    mean = scheme.mean(a)
    if c is None:
        return mean
    reaction = scheme.mean(c) * geometry.diameter[:, None, None] ** 2 / OVERSTATEMENT
    return mean + tensors.isotropic(reaction, mean)


def normal_components(values: Floats, geometry: simplex.Simplices) -> Floats:
    """Of one coefficient value in each cell, n . a n on each face: (cells, d + 1, K)."""
    if tensors.is_matrix(values):
        return tensors.quadratic(values, geometry.normals[..., None])
    return np.broadcast_to(values, (len(values), geometry.dim + 1, values.shape[2]))


def boundary_inflow(
    scheme: Scheme, load: Load, rule: Quadrature, nodal: Floats, y: Columns, y_load: Columns
) -> tuple[Floats, Floats]:
    """On Neumann and Robin faces g - h U, (faces, q, K), and what h adds to `local_stiffness`.

    Like the projected data, both hold the weight of the revolution.
    """
    weight = rule.initial.revolution(rule.points.x)[:, :, None]
    inflow, transfer = weight * load.inflow.at(rule.points, y_load), np.zeros((len(rule), len(y)))
    if scheme.operator.robin:
        h = weight * scheme.model.h.at(rule.points, y)
        inflow -= h * rule.values(scheme.degree, nodal)
        diameters = rule.geometry.face_diameters[np.arange(len(rule)), rule.sides]
        transfer = (rule.weights @ h) * diameters[:, None] / OVERSTATEMENT
    return inflow, transfer


def normal_fluxes(
    space: Space, cells: Ints, geometry: simplex.Simplices, a: Floats, nodal: Floats
) -> Floats:
    """The outward flux a grad U . n at the quadrature points of all faces, (c, d + 1, q, K)."""
    scheme, arrangement = space.scheme, space.faces.arrangement[cells]
    X = face_points(scheme.dim, scheme.residual_degrees[1])[0]
    count, columns = len(cells), nodal.shape[2]
    table = simplex.shape_gradients(scheme.degree, X)
    shape = count, (scheme.dim + 1) * X.shape[1]
    by_face = count, scheme.dim + 1, X.shape[1]
    if scheme.data_degree:
        values = simplex.shape_values(scheme.data_degree, X)[arrangement].reshape(
            *shape, a.shape[1]
        )
        a = (values @ a.reshape(count, a.shape[1], math.prod(a.shape[2:]))).reshape(
            *shape, *a.shape[2:]
        )
    if not tensors.is_matrix(a):
        normals = geometry.normals @ geometry.inverse.transpose(0, 2, 1)
        rows = (arrangement[:, :, None].astype(int) * scheme.dim + np.arange(scheme.dim)).ravel()
        entries = normals.ravel(), rows, np.arange(0, len(rows) + 1, scheme.dim)
        picks = scipy.sparse.csr_array(entries, (arrangement.size, len(X) * scheme.dim))
        slopes = picks @ table.swapaxes(1, 2).reshape(picks.shape[1], -1)
        fluxes = slopes.reshape(*shape, nodal.shape[1]) @ nodal
        fluxes *= a
        return fluxes.reshape(*by_face, columns)
    slopes = table[arrangement].reshape(*shape, scheme.dim, nodal.shape[1]) @ nodal[:, None]
    fluxes = tensors.times(a, geometry.inverse.transpose(0, 2, 1)[:, None] @ slopes)
    fluxes = fluxes.reshape(*by_face, scheme.dim, columns)
    return np.einsum("cfqik,cfi->cfqk", fluxes, geometry.normals)


def _imposed(
    space: Space, cells: Ints, geometry: simplex.Simplices, F: Floats
) -> tuple[Floats, Floats]:
    """F . n on the faces, as in `normal_fluxes`, and div F, for a projected imposed flux."""
    scheme, (count, basis, dim, columns) = space.scheme, F.shape
    X = face_points(dim, scheme.residual_degrees[1])[0]
    table = simplex.shape_values(scheme.data_degree, X)[space.faces.arrangement[cells]]
    on_faces = table @ np.einsum("cfi,cbik->cfbk", geometry.normals, F)
    X = simplex.quadrature(dim, scheme.residual_degrees[0])[0]
    slopes = geometry.gradients(scheme.data_degree, X, F.reshape(count, basis, dim * columns))
    return on_faces, np.einsum("cqiik->cqk", slopes.reshape(count, len(X), dim, dim, columns))


def _inner_inflow(load: Load, rule: Quadrature, y: Columns, opposite: Ints) -> Floats:
    """The inflow of both sides of inner faces, given the initial cell on the other side."""
    own = rule.points
    assert own.normal is not None
    sides = own, replace(own, ancestor=opposite, normal=-own.normal)
    return rule.initial.revolution(own.x)[:, :, None] * sum(load.inflow.at(p, y) for p in sides)


def _divergence(scheme: Scheme, geometry: simplex.Simplices, a: Floats, nodal: Floats) -> Floats:
    """div(a grad U) at the points of the residual's rule, for a projected coefficient."""
    dim, p, (count, _, columns) = scheme.dim, scheme.degree, nodal.shape
    X = simplex.quadrature(dim, scheme.residual_degrees[0])[0]
    result, inverse = np.zeros((count, len(X), columns)), geometry.inverse
    if p > 1:
        hessians, values = _hessians(dim, p, scheme.residual_degrees[0]), scheme.values(a, X)
        if tensors.is_matrix(a):
            to_cell = np.einsum("cmi,cnj->cijmn", inverse, inverse).reshape(count, dim**2, dim**2)
            second = (to_cell @ hessians).reshape(count, -1, nodal.shape[1]) @ nodal
            second = second.reshape(count, dim, dim, len(X), columns)
            result += np.einsum("cqijk,cijqk->cqk", values, second)
        else:
            laplacian = (inverse @ inverse.transpose(0, 2, 1)).reshape(count, -1) @ hessians
            result += values * (laplacian.reshape(count, len(X), -1) @ nodal)
    if scheme.model.a.varies_in_cells or scheme.model.initial.axisymmetric:
        slopes = geometry.gradients(scheme.data_degree, X, a.reshape(count, a.shape[1], -1))
        if tensors.is_matrix(a):
            slopes = np.einsum(
                "cqiijk->cqjk", slopes.reshape(count, len(X), dim, dim, dim, columns)
            )
        result += np.einsum("cqik,cqik->cqk", slopes, geometry.gradients(p, X, nodal))
    return result


@cache
def _hessians(dim: int, degree: int, rule_degree: int) -> Floats:
    """The second derivatives of the basis at a rule's points, (d * d, q * basis)."""
    table = simplex.lagrange(dim, degree).tabulate(2, simplex.quadrature(dim, rule_degree)[0])
    units = np.eye(dim, dtype=int)
    return np.array([table[basix.index(*(i + j))].ravel() for i in units for j in units])
