"""What data in cells and on facets share: separable terms, and an interpolant of the mixed ones."""

import abc
import math
from collections import OrderedDict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data import empirical
from scfe_dolfinx.expressions.factors import Columns, Extreme, Factors, Terms
from scfe_dolfinx.expressions.mixed import Scope
from scfe_dolfinx.expressions.table import Table
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.parameters.scan import Scan, intervals

# The mixed terms at the latest places are kept, up to this many numbers. The work on one mesh
# comes back to the same places for each y, and the modes of a field cost more than their sum.
_KEPT_NUMBERS = 12_000_000
_EXTREME_SAMPLES = 32  # The values of y among which the extremes of mixed terms are sought.
_SCANNED_PLACES = 2048  # A front or a narrow source passes some of so many places.
_MAX_SCANNED = 16  # A mixed term with more parameters is a sum of modes, which stay in place.


class Data(abc.ABC):
    """g(x, y) = sum_q theta_q(y) g_q(x) + the mixed terms, for reference values y.

    Attributes:
        shape: (), (d,) or (d, d).
        exact: The factors theta_q of the separable terms.
        directions: The parameters that it holds.
        scope: How the mixed terms are interpolated, or `None` if there are none.
        definite: Whether it is positive everywhere, so that its errors count relative to it.
        tightening: How many times more accurate than the scope says its interpolant must be.
    """

    shape: tuple[int, ...] = ()
    exact: Factors
    directions: list[int]
    scope: Scope | None
    definite = False
    tightening = 1.0

    def __bool__(self) -> bool:
        """Whether the datum has a term that is not plainly zero."""
        return bool(len(self.exact) or self.scope)

    @property
    def separable(self) -> bool:
        """Whether the datum has no mixed terms."""
        return self.scope is None

    @cached_property
    def factors(self) -> Factors:
        """The exact factors, and those of the empirical interpolant, which this builds."""
        return (
            Factors(self.exact, self._empirical_interpolant.fit.factors)
            if self.scope
            else self.exact
        )

    @property
    def interpolant_exhausted(self) -> bool:
        """Whether there is an empirical interpolant that no tighter accuracy would improve."""
        return not self.separable and self._empirical_interpolant.exhausted

    @property
    def probe_columns(self) -> Columns:
        """A few columns that show how the datum varies in x: its terms, or a few values of y."""
        if self.scope is None:
            return self.exact.terms
        return np.vstack([np.zeros(len(self.scope.box)), self.scope.box.extremes(4)])

    @cached_property
    def scan(self) -> Scan:
        """How fast the datum moves with each parameter, if it has mixed terms."""
        if self.scope is None or len(self.directions) > _MAX_SCANNED:
            return Scan({})
        points, dimension = (
            empirical.drawn(self._simplices(), _SCANNED_PLACES, 0),
            len(self.scope.box),
        )

        def values(y: Floats) -> Floats:
            return self.at(points, y).reshape(-1, len(y)).T

        return Scan({n: intervals(values, n, dimension) for n in self.directions})

    def at(self, points: QuadraturePoints, y: Columns) -> Floats:
        """The values, (rows, q, *shape, K). The array may be read-only.

        They are exact for rows of y, while `Terms` may name terms of the empirical interpolant.
        """
        if self.scope is None:
            return self._exactly(points, y)
        if isinstance(y, Extreme):
            return self._extreme(points, y)
        shape, table = (*points.x.shape[:2], *self.shape, len(y)), self.table(points)
        if not isinstance(y, Terms):
            mixed = table(y).reshape(shape)
        elif Factors(m for m in y.factors if m).fits:
            chosen = Factors(self._empirical_interpolant.fit.factors)(y)
            mixed = (self._empirical_interpolant.terms(table) @ chosen.T).reshape(shape)
        else:
            mixed = np.zeros(shape)
        return mixed + self._exactly(points, y) if len(self.exact) else mixed

    def table(self, points: QuadraturePoints) -> Table:
        """The mixed terms, with one entry for each component at each point."""
        parts = points.ancestor, points.x, points.normal, points.facet
        key = tuple(None if part is None else part.tobytes() for part in parts)
        table = self._tables.pop(key) if key in self._tables else self._tabulated(points)
        self._tables[key] = table
        numbers = sum(kept.numbers + 2 * kept.size for kept in self._tables.values())
        while numbers > _KEPT_NUMBERS and self._tables:
            oldest = self._tables.popitem(last=False)[1]
            numbers -= oldest.numbers + 2 * oldest.size
        return table

    @abc.abstractmethod
    def _exactly(self, points: QuadraturePoints, y: Columns) -> Floats:
        """The values (rows, q, *shape, K) of the separable terms."""

    @abc.abstractmethod
    def _tabulated(self, points: QuadraturePoints) -> Table:
        """Build the table of the mixed terms at some points."""

    @abc.abstractmethod
    def _simplices(self) -> QuadraturePoints:
        """The vertices of the cells or faces of the scope's mesh that the datum lives on."""

    @cached_property
    def _tables(self) -> OrderedDict[tuple[bytes | None, ...], Table]:
        return OrderedDict()

    @cached_property
    def _empirical_interpolant(self) -> empirical.EmpiricalInterpolant:
        assert self.scope
        arguments = self._simplices(), self.table, self._sizes, self.definite, self.directions
        accuracy = self.scope.accuracy / self.tightening
        return empirical.interpolate(empirical.Subject(*arguments), self.scope, accuracy)

    def _sizes(self, points: QuadraturePoints, y: Floats) -> Floats:
        values = self.at(points, y)
        if tensors.is_matrix(values):
            diagonal = np.einsum("cqiik->cqik", values)
            values = np.sqrt(np.abs(diagonal[:, :, :, None] * diagonal[:, :, None]))
        return np.abs(values).reshape(math.prod(values.shape[:-1]), len(y))

    def _extreme(self, points: QuadraturePoints, extreme: Extreme) -> Floats:
        """The extreme among samples of y, for use as a weight. It is 0 where the datum may be 0."""
        assert self.scope
        y = self.scope.box.extremes(_EXTREME_SAMPLES)
        values, centre = self.at(points, y), self.at(points, 0 * y[:1])
        pick = np.min if extreme is Extreme.LEAST else np.max
        if tensors.is_matrix(values):
            ratios = np.einsum("cqiik->cqik", values) / np.einsum("cqiik->cqik", centre)
            return pick(ratios, axis=(2, 3))[:, :, None, None, None] * centre
        values = pick(values, axis=-1, keepdims=True)
        if extreme is Extreme.LARGEST or self.definite:
            return values
        lowest = self._exactly(points, extreme) + self.table(points).least().reshape(values.shape)
        return np.where(lowest > 0, values, 0)


def directions_of_all(data: Iterable[Data]) -> list[int]:
    """The parameters that any of some data holds."""
    return sorted({n for datum in data for n in datum.directions})


class Tabulated:
    """A datum at fixed points, which gives its values there for many y at little cost."""

    def __init__(self, datum: Data, points: QuadraturePoints) -> None:
        self._datum, self._points = datum, points
        self._terms = np.ascontiguousarray(datum.at(points, datum.exact.terms))

    def at(self, rows: slice, y: Floats) -> Floats:
        """The values (rows, q, *shape, K) at some rows of the points."""
        if self._datum.separable:
            return combined(self._terms[rows], self._datum.exact(y))
        return self._datum.at(self._points[rows], y)


def combined(terms: Floats, weights: Floats) -> Floats:
    """The sums (..., K) of terms (..., T) with rows of weights."""
    flat = terms.reshape(math.prod(terms.shape[:-1]), terms.shape[-1])
    return (flat @ weights.T).reshape(*terms.shape[:-1], len(weights))
