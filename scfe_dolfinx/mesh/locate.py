"""Finding the cells that hold given points, in a mesh that is plain data."""

import itertools
from functools import cached_property

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.record import MeshRecord


def rounding_distance(x: Floats) -> float:
    """A distance that is lost in rounding, in a domain that has these points as its extremes."""
    return float(1e-11 * np.ptp(x, axis=0).max() + 16 * np.spacing(np.abs(x).max()))


def boundary_tolerance(x: Floats) -> float:
    """How far outside the domain with the extreme points x a point still counts as inside."""
    return 1000 * rounding_distance(x)


def as_place(x: npt.ArrayLike, where: str, dim: int | None = None) -> Floats:
    """The coordinates of one point, as a user gave them."""
    try:
        place = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        place = np.empty(0)
    if dim and place.shape == (3,) and not place[dim:].any():
        place = place[:dim]  # DOLFINx pads points in the plane with a zero.
    if place.shape not in ([(dim,)] if dim else [(2,), (3,)]) or not np.isfinite(place).all():
        found = place.tolist() if place.size else x
        raise InputError(f"{where}: found {found!r}; give {dim or '2 or 3'} coordinates")
    return place


class Locator:
    """Finds the cells of one mesh that hold given points."""

    def __init__(self, mesh: MeshRecord) -> None:
        self.mesh = mesh

    def find(
        self, x: Floats, reach: float = 0.0, ancestor: Ints | None = None
    ) -> tuple[Ints, Floats]:
        """For each point the cell that it is least outside of, and by how far: 0 if inside.

        Args:
            x: The points, (m, d).
            reach: Cells farther from a point than this may be missed; the distance is then inf.
            ancestor: The initial cell of each point, if known. It spares the search in cells that
                were never refined.
        """
        cells, outside = np.zeros(len(x), dtype=np.int64), np.full(len(x), np.inf)
        if not len(self.mesh):
            return cells, outside

        def try_cells(points: Ints, candidates: Ints) -> None:
            distance = self._distance(x[points], candidates)
            np.minimum.at(outside, points, distance)
            best = distance == outside[points]
            cells[points[best]] = candidates[best]

        if ancestor is not None:
            unrefined = np.flatnonzero(self._only_child[ancestor] >= 0)
            cells[unrefined], outside[unrefined] = self._only_child[ancestor[unrefined]], 0
        # The cell with the nearest centroid holds most points, so try the others only for the rest.
        for neighbours in ([1], [2, 3], list(range(4, 13))):
            points = np.flatnonzero(outside)
            if len(points) and neighbours[-1] <= len(self.mesh):
                try_cells(
                    np.repeat(points, len(neighbours)),
                    self._tree.query(x[points], neighbours)[1].ravel(),
                )
        points = np.flatnonzero(outside)
        if len(points):  # Thin or strongly graded cells, or points outside: ask every cell.
            tree, radii = KDTree(x[points]), self._radii * (1 + 1e-9) + reach
            near = np.flatnonzero(tree.query(self._centroids)[0] <= radii)
            for part in chunks(len(near), 64):
                found = tree.query_ball_point(self._centroids[near[part]], radii[near[part]])
                pairs = np.fromiter(itertools.chain.from_iterable(found), dtype=np.int64)
                try_cells(points[pairs], np.repeat(near[part], list(map(len, found))))
        return cells, outside

    def reference(self, cells: Ints, x: Floats) -> Floats:
        """The reference coordinates of each point in its cell."""
        return self.mesh.geometry(cells).pull_back(x[:, None])[:, 0]

    def _distance(self, x: Floats, cells: Ints) -> Floats:
        distance = np.empty(len(x))
        for part in chunks(len(x), 32):
            geometry = self.mesh.geometry(cells[part])
            weights = simplex.barycentric(geometry.pull_back(x[part, None])[:, 0])
            distance[part] = np.einsum("ck,ck->c", np.maximum(-weights, 0), geometry.heights)
        return distance

    @cached_property
    def _centroids(self) -> Floats:
        return self.mesh.centroids()

    @cached_property
    def _radii(self) -> Floats:
        corners = (self.mesh.x[corner] - self._centroids for corner in self.mesh.cells.T)
        return np.sqrt(np.max([np.einsum("ci,ci->c", c, c) for c in corners], axis=0))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._centroids, balanced_tree=False, compact_nodes=False)

    @cached_property
    def _only_child(self) -> Ints:
        """For each initial cell, its number in this mesh, or -1 if it was refined."""
        ancestor = self.mesh.ancestor
        child = np.bincount(ancestor, np.arange(len(ancestor))).astype(np.int64)
        return np.where(np.bincount(ancestor) == 1, child, -1)
