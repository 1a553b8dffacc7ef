"""The normals of one curved patch of facets, and the directions in which it is straight.

Most curved faces of parts are circles, cylinders, cones or spheres, and a mesh has its vertices on
them. So a quadric through the vertices gives their true normals, at any order of the cells.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.tensors import unit

FLAT = 1e-4  # Normals within this angle are parallel, since a file may give only seven digits.
_ON_SURFACE = 1e-5  # Points within this share of a patch's size lie on a surface, as in a file.
_PLAUSIBLE = np.radians(35)  # A quadric whose normal is further from the facets' is rejected.
_ERROR_PER_TURN = 0.1  # So is one that typically differs by this share of a curved facet's turn.
_REGULAR = 0.01  # A quadric whose gradient falls to this share has a crease, or is two planes.
_SNAP = np.radians(5)  # An extrusion's axis that is this near the normal of a plane is that normal.
_DRAFT = 5e-3  # Facets that lean to an axis by more than this angle on average do not follow it.


def angle(first: Floats, second: Floats) -> Floats:
    """The angle between the lines along unit vectors (..., d), whatever their signs."""
    return np.arccos(np.abs(np.sum(first * second, axis=-1)).clip(max=1.0))


def turns(normals: Floats) -> Floats:
    """For each facet the largest angle between its normals, (facets, m, d)."""
    return angle(normals[:, :, None], normals[:, None]).max(axis=(1, 2))


def mean_direction(classes: Ints, vectors: Floats, weights: Floats) -> Floats:
    """The weighted mean of the unit vectors of each class, after turning them to one side."""
    leaders = vectors[np.unique(classes, return_index=True)[1]]
    signs = np.where(np.sum(vectors * leaders[classes], axis=1) < 0, -1.0, 1.0)
    sums = np.zeros_like(leaders)
    np.add.at(sums, classes, (signs * weights)[:, None] * vectors)
    return unit(sums)


class Patch(NamedTuple):
    """Facets that stand for one smooth, curved surface. A normal may point to either side.

    Attributes:
        places: The nodes, (n, d).
        normals: The mean of the facets' normals at each node.
        nodes: The nodes of each facet, (facets, m), with its d vertices first.
        facet_normals: Each facet's own normal at those, (facets, m, d).
        areas: The size of each facet.
    """

    places: Floats
    normals: Floats
    nodes: Ints
    facet_normals: Floats
    areas: Floats

    def normals_and_rulings(self, planes: Floats) -> tuple[Floats, Floats]:
        """At each node the normal, and the direction of a straight line in the surface, or zero.

        `planes` are the normals of the mesh's flat faces, along which it may have been extruded.
        """
        x = self.places - self.places.mean(axis=0)
        x /= np.abs(x).max()
        exact = self._quadric_normals(x)
        normals = self.normals if exact is None else exact
        if x.shape[1] == 2:
            return normals, np.zeros_like(x)
        # All tangent planes of a cone hold its apex v / w, which for a cylinder lies at infinity.
        tangent_planes = np.column_stack([normals, -np.sum(normals * x, axis=1)])
        if (apexes := _null_space(tangent_planes[self._vertices])).shape[1]:
            return normals, unit(apexes[:3, -1] - apexes[3, -1] * x)
        axis = self._axis(planes) if exact is None else np.zeros(3)
        return unit(normals - np.outer(normals @ axis, axis)), np.tile(axis, (len(x), 1))

    @property
    def _vertices(self) -> Ints:
        return np.unique(self.nodes[:, : self.places.shape[1]])

    def _quadric_normals(self, x: Floats) -> Floats | None:
        """The normals of a circle or quadric through the vertices. The facets choose one."""
        monomials, slopes = _quadrics(x)
        if not (through := _null_space(monomials[self._vertices])).shape[1]:
            return None
        gradients = slopes @ through
        in_facets = gradients[self.nodes].mean(axis=1)
        across = np.einsum("fi,fik->fk", unit(self.facet_normals.sum(axis=1)), in_facets)
        whole = np.einsum("fik,fil->kl", in_facets, in_facets)
        whole += _ON_SURFACE**2 * np.eye(len(whole))
        gradients = gradients @ scipy.linalg.eigh(across.T @ across, whole)[1][:, -1]
        lengths, normals = np.linalg.norm(gradients, axis=1), unit(gradients)
        errors, turn = angle(normals, self.normals), np.median(turns(self.facet_normals))
        if lengths.min() <= _REGULAR * lengths.max() or errors.max() > _PLAUSIBLE:
            return None
        return normals if turn <= FLAT or np.median(errors) <= _ERROR_PER_TURN * turn else None

    def _axis(self, planes: Floats) -> Floats:
        """The direction along which the patch is extruded, as far as its facets tell, or zero."""
        axis = np.linalg.eigh(self.normals.T @ self.normals)[1][:, 0]
        if len(planes) and (angles := angle(planes, axis)).min() < _SNAP:
            axis = planes[angles.argmin()]
        noise = np.sqrt(np.mean(angle(self.facet_normals, self.normals[self.nodes]) ** 2))
        follows = np.sqrt(np.mean((self.normals @ axis) ** 2)) <= noise
        draft = np.average((self.facet_normals @ axis).mean(axis=1), weights=self.areas)
        return axis if follows and abs(draft) <= _DRAFT else np.zeros(3)


def _quadrics(x: Floats) -> tuple[Floats, Floats]:
    """The values (n, k) and gradients (n, d, k) of a basis of circles, or in 3D of quadrics."""
    count, dim = x.shape
    first, second = np.triu_indices(dim)
    axes = np.eye(dim)
    squares = x[:, first] * x[:, second]
    slopes = x[:, None, first] * axes[:, second] + x[:, None, second] * axes[:, first]
    if dim == 2:
        squares, slopes = np.sum(x * x, axis=1, keepdims=True), 2 * x[:, :, None]
    linear = np.broadcast_to(np.eye(dim, dim + 1), (count, dim, dim + 1))
    return np.column_stack([squares, x, np.ones(count)]), np.concatenate([slopes, linear], axis=2)


def _null_space(matrix: Floats) -> Floats:
    """The columns that a matrix of many rows takes to about zero, the best of them last."""
    return scipy.linalg.null_space(np.linalg.qr(matrix, mode="r"), _ON_SURFACE)
