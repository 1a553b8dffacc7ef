"""From a mesh of any size to the triangles that a panel of some pixels can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.plot.views import Cutaway, View
from scfe_dolfinx.shape.tessellation import Tessellation

# Polynomials are drawn as linear on triangles up to this many pixels wide.
_SMOOTH_PIXELS = 12
# The quarters of a triangle, from its corners 0 to 2 and the midpoints 3 to 5 that follow them.
_QUARTERS = [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]


@dataclass(frozen=True, eq=False)
class Triangles:
    """What is drawn: corners in pixels, (t, 3, 2 or 3), and the value at each corner, (t, 3)."""

    corners: Floats
    values: Floats

    @classmethod
    def joined(cls, parts: list["Triangles"]) -> "Triangles":
        """The triangles of several parts in one set."""
        if not (parts := [part for part in parts if len(part.values)]):
            return cls(np.empty((0, 3, 2)), np.empty((0, 3)))
        corners: Any = np.concatenate([part.corners for part in parts]).astype(np.float32)
        return cls(corners, np.concatenate([part.values for part in parts]))


def of_cells(values: Floats, mesh: Tessellation, view: View) -> Triangles:
    """Triangles for one value on each cell. Cells in one pixel show their mean."""
    values = values[mesh.parent]
    if isinstance(view, Cutaway):
        return Triangles.joined(
            [
                Triangles(view.project(x), np.repeat(values[pieces, None], 3, axis=1))
                for pieces, x in _sections(mesh, view)
            ]
        )
    bins = int(np.prod(view.size + 1))
    amounts, areas, kept = np.zeros(bins), np.zeros(bins), []
    for pieces, x in _sections(mesh, view):
        corners = view.project(x)
        pixel, area = _pixel(corners.mean(axis=1), view), Simplices(corners).volume + 1e-300
        amounts += np.bincount(pixel, area * values[pieces], bins)
        areas += np.bincount(pixel, area, bins)
        visible = _visible(corners, view)
        kept.append((np.rint(corners[visible]), pixel[visible]))
    means = amounts / np.where(areas > 0, areas, 1)
    return Triangles.joined([Triangles(c, np.repeat(means[p, None], 3, axis=1)) for c, p in kept])


def of_function(data: FunctionData, mesh: Tessellation, view: View) -> Triangles:
    """Triangles for the first function of `data`, whose arrays must all be on this rank."""
    parts = []
    for section in _sections(mesh, view):
        pieces, x = section
        corners = view.project(x)
        if not isinstance(view, Cutaway):
            visible = _visible(corners, view)
            pieces, x, corners = pieces[visible], x[visible], np.rint(corners[visible])
        cells = mesh.parent[pieces]
        X = data.mesh.geometry(cells).pull_back(mesh.pulled_back(pieces, x))
        while len(cells):
            wide = (np.ptp(corners, axis=1).max(axis=1) > _SMOOTH_PIXELS) & (data.degree > 1)
            corner_cells = np.repeat(cells[~wide], 3)
            table = data.table(corner_cells, X[~wide].reshape(-1, X.shape[2]), gradient=False)
            values = data.at(corner_cells, table)
            parts.append(Triangles(corners[~wide], values[:, 0, 0].reshape(-1, 3)))
            cells, corners, X = np.repeat(cells[wide], 4), _split(corners[wide]), _split(X[wide])
    return Triangles.joined(parts)


def _sections(mesh: Tessellation, view: View) -> Iterator[tuple[Ints, Floats]]:
    """`View.section` for batches of pieces."""
    for part in chunks(len(mesh.pieces), 1):
        pieces, x = view.section(mesh.x, mesh.pieces[part])
        yield part.start + pieces, x


def _pixel(points: Floats, view: View) -> Ints:
    nearest = np.rint(points).astype(np.int64)
    return nearest[..., 0] * (view.size[1] + 1) + nearest[..., 1]


def _visible(corners: Floats, view: View) -> Ints:
    """The triangles that do not collapse when their corners move to the nearest pixel.

    Neighbours move alike, so these still cover the domain, with about two for each pixel at most.
    """
    a, b, c = _pixel(corners, view).T
    return np.flatnonzero((a != b) & (b != c) & (c != a))


def _split(corners: Floats) -> Floats:
    """Each triangle (t, 3, d) as its four quarters, (4 t, 3, d)."""
    points = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return points[:, _QUARTERS].reshape(-1, 3, corners.shape[2])
