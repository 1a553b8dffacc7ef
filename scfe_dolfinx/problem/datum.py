"""One datum of a problem: its values at (x, y), and its terms and factors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.evaluation import (
    Evaluation,
    Expr,
    Fields,
    as_expression,
    conditions,
    leaf,
    nodes,
    summands,
)
from scfe_dolfinx.problem.extremes import Extremes
from scfe_dolfinx.problem.factors import Columns, Extreme, Factor, Factors, Terms
from scfe_dolfinx.problem.separation import Expansion, Separation, added, multiplied

# Terms that are constant in each initial cell are kept in a table of up to this many numbers.
_TABLE_SIZE = 10_000_000
# Just inside its facet, by this share of the way to the centre, a conditional takes its branch.
_INSIDE_FACET = 1e-9


class Datum:
    """A scalar, vector or matrix g(x, y) = sum_q theta_q(y) g_q(x), for y in the reference box.

    Attributes:
        where: The argument that it came from.
        components: The terms g_q by factor, for each entry in C order.
        shape: (), (d,) or (d, d).
        on_facets: Whether it is boundary data, which may hold the normal.
        factors: The theta_q.
    """

    def __init__(
        self,
        where: str,
        fields: Fields,
        components: Sequence[Expansion],
        shape: tuple[int, ...] = (),
        on_facets: bool = False,
    ) -> None:
        self.where, self.fields, self.components = where, fields, components
        self.shape, self.on_facets = shape, on_facets
        self.factors = Factors(*components)

    @classmethod
    def uniform(cls, where: str, fields: Fields, terms: Mapping[Factor, float]) -> "Datum":
        """A scalar that is the same everywhere."""
        return cls(where, fields, [added({}, {m: ufl.as_ufl(g) for m, g in terms.items()})])

    def __bool__(self) -> bool:
        """Whether it has a term that is not plainly zero."""
        return bool(len(self.factors))

    def __mul__(self, other: "Datum") -> "Datum":
        blamed = self if len(self.factors) >= len(other.factors) else other
        return blamed._scalar(multiplied(self.components[0], other.components[0], blamed.where))

    def __add__(self, other: "Datum") -> "Datum":
        return self._scalar(added(self.components[0], other.components[0]))

    def __sub__(self, other: "Datum") -> "Datum":
        negative = {m: -g for m, g in other.components[0].items()}
        return self._scalar(added(self.components[0], negative))

    @cached_property
    def conditions(self) -> list[Expr]:
        """The conditions of the datum's conditionals."""
        return list({c: None for term in self.expressions for c in conditions(term)})

    @property
    def expressions(self) -> list[Expr]:
        """The terms of all its entries."""
        return [term for terms in self.components for term in terms.values()]

    @property
    def terminals(self) -> set[Expr]:
        """The functions, constants and coordinates in its terms."""
        return {leaf(current)[0] for term in self.expressions for current in nodes(term)}

    @cached_property
    def varies_in_cells(self) -> bool:
        """Whether it can take several values in one initial cell. Settle its conditions first."""
        return any(self.fields.varies_in_cells(term) for term in self.expressions)

    @cached_property
    def extremes(self) -> Extremes:
        """What finds the extremes of its terms over the box."""
        return Extremes(self.factors)

    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        """The values, (rows, q, *shape, K). The array may be read-only."""
        if isinstance(y, Extreme):
            values = self.extremes.bound(self._terms(points, list(self.factors)), y.value)
        elif isinstance(y, Terms):
            values = self._terms(points, y.factors)
        else:
            weights = self.factors(y)
            used = weights.any(axis=0)
            terms = self._terms(points, list(itertools.compress(self.factors, used)))
            values = _combined(terms, weights[:, used])
        return np.broadcast_to(values, (*points.x.shape[:2], *values.shape[2:]))

    def _terms(self, points: QuadraturePoints, factors: Sequence[Factor | None]) -> Floats:
        """Some terms, (rows, q, ..., terms), where q is 1 if they are constant in cells."""
        if self._table is None:
            return self._evaluated(points, factors)
        table, position = self._table
        return table[points.ancestor][..., [position.get(m, -1) for m in factors]]

    def _evaluated(self, points: QuadraturePoints, factors: Sequence[Factor | None]) -> Floats:
        evaluate, size = Evaluation(self.fields, points), points.x.shape[:2]
        values = np.zeros((len(factors), len(self.components), *size, 1))
        for rows, factor in zip(values, factors, strict=True):
            for row, terms in zip(rows, self.components, strict=True):
                if factor is not None and factor in terms:
                    row[:] = evaluate(terms[factor])
        return values[..., 0].transpose(2, 3, 1, 0).reshape(*size, *self.shape, len(factors))

    @cached_property
    def _table(self) -> tuple[Floats, dict[Factor | None, int]] | None:
        """The terms by initial cell, with a last column of zeros, and each factor's column."""
        initial, factors = self.fields.initial, [*self.factors, None]
        size = len(initial.cells) * len(self.components) * len(factors)
        if self.on_facets or self.varies_in_cells or size > _TABLE_SIZE:
            return None
        corners = QuadraturePoints(np.arange(len(initial.cells)), initial.x[initial.cells[:, :1]])
        table = np.ascontiguousarray(self._evaluated(corners, factors))
        return table, {factor: q for q, factor in enumerate(factors)}

    def _scalar(self, terms: Expansion) -> "Datum":
        return Datum(self.where, self.fields, [terms], on_facets=self.on_facets)


class StatedDatum(Datum):
    """A datum as the user gave it, which can be separated again for another box."""

    def __init__(
        self,
        where: str,
        separation: Separation,
        trees: Sequence[Sequence[Expr]],
        shape: tuple[int, ...],
        on_facets: bool,
    ) -> None:
        self._separation, self._trees = separation, trees
        components: list[Expansion] = [{} for _ in trees]
        for k, own in enumerate(trees):
            for tree in own:
                components[k] = added(components[k], separation(tree, where))
        super().__init__(where, separation.fields, components, shape, on_facets)

    @classmethod
    def read(
        cls,
        value: Any,
        separation: Separation,
        where: str,
        *,
        on_facets: bool = False,
        matrix: bool = False,
    ) -> "StatedDatum":
        """From a number or a UFL expression. Collective."""
        expr, dim = as_expression(value, where), separation.fields.initial.dim
        if expr.ufl_shape not in ((), (dim, dim) * matrix):
            other = f" or a {dim} x {dim} matrix, such as ufl.diag(ufl.as_vector([...]))" * matrix
            raise InputError(f"{where}: found the shape {expr.ufl_shape}; give a scalar{other}")
        entries = itertools.product(*map(range, expr.ufl_shape))
        trees = [summands(expr, where, entry) for entry in entries]
        for tree in itertools.chain(*trees):
            separation.fields.capture(tree, where, on_facets)
        return cls(where, separation, trees, expr.ufl_shape, on_facets)

    @property
    def expression(self) -> Expr:
        """A scalar datum as one tree, with its parameters."""
        return sum(self._trees[0], ufl.zero())

    def on(self, box: Box) -> "StatedDatum":
        """The same datum as a function on another reference box."""
        separation = replace(self._separation, box=box)
        return StatedDatum(self.where, separation, self._trees, self.shape, self.on_facets)


class FacetDatum:
    """A scalar on facets, made of one `Datum` for each of some tags, and zero elsewhere.

    Attributes:
        owner: For each initial facet, the key in `parts` of its datum.
    """

    shape = ()

    def __init__(self, initial: InitialMesh, owner: Ints, parts: Mapping[int, Datum]) -> None:
        self.initial, self.owner, self.parts = initial, owner, parts
        self.factors = Factors(*(part.factors for part in parts.values()))

    def __bool__(self) -> bool:
        return bool(len(self.factors))

    def __mul__(self, other: "FacetDatum") -> "FacetDatum":
        return self.with_parts({k: part * other.parts[k] for k, part in self.parts.items()})

    def __add__(self, other: "FacetDatum") -> "FacetDatum":
        sums = {k: part + other.parts[k] for k, part in self.parts.items() if k in other.parts}
        return self.with_parts({**self.parts, **other.parts, **sums})

    def __sub__(self, other: Datum) -> "FacetDatum":
        return self.with_parts({k: part - other for k, part in self.parts.items()})

    def with_parts(self, parts: Mapping[int, Datum]) -> "FacetDatum":
        """Other data for the same tags."""
        return FacetDatum(self.initial, self.owner, parts)

    @cached_property
    def facets(self) -> Ints:
        """The initial facets on which it is given."""
        return np.flatnonzero(np.isin(self.owner, list(self.parts)))

    @cached_property
    def inner_facets(self) -> Ints:
        """Those of them inside the domain, where each side has a value of its own."""
        return self.facets[~self.initial.on_boundary[self.facets]]

    @cached_property
    def varies_in_cells(self) -> bool:
        """Whether it can take several values on one initial facet."""
        return any(part.varies_in_cells for part in self.parts.values())

    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        """The values (rows, q, K) at points on facets."""
        assert points.facet is not None
        initial, values = self.initial, np.zeros((*points.x.shape[:2], len(y)))
        for k, part in self.parts.items():
            rows = np.flatnonzero(self.owner[points.facet] == k)
            if len(rows) and part:
                facets, x = points.facet[rows], points.x[rows]
                if part.conditions:
                    centres = initial.x[initial.facet_vertices(facets)].mean(axis=1)
                    x += _INSIDE_FACET * (centres[:, None] - x)
                sided = points.normal is not None
                own = replace(points[rows], x=x) if sided else initial.on_facets(facets, x)
                values[rows] = part.at(own, y)
        return values


class Tabulated:
    """A datum's terms at fixed points, which give its values there for many y at little cost."""

    def __init__(self, datum: Datum | FacetDatum, points: QuadraturePoints) -> None:
        self._factors = datum.factors
        self._terms = np.ascontiguousarray(datum.at(points, datum.factors.terms))

    def at(self, rows: slice, y: Floats) -> Floats:
        """`Datum.at` for some rows of the points."""
        return _combined(self._terms[rows], self._factors(y))


def _combined(terms: Floats, weights: Floats) -> Floats:
    flat = terms.reshape(math.prod(terms.shape[:-1]), terms.shape[-1])
    return (flat @ weights.T).reshape(*terms.shape[:-1], len(weights))
