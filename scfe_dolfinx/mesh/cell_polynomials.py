"""Functions that are a polynomial in each initial cell, and their values at any points."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A function on the initial mesh.

    Attributes:
        degree: The degree of the polynomials.
        values: Their values at the nodes of `simplex.lagrange`, (rows, basis, components).
        rows: The row of each initial cell, which ascends, or -1 where the function is zero.
            Without them, each cell has the row of its own number.
    """

    degree: int
    values: Floats
    rows: Ints | None = None


def rows_of(held: NDArray[np.bool_]) -> Ints:
    """The `CellPolynomials.rows` of a function that has values only in the cells of a mask."""
    return np.where(held, np.cumsum(held) - 1, -1).astype(np.int32)


class Sampler:
    """Evaluates `CellPolynomials` at some points, each function once and all its components.

    Args:
        x: The vertices of the initial mesh.
        cells: The cells of the initial mesh.
        points: Where to evaluate. A point outside its cell gets that cell's polynomial.
    """

    def __init__(self, x: Floats, cells: Ints, points: QuadraturePoints) -> None:
        self._x, self._cells, self._points = x, cells, points
        self._known: dict[tuple[CellPolynomials, bool], Floats] = {}

    def __call__(self, function: CellPolynomials, gradient: bool = False) -> Floats:
        """Values (1, components, rows, q) or gradients (d, components, rows, q).

        q is 1 if they are constant in each cell.
        """
        if (key := (function, gradient)) not in self._known:
            source = self._gradient_of(function) if gradient else function
            values = self._sampled(source)
            shape = len(values) // function.values.shape[2], function.values.shape[2]
            self._known[key] = values.reshape(*shape, *values.shape[1:])
        return self._known[key]

    def _sampled(self, function: "CellPolynomials | _Affine") -> Floats:
        """The values (components, rows, q)."""
        ancestor = self._points.ancestor
        rows = ancestor if function.rows is None else function.rows[ancestor]
        if (inside := rows >= 0).all():
            return self._interpolated(function, rows)
        if not inside.any():
            return np.zeros((function.values.shape[2], len(rows), 1))
        sampler = Sampler(self._x, self._cells, self._points[np.flatnonzero(inside)])
        found = sampler._interpolated(function, rows[inside])
        values = np.zeros((len(found), len(rows), found.shape[2]))
        values[:, inside] = found
        return values

    def _interpolated(self, function: "CellPolynomials | _Affine", rows: Ints) -> Floats:
        values = np.take(function.values, rows, axis=0)
        if isinstance(function, _Affine):
            offsets = self._points.x - self._x[self._cells[self._points.ancestor, :1]]
            values = offsets @ values[:, 1:] + values[:, :1]
            return np.ascontiguousarray(values.transpose(2, 0, 1))
        if function.degree:
            values = simplex.shape_values(function.degree, self._reference) @ values
        return values.transpose(2, 0, 1)

    def _gradient_of(self, function: CellPolynomials) -> "CellPolynomials | _Affine":
        if function not in _GRADIENTS:
            _GRADIENTS[function] = _gradient(function, self._x, self._cells)
        return _GRADIENTS[function]

    @cached_property
    def _reference(self) -> Floats:
        corners = np.take(self._x, self._cells[self._points.ancestor], axis=0)
        return simplex.Simplices(corners).pull_back(self._points.x)


class _Affine(NamedTuple):
    """A function of degree 1 in a form that needs no reference coordinates.

    Attributes:
        values: Its value at each cell's first vertex, and then its slopes: (rows, 1 + d, n).
        rows: As for `CellPolynomials`.
    """

    values: Floats
    rows: Ints | None


_GRADIENTS = WeakKeyDictionary[CellPolynomials, CellPolynomials | _Affine]()


def _gradient(function: CellPolynomials, x: Floats, cells: Ints) -> CellPolynomials | _Affine:
    """A function's gradient, whose components are those of the function for each axis in turn."""
    (count, _, components), dim = function.values.shape, x.shape[1]
    cells = cells if function.rows is None else cells[function.rows >= 0]
    degree = max(function.degree - 1, 0)
    nodes = simplex.lagrange(dim, degree).points
    nodal = np.empty((count, len(nodes), dim * components))
    for part in chunks(count, 4 * nodal[:1].size):
        geometry = simplex.Simplices(np.take(x, cells[part], axis=0))
        slopes = geometry.gradients(function.degree, nodes, function.values[part])
        nodal[part] = slopes.reshape(-1, *nodal.shape[1:])
        if degree == 1:
            nodal[part, 1:] = geometry.inverse.swapaxes(1, 2) @ (nodal[part, 1:] - nodal[part, :1])
    if degree == 1:
        return _Affine(nodal, function.rows)
    return CellPolynomials(degree, nodal, function.rows)
