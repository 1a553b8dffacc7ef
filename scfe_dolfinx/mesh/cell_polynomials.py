"""Functions that are a polynomial in each initial cell, and their values at any points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A function on the initial mesh.

    Attributes:
        degree: The degree of the polynomials.
        values: Their values at the nodes of `simplex.lagrange`, (rows, basis, components).
        rows: The row of each initial cell, or -1 where the function is zero. Without them, each
            cell has the row of its own number.
    """

    degree: int
    values: Floats
    rows: Ints | None = None

    @classmethod
    def where_nonzero(cls, degree: int, values: Floats) -> "CellPolynomials | None":
        """The function with these values in all cells, or `None` if all of them are zero."""
        kept = values.any(axis=(1, 2))
        rows = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
        return cls(degree, values[kept], rows) if kept.any() else None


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
        """Values (rows, q, 1, components) or gradients (rows, q, d, components).

        q is 1 if they are constant in each cell.
        """
        if (key := (function, gradient)) not in self._known:
            self._known[key] = self._sampled(function, gradient)
        return self._known[key]

    def _sampled(self, function: CellPolynomials, gradient: bool) -> Floats:
        ancestor = self._points.ancestor
        if function.rows is None:
            return self._interpolated(function.degree, function.values[ancestor], gradient)
        rows = function.rows[ancestor]
        inside = np.flatnonzero(rows >= 0)
        sampler = Sampler(self._x, self._cells, self._points[inside])
        found = sampler._interpolated(function.degree, function.values[rows[inside]], gradient)
        values = np.zeros((len(rows), *found.shape[1:]))
        values[inside] = found
        return values

    def _interpolated(self, degree: int, nodal: Floats, gradient: bool) -> Floats:
        count, _, components = nodal.shape
        width = self._x.shape[1] if gradient else 1
        if gradient:  # It is a polynomial of one degree less, whose basis is much cheaper.
            lower = max(degree - 1, 0)
            nodes = simplex.lagrange(width, lower).points
            nodal = self._geometry.gradients(degree, nodes, nodal)
            degree, nodal = lower, nodal.reshape(count, len(nodes), width * components)
        if degree == 1:
            nodal = simplex.barycentric(self._reference) @ nodal
        elif degree:
            nodal = simplex.shape_values(degree, self._reference) @ nodal
        return nodal.reshape(*nodal.shape[:2], width, components)

    @cached_property
    def _geometry(self) -> simplex.Simplices:
        return simplex.Simplices(np.take(self._x, self._cells[self._points.ancestor], axis=0))

    @cached_property
    def _reference(self) -> Floats:
        return self._geometry.pull_back(self._points.x)
