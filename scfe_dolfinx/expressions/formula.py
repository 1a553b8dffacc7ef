"""Functions of the parameters alone, as programs that can be compared, hashed and sorted."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ufl import classes as node

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.operations import OPERATIONS
from scfe_dolfinx.expressions.program import Operation, Program, Step
from scfe_dolfinx.parameters.box import Box, physical_slope, to_physical

PARAMETER = "parameter"


class Number(NamedTuple):
    """An input of a program that is constant."""

    value: float

    def __call__(self, y: Floats) -> float:
        """The number, whatever y is."""
        return self.value

    def pull_back(self, y: Floats, seed: Floats, gradient: Floats) -> None:
        """Add nothing, since a constant has no gradient."""


class PhysicalValue(NamedTuple):
    """An input of a program that is parameter n in the user's units.

    Attributes:
        mapping: `(low, high, logarithmic)`, or for an unbounded parameter its `FromNormal` alone.
    """

    n: int
    mapping: tuple[Any, ...]

    def __call__(self, y: Floats) -> Floats:
        """The values (K,) for rows of reference values."""
        if len(self.mapping) == 1:
            return self.mapping[0].physical(y[:, self.n])
        return to_physical(y[:, self.n], *self.mapping)

    def pull_back(self, y: Floats, seed: Floats, gradient: Floats) -> None:
        """Add the seed (K,) times the derivative to column n of the gradient."""
        if len(self.mapping) == 1:
            gradient[:, self.n] += seed * self.mapping[0].slope(y[:, self.n])
        else:
            gradient[:, self.n] += seed * physical_slope(y[:, self.n], *self.mapping)


@dataclass(frozen=True)
class Formula(Program):
    """A program whose inputs are numbers and parameters. Its values have the shape (K,).

    Attributes:
        key: The formula in prefix notation, by which formulas are compared and sorted. Saved files
            list their factors in that order, so the spelling must not change.
    """

    steps: tuple[Step, ...] = field(compare=False, repr=False)
    key: str

    @classmethod
    def number(cls, value: float) -> "Formula":
        """A constant."""
        return cls((Number(value),), repr(value))

    @classmethod
    def parameter(cls, n: int, *mapping: Any) -> "Formula":
        """Parameter n in the user's units, given the `mapping` of a `PhysicalValue`."""
        return cls((PhysicalValue(n, mapping),), repr((PARAMETER, n, *mapping)))

    @classmethod
    def applied(cls, kind: type, *operands: "Formula") -> "Formula":
        """An operation on operands in the given order."""
        # The longest operand keeps its step numbers, so that a long sum is cheap to extend.
        longest, *others = sorted(dict.fromkeys(operands), key=lambda f: -len(f.steps))
        steps, last_step = list(longest.steps), {longest: len(longest.steps) - 1}
        for operand in others:
            steps += [_shifted(step, len(steps)) for step in operand.steps]
            last_step[operand] = len(steps) - 1
        steps.append(Operation(kind, tuple(last_step[operand] for operand in operands)))
        keys = ", ".join(operand.key for operand in operands)
        return cls(tuple(steps), f"({kind.__name__!r}, {keys})")

    @cached_property
    def directions(self) -> frozenset[int]:
        """The parameters that the formula holds."""
        return frozenset(step.n for step in self.steps if isinstance(step, PhysicalValue))

    def divisors(self, y: Floats) -> Iterator[Any]:
        """The values, for rows of y, of the functions whose zeros are the formula's poles."""
        values = self.values(y)
        for step in self.steps:
            match step:
                case Operation(node.Division, (_, divisor)):
                    yield from (values[j] for j in self._vanishing_with(divisor))
                case Operation(node.Power, (base, exponent)):
                    if isinstance(self.steps[exponent], Number) and values[exponent] < 0:
                        yield from (values[j] for j in self._vanishing_with(base))
                case Operation(node.Tan, (angle,)):
                    yield np.cos(values[angle])

    def _vanishing_with(self, number: int) -> Iterator[int]:
        """Steps that together have the zeros of one step, and change sign there if they can."""
        pending = [number]
        while pending:
            match self.steps[number := pending.pop()]:
                case Operation(node.Product, factors):
                    pending += factors
                case Operation(node.Power | node.Abs | node.Sqrt, (base, *_)):
                    pending.append(base)
                case _:
                    yield number


def formula_of(box: Box, n: int) -> Formula:
    """Parameter n of a box, in the user's units."""
    if unbounded := box.unbounded[n]:
        return Formula.parameter(n, unbounded)
    return Formula.parameter(n, *box.bounds[n].tolist(), box.logarithmic[n])


def operation(kind: type, *operands: Formula | float) -> Formula | float:
    """An operation, in a form that does not depend on the order in which UFL keeps operands."""
    rules = OPERATIONS[kind]
    if not any(isinstance(operand, Formula) for operand in operands):
        with np.errstate(all="ignore"):
            return float(rules.value(*operands))
    formulas = [f if isinstance(f, Formula) else Formula.number(f) for f in operands]
    if rules.commutative:
        formulas.sort(key=lambda formula: formula.key)
    return Formula.applied(kind, *formulas)


def _shifted(step: Step, offset: int) -> Step:
    if isinstance(step, Operation):
        return Operation(step.kind, tuple(j + offset for j in step.operands))
    return step
