"""What drives a problem: its source and its boundary data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.data.base import Data
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.expressions.factors import ONE, Factors
from scfe_dolfinx.expressions.mixed import Scope
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.boundary import Boundary

_MEAN_DEGREE = 8  # The degree of the rules for the level, where the data vary within cells.
# The empirical interpolant of Dirichlet values is this much more accurate than others. No residual
# shows what it misses, and the slopes of that count too.
_DIRICHLET_TIGHTENING = 100


@dataclass(frozen=True, eq=False)
class Level:
    """The value that u is measured from: the same everywhere, and a function of y.

    It is the mean of the Dirichlet values, or without them of the ambient values, or without those
    the value at which the reaction balances the source. So it moves with the zero of the unit.
    If those values are not separable, it is their mean at the centre of the box.
    """

    factors: Factors
    terms: Floats

    @classmethod
    def of(cls, boundary: Boundary, c: Datum, f: Datum, dimension: int) -> "Level":
        """The level of a problem with `dimension` parameters."""
        initial, centre = boundary.initial, np.zeros((1, dimension))
        for data in (boundary.dirichlet, boundary.ambient):
            if data.parts:
                X, weights = simplex.quadrature(
                    initial.dim - 1, _MEAN_DEGREE if data.varies_in_cells else 1
                )
                points = initial.facet_points(data.facets, X)
                areas = initial.facet_areas(data.facets)[:, None] * initial.revolution(points.x)
                factors = data.exact if data.separable else Factors([ONE])
                values = data.at(points, factors.terms if data.separable else centre)
                first = values[0, 0]  # Taken out, so that the mean of a constant is exact.
                shares = areas * weights / np.sum(areas * weights)
                return cls(factors, first + np.tensordot(shares, values - first))
        if len(boundary.facets(DIRICHLET)):
            return cls(Factors(), np.empty(0))
        varies = c.varies_in_cells or f.varies_in_cells
        mesh, sums = MeshRecord.initial(initial), np.zeros((2, 1))
        for part in chunks(len(mesh), 4 * _MEAN_DEGREE):
            rule = Quadrature.in_cells(initial, mesh, part, _MEAN_DEGREE if varies else 1)
            sums += [rule.integral(datum.at(rule.points, centre)).sum(axis=0) for datum in (f, c)]
        return cls(Factors([ONE]), sums[0] / sums[1])

    def __call__(self, y: Floats) -> Floats:
        """The level for each row of `y`."""
        return self.factors(y) @ self.terms


@dataclass(frozen=True, eq=False)
class Load:
    """The right-hand side of the operator. Each dual problem has one too.

    Attributes:
        source: f.
        dirichlet: The values on Dirichlet facets.
        inflow: What would flow in if u were zero: g on Neumann facets, and h times the ambient
            value on Robin facets.
        ambient: The ambient value, from which the norm of u counts on Robin facets.
        ambient_inflow: The part of `inflow` that is h times the ambient value.
        imposed_flux: A vector F that adds the integral of F . grad v. The flux that balances the
            load is then a grad u - F. Only a dual problem has one, or an inflow on inner facets.
    """

    source: Datum
    dirichlet: FacetDatum
    inflow: FacetDatum
    ambient: FacetDatum
    ambient_inflow: FacetDatum
    imposed_flux: Datum | None = None

    @classmethod
    def beyond(cls, level: Level, boundary: Boundary, c: Datum, f: Datum, scope: Scope) -> "Load":
        """The load whose solution is u minus the level.

        The solvers see only this load. A large level then costs no accuracy, and a problem in
        kelvin is the same problem to them as in degrees Celsius.
        """
        terms = dict(zip(level.factors, level.terms.tolist(), strict=True))
        offset = Datum.uniform("the level", f.fields, terms)
        ambient = boundary.ambient - offset
        ambient_inflow = boundary.h.times(ambient, scope)
        inflow = boundary.neumann + ambient_inflow
        dirichlet = boundary.dirichlet - offset
        dirichlet.tightening = _DIRICHLET_TIGHTENING
        return cls(f - c.times(offset, scope), dirichlet, inflow, ambient, ambient_inflow)

    def of_source(self, source: Datum) -> "Load":
        """The load with this source, and boundary data that are all zero."""
        nothing = self.inflow.with_parts({})
        return Load(source, nothing, nothing, nothing, nothing)

    @cached_property
    def factors(self) -> Factors:
        """The factors of the data that make up the load vector."""
        data = self.source, self.inflow, self.imposed_flux
        return Factors([ONE], *(datum.factors for datum in data if datum))

    @property
    def data(self) -> list[Data]:
        """The data that drive the solution, without those that are zero."""
        data = self.source, self.dirichlet, self.inflow, self.imposed_flux
        return [datum for datum in data if datum]

    @property
    def separable(self) -> bool:
        """Whether all data of the load are separable."""
        return all(datum.separable for datum in self.data)
