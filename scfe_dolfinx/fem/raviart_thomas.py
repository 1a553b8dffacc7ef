"""Raviart-Thomas fields on a mesh that is plain data.

A field with reference values s is J s / |T| in the cell T.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import arrangements, face_points
from scfe_dolfinx.mesh.quadrature import Quadrature

_RANK_TOLERANCE = 1e-10  # A smaller share of a table's largest singular value is rounding.


class FluxField(NamedTuple):
    """Fields of a degree, by their coefficients (cells, basis, K) in the basis of `reference`."""

    degree: int
    coefficients: Floats

    def values(self, rule: Quadrature) -> Floats:
        """The values at a rule's points, (rows, q, d, K)."""
        sigma, geometry = self.coefficients[rule.cells], rule.geometry

        def tabulate(X: Floats) -> Floats:
            rows = X.shape[-2] * X.shape[-1]
            return basis_values(self.degree, X).reshape(*X.shape[:-2], rows, sigma.shape[1])

        values, dim = rule.product(tabulate, sigma), geometry.dim
        values = values.reshape(len(sigma), values.shape[1] // dim, dim, sigma.shape[2])
        piola = geometry.edges / geometry.volume[:, None, None]
        if sigma.shape[2] == 1:
            return (values[..., 0] @ piola)[..., None]
        return piola.transpose(0, 2, 1)[:, None] @ values

    def outward(self, rule: Quadrature) -> Floats:
        """The normal component at the points of a rule on faces, (rows, q, K)."""
        assert rule.points.normal is not None
        return np.einsum("cqik,ci->cqk", self.values(rule), rule.points.normal)

    def divergence(self, rule: Quadrature) -> Floats:
        """The divergence, (rows, q, K); if the mesh is axisymmetric, that in the solid."""
        free = reference(rule.mesh.dim, self.degree).free
        nodal = self.coefficients[rule.cells, free:] / rule.geometry.volume[:, None, None]
        divergence = rule.values(self.degree - 1, nodal)
        if rule.axisymmetric:
            divergence += self.values(rule)[:, :, 0] / rule.points.x[:, :, :1]
        return divergence


class Reference(NamedTuple):
    """Tables for a basis whose first `free` fields have no divergence.

    Each of the others has a Lagrange function of degree p - 1 as its divergence.
    """

    change: Floats  # From Basix's basis to this one.
    free: int
    mass: Floats  # (d * d, basis, basis)
    moments: Floats  # Of the normal component, for each arrangement of a face.


@cache
def _element(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    family, variant = basix.ElementFamily.RT, basix.LagrangeVariant.legendre
    return basix.create_element(family, simplex.CELL_TYPES[dim], degree, variant)


@cache
def reference(dim: int, degree: int) -> Reference:
    """The tables of the Raviart-Thomas element of a degree on the reference simplex."""
    element = _element(dim, degree)
    slopes = element.tabulate(1, simplex.lagrange(dim, degree - 1).points)
    divergence = np.einsum("iqbi->qb", slopes[1:])
    free = scipy.linalg.null_space(divergence)
    change = np.hstack([free, np.linalg.pinv(divergence)])
    X, weights = simplex.quadrature(dim, 2 * degree)
    table = np.einsum("qbi,bc->qic", element.tabulate(0, X)[0], change)
    mass = np.einsum("q,qia,qjb->ijab", weights, table, table, optimize=True)
    points, weights = face_points(dim, 2 * degree)
    tests = simplex.shape_values(degree - 1, simplex.quadrature(dim - 1, 2 * degree)[0])
    inward = np.vstack([-np.ones(dim), np.eye(dim)])
    moments = []
    for vertices, X in zip(arrangements(dim), points, strict=True):
        normal = -dim * inward[dim * (dim + 1) // 2 - vertices.sum()]
        moments.append(tests.T * weights @ (element.tabulate(0, X)[0] @ normal) @ change)
    return Reference(change, free.shape[1], mass.reshape(-1, *mass.shape[2:]), np.array(moments))


class FaceTables(NamedTuple):
    """The moments of the normal component on all faces of a cell, in the cell's own order.

    They are taken against the Lagrange basis of degree p - 1 on each face. So another arrangement
    of a face only permutes them.
    """

    moments: Floats  # ((d + 1) * n, basis), for n moments on a face.
    lifting: Floats  # The field of least norm and constant divergence that has given moments.
    uniform: Floats  # The n moments of a constant normal component with the integral 1.
    order: Ints  # For each arrangement, the place in it of each of the face's n moments.
    hats: Floats  # For each arrangement, the barycentric coordinates of its n nodes.


@cache
def face_tables(dim: int, degree: int) -> FaceTables:
    """The tables for the faces of the Raviart-Thomas element of a degree."""
    tables, listed = reference(dim, degree), arrangements(dim)
    hats = simplex.barycentric(
        simplex.on_faces(simplex.lagrange(dim - 1, degree - 1).points, listed)
    )
    plain = [listed.tolist().index(face) for face in simplex.face_vertices(dim).tolist()]
    sides = dim * (dim + 1) // 2 - listed.sum(axis=1)
    order = np.abs(hats[plain][sides, :, None] - hats[:, None]).sum(axis=3).argmin(axis=2)
    moments, free = np.concatenate(tables.moments[plain]), tables.free
    # The last coefficients are the nodal values of the divergence, whose mean is the net outflow.
    lifting = np.ones(moments.shape[::-1])
    rest = np.eye(len(moments)) - moments[:, free:] @ lifting[free:]
    lifting[:free] = np.linalg.pinv(moments[:, :free], _RANK_TOLERANCE) @ rest
    bubbles = scipy.linalg.null_space(moments[:, :free], _RANK_TOLERANCE)
    regular = np.tensordot((1 + np.eye(dim)).ravel(), tables.mass, 1)  # With edges of one length.
    products = bubbles.T @ regular[:free]
    lifting[:free] -= bubbles @ np.linalg.solve(products[:, :free] @ bubbles, products @ lifting)
    X, weights = simplex.quadrature(dim - 1, degree)
    return FaceTables(moments, lifting, weights @ simplex.shape_values(degree - 1, X), order, hats)


def basis_values(degree: int, X: Floats) -> Floats:
    """The basis at reference points (..., d): an array (..., d, basis)."""
    dim = X.shape[-1]
    table = _element(dim, degree).tabulate(0, np.ascontiguousarray(X.reshape(-1, dim)))[0]
    fields = table.transpose(0, 2, 1).reshape(-1, table.shape[1]) @ reference(dim, degree).change
    return fields.reshape(*X.shape, table.shape[1])
