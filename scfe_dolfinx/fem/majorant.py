"""The cells' parts of the constant-free bound on the energy error (docs/error-bound.md)."""

from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.flux import flux_values, neumann_rule_degree, source_rule_degree
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces, dirichlet_nodes
from scfe_dolfinx.mesh.initial import describe_place
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.boundary import NEUMANN
from scfe_dolfinx.problem.datum import with_one
from scfe_dolfinx.problem.pointwise import QuadraturePoints

type Weight = Callable[[QuadraturePoints], Floats]

# Residual indicators overstate a squared error about this much. A lifting joins them so weighted.
LIFTING_WEIGHT = 30


def coefficient_at(scheme: Scheme, y: Floats) -> Weight:
    """a(y) for the rows of `y`, as a function from places to (c, q, K)."""
    return lambda places: positive(scheme.model.a.combined(places, with_one(y)), places)


def positive(a: Floats, places: QuadraturePoints) -> Floats:
    """Pass values (c, q, K) of the coefficient, unless a dip escaped the problem's check."""
    if not a.min(initial=1.0) > 0:
        place = describe_place(places.x[~(a > 0).all(axis=2)][0])
        raise InputError(f"coefficient: it is not positive at {place}; narrow the ranges")
    return a


def defects(
    scheme: Scheme, mesh: MeshRecord, dofmap: Ints, y: Floats, U: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    """The squared norms of sigma / sqrt(a) - sqrt(a) grad U and of sqrt(a) grad U, (cells, K)."""
    model, p = scheme.model, scheme.degree
    X, weights = simplex.quadrature(scheme.dim, 2 * p + model.a_degree)
    coefficient = coefficient_at(scheme, y)
    defect, energy = np.empty((2, len(sigma), len(y)))
    for part in chunks(len(sigma), 2 * X.size * max(len(y), 4)):
        geometry = mesh.geometry(part)
        a = coefficient(mesh.places(part, X if model.a_degree else X[:1]))
        gradients = geometry.gradients(p, X, U[dofmap[part]])
        misfit = flux_values(geometry, p, X, sigma[part])
        misfit -= a[:, :, None] * gradients
        volume = geometry.volume[:, None]
        defect[part] = volume * (weights @ (np.einsum("cqik,cqik->cqk", misfit, misfit) / a))
        energy[part] = volume * (weights @ (np.einsum("cqik,cqik->cqk", gradients, gradients) * a))
    return defect, energy


def energies(scheme: Scheme, mesh: MeshRecord, dofmap: Ints, y: Floats, U: Floats) -> Floats:
    """The squared energy norm of each column of U, by a rule that is only meant for steering."""
    X, weights = simplex.quadrature(scheme.dim, 2 * scheme.degree - 2)
    energy = np.zeros(len(y))
    for part in chunks(len(mesh), 4 * X.size * len(y)):
        geometry, a = mesh.geometry(part), coefficient_at(scheme, y)(mesh.places(part, X))
        squares = (geometry.gradients(scheme.degree, X, U[dofmap[part]]) ** 2).sum(axis=2)
        energy += geometry.volume @ (weights @ (a * squares))
    return energy


def oscillations(scheme: Scheme, faces: Faces, owned: int, y: Floats, least: Weight) -> Floats:
    """What the projections of the source and the Neumann data miss, (cells, K), not squared.

    The constants are those of Poincaré's inequality on a convex cell, h / pi, and of the trace
    identity on a simplex. `least` gives a lower bound of the coefficient.
    """
    model, mesh, dim, p = scheme.model, faces.mesh, scheme.dim, scheme.degree
    factors = with_one(y)
    terms = np.zeros((owned, len(y)))
    if model.f_degree:
        rule = source_rule_degree(scheme)
        X = simplex.quadrature(dim, rule)[0]
        for part in chunks(owned, len(X) * max(len(y), 8)):
            geometry = mesh.geometry(part)
            f = model.f.combined(mesh.places(part, X), factors)
            scale = geometry.diameter / np.pi * np.sqrt(geometry.volume)
            terms[part] = scale[:, None] * _unresolved(f, dim, p - 1, rule)
    if any(datum.varies_in_cells() for datum in model.boundary.data_of(NEUMANN)):
        cells, sides = faces.neumann(slice(owned))
        geometry, rule = mesh.geometry(cells), neumann_rule_degree(scheme)
        areas = geometry.face_areas[np.arange(len(cells)), sides]
        trace = np.sqrt(1 / np.pi**2 + 2 / (dim * np.pi)) * geometry.diameter
        g = faces.boundary_values(cells, sides, rule, factors)
        scale = trace * areas / np.sqrt(geometry.volume)
        np.add.at(terms, cells, scale[:, None] * _unresolved(g, dim - 1, p - 1, rule))
    rough = np.flatnonzero(terms.any(axis=1))
    X = simplex.lattice(dim, 4, 1e-6) if model.a_degree else simplex.quadrature(dim, 0)[0]
    for part in chunks(len(rough), len(X) * max(len(y), 8)):
        terms[rough[part]] /= np.sqrt(least(mesh.places(rough[part], X)).min(axis=1))
    return terms


def liftings(
    scheme: Scheme, mesh: MeshRecord, dofmap: Ints, y: Floats, U: Floats, most: Weight
) -> Floats:
    """The squared energy, (cells, K), of a function with the boundary values that U misses.

    It is the Lagrange function of degree p + 2 that has them at its nodes on the Dirichlet
    boundary and is zero at all others. `most` gives an upper bound of the coefficient.
    """
    energy = np.zeros((len(mesh), len(y)))
    if not scheme.model.nonconstant_dirichlet:
        return energy
    richer = scheme.degree + 2
    cells, nodes, g = dirichlet_nodes(scheme.model.boundary, mesh, richer, with_one(y))
    table = simplex.shape_values(scheme.degree, simplex.lagrange(scheme.dim, richer).points)
    X, weights = simplex.quadrature(scheme.dim, 2 * richer - 2)
    near, rows = np.unique(cells, return_inverse=True)
    for part in chunks(len(near), X.size * max(len(y), 8)):
        own = slice(*np.searchsorted(rows, [part.start, part.stop]))
        at = rows[own] - part.start, nodes[own]
        values = table @ U[dofmap[near[part]]]
        misses = np.zeros_like(values)
        misses[at] = g[own] - values[at]
        geometry = mesh.geometry(near[part])
        squares = (geometry.gradients(richer, X, misses) ** 2).sum(axis=2)
        a = most(mesh.places(near[part], X))
        energy[near[part]] = geometry.volume[:, None] * (weights @ (a * squares))
    return energy


def _unresolved(values: Floats, dim: int, degree: int, rule: int) -> Floats:
    """The root mean square, (simplices, K), of values at a rule's points minus their projection."""
    X, weights = simplex.quadrature(dim, rule)
    fitted = simplex.shape_values(degree, X) @ (simplex.projection(dim, degree, rule) @ values)
    return np.sqrt(weights @ (values - fitted) ** 2)
