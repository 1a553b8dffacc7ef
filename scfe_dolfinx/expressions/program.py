"""Functions of the parameters as plain data: lists of steps that a saved file can hold.

A *pull-back* takes weights on a function's results, called seeds, to the gradient of the weighted
sum. That is reverse-mode differentiation, whose cost does not grow with the number of parameters.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.operations import OPERATIONS


class Input(Protocol):
    """A step that depends on the parameters directly, and on no other step."""

    def __call__(self, y: Floats) -> Any:
        """The values for K rows of reference values y. They broadcast to (..., K)."""

    def pull_back(self, y: Floats, seed: Floats, gradient: Floats) -> None:
        """Add the gradient of the values, summed with the weights `seed`, to an array (K, N)."""


class Operation(NamedTuple):
    """A step that applies one of `OPERATIONS` to the results of the steps with these numbers."""

    kind: type
    operands: tuple[int, ...]


type Step = Input | Operation


@dataclass(frozen=True, eq=False)
class Program:
    """Steps that each compute values from those before them. The last one is the result."""

    steps: Sequence[Step]

    def __call__(self, y: Floats) -> Floats:
        """The values for K rows of reference values y. They broadcast to (..., K)."""
        return self.run(lambda step: step(y), _value)[-1]

    def values(self, y: Floats, steps: Collection[int] | None = None) -> list[Any]:
        """The values by step, of every step or at least of some."""
        wanted = range(len(self.steps)) if steps is None else steps
        return self.run(lambda step: step(y), _value, wanted)

    def up_to(self, result: int) -> "Program":
        """The program that ends with one of these steps, and has only those that it needs."""
        number = {k: position for position, k in enumerate(self._needed(frozenset([result])))}
        return Program(
            [
                Operation(step.kind, tuple(number[j] for j in step.operands))
                if isinstance(step, Operation)
                else step
                for step in (self.steps[k] for k in number)
            ]
        )

    def run(
        self,
        read: Callable[[Any], Any],
        apply: Callable[..., Any],
        wanted: Collection[int] | None = None,
    ) -> list[Any]:
        """Carry out the steps in any arithmetic, such as that of arrays or of intervals.

        Args:
            read: Gives the result of an `Input`.
            apply: Gives that of an `Operation`, from its kind and the results of its operands.
            wanted: The steps whose results to return, if not just the last. Steps that they do not
                need are skipped, and other results are freed after their last use.
        """
        results: list[Any] = [None] * len(self.steps)
        keep = {len(self.steps) - 1} if wanted is None else set(wanted)
        needed = range(len(self.steps)) if wanted is None else self._needed(frozenset(keep))
        with np.errstate(all="ignore"):
            for k in needed:
                if not isinstance(step := self.steps[k], Operation):
                    results[k] = read(step)
                    continue
                results[k] = apply(step.kind, *[results[j] for j in step.operands])
                for j in step.operands:
                    if self._last_use[j] == k and j not in keep:
                        results[j] = None
        return results

    def pull_back(self, y: Floats, seed: Floats, gradient: Floats) -> None:
        """Add the gradient of the values, summed with the weights `seed`, to an array (K, N)."""
        values = self.values(y)
        seeds = [np.zeros_like(seed)] * (len(self.steps) - 1) + [seed]
        for k, step in reversed(list(enumerate(self.steps))):
            seed = seeds.pop()
            if isinstance(step, Operation):
                given = (values[j] for j in (k, *step.operands))
                shares = OPERATIONS[step.kind].pull_back(seed, *given)
                for j, share in zip(step.operands, shares, strict=True):
                    seeds[j] = seeds[j] + share
            else:
                step.pull_back(y, seed, gradient)

    def _needed(self, results: frozenset[int]) -> list[int]:
        """Some steps and all that they are computed from, in order."""
        if results not in self._schedules:
            needed = set(results)
            for k in range(max(needed), -1, -1):
                if k in needed and isinstance(step := self.steps[k], Operation):
                    needed.update(step.operands)
            self._schedules[results] = sorted(needed)
        return self._schedules[results]

    @cached_property
    def _schedules(self) -> dict[frozenset[int], list[int]]:
        return {}

    @cached_property
    def _last_use(self) -> dict[int, int]:
        return {
            j: k
            for k, step in enumerate(self.steps)
            if isinstance(step, Operation)
            for j in step.operands
        }


def _value(kind: type, *operands: Any) -> Any:
    return OPERATIONS[kind].value(*operands)
