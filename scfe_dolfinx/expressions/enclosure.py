"""Enclosures of scalar UFL trees on simplices, by interval arithmetic.

Samples cannot rule out a peak between them, but an enclosure can. It may be too wide, and narrows
as the simplices shrink. Rounding is not directed, since no decision here turns on the last digit.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ufl import classes as node

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.evaluation import (
    OPERATIONS,
    Evaluation,
    Expr,
    Fields,
    leaf,
    operands,
    walk,
)
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints

type Interval = tuple[Floats, Floats]

# Up to this degree a polynomial is enclosed from its values on a lattice too. That sees terms
# cancel, which intervals do not.
LOW_DEGREE = 4


def degrees_in_x(expr: Expr, fields: Fields, known: dict[Expr, float]) -> float:
    """Its polynomial degree within a cell, or infinity. `known` keeps those of all its nodes."""
    for current in walk(expr, known):
        parts = [known[operand] for operand in operands(current)]
        terminal, _, gradient = leaf(current)
        exponent = current.ufl_operands[1] if isinstance(current, node.Power) else None
        if terminal in fields.functions:
            known[current] = max(fields.functions[terminal].degree - gradient, 0)
        elif not parts:
            known[current] = float(isinstance(terminal, node.SpatialCoordinate))
        elif isinstance(current, node.Conditional):  # It takes one branch in each cell.
            known[current] = max(parts[1:])
        elif isinstance(current, node.Sum) or not any(parts):
            known[current] = max(parts)
        elif isinstance(current, node.Product) or (
            isinstance(current, node.Division) and not parts[1]
        ):
            known[current] = sum(parts)
        elif exponent is not None and exponent in range(2, LOW_DEGREE + 1):
            known[current] = parts[0] * float(exponent)
        else:
            known[current] = math.inf
    return known[expr]


class Enclosure:
    """The least and the largest value that trees can take on each of some simplices.

    Args:
        fields: The captured functions and constants.
        corners: The vertices of the simplices, which may be cells or facets or parts of them.
        given: Values of further terminals, as for an `Evaluation`.
        degrees: For `degrees_in_x`.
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
        degrees_in_x(expr, self._fields, self._degrees)
        with np.errstate(all="ignore"):
            for current in walk(expr, self._known):
                low, high = self._enclosed(current)
                self._known[current] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN is any.
        return self._known[expr]

    def at_centres(self, expr: Expr) -> Floats:
        """The values there."""
        return self._on_lattice(expr, 0)[:, 0]

    def _enclosed(self, expr: Expr) -> Interval:
        degree, parts = self._degrees[expr], [self._known[own] for own in operands(expr)]
        if degree <= 1 or not parts or expr in self._fields.cellwise:
            return self._by_lattice(expr, int(degree) if degree < math.inf else 0)
        if isinstance(expr, node.Conditional):
            holds = self.at_centres(expr.ufl_operands[0])
            return np.where(holds, parts[1][0], parts[2][0]), np.where(
                holds, parts[1][1], parts[2][1]
            )
        if isinstance(expr, node.Product) and expr.ufl_operands[0] == expr.ufl_operands[1]:
            return _at_ends(np.square, _magnitude(parts[0]))
        low, high = enclosed(type(expr), *parts)
        if isinstance(expr, node.Sum) and degree <= LOW_DEGREE:
            least, largest = self._by_lattice(expr, int(degree))
            return np.maximum(low, least), np.minimum(high, largest)
        return low, high

    def _by_lattice(self, expr: Expr, degree: int) -> Interval:
        """For a polynomial. The Lebesgue constant of even nodes on a simplex is below 2^degree."""
        values = self._on_lattice(expr, degree).astype(float)
        low, high = values.min(axis=1), values.max(axis=1)
        beyond = (2**degree - 1) * (high - low) / 2 if degree > 1 else 0
        return low - beyond, high + beyond

    def _on_lattice(self, expr: Expr, degree: int) -> Floats:
        x = self._corners.x
        weights = np.full((1, x.shape[1]), 1 / x.shape[1])
        if degree:
            weights = simplex.barycentric(simplex.lattice(x.shape[1] - 1, degree))
        if degree not in self._lattices:
            points = replace(self._corners, x=weights @ x)
            self._lattices[degree] = Evaluation(self._fields, points, self._given)
        return np.broadcast_to(self._lattices[degree](expr), (len(x), len(weights), 1))[:, :, 0]


def enclosed(kind: type, *parts: Interval) -> Interval:
    """What an operation can give for operands in some intervals."""
    low, high = _RULES.get(kind, _at_ends)(OPERATIONS[kind], *parts)
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def holds_zero(interval: Interval) -> Any:
    """Whether each interval does."""
    return (interval[0] <= 0) & (interval[1] >= 0)


def on_branch_cut(y: Interval, x: Interval) -> Any:
    """Whether each box meets the line on which atan2(y, x) jumps."""
    return holds_zero(y) & (x[0] <= 0)


def _at_ends(function: Callable[..., Any], *parts: Interval) -> Interval:
    """For a function of one or two arguments that is monotone in each."""
    first, *rest = parts
    values = (
        [function(a, b) for a in first for b in rest[0]] if rest else list(map(function, first))
    )
    return np.min(values, axis=0).astype(float), np.max(values, axis=0).astype(float)


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _anything_where(condition: Any, interval: Interval) -> Interval:
    return np.where(condition, -np.inf, interval[0]), np.where(condition, np.inf, interval[1])


def _product(_: Any, left: Interval, right: Interval) -> Interval:
    return _at_ends(lambda a, b: np.where((a == 0) | (b == 0), 0, a * b), left, right)


def _quotient(_: Any, left: Interval, right: Interval) -> Interval:
    return _product(_, left, _anything_where(holds_zero(right), _at_ends(np.reciprocal, right)))


def _power(function: Any, base: Interval, exponent: Interval) -> Interval:
    whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    odd = whole & (exponent[0] % 2 == 1)
    low, high = np.where(odd, base, np.where(whole, _magnitude(base), np.maximum(base, 0)))
    pole = odd & (exponent[0] < 0) & holds_zero(base)
    return _anything_where(pole, _at_ends(function, (low, high), exponent))


def _passes(interval: Interval, phase: float, period: float) -> Any:
    """Whether it holds the phase plus some multiple of the period."""
    return ~(np.floor((interval[1] - phase) / period) < np.ceil((interval[0] - phase) / period))


def _wave(crest: float) -> Callable[[Any, Interval], Interval]:
    def enclosed(function: Any, angle: Interval) -> Interval:
        low, high = _at_ends(function, angle)
        top, bottom = (_passes(angle, crest + shift, 2 * np.pi) for shift in (0, np.pi))
        return np.where(bottom, -1, low), np.where(top, 1, high)

    return enclosed


def _within(low: float, high: float) -> Callable[[Any, Interval], Interval]:
    """For a monotone function with this domain, which an enclosure may overstep."""
    return lambda function, x: _at_ends(function, (x[0].clip(low, high), x[1].clip(low, high)))


def _oscillating(function: Any, order: Interval, x: Interval) -> Interval:
    """Bessel's J and Y change by less than their argument does, once they have turned."""
    low, high = _at_ends(function, order, x)
    reach = np.minimum(x[1] - x[0], 1)
    return low - reach, high + reach


def _branches(_: Any, holds: Interval, true: Interval, false: Interval) -> Interval:
    low, high = (np.where(own, true, false) for own in holds)
    return np.minimum(low[0], high[0]), np.maximum(low[1], high[1])


def _equal(function: Any, left: Interval, right: Interval) -> Interval:
    same, apart = (
        (left[0] == right[1]) & (left[1] == right[0]),
        (left[1] < right[0]) | (right[1] < left[0]),
    )
    return _at_ends(
        lambda equal: function(equal, True), (same.astype(float), (~apart).astype(float))
    )


_RULES: dict[type, Callable[..., Interval]] = {
    node.Sum: lambda _, left, right: (left[0] + right[0], left[1] + right[1]),
    node.Product: _product,
    node.Division: _quotient,
    node.Power: _power,
    node.Abs: lambda _, x: _magnitude(x),
    node.Cosh: lambda function, x: _at_ends(function, _magnitude(x)),
    node.Sqrt: _within(0, np.inf),
    node.Ln: _within(0, np.inf),
    node.Asin: _within(-1, 1),
    node.Acos: _within(-1, 1),
    node.Sin: _wave(np.pi / 2),
    node.Cos: _wave(0),
    node.Tan: lambda tan, x: _anything_where(_passes(x, np.pi / 2, np.pi), _at_ends(tan, x)),
    node.Atan2: lambda atan2, y, x: _anything_where(on_branch_cut(y, x), _at_ends(atan2, y, x)),
    node.BesselJ: _oscillating,
    node.BesselY: _oscillating,
    node.Conditional: _branches,
    node.EQ: _equal,
    node.NE: _equal,
}
