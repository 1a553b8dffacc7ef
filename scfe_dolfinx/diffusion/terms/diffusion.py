"""The term a grad u . grad v, whose flux is the one that is equilibrated."""

import math
from functools import cache
from typing import Any, override

import basix
import numpy as np
import scipy.sparse
import ufl

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data import samples
from scfe_dolfinx.diffusion.patch import Patch
from scfe_dolfinx.diffusion.terms.base import Term
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.model import Model

_STRONG_RATIO = 1.5  # A parameter that changes a by more than this factor changes it markedly.


class Diffusion(Term):
    """The integral of a grad u . grad v over the cells, for a positive definite a."""

    of_gradient = True

    @override
    def field(self, rule: Quadrature, degree: int, nodal: Floats) -> Floats:
        return rule.gradients(degree, nodal)

    @override
    def against_basis(self, rule: Quadrature, degree: int, flux: Floats) -> Floats:
        slopes = simplex.shape_gradients(degree, rule.X).reshape(rule.X.size, -1)
        pulled_back = rule.geometry.inverse[:, None] @ flux
        return slopes.T @ pulled_back.reshape(len(rule), rule.X.size, flux.shape[3])

    @override
    def admissible(self, values: Floats, points: QuadraturePoints) -> Floats:
        if not (definite := tensors.definite(values)).all():  # A dip escaped the problem's check.
            row, point, _ = np.argwhere(~definite)[0]
            place = describe_place(points.x[row, point])
            raise InputError(f"coefficient: it is not positive at {place}; narrow the ranges")
        return values

    @override
    def weak_form(self, K: Any, u: Any, v: Any) -> Any:
        return ufl.inner(K * ufl.grad(u), ufl.grad(v))

    @override
    def strong_form(self, K: Any, u: Any, n: Any) -> tuple[Any, Any]:
        return -ufl.div(K * ufl.grad(u)), ufl.jump(K * ufl.grad(u), n)

    @override
    def projection_degrees(self, degree: int) -> tuple[int, int]:
        return max(2 * degree - 2, 2), max(4 * degree - 4, 2 * degree + 2)

    @override
    def residual_degrees(self, degree: int) -> tuple[int, int]:
        return max(degree - 2, 0), degree - 1

    @override
    def add_residual(self, patch: Patch, y: Columns) -> None:
        a = patch.projection(self.coefficient, patch.mesh, patch.cells, y)
        patch.add_outflow(self.normal_fluxes(patch, a))
        divergence: Floats | float = 0.0
        if patch.degree > 1:
            divergence = _second_derivatives(patch, a[: patch.count])
        if self.coefficient.varies_in_cells or patch.faces.initial.axisymmetric:
            divergence += _first_derivatives(patch, a[: patch.count])
        patch.inside += divergence
        mean = patch.projection.mean(a)
        patch.stiffness += tensors.size(mean)[:, 0]
        if tensors.is_matrix(mean):
            mean = tensors.quadratic(mean, patch.geometry.normals[..., None])
        patch.face_stiffness += mean

    def normal_fluxes(self, patch: Patch, a: Floats) -> Floats:
        """The outward flux a grad U . n for a projected a, (cells, d + 1, q, K)."""
        X, geometry, nodal = patch.face_X, patch.geometry, patch.nodal
        dim, arrangement = geometry.dim, patch.faces.arrangement[patch.cells]
        count, basis, columns = nodal.shape
        table = simplex.shape_gradients(patch.degree, X)
        by_point, by_face = (count, (dim + 1) * X.shape[1]), (count, dim + 1, X.shape[1])
        if patch.projection.degree:
            values = simplex.shape_values(patch.projection.degree, X)[arrangement]
            flat = a.reshape(count, a.shape[1], math.prod(a.shape[2:]))
            a = (values.reshape(*by_point, a.shape[1]) @ flat).reshape(*by_point, *a.shape[2:])
        if not tensors.is_matrix(a):
            normals = geometry.normals @ geometry.inverse.transpose(0, 2, 1)
            rows = (arrangement[:, :, None].astype(int) * dim + np.arange(dim)).ravel()
            entries = normals.ravel(), rows, np.arange(0, len(rows) + 1, dim)
            picks = scipy.sparse.csr_array(entries, (arrangement.size, len(X) * dim))
            slopes = picks @ table.swapaxes(1, 2).reshape(picks.shape[1], -1)
            fluxes = slopes.reshape(*by_point, basis) @ nodal
            fluxes *= a
            return fluxes.reshape(*by_face, columns)
        slopes = table[arrangement].reshape(*by_point, dim, basis) @ nodal[:, None]
        fluxes = tensors.times(a, geometry.inverse.transpose(0, 2, 1)[:, None] @ slopes)
        fluxes = fluxes.reshape(*by_face, dim, columns)
        return np.einsum("cfqik,cfi->cfqk", fluxes, geometry.normals)

    @override
    def misfit_density(self, coefficient: Floats, misfit: Floats) -> Floats:
        return tensors.quadratic(tensors.inverse(coefficient), misfit)

    def diameters(self, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
        """The diameters (cells, K) in the metric of the largest 1 / a on each cell.

        Poincaré's constant in the energy norm is the diameter over pi, also with the weight r.
        """
        least, geometry = self.least_in_cells(mesh, cells, y), mesh.geometry(cells)
        if not tensors.is_matrix(least):
            return geometry.diameter[:, None] / np.sqrt(least[:, 0])
        edges = geometry.all_edges()[..., None]
        return np.sqrt(tensors.quadratic(tensors.inverse(least), edges).max(axis=1))

    @override
    def strong_directions(self, model: Model) -> list[int]:
        strong = []
        for n in self.coefficient.directions:
            a = samples.in_cells(model.a, np.outer([-1, 0, 1], np.arange(len(model.box)) == n))
            if tensors.is_matrix(a):
                a = np.einsum("cqiik->cqik", a)
            if np.any(a.max(axis=-1) > _STRONG_RATIO * a.min(axis=-1)):
                strong.append(n)
        return strong


def _second_derivatives(patch: Patch, a: Floats) -> Floats:
    """The part a : hess U of div(a grad U) in the core of a patch, (cells, q, K)."""
    nodal, inverse = patch.nodal[: patch.count], patch.core.inverse
    dim, (count, basis, columns) = patch.mesh.dim, nodal.shape
    hessians = _hessians(dim, patch.degree, patch.rules[0])
    values = patch.projection.values(a, patch.X)
    if not tensors.is_matrix(a):
        laplacian = (inverse @ inverse.transpose(0, 2, 1)).reshape(count, -1) @ hessians
        return values * (laplacian.reshape(count, len(patch.X), -1) @ nodal)
    to_cell = np.einsum("cmi,cnj->cijmn", inverse, inverse).reshape(count, dim**2, dim**2)
    second = (to_cell @ hessians).reshape(count, -1, basis) @ nodal
    second = second.reshape(count, dim, dim, len(patch.X), columns)
    return np.einsum("cqijk,cijqk->cqk", values, second)


def _first_derivatives(patch: Patch, a: Floats) -> Floats:
    """The part div a . grad U of div(a grad U) in the core of a patch, (cells, q, K)."""
    X, nodal = patch.X, patch.nodal[: patch.count]
    slopes = patch.core.gradients(patch.projection.degree, X, a.reshape(*a.shape[:2], -1))
    if tensors.is_matrix(a):
        slopes = np.einsum("cqiijk->cqjk", slopes.reshape(*slopes.shape[:3], *a.shape[2:]))
    return np.einsum("cqik,cqik->cqk", slopes, patch.core.gradients(patch.degree, X, nodal))


@cache
def _hessians(dim: int, degree: int, rule_degree: int) -> Floats:
    """The second derivatives of the basis at a rule's points, (d * d, q * basis)."""
    table = simplex.lagrange(dim, degree).tabulate(2, simplex.quadrature(dim, rule_degree)[0])
    units = np.eye(dim, dtype=int)
    return np.array([table[basix.index(*(i + j))].ravel() for i in units for j in units])
