"""Equilibrated fluxes: Raviart-Thomas fields with the right divergence and Neumann values.

The flux is the one closest to a(y) grad U in the norm weighted by 1 / a(centre), so one matrix
serves all y. The mixed system is hybridised: in each cell the flux is a particular field plus a
divergence-free one, and multipliers on the facets join the normal components. Eliminating the
cells' unknowns leaves a positive definite system for the multipliers.

A field with reference values s is J s / |T| in the cell T.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.linear import LinearSolver, Numbering
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces, arrangements, face_points
from scfe_dolfinx.problem.boundary import DIRICHLET
from scfe_dolfinx.problem.datum import with_one

# By dimension, the number of multipliers up to which Cholesky beats multigrid.
DIRECT_MULTIPLIERS = {2: 2_000_000, 3: 150_000}


class _Reference(NamedTuple):
    """Tables for a basis whose first `free` fields have no divergence.

    Each of the others has a Lagrange function of degree p - 1 as its divergence.
    """

    change: Floats  # From Basix's basis to this one.
    free: int
    mass: Floats  # (d * d, free * basis)
    moments: Floats  # Of the normal component, for each arrangement of a face.


@cache
def _element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    family, variant = basix.ElementFamily.RT, basix.LagrangeVariant.legendre
    return basix.create_element(family, simplex.CELL_TYPES[dim], degree, variant)


@cache
def _reference(dim: int, degree: int) -> _Reference:
    element = _element(dim, degree)
    slopes = element.tabulate(1, simplex.lagrange(dim, degree - 1).points)
    divergence = np.einsum("iqbi->qb", slopes[1:])
    free = scipy.linalg.null_space(divergence)
    change = np.hstack([free, np.linalg.pinv(divergence)])
    X, weights = simplex.quadrature(dim, 2 * degree)
    table = np.einsum("qbi,bc->qic", element.tabulate(0, X)[0], change)
    mass = np.einsum("q,qia,qjb->ijab", weights, table[:, :, : free.shape[1]], table)
    points, weights = face_points(dim, 2 * degree)
    tests = simplex.shape_values(degree - 1, simplex.quadrature(dim - 1, 2 * degree)[0])
    inward = np.vstack([-np.ones(dim), np.eye(dim)])
    moments = []
    for vertices, X in zip(arrangements(dim), points, strict=True):
        normal = -dim * inward[dim * (dim + 1) // 2 - vertices.sum()]
        moments.append(tests.T * weights @ (element.tabulate(0, X)[0] @ normal) @ change)
    return _Reference(change, free.shape[1], mass.reshape(dim * dim, -1), np.array(moments))


def _fields(degree: int, X: Floats) -> Floats:
    """The basis at reference points (..., d): an array (..., d, basis)."""
    dim = X.shape[-1]
    table = _element(dim, degree).tabulate(0, np.ascontiguousarray(X.reshape(-1, dim)))[0]
    fields = table.transpose(0, 2, 1).reshape(-1, table.shape[1]) @ _reference(dim, degree).change
    return fields.reshape(*X.shape, table.shape[1])


def flux_values(geometry: simplex.Simplices, degree: int, X: Floats, sigma: Floats) -> Floats:
    """Fluxes (cells, basis, K) at reference points (q, d) or (cells, q, d): (cells, q, d, K)."""
    points, dim = X.shape[-2:]
    table = _fields(degree, X).reshape(*X.shape[:-2], points * dim, sigma.shape[1])
    reference = (table @ sigma).reshape(len(sigma), points, dim, sigma.shape[2])
    piola = geometry.edges / geometry.volume[:, None, None]
    if sigma.shape[2] == 1:
        return (reference[..., 0] @ piola)[..., None]
    return piola.transpose(0, 2, 1)[:, None] @ reference


def source_rule_degree(scheme: Scheme) -> int:
    """The degree of the rule for the source's projection and oscillation: more than the solve's."""
    return 2 * scheme.degree + 6 if scheme.model.f_degree else 2 * scheme.degree - 2


def neumann_rule_degree(scheme: Scheme) -> int:
    """The same for the Neumann data."""
    return 2 * scheme.degree + 6


class Equilibration:
    """The map from solutions to fluxes on one mesh. Collective; close it after use.

    Args:
        scheme: The discretisation.
        faces: The faces of the mesh.
        owned: How many of the first cells are this rank's.
        facets: The global numbers of `faces.facets`.
    """

    def __init__(self, scheme: Scheme, faces: Faces, owned: int, facets: Numbering) -> None:
        self._scheme, self._faces, self._owned = scheme, faces, owned
        self._reference = reference = _reference(scheme.dim, scheme.degree)
        per_facet, free = reference.moments.shape[1], reference.free
        own = np.arange(per_facet, dtype=np.int32)
        self._unknowns = (faces.facets[:owned, :, None] * per_facet + own).reshape(
            owned, (scheme.dim + 1) * per_facet
        )
        size = self._unknowns.shape[1]
        self._inverse, self._scale = np.empty((owned, free, free)), np.empty(owned)
        entries = np.empty((owned, size, size))
        centre = with_one(np.zeros((1, len(scheme.model.box))))
        for part in chunks(owned, size * size):
            geometry = faces.mesh.geometry(part)
            a = scheme.mean(scheme.project(scheme.model.a, faces.mesh, part, centre))[:, 0]
            self._scale[part] = a * geometry.volume
            self._inverse[part] = np.linalg.inv(self._mass(geometry)[:, :, :free])
            moments = self._moments(part)[:, :, :free]
            entries[part] = moments @ self._inverse[part] @ moments.transpose(0, 2, 1)
        entries *= self._scale[:, None, None]
        numbers = (facets.numbers[:, None] * per_facet + own).ravel()
        fixed = (faces.facets[faces.kind == DIRICHLET][:, None] * per_facet + own).ravel()
        self._count = len(numbers)
        direct = facets.comm.allreduce(facets.owned) * per_facet <= DIRECT_MULTIPLIERS[scheme.dim]
        self._solver = LinearSolver(
            Numbering(facets.comm, numbers, facets.owned * per_facet),
            np.repeat(self._unknowns, size, axis=1).ravel(),
            np.tile(self._unknowns, size).ravel(),
            fixed,
            direct,
            tolerance=1e-10,
        )
        self._solver.set_matrix(entries.ravel())

    def close(self) -> None:
        """Free the factorisation."""
        self._solver.close()

    def fluxes(self, y: Floats, dofmap: Ints, U: Floats) -> Floats:
        """The flux (owned cells, basis, K) for each row of `y` and column of `U`.

        Minus its divergence is the projection of f(y) on polynomials of degree p - 1, and its
        normal component on Neumann faces is that of the data.
        """
        scheme, faces, free = self._scheme, self._faces, self._reference.free
        model, mesh, dim, p = scheme.model, faces.mesh, scheme.dim, scheme.degree
        factors = with_one(y)
        X, weights = simplex.quadrature(dim, 2 * p - 2 + model.a_degree)
        slopes = simplex.shape_gradients(p, X)
        pairing = np.einsum("q,qia,qib->qab", weights, _fields(p, X)[:, :, :free], slopes)
        source_rule = source_rule_degree(scheme)
        source_points = simplex.quadrature(dim, source_rule)[0]
        sigma = np.empty((self._owned, self._reference.change.shape[1], len(y)))
        jumps = np.zeros((self._count, len(y)))
        for part in chunks(self._owned, len(X) * dim * max(len(y), 8)):
            geometry, nodal = mesh.geometry(part), U[dofmap[part]]
            volume = geometry.volume[:, None, None]
            f = model.f.combined(mesh.places(part, source_points), factors)
            sigma[part, free:] = -volume * (simplex.projection(dim, p - 1, source_rule) @ f)
            if model.a_degree:
                a = model.a.combined(mesh.places(part, X), factors)
                flux = (slopes.reshape(len(X) * dim, -1) @ nodal) * np.repeat(a, dim, axis=1)
                tests = _fields(p, X)[:, :, :free] * weights[:, None, None]
                target = tests.reshape(-1, free).T @ flux
            else:
                a = model.a.combined(mesh.places(part, X[:1]), factors)
                target = a * (pairing.sum(axis=0) @ nodal)
            target = volume * target - self._mass(geometry)[:, :, free:] @ sigma[part, free:]
            sigma[part, :free] = self._inverse[part] @ target
            moments = self._moments(part) @ sigma[part]
            for column, rows in zip(
                moments.transpose(1, 0, 2), self._unknowns[part].T, strict=True
            ):
                np.add.at(jumps, rows, column)
        self._subtract_neumann(jumps, factors)
        multipliers = self._solver.solve(jumps)
        for part in chunks(self._owned, sigma.shape[1] * max(len(y), 16)):
            moments = self._moments(part)[:, :, :free].transpose(0, 2, 1)
            step = self._inverse[part] @ (moments @ multipliers[self._unknowns[part]])
            sigma[part, :free] -= self._scale[part, None, None] * step
        return sigma

    def _subtract_neumann(self, jumps: Floats, factors: Floats) -> None:
        scheme, faces = self._scheme, self._faces
        cells, sides = faces.neumann(slice(self._owned))
        rule = neumann_rule_degree(scheme)
        X, weights = simplex.quadrature(scheme.dim - 1, rule)
        tests = simplex.shape_values(scheme.degree - 1, X).T * weights
        rows = np.arange(len(cells))
        areas = faces.mesh.geometry(cells).face_areas[rows, sides, None, None]
        unknowns = self._unknowns[cells].reshape(len(cells), scheme.dim + 1, len(tests))
        g = faces.boundary_values(cells, sides, rule, factors)
        jumps[unknowns[rows, sides]] -= areas * (tests @ g)

    def _mass(self, geometry: simplex.Simplices) -> Floats:
        metric = (geometry.edges @ geometry.edges.transpose(0, 2, 1)).reshape(-1, geometry.dim**2)
        return (metric @ self._reference.mass).reshape(len(metric), self._reference.free, -1)

    def _moments(self, cells: slice) -> Floats:
        moments = self._reference.moments[self._faces.arrangement[cells]]
        return moments.reshape(len(moments), -1, moments.shape[-1])
