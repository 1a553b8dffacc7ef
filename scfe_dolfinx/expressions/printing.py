"""UFL trees as text for a reader, with all that is constant on some cells worked out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ufl import classes as node

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.expressions.evaluation import OPERATIONS, Expr, Fields, leaf, operands, walk
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.mesh.initial import TabulatedFunction
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.problem.wells import may_reach, well_in

_LONGEST = 240  # A longer formula is cut off, as nobody would read it.
_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)  # How tightly each binds.
_INFIX = {
    node.Product: (" * ", _PRODUCT),
    node.Division: (" / ", _PRODUCT),
    node.Power: ("^", _POWER),
    node.LT: (" < ", _CONDITION),
    node.GT: (" > ", _CONDITION),
    node.LE: (" <= ", _CONDITION),
    node.GE: (" >= ", _CONDITION),
    node.EQ: (" = ", _CONDITION),
    node.NE: (" != ", _CONDITION),
}


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM


type _Value = float | _Text


class Printer:
    """Writes scalar trees as they hold on some initial cells, with these names for the axes."""

    def __init__(self, fields: Fields, cells: Ints, axes: Sequence[str]) -> None:
        self._fields, self._cells, self._axes = fields, cells, axes
        self._known: dict[Expr, _Value] = {}

    def __call__(self, summands: Sequence[Expr]) -> str:
        """The text of a sum."""
        total: _Value = 0.0
        for tree in summands:
            for current in walk(tree, self._known):
                self._known[current] = self._value(current)
            total = _operation(node.Sum, [total, self._known[tree]])
        text = _bound(total, _CONDITION)
        return text if len(text) <= _LONGEST else text[:_LONGEST].rpartition(" ")[0] + " …"

    def _value(self, expr: Expr) -> _Value:
        fields, parts = self._fields, operands(expr)
        if (holds := fields.cellwise.get(expr)) is not None and not np.ptp(1 * holds[self._cells]):
            return float(holds[self._cells[0]])
        if not parts:
            return self._leaf(*leaf(expr))
        if isinstance(expr, node.Product):
            for terminal, component, _ in map(leaf, parts):
                if isinstance(terminal, TabulatedFunction):  # A field's first mode stands for all.
                    return 0.0 if component[0] else _Text(terminal.name)
            if (well := well_in(fields, expr)) is not None:
                corners = fields.initial.x[fields.initial.cells[self._cells]]
                words = f"well at {describe_place(well[:-2])} of radius {well[-2]:.12g}"
                return _Text(f"[{words}]") if may_reach(well, corners) else 0.0
        return _operation(type(expr), [self._known[part] for part in parts])

    def _leaf(self, terminal: Expr, component: tuple[int, ...], gradient: bool) -> _Value:
        if isinstance(terminal, Parameter):
            return _Text(terminal.name)
        if isinstance(terminal, node.SpatialCoordinate):
            return _Text(self._axes[component[0]])
        if isinstance(terminal, node.FacetNormal):
            return _Text(f"normal[{component[0]}]")
        if terminal in self._fields.constants:
            return float(self._fields.constants[terminal][component])
        if isinstance(terminal, node.RealValue | node.Zero):
            return float(terminal)
        function = self._fields.functions.get(terminal)
        if function and not (function.degree or gradient):
            flat = np.ravel_multi_index(component, terminal.ufl_shape) if component else 0
            if not np.ptp(values := function.values[self._cells, 0, flat]):
                return float(values[0])
        name = str(terminal)
        namesakes = [other for other in self._fields.functions if str(other) == name]
        if len(namesakes) > 1 and terminal in self._fields.functions:
            name += f"#{[id(other) for other in namesakes].index(id(terminal)) + 1}"
        name = f"grad({name})" if gradient else name
        return _Text(name + "".join(f"[{k}]" for k in component))


def _operation(kind: type, values: list[_Value]) -> _Value:
    if all(isinstance(value, float) for value in values):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[kind](*values))
    if kind is node.Conditional and isinstance(values[0], float):
        return values[1 if values[0] else 2]
    if kind is node.Sum:
        return _sum(*values)
    if kind in (node.Product, node.Division):
        if values[0] == 0 or (kind is node.Product and values[1] == 0):
            return 0.0
        if kind is node.Product and isinstance(values[1], float):
            values.reverse()
        if values[1] == 1 or (kind is node.Product and values[0] == 1):
            return values[values[0] == 1]
        if kind is node.Product and values[0] == -1:
            return _cut("-" + _bound(values[1], _PRODUCT), _PRODUCT)
    if kind in _INFIX:
        sign, binding = _INFIX[kind]
        left = _bound(values[0], binding + (kind is node.Power))
        return _cut(left + sign + _bound(values[1], binding + (kind is not node.Product)), binding)
    name = kind.__name__.lower().removesuffix("value").removesuffix("condition")
    return _cut(f"{name}({', '.join(_bound(value, _CONDITION) for value in values)})", _ATOM)


def _sum(a: _Value, b: _Value) -> _Value:
    if a == 0 or b == 0:
        return b if a == 0 else a
    # A term with a minus sign reads best at the end.
    left, right = sorted((_bound(a, _SUM), _bound(b, _SUM)), key=lambda t: t.startswith("-"))
    return _cut(f"{left} - {right[1:]}" if right.startswith("-") else f"{left} + {right}", _SUM)


def _cut(text: str, binding: int) -> _Text:
    """Shared subtrees could make the whole text exponentially long."""
    return _Text(text[: 2 * _LONGEST], binding)


def _bound(value: _Value, binding: int) -> str:
    """The text, in brackets if it binds less tightly than is needed."""
    if isinstance(value, float):
        value = _Text(f"{value:.12g}", _PRODUCT if value < 0 else _ATOM)
    return value.text if value.binding >= binding else f"({value.text})"
