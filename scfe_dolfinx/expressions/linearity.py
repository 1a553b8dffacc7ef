"""The linearisation of an integrand J(u, grad u): its weights, and its value at u = 0."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from scfe_dolfinx.expressions.trees import Expr, fold, leaf, rebuilt

VALUE = -1  # The key of the weight of u, beside those of its derivatives along 0, ..., d - 1.


def constant_part(integrand: Expr, u: Expr) -> dict[int, Expr]:
    """What is left of a tree for u = 0, under the key `VALUE`."""

    def at_zero(expr: Expr, inputs: list[Expr]) -> Expr:
        return ufl.zero() if leaf(expr)[0] is u else rebuilt(expr, inputs)

    return {VALUE: fold(integrand, at_zero)}


def weights_of(
    integrand: Expr, u: Expr, smearing: Mapping[int, float] | None = None
) -> dict[int, Expr]:
    """The derivatives of a tree by u and by each component of grad u that it holds.

    If the tree is affine in u, they are what multiplies u and those components.

    Args:
        integrand: The tree.
        u: The unknown, a scalar UFL coefficient.
        smearing: By key, the half width of the box that replaces a Dirac delta. It is needed only
            if a condition holds u.
    """

    def weights(expr: Expr, parts: list[dict[int, Expr]]) -> dict[int, Expr]:
        terminal, component, gradient = leaf(expr)
        if terminal is u:
            return {component[0] if gradient else VALUE: ufl.as_ufl(1.0)}
        keys = sorted(set().union(*parts))
        return {k: derivative(expr, [part.get(k, ufl.zero()) for part in parts], k) for k in keys}

    def derivative(expr: Expr, slopes: list[Expr], key: int) -> Expr:
        if type(expr) in _RULES:
            return _RULES[type(expr)](*expr.ufl_operands, *slopes)
        if isinstance(expr, node.Condition):
            assert smearing
            return _of_comparison(expr, slopes[0] - slopes[1], smearing[key])
        return _by_ufl(expr, slopes, u)

    return fold(integrand, weights)


def _of_conditional(holds: Expr, a: Expr, b: Expr, delta: Expr, da: Expr, db: Expr) -> Expr:
    slope = ufl.conditional(holds, da, db)
    if isinstance(delta, node.Zero):
        return slope
    # Away from the jump, the branch that is not taken may be NaN.
    return slope + ufl.conditional(ufl.ne(delta, 0), (a - b) * delta, 0)


def _of_comparison(comparison: Expr, slope: Expr, half_width: float) -> Expr:
    """The smeared derivative of the truth value of a < b or a > b, given that of a - b."""
    if isinstance(comparison, node.EQ | node.NE):
        return ufl.zero()
    a, b = comparison.ufl_operands
    height = (0.5 if isinstance(comparison, node.GT | node.GE) else -0.5) / half_width
    return ufl.conditional(ufl.lt(abs(a - b), half_width * abs(slope)), height * ufl.sign(slope), 0)


def _by_ufl(expr: Expr, slopes: list[Expr], u: Expr) -> Expr:
    """The chain rule for one function. UFL recurses, so it sees symbols for the operands."""
    symbols = [
        operand
        if isinstance(operand, node.ConstantValue)
        else ufl.Coefficient(u.ufl_function_space())
        for operand in expr.ufl_operands
    ]
    meanings = {s: o for s, o in zip(symbols, expr.ufl_operands, strict=True) if s is not o}
    total = ufl.zero()
    for symbol, slope in zip(symbols, slopes, strict=True):
        if not isinstance(slope, node.Zero):
            partial = expand_derivatives(ufl.diff(rebuilt(expr, symbols), symbol))
            total += slope * ufl.replace(remove_complex_nodes(partial), meanings)
    return total


# The derivative of a node, from its operands and then theirs. That of a condition is the derivative
# of its truth value, 0 or 1.
_RULES: dict[type, Callable[..., Any]] = {
    node.Sum: lambda a, b, da, db: da + db,
    node.Product: lambda a, b, da, db: da * b + a * db,
    node.Division: lambda a, b, da, db: (da - a / b * db) / b,
    node.Conditional: _of_conditional,
    node.AndCondition: lambda a, b, da, db: ufl.conditional(b, da, 0) + ufl.conditional(a, db, 0),
    node.OrCondition: lambda a, b, da, db: ufl.conditional(b, 0, da) + ufl.conditional(a, 0, db),
    node.NotCondition: lambda a, da: -da,
}
