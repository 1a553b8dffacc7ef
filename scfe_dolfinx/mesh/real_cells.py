"""The geometry of simplices with their curvature, which is that of the user's mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.tensors import determinants

_NEWTON_STEPS = 8  # From the straight cell's answer, these reach rounding in any sound cell.


@dataclass(frozen=True, eq=False)
class RealCells:
    """Simplices that may be curved. Reference points X are (q, d), or (cells, q, d).

    Attributes:
        straight: The simplices between their vertices.
        curvature: The bulges, with `rows` for these simplices, or `None` if none has any.
    """

    straight: Simplices
    curvature: CellPolynomials | None = None

    def __getitem__(self, cells: Ints | slice) -> "RealCells":
        if curvature := self.curvature:
            assert curvature.rows is not None
            curvature = replace(curvature, rows=curvature.rows[cells])
        return RealCells(Simplices(self.straight.vertices[cells]), curvature)

    def __len__(self) -> int:
        return len(self.straight.vertices)

    @property
    def dim(self) -> int:
        """The dimension, 2 or 3."""
        return self.straight.dim

    @cached_property
    def volume(self) -> Floats:
        """The area or volume of each cell."""
        if not self.curvature:
            return self.straight.volume
        X, weights = simplex.quadrature(self.dim, self.dim * (self.curvature.degree - 1))
        ratios = [self[part].ratios(X) @ weights for part in chunks(len(self), self.dim * X.size)]
        return self.straight.volume * np.concatenate(ratios)

    @cached_property
    def sag(self) -> Floats:
        """For each cell, about the most that a point lies from its straight place."""
        sag = np.zeros(len(self))
        if self.curvature:
            cells, bulges = self._curved
            X = simplex.lattice(self.dim, self.curvature.degree + 1)
            between = simplex.shape_values(self.curvature.degree, X) @ bulges
            sag[cells] = np.linalg.norm(np.hstack([bulges, between]), axis=2).max(axis=1, initial=0)
        return sag

    @cached_property
    def box(self) -> Floats:
        """The lower and the upper corner of a box around the cells' nodes, (2, d)."""
        x = self.straight.vertices
        if self.curvature:
            x = self.place(simplex.lagrange(self.dim, self.curvature.degree).points)
        return np.array([x.min(axis=(0, 1)), x.max(axis=(0, 1))])

    def place(self, X: Floats) -> Floats:
        """The real places of reference points, (cells, q, d)."""
        x = self.straight.place(X)
        if self.curvature:
            cells, bulges = self._curved
            own = X if X.ndim == 2 else X[cells]
            x[cells] += simplex.shape_values(self.curvature.degree, own) @ bulges
        return x

    def ratios(self, X: Floats) -> Floats:
        """The ratio of real to straight volume at reference points, (cells, q)."""
        ratios = np.ones((len(self), X.shape[-2]))
        if self.curvature:
            ratios[self._curved[0]] = determinants(self._gradients(X))
        return ratios

    def pull_back(self, x: Floats) -> Floats:
        """The reference coordinates of one point for each cell, (cells, 1, d).

        If the point is not in its cell, they lie outside the reference cell.
        """
        X = self.straight.pull_back(x)
        if self.curvature and len(cells := self._curved[0]):
            curved = self[cells]
            for _ in range(_NEWTON_STEPS):
                weights = simplex.barycentric(X[cells]).clip(min=0)
                inside = weights[:, :, 1:] / weights.sum(axis=2, keepdims=True)
                miss = (x[cells] - curved.place(inside))[:, :, None]
                step = (miss @ np.linalg.pinv(curved._gradients(inside)))[:, :, 0]
                X[cells] = curved.straight.pull_back(curved.straight.place(inside) + step)
        return X

    @cached_property
    def _curved(self) -> tuple[Ints, Floats]:
        """The cells that are curved, and their bulges."""
        assert self.curvature
        assert self.curvature.rows is not None
        cells = np.flatnonzero(self.curvature.rows >= 0)
        return cells, self.curvature.values[self.curvature.rows[cells]]

    def _gradients(self, X: Floats) -> Floats:
        """I + grad c in the curved cells, (curved, q, d, d), with the derivatives in the rows."""
        assert self.curvature
        cells, bulges = self._curved
        straight, own = Simplices(self.straight.vertices[cells]), X if X.ndim == 2 else X[cells]
        return np.eye(self.dim) + straight.gradients(self.curvature.degree, own, bulges)
