"""The L2 projection of data on discontinuous polynomials, which is how the forms see them."""

import math
from dataclasses import dataclass

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data.base import Data
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.record import MeshRecord


@dataclass(frozen=True)
class Projection:
    """The projection on polynomials in each cell. In axisymmetry it is that of 2 pi r times data.

    Attributes:
        initial: The initial mesh.
        degree: The degree of the polynomials.
        rule_degree: The degree of the quadrature rule that computes them.
    """

    initial: InitialMesh
    degree: int
    rule_degree: int

    def __call__(self, datum: Data, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
        """A datum's projection as nodal values, (cells, basis, *shape, K)."""
        points = mesh.places(cells, simplex.quadrature(mesh.dim, self.rule_degree)[0])
        values = datum.at(points, y)
        if not self.degree:
            return values
        flat = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        if self.initial.axisymmetric:
            flat = flat * self.initial.revolution(points.x)[:, :, None]
        nodal = simplex.projection(mesh.dim, self.degree, self.rule_degree) @ flat
        return nodal.reshape(*nodal.shape[:2], *values.shape[2:])

    def values(self, nodal: Floats, X: Floats) -> Floats:
        """A projected datum at reference points (q, d) or (cells, q, d): (cells, q, *shape, K)."""
        return _combined(simplex.shape_values(self.degree, X), nodal)

    def mean(self, nodal: Floats) -> Floats:
        """The mean of a projected datum in each cell, (cells, 1, *shape, K)."""
        X, weights = simplex.quadrature(self.initial.dim, self.rule_degree)
        return _combined(weights[None] @ simplex.shape_values(self.degree, X), nodal)


def _combined(table: Floats, nodal: Floats) -> Floats:
    values = table @ nodal.reshape(*nodal.shape[:2], math.prod(nodal.shape[2:]))
    return values.reshape(*values.shape[:2], *nodal.shape[2:])
