"""Functions of the parameters alone, as plain data that a saved file can hold.

A formula is a number, `("parameter", n, low, high, logarithmic)`, `("parameter", n, map)` for an
unbounded one, or the name of an operation followed by its operands. Evaluating one only looks
operations up in a fixed table.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.evaluation import OPERATIONS
from scfe_dolfinx.expressions.operations import pulled_back
from scfe_dolfinx.parameters.box import Box, physical_slope, to_physical
from scfe_dolfinx.parameters.unbounded import FromNormal

type Formula = Any

PARAMETER = "parameter"
_BY_NAME = {kind.__name__: function for kind, function in OPERATIONS.items()}
_COMMUTATIVE = ("Sum", "Product", "MinValue", "MaxValue")


def formula_of(box: Box, n: int) -> Formula:
    """One parameter, in the user's units."""
    if own := box.unbounded[n]:
        return PARAMETER, n, own
    return PARAMETER, n, *box.bounds[n].tolist(), box.logarithmic[n]


def operation(name: str, *operands: Formula) -> Formula:
    """An operation, in a form that does not depend on the order in which UFL keeps operands."""
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(_BY_NAME[name](*operands))
    return (name, *(sorted(operands, key=repr) if name in _COMMUTATIVE else operands))


def evaluate(formula: Formula, y: Floats) -> Any:
    """The values for rows of the reference box, or a number."""
    if isinstance(formula, float):
        return formula
    if formula[0] == PARAMETER:
        _, n, *own = formula
        return own[0].physical(y[:, n]) if len(own) == 1 else to_physical(y[:, n], *own)
    with np.errstate(all="ignore"):
        return _BY_NAME[formula[0]](*(evaluate(operand, y) for operand in formula[1:]))


def pull_back(formula: Formula, y: Floats, seed: Floats, gradient: Floats) -> None:
    """Add the gradient of a formula times a seed, (K,), to an array (K, N)."""
    if isinstance(formula, float):
        return
    name, *rest = formula
    if name == PARAMETER:
        n, *own = rest
        slope = own[0].slope(y[:, n]) if len(own) == 1 else physical_slope(y[:, n], *own)
        gradient[:, n] += seed * slope
        return
    values = (evaluate(own, y) for own in (formula, *rest))
    for operand, own in zip(rest, pulled_back(name, seed, *values), strict=True):
        pull_back(operand, y, own, gradient)


def directions(formula: Formula) -> set[int]:
    """The parameters that it holds."""
    return {part[1] for part in _parts(formula) if part[0] == PARAMETER}


def divisors(formula: Formula) -> Iterator[Formula]:
    """The formulas within it whose zeros are its poles."""
    for name, *operands in _parts(formula):
        if name == "Division":
            yield from _zeros(operands[1])
        elif name == "Power" and isinstance(operands[1], float) and operands[1] < 0:
            yield from _zeros(operands[0])
        elif name == "Tan":
            yield operation("Cos", *operands)


def from_json(value: Any, dimension: int) -> Formula:
    """A formula from nested lists. Anything else raises `ValueError` or `TypeError`."""
    if not isinstance(value, list):
        return float(value)
    if value[0] == PARAMETER:
        _, n, *own = value
        if n not in range(dimension):
            raise ValueError(f"a formula names the parameter {n!r}")
        if len(own) == 1:
            return PARAMETER, int(n), FromNormal.from_json(*own)
        low, high, logarithmic = own
        return PARAMETER, int(n), float(low), float(high), bool(logarithmic)
    if len(value) - 1 != getattr(_BY_NAME[value[0]], "nin", 3):
        raise ValueError(f"{value[0]} has the wrong number of operands")
    return (value[0], *(from_json(operand, dimension) for operand in value[1:]))


def _zeros(formula: Formula) -> Iterator[Formula]:
    """Formulas that have the zeros of one, and change their sign there if they can."""
    if not isinstance(formula, float) and formula[0] in ("Product", "Power", "Abs", "Sqrt"):
        for operand in formula[1:] if formula[0] == "Product" else formula[1:2]:
            yield from _zeros(operand)
    else:
        yield formula


def _parts(formula: Formula) -> Iterator[tuple[Any, ...]]:
    if not isinstance(formula, float):
        yield formula
        if formula[0] != PARAMETER:
            for operand in formula[1:]:
                yield from _parts(operand)
