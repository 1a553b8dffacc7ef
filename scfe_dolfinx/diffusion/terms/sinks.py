"""The terms without derivatives: the reaction c u v in cells, and h u v on Robin faces."""

import abc
from collections.abc import Iterable
from typing import Any, override

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.datum import FacetDatum
from scfe_dolfinx.diffusion.patch import OVERSTATEMENT, Patch
from scfe_dolfinx.diffusion.terms.base import DATA_DEGREE, FACE_DATA_DEGREE, Term
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import ROBIN, Faces
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model

_DIFFUSION_LEFT = 1e-2  # Where c vanishes, the diffusion still gives this share of a / L^2.
_VANISHING = 1e-12  # Below this share of its value at the centre, c is zero up to rounding.


class Sink(Term):
    """The integral of K u v with K >= 0, which takes K u out of the balance that a flux must meet.

    A flux may miss that balance by r where there is a sink, at the price r^2 / K in the bound.
    """

    @abc.abstractmethod
    def least(self, rule: Quadrature, y: Columns) -> Floats:
        """A value below K in each cell or face of a rule, (rows, columns)."""

    @override
    def field(self, rule: Quadrature, degree: int, nodal: Floats) -> Floats:
        return rule.values(degree, nodal)[:, :, None]

    @override
    def against_basis(self, rule: Quadrature, degree: int, flux: Floats) -> Floats:
        return rule.against_basis(degree, flux[:, :, 0])

    @override
    def admissible(self, values: Floats, points: QuadraturePoints) -> Floats:
        return np.maximum(values, 0)

    @override
    def misfit_density(self, coefficient: Floats, misfit: Floats) -> Floats:
        """The density m^2 / K of the bound. Where K is zero, it is zero or infinite."""
        squares = misfit[:, :, 0] ** 2
        with np.errstate(divide="ignore"):
            return np.divide(squares, coefficient, out=squares, where=squares > 0)


class Reaction(Sink):
    """The integral of c u v over the cells."""

    @override
    def weak_form(self, K: Any, u: Any, v: Any) -> Any:
        return K * u * v

    @override
    def strong_form(self, K: Any, u: Any, n: Any) -> tuple[Any, Any]:
        return K * u, 0

    @override
    def projection_degrees(self, degree: int) -> tuple[int, int]:
        return 2 * degree, 2 * degree + max(2 * degree, DATA_DEGREE)

    @override
    def residual_degrees(self, degree: int) -> tuple[int, int]:
        return degree, 0

    @override
    def add_residual(self, patch: Patch, y: Columns) -> None:
        projection, count = patch.projection, patch.count
        c = projection(self.coefficient, patch.mesh, patch.cells, y)
        U = simplex.shape_values(patch.degree, patch.X) @ patch.nodal[:count]
        patch.inside -= projection.values(c[:count], patch.X) * U
        # On the scale of a large cell the reaction takes over from the diffusion.
        stiffness = projection.mean(c) * patch.geometry.diameter[:, None, None] ** 2 / OVERSTATEMENT
        patch.stiffness += stiffness[:, 0]
        patch.face_stiffness += stiffness

    @override
    def least(self, rule: Quadrature, y: Columns) -> Floats:
        return self.least_in_cells(rule.mesh, rule.cells, y)[:, 0]

    @override
    def least_ratio(self, model: Model) -> float:
        least, centre = self.sizes(Extreme.LEAST), self.sizes(np.zeros((1, len(model.box))))
        diffusion = _DIFFUSION_LEFT * model.a_min / np.ptp(model.initial.x, axis=0).max() ** 2
        vanishes = least <= _VANISHING * centre
        least = np.where(vanishes, diffusion, least)
        return float(np.min(least / np.where(vanishes, centre + diffusion, centre)))


class Robin(Sink):
    """The integral of h u v over the Robin faces. The norm of u counts from the ambient value."""

    face_kinds = (ROBIN,)

    @override
    def face_matrices(
        self, faces: Faces, cells: slice, degree: int, y: Columns
    ) -> tuple[Quadrature, Iterable[Floats]] | None:
        extra = FACE_DATA_DEGREE if self.coefficient.varies_in_cells else faces.initial.axisymmetric
        rule = faces.quadrature(self.face_kinds, cells, 2 * degree + extra)[1]
        if not len(rule):
            return None
        X = simplex.quadrature(faces.mesh.dim - 1, 2 * degree + extra)[0]
        table = simplex.shape_values(degree, X)
        products = (table[:, :, None] * table[:, None]).reshape(len(X), -1)
        weights = self.coefficient.at(rule.points, y) * rule.measure[:, :, None]
        return rule, (weights[:, :, k] @ products for k in range(len(y)))

    @override
    def residual_degrees(self, degree: int) -> tuple[int, int]:
        return 0, degree

    @override
    def add_residual(self, patch: Patch, y: Columns) -> None:
        rows, rule = patch.boundary
        h = rule.initial.revolution(rule.points.x)[:, :, None] * self.coefficient.at(rule.points, y)
        patch.outflow[rows, rule.sides] += h * rule.values(patch.degree, patch.nodal[rows])
        diameters = patch.core.face_diameters[rows, rule.sides][:, None]
        patch.face_stiffness[rows, rule.sides] += (rule.weights @ h) * diameters / OVERSTATEMENT

    @override
    def origin(self, load: Load) -> FacetDatum:
        return load.ambient

    @override
    def origin_flux(self, load: Load) -> FacetDatum:
        return load.ambient_inflow

    @override
    def least(self, rule: Quadrature, y: Columns) -> Floats:
        return self.at(rule.points, y).min(axis=1)
