"""The L2 projection of data on discontinuous polynomials, which is how the forms see them."""

import math
from dataclasses import dataclass

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, numbers
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.real_domain import RealDomain


@dataclass(frozen=True)
class Projection:
    """The projection on polynomials in each cell. In axisymmetry it is that of 2 pi r times data.

    Attributes:
        domain: The real domain.
        degree: The degree of the polynomials.
        rule_degree: The degree of the quadrature rule that computes them.
    """

    domain: RealDomain
    degree: int
    rule_degree: int

    def __call__(
        self, datum: Datum | FacetDatum, mesh: MeshRecord, cells: Cells, y: Columns
    ) -> Floats:
        """A datum's projection as nodal values, (cells, basis, *shape, K)."""
        if not self.degree:
            return datum.at(
                mesh.places(cells, simplex.quadrature(mesh.dim, self.rule_degree)[0]), y
            )
        bends, cells = self.domain.bends(mesh), numbers(cells, len(mesh))
        nodal = np.empty(
            (len(cells), simplex.lagrange(mesh.dim, self.degree).dim, *datum.shape, len(y))
        )
        for group in bends.groups(cells):
            some = cells[group]
            if bends.varies(datum, some) or self.domain.initial.axisymmetric:
                nodal[group] = self._by_rule(datum, mesh, some, y)
            else:
                nodal[group] = datum.at(mesh.places(some, simplex.quadrature(mesh.dim, 0)[0]), y)
        return nodal

    def _by_rule(
        self, datum: Datum | FacetDatum, mesh: MeshRecord, cells: Ints, y: Columns
    ) -> Floats:
        initial, degree = self.domain.initial, self.rule_degree
        if not initial.axisymmetric:
            # The rule is exact for the polynomials with twice their degree.
            spare = self.rule_degree - 2 * self.degree
            degree -= (
                (spare - self.domain.bends(mesh).added_degree(datum, cells, spare) + 1) // 2 * 2
            )
        points = mesh.places(cells, simplex.quadrature(mesh.dim, degree)[0])
        values = datum.at(points, y)
        flat = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        if initial.axisymmetric:
            flat = flat * initial.revolution(points.x)[:, :, None]
        nodal = simplex.projection(mesh.dim, self.degree, degree) @ flat
        return nodal.reshape(*nodal.shape[:2], *values.shape[2:])

    def values(self, nodal: Floats, X: Floats) -> Floats:
        """A projected datum at reference points (q, d) or (cells, q, d): (cells, q, *shape, K)."""
        return _combined(simplex.shape_values(self.degree, X), nodal)

    def mean(self, nodal: Floats) -> Floats:
        """The mean of a projected datum in each cell, (cells, 1, *shape, K)."""
        X, weights = simplex.quadrature(self.domain.initial.dim, self.rule_degree)
        return _combined(weights[None] @ simplex.shape_values(self.degree, X), nodal)


def _combined(table: Floats, nodal: Floats) -> Floats:
    values = table @ nodal.reshape(*nodal.shape[:2], math.prod(nodal.shape[2:]))
    return values.reshape(*values.shape[:2], *nodal.shape[2:])
