"""What drives a problem: its source and its boundary data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.problem import samples
from scfe_dolfinx.problem.boundary import Boundary
from scfe_dolfinx.problem.datum import Datum, FacetDatum
from scfe_dolfinx.problem.factors import ONE, Factors, Terms


@dataclass(frozen=True, eq=False)
class Level:
    """The value that u is measured from: the same everywhere, and a polynomial in y.

    It is the mean of the Dirichlet values, or without them of the ambient values, or without those
    the value at which the reaction balances the source. So it moves with the zero of the unit.
    """

    factors: Factors
    terms: Floats

    @classmethod
    def of(cls, boundary: Boundary, c: Datum, f: Datum) -> "Level":
        """That of a problem."""
        initial = boundary.initial
        for data in (boundary.dirichlet, boundary.ambient):
            if data.parts:
                values = samples.on_facets(data, data.facets, data.factors.terms)
                centres = initial.x[initial.facet_vertices(data.facets)].mean(axis=1)
                areas = initial.facet_areas(data.facets) * initial.revolution(centres)
                first = values[0, 0]  # Taken out, so that the mean of a constant is exact.
                return cls(data.factors, first + areas @ (values - first).mean(1) / areas.sum())
        if len(boundary.facets(DIRICHLET)):
            return cls(Factors(), np.empty(0))
        geometry = initial.geometry()
        volumes = geometry.volume * initial.revolution(geometry.vertices.mean(axis=1))
        X, weights = simplex.quadrature(initial.dim, 4 * (c.varies_in_cells or f.varies_in_cells))
        points = initial.cell_points(slice(None), X)
        gain, loss = (volumes @ (weights @ datum.at(points, Terms([ONE]))) for datum in (f, c))
        return cls(Factors([ONE]), gain / loss)

    def __call__(self, y: Floats) -> Floats:
        """The level for each row of `y`."""
        return self.factors(y) @ self.terms


@dataclass(frozen=True, eq=False)
class Load:
    """The right-hand side of the operator. A dual problem is one more of these.

    Attributes:
        source: f.
        dirichlet: The values on Dirichlet facets.
        inflow: What would flow in if u were zero: g on Neumann facets, and h times the ambient
            value on Robin facets.
        ambient: The ambient value, from which the norm of u counts on Robin facets.
    """

    source: Datum
    dirichlet: FacetDatum
    inflow: FacetDatum
    ambient: FacetDatum

    @classmethod
    def beyond(cls, level: Level, boundary: Boundary, c: Datum, f: Datum) -> "Load":
        """The load whose solution is u minus the level.

        The solvers see only this one. A large level then costs no accuracy, and a problem in
        kelvin is the same problem to them as in degrees Celsius.
        """
        terms = dict(zip(level.factors, level.terms.tolist(), strict=True))
        offset = Datum.uniform("the level", f.fields, terms)
        ambient = boundary.ambient - offset
        inflow = ambient.with_parts({**boundary.neumann.parts, **(boundary.h * ambient).parts})
        return cls(f - c * offset, boundary.dirichlet - offset, inflow, ambient)

    def of_source(self, source: Datum) -> "Load":
        """The load with this source, and boundary data that are all zero."""
        nothing = self.inflow.with_parts({})
        return Load(source, nothing, nothing, nothing)

    @cached_property
    def factors(self) -> Factors:
        """Those of the source and the inflow, which make up the load vector."""
        return Factors([ONE], self.source.factors, self.inflow.factors)
