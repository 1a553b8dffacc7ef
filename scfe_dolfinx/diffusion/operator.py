"""The bilinear form, as a sum of terms of one pattern.

Each term is the integral of (K D u) . D v, where D takes the gradient or the value of a function.
D v is the term's field, K its coefficient, and K D v its flux:

    term        K   D         over
    diffusion   a   gradient  cells
    reaction    c   value     cells
    robin       h   value     Robin faces

The energy, the Gram matrices of zeta and the density of the bound are sums over these terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data import samples
from scfe_dolfinx.data.base import directions_of_all
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.factors import Columns, Extreme, Factors, Terms
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import ROBIN, Faces
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model

# Degrees that quadrature adds for data that vary within cells.
DATA_DEGREE = 4
# Faces are few, so their rules always add this many.
FACE_DATA_DEGREE = 6
# A reaction that can vanish still leaves the diffusion, of at least this share of a / L^2.
_DIFFUSION_LEFT = 1e-2
_ROUNDING = 1e-12
# The ratios of a coefficient's largest to its least value that count as marked, and as wide.
_STRONG, _WIDE = 1.5, 30


@dataclass(frozen=True, eq=False)
class Term:
    """One integral of the bilinear form. Fields and fluxes have the shape (rows, q, m, K)."""

    coefficient: Datum | FacetDatum
    of_gradient: bool = False
    on_faces: bool = False

    def quadrature(
        self, faces: Faces, cells: Ints | slice, degree: int, extra: int = DATA_DEGREE
    ) -> tuple[Ints | slice, Quadrature]:
        """A rule for the energy of functions of a degree, and each row's position in `cells`."""
        exact = 2 * (degree - self.of_gradient) + faces.initial.axisymmetric
        if self.on_faces:
            return faces.quadrature((ROBIN,), cells, 2 * degree + FACE_DATA_DEGREE)
        exact += extra * self.coefficient.varies_in_cells
        return slice(None), Quadrature.in_cells(faces.initial, faces.mesh, cells, exact)

    def field(self, rule: Quadrature, degree: int, nodal: Floats) -> Floats:
        """D v for Lagrange functions with the nodal values (rows, basis, K)."""
        if self.of_gradient:
            return rule.gradients(degree, nodal)
        return rule.values(degree, nodal)[:, :, None]

    def against_basis(self, rule: Quadrature, degree: int, flux: Floats) -> Floats:
        """The transpose of `field`: for each basis function, the sum of flux . D v."""
        if not self.of_gradient:
            return simplex.shape_values(degree, rule.X).swapaxes(-1, -2) @ flux[:, :, 0]
        slopes = simplex.shape_gradients(degree, rule.X).reshape(rule.X.size, -1)
        pulled_back = rule.geometry.inverse[:, None] @ flux
        return slopes.T @ pulled_back.reshape(len(rule), rule.X.size, flux.shape[3])

    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        """The coefficient, as in `scfe_dolfinx.tensors`; once for each row if it is constant."""
        values = self.coefficient.at(points, y)
        values = values if self.coefficient.varies_in_cells else values[:, :1]
        if isinstance(y, Terms):
            return values
        if not self.of_gradient:
            return np.maximum(values, 0)
        if not (definite := tensors.definite(values)).all():  # A dip escaped the problem's check.
            row, point, _ = np.argwhere(~definite)[0]
            place = describe_place(points.x[row, point])
            raise InputError(f"coefficient: it is not positive at {place}; narrow the ranges")
        return values

    def misfit_density(self, coefficient: Floats, misfit: Floats) -> Floats:
        """The density of the bound, m . K^-1 m, for the misfit m of a flux from K D v.

        Where a reaction is zero, it is zero or infinite.
        """
        if self.of_gradient:
            return tensors.quadratic(tensors.inverse(coefficient), misfit)
        squares = misfit[:, :, 0] ** 2
        with np.errstate(divide="ignore"):
            return np.divide(squares, coefficient, out=squares, where=squares > 0)


class Operator:
    """The left-hand side of a model. Whatever needs a right-hand side takes a `Load`.

    Attributes:
        reaction: `None` if c = 0.
        robin: `None` without Robin faces.
        terms: The terms that there are.
        directions: The parameters that it holds.
        separable: Whether all its data are.
        centre: The middle of the box, as one row.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.diffusion = Term(model.a, of_gradient=True)
        self.reaction = Term(model.c) if model.c else None
        self.robin = Term(model.h, on_faces=True) if model.h else None
        self.terms = [term for term in (self.diffusion, self.reaction, self.robin) if term]
        self.directions = directions_of_all(model.operator_data)
        self.separable = all(datum.separable for datum in model.operator_data)
        self.centre = np.zeros((1, len(model.box)))

    @property
    def factors(self) -> Factors:
        """The operator, or its stand-in, is the sum of these times operators that hold no y."""
        return self._model.operator_factors

    def weak_form(self, a: Any, c: Any, u: Any, v: Any) -> ufl.Form:
        """The terms in cells, in UFL."""
        integrand = ufl.inner(a * ufl.grad(u), ufl.grad(v))
        return (integrand + c * u * v if self.reaction else integrand) * ufl.dx

    def strong_form(self, a: Any, c: Any, u: Any) -> Any:
        """The operator applied to u within a cell, in UFL."""
        return -ufl.div(a * ufl.grad(u)) + (c * u if self.reaction else 0)

    def energies(
        self,
        faces: Faces,
        cells: Ints | slice,
        degree: int,
        nodal: Floats,
        y: Columns,
        load: Load | None = None,
        extra: int = DATA_DEGREE,
    ) -> Floats:
        """Each cell's part, (cells, K), of the squared energy norm of Lagrange functions.

        With a load they are its solutions, and count on Robin faces from its ambient value. Without
        one they are errors. `extra` is what the rules add for data that vary within cells.
        """
        energy = np.zeros((len(nodal), nodal.shape[2]))
        for term in self.terms:
            rows, rule = term.quadrature(faces, cells, degree, extra)
            field = term.field(rule, degree, nodal[rows])
            part = rule.integral(self.energy_density(term, rule.points, field, y, load))
            accumulate(energy, rows, part)
        return energy

    def energy_density(
        self, term: Term, points: QuadraturePoints, field: Floats, y: Columns, load: Load | None
    ) -> Floats:
        """One term's part of `energies` at some points, (rows, q, K)."""
        if load and term is self.robin:
            field = field - load.ambient.at(points, y)[:, :, None]
        return tensors.quadratic(term.at(points, y), field)

    @cached_property
    def strong_directions(self) -> list[int]:
        """Those that change a coefficient markedly somewhere, and those of the load."""
        model, strong = self._model, set(self._model.load_factors.directions)
        strong.update(model.forcing.directions, model.c.directions, model.h.directions)
        for n in self.directions:
            y = np.outer([-1, 0, 1], np.arange(len(model.box)) == n)
            a = samples.in_cells(model.a, y)
            a = np.einsum("cqiik->cqik", a) if tensors.is_matrix(a) else a
            if np.any(a.max(axis=-1) > _STRONG * a.min(axis=-1)):
                strong.add(n)
        return sorted(strong)

    @cached_property
    def is_wide(self) -> bool:
        """Whether a coefficient varies so much over the box that no one weight suits all y."""
        ranges = (self._sampled(term, Extreme.LEAST, Extreme.LARGEST) for term in self.terms)
        return any(np.any(largest > _WIDE * least) for least, largest in ranges)

    @cached_property
    def least_ratio(self) -> float:
        """About the least energy of a function anywhere in the box, over that at the centre."""
        model, ratios = self._model, []
        for term in self.terms:
            least, centre = self._sampled(term, Extreme.LEAST, self.centre)
            if term is self.reaction:
                left = _DIFFUSION_LEFT * model.a_min / np.ptp(model.initial.x, axis=0).max() ** 2
                vanishes = least <= _ROUNDING * centre
                least, centre = np.where(vanishes, left, least), centre + left * vanishes
            ratios.append(np.min(least / centre))
        return float(np.clip(min(ratios), _ROUNDING, 1))

    @staticmethod
    def _sampled(term: Term, *columns: Columns) -> list[Floats]:
        """The size of a term's coefficient at a few places of each cell or facet."""
        datum = term.coefficient
        if isinstance(datum, Datum):
            return [tensors.size(samples.in_cells(datum, y)) for y in columns]
        return [samples.on_facets(datum, datum.facets, y) for y in columns]


def accumulate(sums: Floats, rows: Ints | slice, values: Floats) -> None:
    """Add values to rows, which may repeat."""
    if isinstance(rows, slice):
        sums[rows] += values
    else:
        np.add.at(sums, rows, values)
