"""The distances by which a problem file moves its groups, as formulas in the parameters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.parameter import Parameter, box_of
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.syntax import Tree, symbols_of

# Amounts that agree for so many values of the parameters, corners included, are one.
_SAMPLES = 128
_SAME = 1e-12  # They may differ by this share.


class Amount(NamedTuple):
    """A distance, and its values at the samples of `Amounts`."""

    expression: Value
    samples: Floats

    @property
    def reach(self) -> float:
        """About the largest size that it takes."""
        return float(np.abs(self.samples).max())


class Amounts:
    """Reads amounts, and finds those that are multiples of each other.

    Args:
        names: What the names in formulas stand for.
        fields: The names of the random fields.

    Attributes:
        distinct: The amounts so far, without those that are a multiple of an earlier one.
    """

    def __init__(self, names: Mapping[str, Value], fields: Sequence[str]) -> None:
        self._names, self._fields = names, fields
        box = box_of([value for value in names.values() if isinstance(value, Parameter)])
        self._unbounded = {name for n, name in enumerate(box.names) if box.unbounded[n]}
        rows = box.physical(box.extremes(_SAMPLES)).tolist()
        self._rows = [dict(zip(box.names, row, strict=True)) for row in rows]
        self.distinct: list[Amount] = []

    def read(self, tree: Tree) -> dict[int, float]:
        """A formula as a multiple of one of `distinct`, by position, or nothing if it is zero."""
        expression = translate(tree, self._names)
        for name in symbols_of(tree):
            self._check(name)
        samples = np.array([translate(tree, row) for row in self._rows])
        if not samples.any():
            return {}
        for position, known in enumerate(self.distinct):
            largest = np.abs(known.samples).argmax()
            ratio = float(samples[largest] / known.samples[largest])
            if np.abs(samples - ratio * known.samples).max() <= _SAME * np.abs(samples).max():
                return {position: ratio}
        self.distinct.append(Amount(expression, samples))
        return {len(self.distinct) - 1: 1.0}

    def _check(self, name: str) -> None:
        if name in self._unbounded:
            raise InputError(
                f"the parameter {name!r} has no bounds, so some of its values would fold the part "
                "over; add range = [low, high] to it, with the dimensions that can occur"
            )
        if name in self._names and not isinstance(self._names[name], Parameter):
            kind = "a random field" if name in self._fields else "a coordinate"
            raise InputError(
                f"{name} is {kind}, but a group moves by one amount everywhere; use numbers and "
                "parameters, or state a displacement in Python"
            )
