"""Gradients and fluxes of the straight mesh as those of the real domain, at many points.

With the map's gradient F, its determinant J, and the ratio w of real to straight measure, let
M = sqrt(w) F^-T. The coefficient a becomes M^T a M on the straight mesh. So an energy is that of
M grad v with a itself, and a flux s has the norm of M^-T s with 1 / a. That spares the inverse of a
matrix at each point, and a coefficient that is constant in a material stays so.

Vectors and coefficients have the shapes of `scfe_dolfinx.tensors`.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, override

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats

type _Matrix = Sequence[Sequence[Any]]
"""Entries that broadcast to (rows, q, K)."""


class Frame:
    """M = I, for points at which the straight mesh is the real domain."""

    def gradient(self, vectors: Floats) -> Floats:
        """M v."""
        return vectors

    def flux(self, vectors: Floats) -> Floats:
        """M^-T v."""
        return vectors

    def straight_flux(self, vectors: Floats) -> Floats:
        """M^T v, which undoes `flux`."""
        return vectors

    def coefficient(self, a: Floats) -> Floats:
        """M^T a M. It is a scalar only if both a and M are."""
        return a

    def softening(self) -> Floats:
        """At least the largest eigenvalue of (M^T M)^-1, (rows or 1, q or 1, K or 1)."""
        return np.ones((1, 1, 1))


STRAIGHT = Frame()


class BentFrame(Frame):
    """M at points where the map is not the identity.

    Args:
        F: The map's gradient, by rows.
        revolution: The real radius over the straight one in a solid of revolution, and else 1.
    """

    def __init__(self, F: _Matrix, revolution: Any) -> None:
        self._F, self._axes = F, range(len(F))
        self._cofactors = tensors.cofactors(F)
        self._J = _dot(F[0], self._cofactors[0])
        self._squared_scale = revolution / self._J

    @override
    def gradient(self, vectors: Floats) -> Floats:
        return _times(self._cofactors, self._scale, vectors)

    @override
    def flux(self, vectors: Floats) -> Floats:
        return _times(self._F, 1 / (self._scale * self._J), vectors)

    @override
    def straight_flux(self, vectors: Floats) -> Floats:
        return _times(_transposed(self._cofactors), self._scale, vectors)

    @override
    def coefficient(self, a: Floats) -> Floats:
        columns, axes, weight = _transposed(self._cofactors), self._axes, self._squared_scale
        images = columns
        if tensors.is_matrix(a):
            rows = [[a[:, :, i, j] for j in axes] for i in axes]
            images = [[_dot(row, column) for row in rows] for column in columns]
        else:
            weight = weight * a
        upper = {(i, j): weight * _dot(columns[i], images[j]) for i in axes for j in axes if i <= j}
        entries = np.broadcast_arrays(*(upper[min(i, j), max(i, j)] for i in axes for j in axes))
        stacked = np.reshape(entries, (len(axes), len(axes), *entries[0].shape))
        return stacked.transpose(2, 3, 0, 1, 4)

    @override
    def softening(self) -> Floats:
        # By Gershgorin's circles, which are exact for a rotation and for a stretch along the axes.
        columns = _transposed(self._F)
        sums = (sum(np.abs(_dot(first, second)) for second in columns) for first in columns)
        return functools.reduce(np.maximum, sums) / (self._squared_scale * self._J**2)

    @functools.cached_property
    def _scale(self) -> Floats:
        return np.sqrt(self._squared_scale)


def _dot(first: Iterable[Any], second: Iterable[Any]) -> Any:
    return functools.reduce(np.add, map(np.multiply, first, second))


def _transposed(matrix: _Matrix) -> _Matrix:
    return list(zip(*matrix, strict=True))


def _times(matrix: _Matrix, scale: Floats, vectors: Floats) -> Floats:
    """The scale times the matrix times vectors (rows, q, d, K)."""
    if scale.shape[2] == 1 < vectors.shape[3]:  # One matrix serves all columns of a point.
        entries = np.stack([scale * entry for row in matrix for entry in row], axis=2)
        return entries.reshape(*scale.shape[:2], len(matrix), len(matrix)) @ vectors
    components = np.ascontiguousarray(np.moveaxis(vectors, 2, 0))
    return np.moveaxis(np.array([scale * _dot(row, components) for row in matrix]), 0, 2)
