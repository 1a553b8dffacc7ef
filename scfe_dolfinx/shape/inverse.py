"""Finding the points of the straight mesh that lie at given places of the real domain."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import numpy.typing as npt
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance, rounding_distance
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.domain_map import DomainMap

_NEWTON_STEPS = 12  # Within one cell. The error squares in each, so about four are usual.
_WALKS = 4  # How often a point moves on to the cell that Newton's method has led it into.
_LONGEST_STEP = 1.0  # In reference coordinates. A cell's polynomial says little further out.
# A curved side misses the circle that it stands for by up to 4% of its bulge, if it spans a right
# angle. So a place that is outside by this share of the bulge counts as on the boundary.
_BULGE_SHARE = 0.05
_RADIUS_MARGIN = 1.25  # A curved cell reaches a little further than its lattice of points.


def describe_shape(names: Sequence[str], directions: Sequence[int], values: Floats) -> str:
    """The values of the parameters that move a domain, as the end of a sentence."""
    listed = ", ".join(f"{names[n]} = {values[n]:.4g}" for n in directions)
    return f" for {listed}" if listed else ""


class Inverse:
    """The inverse of a `DomainMap`. It is not collective."""

    def __init__(self, domain: DomainMap) -> None:
        self._domain = domain
        ancestor = np.arange(len(domain.cells))
        self._mesh = MeshRecord(domain.x, domain.cells, ancestor, domain.cells[:, :0])
        self._lattice = simplex.lattice(domain.x.shape[1], 2)
        self._rounding, self._reach = rounding_distance(domain.x), boundary_tolerance(domain.x)

    def __call__(self, x: Floats, values: Floats) -> tuple[QuadraturePoints, npt.NDArray[np.bool_]]:
        """The points (m, 1, d) that lie at places (m, d), and whether each place is in the domain.

        `values` are the parameters in the user's units: (N,), or a row for each place. The search
        ends with the first values for which a place is outside, and leaves the rest undecided.
        """
        values = np.broadcast_to(values, (len(x), np.shape(values)[-1]))
        cells, X = np.zeros(len(x), dtype=np.int64), np.zeros_like(x)
        misses, guesses, pending = np.full(len(x), np.inf), x, np.arange(len(x))

        def attempt(rows: Ints, candidates: Ints, starts: Floats) -> Floats:
            """Keep what is better than before, and return where Newton's method ended."""
            ends, nearest, distances = self._solved(candidates, starts, x[rows], values[rows])
            np.minimum.at(misses, rows, distances)
            best = distances == misses[rows]
            cells[rows[best]], X[rows[best]] = candidates[best], nearest[best]
            return ends

        for _ in range(_WALKS):
            guesses = attempt(pending, self._locator.find(guesses)[0], guesses)
            going_on = misses[pending] > self._rounding
            if not len(pending := pending[going_on]):
                break
            guesses = guesses[going_on]
        inside = misses <= self._reach
        shapes = values[:, self._domain.directions]
        while len(pending := pending[~inside[pending]]):
            alike = pending[(shapes[pending] == shapes[pending[0]]).all(axis=1)]
            for rows, candidates in self._candidates(x[alike], values[alike[0]]):
                attempt(alike[rows], candidates, self._centroids[candidates])
            inside[alike] = misses[alike] <= self._tolerances(cells[alike], values[alike[0]])
            if not inside[alike].all():
                inside[np.setdiff1d(pending, alike)] = True
                break
        return QuadraturePoints(cells, X[:, None]), inside

    def checked(
        self, x: Floats, values: Floats, names: Sequence[str], where: str
    ) -> QuadraturePoints:
        """The points that lie at some places. One outside the domain is refused."""
        points, inside = self(x, values)
        if not inside.all():
            row = np.broadcast_to(values, (len(x), len(names)))[inside.argmin()]
            shape = describe_shape(names, self._domain.directions, row)
            raise InputError(
                f"{where}: {describe_place(x[inside.argmin()])} is outside the domain{shape}; give "
                f"a point that {'stays inside as the domain moves' if shape else 'is in the mesh'}"
            )
        return points

    def _solved(
        self, cells: Ints, starts: Floats, x: Floats, values: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Newton's method with each cell's own map.

        Returns where it ends, a point of the cell near that, and how far that lies from the place.
        """
        domain, geometry = self._domain, self._mesh.geometry(cells)
        X, active = self._clipped(geometry, starts), np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            points = QuadraturePoints(cells[active], X[active, None])
            residual = x[active, None] - domain.place(points, values[active])
            F = np.nan_to_num(domain.jacobian(points, values[active]))
            sound = (np.linalg.det(F[:, 0]) > 0) & np.isfinite(residual).all(axis=(1, 2))
            active, step = active[sound], np.linalg.solve(F[sound], residual[sound, ..., None])
            lengths = np.abs(geometry.inverse[active] @ step[:, 0]).max(axis=(1, 2))
            X[active] += step[:, 0, :, 0] / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
            if not len(active := active[np.abs(step).max(axis=(1, 2, 3)) > self._rounding]):
                break
        nearest = self._clipped(geometry, X)
        reached = domain.place(QuadraturePoints(cells, nearest[:, None]), values)[:, 0]
        return X, nearest, np.nan_to_num(np.linalg.norm(reached - x, axis=1), nan=np.inf)

    @staticmethod
    def _clipped(geometry: simplex.Simplices, X: Floats) -> Floats:
        """One point for each cell, moved into the cell if it is outside."""
        weights = simplex.barycentric(geometry.pull_back(X[:, None]))
        outside, weights = (weights < 0).any(axis=2), np.maximum(weights, 0)
        moved = geometry.place(weights[..., 1:] / weights.sum(axis=2, keepdims=True))
        return np.where(outside, moved[:, 0], X)

    def _candidates(self, x: Floats, values: Floats) -> list[tuple[Ints, Ints]]:
        """Batches of pairs of a place and a cell that is near enough to hold it."""
        tree, batches = KDTree(x), []
        for part in chunks(len(self._mesh), 8 * self._lattice.size):
            places = self._domain.place(self._mesh.places(part, self._lattice), values)
            centres = places.mean(axis=1)
            radii = np.linalg.norm(places - centres[:, None], axis=2).max(axis=1)
            found = tree.query_ball_point(centres, _RADIUS_MARGIN * radii)
            rows = np.fromiter(itertools.chain.from_iterable(found), dtype=np.int64)
            if len(rows):
                batches.append((rows, np.repeat(self._mesh.ancestor[part], list(map(len, found)))))
        return batches

    def _tolerances(self, cells: Ints, values: Floats) -> Floats:
        """How far outside each of some cells a place may be."""
        corners = QuadraturePoints(cells, self._mesh.geometry(cells).vertices)
        flat = simplex.barycentric(self._lattice) @ self._domain.place(corners, values)
        bulges = self._domain.place(self._mesh.places(cells, self._lattice), values) - flat
        return self._reach + _BULGE_SHARE * np.linalg.norm(bulges, axis=2).max(axis=1)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._mesh)

    @cached_property
    def _centroids(self) -> Floats:
        return self._mesh.centroids()
