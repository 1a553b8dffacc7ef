"""How a UFL tree depends on the unknown u: its degree, and the parts of one that is affine."""

import math

import ufl
from ufl import classes as node

from scfe_dolfinx.expressions.evaluation import Expr, leaf, operands, walk

VALUE = -1  # The key of the weight of u, beside those of its derivatives along 0, ..., d - 1.


def degree_in(expr: Expr, u: Expr) -> float:
    """The polynomial degree of a tree in u and its gradient, or infinity."""
    degrees: dict[Expr, float] = {}
    for current in walk(expr, degrees):
        parts = [degrees[operand] for operand in operands(current)]
        if not parts:
            degree = float(leaf(current)[0] is u)
        elif isinstance(current, node.Sum) or not any(parts):
            degree = max(parts)
        elif isinstance(current, node.Product):
            degree = sum(parts)
        elif isinstance(current, node.Division) and not parts[1]:
            degree = parts[0]
        elif isinstance(current, node.Conditional) and not parts[0]:
            degree = max(parts)
        elif isinstance(current, node.Power) and current.ufl_operands[1] in (2, 3, 4):
            degree = parts[0] * float(current.ufl_operands[1])
        else:
            degree = math.inf
        degrees[current] = degree
    return degrees[expr]


def constant_part(integrand: Expr, u: Expr) -> dict[int, Expr]:
    """What is left of a tree for u = 0."""
    known: dict[Expr, Expr] = {}
    for current in walk(integrand, known):
        if inputs := [known[operand] for operand in operands(current)]:
            known[current] = current._ufl_expr_reconstruct_(*inputs)
        else:
            known[current] = ufl.zero() if leaf(current)[0] is u else current
    return {VALUE: known[integrand]}


def weights_of(integrand: Expr, u: Expr) -> dict[int, Expr]:
    """What multiplies u and each of its derivatives, in a tree that is affine in them."""
    known: dict[Expr, dict[int, Expr]] = {}
    for current in walk(integrand, known):
        inputs = operands(current)
        parts = [known[operand] for operand in inputs]
        terminal, component, gradient = leaf(current)
        if terminal is u:
            known[current] = {component[0] if gradient else VALUE: ufl.as_ufl(1.0)}
            continue
        # In a sum or a branch, what does not hold u is left out. In a product it is the weight.
        kept = [not isinstance(current, node.Sum | node.Conditional)] * len(inputs)
        if isinstance(current, node.Conditional):
            kept[0] = True
        known[current] = {
            key: current._ufl_expr_reconstruct_(
                *(
                    part.get(key, operand if keep else ufl.zero())
                    for part, operand, keep in zip(parts, inputs, kept, strict=True)
                )
            )
            for key in sorted(set().union(*parts))
        }
    return known[integrand]
