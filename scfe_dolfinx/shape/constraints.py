"""What a motion of some surfaces asks of each node, while all other surfaces hold their shapes.

Each smooth surface at a node fixes the component along its normal. At an edge or a corner these
conditions together give the mitre. A vertex is free in the directions in which all surfaces and
creases through it are straight, and else it moves as little as they allow.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.shape.surfaces import Surfaces
from scfe_dolfinx.tensors import unit

# Normals within five degrees count as one, since their mitre could be a dozen times the motion.
_PARALLEL = 1 - np.cos(np.radians(5))
_STRAIGHT = 1e-6  # A vertex may slide in a direction that leaves its surfaces by the root of this.


@dataclass(frozen=True, eq=False)
class UnitMotion:
    """How far surfaces and cells move for each unit of one amount.

    Attributes:
        direction: The unit vector of a shift, or `None` for an offset, which is along the normal
            out of each facet's `facet_cell`.
        facets: How far each of `Surfaces.facets` moves.
        cells: How far each initial cell is shifted as a whole, or zero.
    """

    direction: Floats | None
    facets: Floats
    cells: Floats


class Departures(NamedTuple):
    """How far the node of each fan ends up from where its surface should be.

    Attributes:
        gap: The part that grows with the amount, since the surfaces at the node disagree.
        sag: The part that grows with its square, since the node slides along a curve's tangent.
    """

    gap: Floats
    sag: Floats


class Constraints:
    """The conditions of some surfaces, for any motion. Not collective.

    Attributes:
        surfaces: The surfaces.
    """

    def __init__(self, surfaces: Surfaces) -> None:
        self.surfaces, fans, x = surfaces, surfaces.fans, surfaces.initial.x
        self._nodes, self._row = np.unique(fans.node, return_inverse=True)
        self._count = int(np.searchsorted(self._nodes, len(x)))  # The vertices come first.
        identity = np.eye(x.shape[1])
        normal = self._summed(_outer(fans.normal))
        is_curved = fans.curvature[:, None, None] > 0
        curved = self._summed(is_curved * (identity - _outer(fans.ruling)))
        self._inverse, tangent = _inverse_and_kernel(normal, _PARALLEL)
        # Of the motions that meet the conditions, this gives the one with the least slip on curves.
        compliance = _inverse_and_kernel(tangent @ curved @ tangent, _PARALLEL)[0]
        self._least_slip = identity - compliance @ curved
        held, ends = normal + curved, surfaces.creases
        across = identity - _outer(unit(x[ends[:, -1]] - x[ends[:, 0]]))
        np.add.at(held, np.searchsorted(self._nodes, ends), across[:, None])
        self._free = _inverse_and_kernel(held[: self._count], _STRAIGHT)[1]

    def at_vertices(self, motion: UnitMotion) -> tuple[Floats, Floats]:
        """The motion (vertices, d) that is given, and the projectors onto what remains free."""
        initial, vertices = self.surfaces.initial, self._nodes[: self._count]
        given = np.zeros_like(initial.x)
        free = np.tile(np.eye(initial.dim), (len(given), 1, 1))
        least = self._least_slip @ self._correction(motion, np.zeros(len(self._row)))[:, :, None]
        given[vertices], free[vertices] = least[: self._count, :, 0], self._free
        if motion.direction is not None:
            facets = initial.facet_vertices(self.surfaces.facets)
            for corners, distances in ((initial.cells, motion.cells), (facets, motion.facets)):
                moved = np.flatnonzero(distances)
                given[corners[moved]] = distances[moved, None, None] * motion.direction
                free[corners[moved]] = 0
        return given, free

    def corrections(self, motion: UnitMotion, values: Floats) -> Floats:
        """The least change (nodes, d) that puts the nodes between vertices onto their surfaces."""
        fans, changes = self.surfaces.fans, np.zeros_like(values)
        reached = np.sum(fans.normal * values[fans.node], axis=1)
        changes[self._nodes[self._count :]] = self._correction(motion, reached)[self._count :]
        return changes

    def departures(self, motion: UnitMotion) -> Departures:
        """How far the vertices are from moving as stated. The other nodes count as right."""
        fans, given = self.surfaces.fans, self.at_vertices(motion)[0]
        is_vertex = fans.node < len(given)
        misses = (given[fans.node * is_vertex] - self._wanted(motion)) * is_vertex[:, None]
        gap = np.abs(np.sum(misses * fans.normal, axis=1))
        squares = np.sum(misses**2, axis=1)
        slip = squares - gap**2 - np.sum(misses * fans.ruling, axis=1) ** 2
        if motion.direction is not None:
            gap = np.where(motion.facets[fans.facet] != 0, np.sqrt(squares), gap)
        return Departures(gap, fans.curvature * slip / 2)

    def _wanted(self, motion: UnitMotion) -> Floats:
        """The motion of each fan's surface, (fans, d)."""
        fans = self.surfaces.fans
        direction = fans.normal if motion.direction is None else motion.direction
        return motion.facets[fans.facet, None] * direction

    def _correction(self, motion: UnitMotion, reached: Floats) -> Floats:
        """What each node must add to the motion that it has along the normal of each fan."""
        normals = self.surfaces.fans.normal
        lacking = np.sum(normals * self._wanted(motion), axis=1) - reached
        return np.einsum("nij,nj->ni", self._inverse, self._summed(lacking[:, None] * normals))

    def _summed(self, by_fan: Floats) -> Floats:
        sums = np.zeros((len(self._nodes), *by_fan.shape[1:]))
        np.add.at(sums, self._row, by_fan)
        return sums


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None]


def _inverse_and_kernel(matrices: Floats, least: float) -> tuple[Floats, Floats]:
    """The pseudo-inverses of symmetric matrices, and the projectors onto their kernels.

    An eigenvalue below `least` counts as zero.
    """
    values, vectors = np.linalg.eigh(matrices)
    small, transposed = values[:, None] < least, vectors.transpose(0, 2, 1)
    inverse = (vectors * ~small / np.maximum(values[:, None], least)) @ transposed
    return inverse, (vectors * small) @ transposed
