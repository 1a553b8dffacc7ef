"""Refusing the solution u in a source or a Neumann value, and showing where such a term goes."""

import math

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import dotted
from scfe_dolfinx.io.problem_file.entries import Entry, Well
from scfe_dolfinx.io.problem_file.expression import translate
from scfe_dolfinx.io.problem_file.syntax import Operation, Tree


def check_source(entry: Entry[Tree | Well]) -> None:
    """Refuse a source that holds u."""
    if _holds_u(entry.value.rate if isinstance(entry.value, Well) else entry.value):
        raise InputError(
            f"{entry.where}: a source cannot hold the solution u; the equation is "
            "-div(a grad u) + c u = f, so for a source f - c * u keep f here, and give c under "
            "[reaction]"
        )


def check_neumann(entry: Entry[Tree]) -> None:
    """Refuse a Neumann value that holds u, with the Robin entry that says the same."""
    if not _holds_u(entry.value):
        return
    value, remark = "{ h = ..., ambient = ... }", ""
    match _line(entry.value):
        case (inflow, slope) if slope < 0 and math.isfinite(inflow / slope):
            # Adding zero turns -0 into 0, and twelve digits hide the rounding in the quotient.
            value = f"{{ h = {-slope:.12g}, ambient = {inflow / -slope + 0.0:.12g} }}"
        case (_, slope) if slope > 0:
            remark = " (h must be positive, but this inflow grows with u, so check its sign)"
    if entry.group is None:
        instead = f"robin = {value}"
    else:
        instead = f"{dotted('', entry.group)[1:]} = {value} under [robin]"
    raise InputError(
        f"{entry.where}: a Neumann value cannot hold the solution u; for an inflow "
        f"h (ambient - u), remove this entry and write {instead}{remark}"
    )


def _holds_u(tree: Tree) -> bool:
    return any(map(_holds_u, tree.operands)) if isinstance(tree, Operation) else tree == "u"


def _line(tree: Tree) -> tuple[float, float] | None:
    """The numbers p and q of a formula that is p + q u, or None for any other formula."""
    if not _holds_u(tree):
        try:
            return float(translate(tree, {})), 0.0
        except InputError:
            return None
    if not isinstance(tree, Operation):
        return 0.0, 1.0
    if tree.operator in ("+", "-"):
        lines = [line for operand in tree.operands if (line := _line(operand))]
        if len(lines) < len(tree.operands):
            return None
        sign = 1 if tree.operator == "+" else -1
        return sign * sum(p for p, _ in lines), sign * sum(q for _, q in lines)
    with_u = [operand for operand in tree.operands if _holds_u(operand)]
    if tree.operator != "*" or len(with_u) > 1:
        return None
    others = (operand for operand in tree.operands if not _holds_u(operand))
    line, factor = _line(with_u[0]), _line(Operation("*", (1.0, *others)))
    return (factor[0] * line[0], factor[0] * line[1]) if line and factor else None
