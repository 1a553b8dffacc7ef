"""The polynomial degree of a scalar tree, which is infinite if it is no polynomial.

UFL's estimate does not serve: it is finite for every function, as quadrature needs it to be.
"""

import math
from collections.abc import Callable, Mapping

from ufl import classes as node

from scfe_dolfinx.expressions.evaluation import Fields
from scfe_dolfinx.expressions.trees import Expr, fold, leaf

type _Rules = Mapping[type, Callable[..., float]]

# A higher power can be as steep as any function, so it does not count as a polynomial.
_MAX_EXPONENT = 4


def _of_power(power: Expr, base: float, _: float) -> float:
    exponent = power.ufl_operands[1]
    return base * float(exponent) if exponent in range(2, _MAX_EXPONENT + 1) else math.inf


# The degree of a node, from the node and the degrees of its operands.
_RULES: _Rules = {
    node.Sum: lambda _, a, b: max(a, b),
    node.Product: lambda _, a, b: a + b,
    node.Division: lambda _, a, b: math.inf if b else a,
    node.Power: _of_power,
    node.Conditional: lambda _, condition, a, b: math.inf if condition else max(a, b),
}
# A conditional takes one branch in each cell.
_RULES_IN_CELLS: _Rules = {**_RULES, node.Conditional: lambda _, condition, a, b: max(a, b)}


def degree_in(expr: Expr, u: Expr) -> float:
    """The degree of a tree in u and its gradient."""
    return _degree(expr, lambda terminal, _: terminal is u, _RULES, {})


def degree_in_x(expr: Expr, fields: Fields, known: dict[Expr, float]) -> float:
    """The degree of a tree in x within a cell. `known` receives the degrees of all its nodes."""

    def of_leaf(terminal: Expr, gradient: bool) -> float:
        if terminal in fields.functions:
            return max(fields.functions[terminal].degree - gradient, 0)
        return isinstance(terminal, node.SpatialCoordinate)

    return _degree(expr, of_leaf, _RULES_IN_CELLS, known)


def _degree(
    expr: Expr, of_leaf: Callable[[Expr, bool], float], rules: _Rules, known: dict[Expr, float]
) -> float:
    def of_node(current: Expr, degrees: list[float]) -> float:
        if not degrees:
            terminal, _, gradient = leaf(current)
            return float(of_leaf(terminal, gradient))
        if not any(degrees):
            return 0.0
        return rules[type(current)](current, *degrees) if type(current) in rules else math.inf

    return fold(expr, of_node, known)
