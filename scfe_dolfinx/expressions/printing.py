"""UFL trees as text for a reader, with all that is constant on some cells worked out."""

from collections.abc import Sequence
from typing import NamedTuple

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem
from ufl import classes as node

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.expressions.evaluation import Fields
from scfe_dolfinx.expressions.operations import ATOM, COMPARISON, OPERATIONS, POWER, PRODUCT, SUM
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.trees import Expr, fold, leaf, operands
from scfe_dolfinx.mesh.source import TabulatedFunction

_LONGEST = 240  # A longer formula is cut off, as nobody would read it.


class LabelledConstant(fem.Constant):
    """A vector of constants. A product with its last component is printed as a label."""

    def label(self, fields: Fields, cells: Ints) -> str | None:
        """The text of that product on some initial cells, or None if it vanishes on them."""
        raise NotImplementedError


class _Text(NamedTuple):
    text: str
    binding: int = ATOM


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
            total = _operation(node.Sum, [total, fold(tree, self._value, self._known)])
        text = _bracketed(total, COMPARISON)
        return text if len(text) <= _LONGEST else text[:_LONGEST].rpartition(" ")[0] + " …"

    def _value(self, expr: Expr, inputs: list[_Value]) -> _Value:
        if (cellwise := self._fields.cellwise.get(expr)) is not None:
            holds = cellwise[self._cells]
            if holds.all() or not holds.any():
                return float(holds[0])
        if not inputs:
            return self._leaf(*leaf(expr))
        if isinstance(expr, node.Product):
            for terminal, component, _ in map(leaf, operands(expr)):
                if isinstance(terminal, TabulatedFunction):  # A field's first mode stands for all.
                    return 0.0 if component[0] else _Text(terminal.name)
                if isinstance(terminal, LabelledConstant) and component[0] == len(terminal) - 1:
                    label = terminal.label(self._fields, self._cells)
                    return _Text(f"[{label}]") if label else 0.0
        return _operation(type(expr), inputs)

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
    rules = OPERATIONS[kind]
    if all(isinstance(value, float) for value in values):
        with np.errstate(all="ignore"):
            return float(rules.value(*values))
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
            return values[1] if values[0] == 1 else values[0]
        if kind is node.Product and values[0] == -1:
            return _cut("-" + _bracketed(values[1], PRODUCT), PRODUCT)
    if rules.binding == ATOM:
        arguments = ", ".join(_bracketed(value, COMPARISON) for value in values)
        return _cut(f"{rules.text}({arguments})", ATOM)
    left = _bracketed(values[0], ATOM if rules.binding == POWER else rules.binding)
    right = _bracketed(values[1], rules.binding if rules.commutative else rules.binding + 1)
    return _cut(left + rules.text + right, rules.binding)


def _sum(a: _Value, b: _Value) -> _Value:
    if a == 0 or b == 0:
        return b if a == 0 else a
    # A term with a minus sign reads best at the end.
    left, right = sorted((_bracketed(a, SUM), _bracketed(b, SUM)), key=lambda t: t.startswith("-"))
    return _cut(f"{left} - {right[1:]}" if right.startswith("-") else f"{left} + {right}", SUM)


def _cut(text: str, binding: int) -> _Text:
    """Shorten a text, since shared subtrees could make it exponentially long."""
    return _Text(text[: 2 * _LONGEST], binding)


def _bracketed(value: _Value, binding: int) -> str:
    """The text, in brackets if it binds less tightly than is needed."""
    if isinstance(value, float):
        value = _Text(f"{value:.12g}", PRODUCT if value < 0 else ATOM)
    return value.text if value.binding >= binding else f"({value.text})"
