"""Separating a UFL expression into monomials of the parameters times functions of x."""

import functools
from collections.abc import Sequence

import ufl
from ufl import classes as node

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.evaluation import Expr, nodes, operands, walk
from scfe_dolfinx.problem.factors import ONE, Monomial
from scfe_dolfinx.problem.parameter import Parameter

type Expansion = dict[Monomial, Expr]

# The first grid must interpolate each monomial of a load, so past these it would be too large.
MAX_DEGREE = 4
_MAX_PRODUCTS = 2000


def check_listed(expr: Expr, parameters: Sequence[Parameter], where: str) -> list[int]:
    """The positions of the parameters in an expression, all of which must be listed."""
    positions = {id(parameter): n for n, parameter in enumerate(parameters)}
    used = [current for current in nodes(expr) if isinstance(current, Parameter)]
    for parameter in used:
        if id(parameter) not in positions:
            raise InputError(
                f"{where}: the parameter {parameter.name!r} is used but not listed; "
                "add it to parameters"
            )
    return sorted(positions[id(parameter)] for parameter in used)


def added(first: Expansion, second: Expansion) -> Expansion:
    """The sum of two expansions."""
    return _nonzero(first | {m: first[m] + g if m in first else g for m, g in second.items()})


def multiplied(first: Expansion, second: Expansion, where: str) -> Expansion:
    """Their product."""
    if min(len(first), len(second)) > 1 and len(first) * len(second) > _MAX_PRODUCTS:
        raise InputError(
            f"{where}: it multiplies out to over {_MAX_PRODUCTS} products of parameters; "
            "make one of the factors certain, or give it fewer parameters"
        )
    product: Expansion = {}
    for left, f in first.items():
        for right, g in second.items():
            m = tuple(sorted(left + right))
            product[m] = product[m] + f * g if m in product else f * g
    return _nonzero(product)


def separate(expr: Expr, parameters: Sequence[Parameter], degree: int, where: str) -> Expansion:
    """Expand a scalar tree in the parameters of the reference box, up to a degree."""
    known: dict[Expr, Expansion] = {}
    for n in check_listed(expr, parameters, where):
        low, high = parameters[n].bounds
        ends = {ONE: ufl.as_ufl((low + high) / 2), (n,): ufl.as_ufl((high - low) / 2)}
        known[parameters[n]] = _nonzero(ends)
    certain: set[Expr] = set()
    for current in walk(expr, known):
        if certain.issuperset(operands(current)):
            certain.add(current)
            known[current] = {ONE: current}
            continue
        fixed = [operand in certain for operand in operands(current)]
        terms = _expanded(current, [known[o] for o in operands(current)], fixed, degree, where)
        if terms is None or max(map(len, terms), default=0) > degree:
            raise InputError(_not_separable(current, degree, where))
        known[current] = terms
    return _nonzero(known[expr])


def _expanded(
    expr: Expr, parts: list[Expansion], fixed: list[bool], degree: int, where: str
) -> Expansion | None:
    """One operation on expansions, of which the `fixed` ones hold no parameter."""
    if isinstance(expr, node.Sum):
        return added(*parts)
    if isinstance(expr, node.Product) and (degree > 1 or any(fixed)):
        return multiplied(parts[0], parts[1], where)
    if isinstance(expr, node.Division) and fixed[1]:
        return {m: g / parts[1][ONE] for m, g in parts[0].items()}
    if isinstance(expr, node.Power) and expr.ufl_operands[1] in range(2, degree + 1):
        copies = [parts[0]] * int(float(expr.ufl_operands[1]))
        return functools.reduce(functools.partial(multiplied, where=where), copies)
    if isinstance(expr, node.Conditional) and fixed[0]:
        condition, true, false = parts
        return {
            m: ufl.conditional(condition[ONE], true.get(m, 0.0), false.get(m, 0.0))
            for m in true | false
        }
    return None


def _nonzero(terms: Expansion) -> Expansion:
    return {m: g for m, g in terms.items() if not isinstance(g, node.Zero)}


def _not_separable(expr: Expr, degree: int, where: str) -> str:
    names = sorted({str(current) for current in nodes(expr) if isinstance(current, Parameter)})
    text = " ".join(str(expr).split())
    mend = "write it as a_0(x) + y_1 a_1(x) + ..., or make that factor a parameter of its own"
    if isinstance(expr, node.Exp | node.Power):
        mend += " (in place of a lognormal value, one with scipy.stats.loguniform(low, high))"
    shown = text if len(text) <= 60 else text[:57] + "..."
    wider = f", nor a product of up to {degree} parameters" if degree > 1 else ""
    return f"{where}: {shown} is not affine in {', '.join(names[:6])}{wider}; {mend}"
