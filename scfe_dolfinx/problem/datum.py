"""Data that are affine in the parameters, split into their terms."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import classes as node

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.parameter import Parameter
from scfe_dolfinx.problem.pointwise import (
    Evaluation,
    Expr,
    Fields,
    QuadraturePoints,
    conditions,
    nodes,
    operands,
    summands,
    walk,
)

type Terms = dict[int, Expr]

_TABLE_SIZE = 10_000_000


def with_one(y: Floats) -> Floats:
    """The factors (1, y_1, ..., y_N) of the terms, for each row of `y`."""
    return np.hstack([np.ones((len(y), 1)), y])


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


class Affine:
    """A datum g(x, y) = g_0(x) + sum_n y_n g_n(x), for y in the reference box [-1, 1]^N.

    Attributes:
        where: The argument that it came from.
        terms: g_0 under the key 0, and each g_n that is not zero under n = 1, ..., N.
    """

    def __init__(
        self,
        value: Any,
        parameters: Sequence[Parameter],
        fields: Fields,
        where: str,
        on_facets: bool = False,
    ) -> None:
        self.where, self.fields = where, fields
        self._by_cell: Floats | None = None
        physical: Terms = {}
        for summand in summands(value, where):
            fields.capture(summand, where, on_facets)
            positions = {parameters[n]: n + 1 for n in check_listed(summand, parameters, where)}
            physical = _added(physical, _split(summand, positions, where))
        terms = {0: physical.pop(0, ufl.zero())}
        for n, term in sorted(physical.items()):
            low, high = parameters[n - 1].bounds
            terms[0] += (low + high) / 2 * term
            terms[n] = (high - low) / 2 * term
        self.terms = {n: term for n, term in terms.items() if not isinstance(term, node.Zero)}

    @cached_property
    def conditions(self) -> list[Expr]:
        """The conditions of the datum's conditionals."""
        return list({c: None for term in self.terms.values() for c in conditions(term)})

    def varies_in_cells(self) -> bool:
        """Whether it can take several values in one initial cell."""
        return any(self.fields.varies_in_cells(term) for term in self.terms.values())

    def tabulate(self, count: int) -> None:
        """Keep the first terms by initial cell, if they are constant there and fit in memory."""
        initial = self.fields.initial
        cells = np.arange(len(initial.cells))
        if not self.varies_in_cells() and len(cells) * count <= _TABLE_SIZE:
            corners = QuadraturePoints(cells, initial.x[initial.cells[:, :1]])
            self._by_cell = self.values(corners, range(count))[:, 0].copy()

    def values(self, places: QuadraturePoints, terms: Sequence[int]) -> Floats:
        """Some of the terms at the places, (c, q, terms)."""
        if self._by_cell is not None:
            values = self._by_cell[places.ancestor[:, None], np.asarray(terms, dtype=int)]
            return np.repeat(values[:, None], places.x.shape[1], axis=1)
        evaluate = Evaluation(self.fields, places)
        values = np.zeros((len(terms), *places.x.shape[:2], 1))
        for row, n in zip(values, terms, strict=True):
            if n in self.terms:
                row[:] = evaluate(self.terms[n])
        return values[..., 0].transpose(1, 2, 0)

    def combined(self, places: QuadraturePoints, factors: Floats) -> Floats:
        """For each row of factors (K, N + 1), that combination of the terms: (c, q, K)."""
        used = factors.any(axis=0)
        terms = [n for n in self.terms if used[n]]
        count, points, _ = places.x.shape
        values = self.values(places, terms).reshape(count * points, len(terms))
        return (values @ factors[:, terms].T).reshape(count, points, len(factors))

    def extremes(self, places: QuadraturePoints) -> tuple[Floats, Floats]:
        """The least and the largest value over the box at each place, (c, q)."""
        values = self.values(places, sorted({0, *self.terms}))
        spread = np.abs(values[..., 1:]).sum(axis=-1)
        return values[..., 0] - spread, values[..., 0] + spread


def _added(first: Terms, second: Terms) -> Terms:
    return first | {n: first[n] + term if n in first else term for n, term in second.items()}


def _split(expr: Expr, positions: dict[Expr, int], where: str) -> Terms:
    """The factor of each parameter in a scalar tree, and under the key 0 the rest."""
    split: dict[Expr, Terms] = {}
    for current in walk(expr, split):
        parts = [split[operand] for operand in operands(current)]
        fixed = [set(part) == {0} for part in parts]
        if current in positions:
            terms = {positions[current]: ufl.as_ufl(1.0)}
        elif all(fixed):
            terms = {0: current}
        elif isinstance(current, node.Sum):
            terms = _added(*parts)
        elif isinstance(current, node.Product) and any(fixed):
            factor, other = parts if fixed[0] else parts[::-1]
            terms = {n: factor[0] * term for n, term in other.items()}
        elif isinstance(current, node.Division) and fixed[1]:
            terms = {n: term / parts[1][0] for n, term in parts[0].items()}
        elif isinstance(current, node.Conditional) and fixed[0]:
            condition, true, false = parts
            terms = {
                n: ufl.conditional(condition[0], true.get(n, 0.0), false.get(n, 0.0))
                for n in true | false
            }
        else:
            raise InputError(_not_affine(current, where))
        split[current] = terms
    return split[expr]


def _not_affine(expr: Expr, where: str) -> str:
    names = sorted({str(current) for current in nodes(expr) if isinstance(current, Parameter)})
    text = " ".join(str(expr).split())
    mend = "write it as a_0(x) + y_1 a_1(x) + ..., or make that factor a parameter of its own"
    if isinstance(expr, node.Exp | node.Power):
        mend += " (in place of a lognormal value, one with scipy.stats.loguniform(low, high))"
    shown = text if len(text) <= 60 else text[:57] + "..."
    return f"{where}: {shown} is not affine in {', '.join(names[:6])}; {mend}"
