"""Fixed places, followed through many meshes that have most of their cells in common."""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord

# A place this near a facet is always sought, so that its side does not depend on earlier meshes.
_ON_FACET_TOLERANCE = 1e-12


class Found(NamedTuple):
    """Places in a mesh.

    Attributes:
        cells: The cell of each place.
        X: The reference coordinates of each place in its cell.
        outside: How far each place lies outside its cell; 0 if inside.
        moved: The places for which `X` may differ from that in the mesh before.
    """

    cells: Ints
    X: Floats
    outside: Floats
    moved: Ints


class Tracker:
    """Locates fixed places in one mesh after another, and searches only where cells changed.

    The arguments are those of `Locator.find`.
    """

    def __init__(self, x: Floats, reach: float = 0.0, ancestor: Ints | None = None) -> None:
        self._x, self._reach, self._ancestor = x, reach, ancestor
        self._mesh: MeshRecord | None = None
        count = len(x)
        self._on_facets = np.zeros(count, dtype=bool)
        self._found = Found(np.zeros(count, int), np.zeros_like(x), np.zeros(count), np.empty(0))

    @classmethod
    def of(cls, points: QuadraturePoints) -> "Tracker":
        """A tracker of points that are one to a row, (rows, 1, d)."""
        return cls(points.x[:, 0], ancestor=points.ancestor)

    def into(self, mesh: MeshRecord, locator: Locator | None = None) -> Found:
        """The places in the next mesh, for which the caller may have a locator already."""
        last, locator = self._mesh, locator or Locator(mesh)
        cells, X, outside = (
            self._found.cells.copy(),
            self._found.X.copy(),
            self._found.outside.copy(),
        )
        lost = moved = np.arange(len(cells))
        if last is not None:
            order = np.argsort(mesh.keys)
            same = order[np.searchsorted(mesh.keys, last.keys, sorter=order) % len(mesh)]
            corners = np.take(mesh.x, mesh.cells[same], 0) == np.take(last.x, last.cells, 0)
            doubtful = (mesh.keys[same] != last.keys)[cells] | self._on_facets
            lost = np.flatnonzero(doubtful)
            moved, cells = np.flatnonzero(doubtful | ~corners.all(axis=(1, 2))[cells]), same[cells]
        ancestor = None if self._ancestor is None else self._ancestor[lost]
        cells[lost], outside[lost] = locator.find(self._x[lost], self._reach, ancestor)
        X[moved] = locator.reference(cells[moved], self._x[moved])
        self._on_facets[moved] = simplex.barycentric(X[moved]).min(axis=1) < _ON_FACET_TOLERANCE
        self._mesh, self._found = mesh, Found(cells, X, outside, moved)
        return self._found
