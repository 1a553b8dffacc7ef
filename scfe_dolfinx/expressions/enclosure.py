"""Enclosures of scalar UFL trees on simplices, by interval arithmetic.

Samples cannot rule out a peak between them, but an enclosure can. It may be too wide, and narrows
as the simplices shrink.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import factorial
from ufl import classes as node

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions import intervals
from scfe_dolfinx.expressions.degrees import degree_in_x
from scfe_dolfinx.expressions.evaluation import Evaluation, Fields
from scfe_dolfinx.expressions.intervals import Interval
from scfe_dolfinx.expressions.operations import OPERATIONS
from scfe_dolfinx.expressions.trees import Expr, fold
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints

# Up to this degree a polynomial is enclosed from its values on a lattice too. That sees terms
# cancel, which intervals do not.
LOW_DEGREE = 4
_ORDERINGS = node.LT | node.GT | node.LE | node.GE


class Enclosure:
    """The least and the largest value that trees can take on each of some simplices.

    Args:
        fields: The captured functions and constants.
        corners: The vertices of the simplices, which may be cells or facets or parts of them.
        given: Values of further terminals, as for an `Evaluation`.
        degrees: The degrees in x of nodes, which several enclosures may share and extend.
    """

    def __init__(
        self,
        fields: Fields,
        corners: QuadraturePoints,
        given: Mapping[Expr, Any],
        degrees: dict[Expr, float],
    ) -> None:
        self._fields, self._corners, self._given, self._degrees = fields, corners, given, degrees
        self._known: dict[Expr, Interval] = {}
        self._lattices: dict[int, Evaluation] = {}

    def __call__(self, expr: Expr) -> Interval:
        """Two arrays (simplices,). A condition is 0 where it fails and 1 where it holds."""
        degree_in_x(expr, self._fields, self._degrees)
        with np.errstate(all="ignore"):
            return fold(
                expr, lambda *at: intervals.unbounded_if_nan(self._enclosed(*at)), self._known
            )

    def at_centres(self, expr: Expr) -> Floats:
        """The values of a tree at the centres of the simplices."""
        return self._on_lattice(expr, 0)[:, 0]

    def _enclosed(self, expr: Expr, parts: list[Interval]) -> Interval:
        degree = self._degrees[expr]
        if degree <= 1 or not parts or expr in self._fields.cellwise:
            return self._by_lattice(expr, int(degree) if degree < math.inf else 0)
        if isinstance(expr, node.Conditional):
            holds = self.at_centres(expr.ufl_operands[0])
            low, high = np.where(holds, parts[1], parts[2])
            return low, high
        if isinstance(expr, node.Product) and expr.ufl_operands[0] == expr.ufl_operands[1]:
            return intervals.even(np.square, parts[0])
        if isinstance(expr, _ORDERINGS) and (difference := self._difference(*expr.ufl_operands)):
            parts = [difference, (np.zeros(1), np.zeros(1))]
        low, high = OPERATIONS[type(expr)].enclosed(*parts)
        if isinstance(expr, node.Sum) and degree <= LOW_DEGREE:
            least, largest = self._by_lattice(expr, int(degree))
            return np.maximum(low, least), np.minimum(high, largest)
        return low, high

    def _difference(self, first: Expr, second: Expr) -> Interval | None:
        """Enclose the difference of two polynomials, which may be far narrower than either."""
        degree = max(self._degrees[first], self._degrees[second])
        return self._by_lattice(first - second, int(degree)) if degree <= LOW_DEGREE else None

    def _by_lattice(self, expr: Expr, degree: int) -> Interval:
        """Enclose a polynomial by its Bernstein coefficients, of which it is a weighted mean."""
        values = self._on_lattice(expr, degree).astype(float)
        if degree > 1:
            first = values[:, :1]  # Taken out, so that a constant stays exact.
            values = first + (values - first) @ _to_bernstein(self._corners.x.shape[1] - 1, degree)
        return values.min(axis=1), values.max(axis=1)

    def _on_lattice(self, expr: Expr, degree: int) -> Floats:
        x = self._corners.x
        weights = np.full((1, x.shape[1]), 1 / x.shape[1])
        if degree:
            weights = simplex.barycentric(simplex.lattice(x.shape[1] - 1, degree))
        if degree not in self._lattices:
            points = replace(self._corners, x=weights @ x)
            self._lattices[degree] = Evaluation(self._fields, points, self._given)
        return np.broadcast_to(self._lattices[degree](expr), (len(x), len(weights), 1))[:, :, 0]


@cache
def _to_bernstein(dim: int, degree: int) -> Floats:
    """The matrix that takes rows of values on a simplex's lattice to Bernstein coefficients."""
    weights = simplex.barycentric(simplex.lattice(dim, degree))
    powers = np.rint(degree * weights)
    basis = np.prod(weights[:, None].clip(min=0) ** powers / factorial(powers), axis=2)
    return np.linalg.inv(math.factorial(degree) * basis).T
