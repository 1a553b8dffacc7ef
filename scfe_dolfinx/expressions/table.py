"""Functions of the parameters at fixed places, as plain data that gives their values for many y."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl import classes as node

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.expressions.enclosure import Interval, enclosed
from scfe_dolfinx.expressions.evaluation import OPERATIONS, Evaluation, Expr, operands, walk
from scfe_dolfinx.expressions.extremes import Extremes
from scfe_dolfinx.expressions.factors import ONE, Factors
from scfe_dolfinx.expressions.mixed import Expansion, Mixed, mixed_in
from scfe_dolfinx.expressions.operations import pulled_back


@dataclass(frozen=True, eq=False)
class Combination:
    """The sum of some factors times terms (places, factors)."""

    factors: Factors
    terms: Floats


@dataclass(frozen=True, eq=False)
class Operation:
    """One of `OPERATIONS`, on the results of the steps with these numbers."""

    kind: type
    operands: tuple[int, ...]


type Step = Combination | Operation


@dataclass(frozen=True, eq=False)
class Program:
    """Steps that each give values (places, K) from those before them. The last is the result."""

    steps: Sequence[Step]

    @classmethod
    def of(cls, term: Expr, evaluate: Evaluation, shape: tuple[int, int]) -> "Program":
        """A term with mixed terminals, at the points (rows, q) of an evaluation."""
        compiler = _Compiler(evaluate, shape)
        compiler.term(term)
        return cls(compiler.steps)

    def __call__(self, y: Floats) -> Floats:
        """The values (places, K), or (places, 1) if they are the same for all rows of y."""
        return self._values(y, keep=False)[len(self.steps) - 1]

    def pull_back(self, y: Floats, seed: Floats) -> Floats:
        """The gradient (K, N) of the sum over the places with the weights `seed`, (places, K)."""
        values, gradient = self._values(y, keep=True), np.zeros(y.shape)
        seeds = [np.zeros_like(seed)] * (len(self.steps) - 1) + [seed]
        for k, step in reversed(list(enumerate(self.steps))):
            if isinstance(step, Operation):
                given = (values[j] for j in (k, *step.operands))
                pulled = pulled_back(step.kind.__name__, seeds[k], *given)
                for j, own in zip(step.operands, pulled, strict=True):
                    seeds[j] = seeds[j] + own
            elif step.factors.directions:
                gradient += step.factors.pull_back(y, seeds[k].T @ step.terms)
        return gradient

    def _values(self, y: Floats, keep: bool) -> dict[int, Floats]:
        """Those of the steps. Unless all are to be kept, each goes after its last use."""
        values: dict[int, Floats] = {}
        with np.errstate(all="ignore"):
            for k, step in enumerate(self.steps):
                if isinstance(step, Operation):
                    values[k] = OPERATIONS[step.kind](*(values[j] for j in step.operands))
                    values = {j: own for j, own in values.items() if keep or self._last_use[j] > k}
                elif step.factors.directions:
                    values[k] = step.terms @ step.factors(y).T
                else:
                    values[k] = step.terms.sum(axis=1, keepdims=True)
        return values

    def enclosure(self) -> Interval:
        """For each place, an interval that holds the values for all y of the box."""
        found: list[Interval] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Operation):
                    found.append(enclosed(step.kind, *(found[j] for j in step.operands)))
                else:
                    extremes, terms = Extremes(step.factors), step.terms[:, None]
                    low, high = (extremes.bound(terms, sign).ravel() for sign in (-1, 1))
                    found.append((low, high))
        return found[-1]

    def taken(self, places: Ints) -> "Program":
        """The same at some of its places."""
        return Program(
            [
                Combination(own.factors, own.terms[places]) if isinstance(own, Combination) else own
                for own in self.steps
            ]
        )

    @functools.cached_property
    def _last_use(self) -> dict[int, int]:
        uses = ((j, k) for k, own in enumerate(self.steps) for j in getattr(own, "operands", ()))
        return dict.fromkeys(range(len(self.steps)), len(self.steps)) | dict(uses)


@dataclass(frozen=True, eq=False)
class Table:
    """A vector of functions of the parameters. Each program gives some entries; others are zero."""

    size: int
    pieces: Sequence[tuple[Ints, Program]]

    def __call__(self, y: Floats) -> Floats:
        """The values (size, K)."""
        if len(self.pieces) == 1 and len(self.pieces[0][0]) == self.size:
            return np.broadcast_to(self.pieces[0][1](y), (self.size, len(y)))
        values = np.zeros((self.size, len(y)))
        for entries, program in self.pieces:
            values[entries] = program(y)
        return values

    def least(self) -> Floats:
        """For each entry, a value that no y of the box goes below."""
        values = np.zeros(self.size)
        for entries, program in self.pieces:
            values[entries] = program.enclosure()[0]
        return values

    def taken(self, entries: Ints) -> "Table":
        """Some entries, which must ascend."""
        pieces = []
        for own, program in self.pieces:
            _, places, positions = np.intersect1d(own, entries, True, return_indices=True)
            pieces += [(positions, program.taken(places))] * bool(len(places))
        return Table(len(entries), pieces)

    @property
    def numbers(self) -> int:
        """How many it holds."""
        steps = (step for _, program in self.pieces for step in program.steps)
        return sum(step.terms.size for step in steps if isinstance(step, Combination))


class _Compiler:
    """Turns trees into steps, of which a mixed terminal gets its own only once."""

    def __init__(self, evaluate: Evaluation, shape: tuple[int, int]) -> None:
        self.steps: list[Step] = []
        self._evaluate, self._shape = evaluate, shape
        self._known: dict[Expr, int | None] = {}  # None for a function of x alone.

    def term(self, term: Expr) -> int:
        known = self._known
        for current in walk(term, known):
            inputs: Any = operands(current)
            if isinstance(current, Mixed):
                inputs = [self._expansion(terms) for terms in current.parts]
                known[current] = self._add(Operation(current.kind, tuple(inputs)))
            elif any(known[operand] is not None for operand in inputs):
                known[current] = self._add(Operation(type(current), tuple(map(self.term, inputs))))
            else:
                known[current] = None
        return self._combination({ONE: term}) if (step := known[term]) is None else step

    def _expansion(self, terms: Expansion) -> int:
        if ONE not in terms or not mixed_in(terms[ONE]):
            return self._combination(terms)
        step = self.term(terms[ONE])
        if others := {m: g for m, g in terms.items() if m != ONE}:
            step = self._add(Operation(node.Sum, (step, self._combination(others))))
        return step

    def _combination(self, terms: Expansion) -> int:
        factors = Factors(terms)
        values = np.empty((len(factors), *self._shape, 1))
        for row, factor in zip(values, factors, strict=True):
            row[:] = self._evaluate(terms[factor])
        return self._add(Combination(factors, values.reshape(len(factors), np.prod(self._shape)).T))

    def _add(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1
