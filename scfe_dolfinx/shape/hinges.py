"""The surfaces that plane triangles stand for.

Two triangles meet in a hinge. On a surface with the shape operator S, its angle is

    the sum over the two triangles of (o - p) . S (o - q) / (2 h),

where p and q are its ends, o is the third vertex and h the height over it. The hinges around a
triangle give S by least squares, and its edge e then bulges by e . S e / 8. No normal at a vertex
is needed, so the fit is as good at a rim as amid the surface.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from scfe_dolfinx.arrays import Floats, Ints, classes_of
from scfe_dolfinx.mesh.initial import components
from scfe_dolfinx.mesh.simplex import face_vertices
from scfe_dolfinx.shape import kinks
from scfe_dolfinx.shape.kinks import FLAT, SHARPEST, UNKNOWN_ENTITY, Mask
from scfe_dolfinx.tensors import unit

_LEAST_PANELS = 4  # A chamfer and its two neighbours are three planes.
_MOST_MISFIT = 0.35  # Of the squared curvatures. A lone crease leaves a half, and roughness more.
# The hinges do not show a curvature whose eigenvalue has less than this share of the largest, as
# along a cylinder of one layer. It counts as zero.
_UNSEEN = 3e-3


class Hinges(NamedTuple):
    """The edges at which two triangles continue one another.

    Attributes:
        triangles: The two triangles, (n, 2).
        edges: The hinge in each of them, by the opposite vertex.
        ends: The two vertices, (n, 2).
        tips: The third vertex of each triangle.
        across: The unit vector from the hinge into each triangle, (n, 2, 3).
        angles: The turning angle.
    """

    triangles: Ints
    edges: Ints
    ends: Ints
    tips: Ints
    across: Floats
    angles: Floats

    @classmethod
    def of(cls, x: Floats, triangles: Ints, sheets: Ints) -> "Hinges":
        """The hinges of triangles with ascending vertices, within each of some sheets."""
        ends = triangles[:, face_vertices(2)].reshape(-1, 2).astype(np.int64)
        pairs = kinks.paired(ends @ [len(x), 1], np.repeat(sheets, 3))
        ends, tips = ends[pairs[:, 0]], triangles.ravel()[pairs]
        along = unit(x[ends[:, 1]] - x[ends[:, 0]])[:, None]
        across = x[tips] - x[ends[:, :1]]
        across = unit(across - _dot(across, along)[..., None] * along)
        return cls(*np.divmod(pairs, 3), ends, tips, across, kinks.turning_angles(across))

    def where(self, chosen: Mask) -> "Hinges":
        """Some of the hinges."""
        return Hinges(*(array[chosen] for array in self))


def unit_normals(x: Floats, triangles: Ints) -> Floats:
    """A normal of each triangle, to either side."""
    first, second, third = x[triangles.T]
    return unit(np.cross(second - first, third - first))


def sagittas(x: Floats, triangles: Ints, hinges: Hinges, entities: Ints) -> Floats:
    """How far the surface lies from the middle of each edge, along `unit_normals`, (n, 3).

    It is zero in the triangles that stand for no curved surface.
    """
    result = np.zeros(triangles.shape)
    if not np.any((hinges.angles > FLAT) & (hinges.angles <= SHARPEST)):
        return result
    flat = hinges.where((hinges.angles <= FLAT) & np.equal(*entities[hinges.triangles].T))
    panels = components(len(triangles), *flat.triangles.T)
    beside_plane = _is_wide(triangles, panels, flat)[hinges.triangles].any(axis=1)
    entities = kinks.trusted_entities(entities, hinges.triangles, hinges.angles, beside_plane)
    first, second = entities[hinges.triangles].T
    gentle = np.where(
        first == UNKNOWN_ENTITY, kinks.is_small(hinges.angles), hinges.angles <= SHARPEST
    )
    smooth = hinges.where((first == second) & gentle & ~beside_plane)

    patches = components(len(triangles), *smooth.triangles.T)
    panel_counts = np.bincount(patches[np.unique(panels, return_index=True)[1]], None, len(patches))
    guessed = entities == UNKNOWN_ENTITY
    chosen = np.flatnonzero(panel_counts[patches] >= np.where(guessed, _LEAST_PANELS, 2))
    if not len(chosen):
        return result
    around = _hinges_around(triangles[chosen], patches[chosen], smooth, patches)
    result[chosen], misfits = _fitted(x, triangles[chosen], smooth, *around)
    fits = misfits <= _MOST_MISFIT
    mostly_fits = np.bincount(patches[chosen], np.where(fits, 1, -1))[patches[chosen]] > 0
    result[chosen[guessed[chosen] & ~(fits & mostly_fits)]] = 0
    return result


def _is_wide(triangles: Ints, panels: Ints, flat: Hinges) -> Mask:
    """Whether each triangle's plane panel surrounds a vertex, as none does on a curved surface."""
    owners = np.concatenate([np.repeat(panels, 3), np.repeat(panels[flat.triangles[:, 0]], 2)])
    vertices = np.concatenate([triangles.ravel(), flat.ends.ravel()])
    fans, first = classes_of((owners, vertices), len(owners))
    # Around an inner vertex there are as many hinges as triangles.
    open_ends = np.bincount(fans, np.where(np.arange(len(fans)) < triangles.size, 1, -1))
    return np.isin(panels, owners[first[open_ends == 0]])


def _hinges_around(triangles: Ints, own: Ints, hinges: Hinges, patches: Ints) -> tuple[Ints, Ints]:
    """Pairs of a triangle and a hinge that share a vertex in the triangle's `own` patch."""
    owners = np.concatenate([np.repeat(own, 3), np.repeat(patches[hinges.triangles[:, 0]], 2)])
    vertices = np.concatenate([triangles.ravel(), hinges.ends.ravel()])
    fans, first = classes_of((owners, vertices), len(owners))

    def incidence(columns: Ints, width: int) -> scipy.sparse.csr_array:
        starts = np.arange(0, len(columns) + 1, width)
        shape = len(starts) - 1, len(first)
        return scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape)

    return (incidence(fans[: triangles.size], 3) @ incidence(fans[triangles.size :], 2).T).nonzero()


def _fitted(
    x: Floats, triangles: Ints, hinges: Hinges, triangle: Ints, hinge: Ints
) -> tuple[Floats, Floats]:
    """The sagittas by least squares over pairs of a triangle and a hinge, and each misfit."""
    normals = unit_normals(x, triangles)
    first = unit(x[triangles[:, 1]] - x[triangles[:, 0]])
    frames = np.stack([first, np.cross(normals, first)], axis=1)
    rows, curvatures = _equations(x, hinges, hinge, normals[triangle], frames[triangle])

    count = len(triangle)
    summed = scipy.sparse.csr_array(
        (np.ones(count), (triangle, np.arange(count))), (len(triangles), count)
    )
    gram = summed @ (rows[:, :, None] * rows[:, None]).reshape(count, 9)
    inverse = np.linalg.pinv(gram.reshape(-1, 3, 3), rcond=_UNSEEN, hermitian=True)
    moments = summed @ (rows * curvatures[:, None])
    S = np.einsum("tij,tj->ti", inverse, moments)
    squares = np.maximum(summed @ curvatures**2, np.finfo(float).tiny)

    ends = x[triangles[:, face_vertices(2)]]
    edges = np.einsum("tei,tki->tek", ends[:, :, 1] - ends[:, :, 0], frames)
    return _dot(_product(edges, edges), S[:, None]) / 8, 1 - _dot(S, moments) / squares


def _equations(
    x: Floats, hinges: Hinges, hinge: Ints, normals: Floats, frames: Floats
) -> tuple[Floats, Floats]:
    """Unit rows (n, 3) and values of the equations for S, each in the plane of one triangle."""
    p, q = x[hinges.ends.T]
    lengths, along = np.linalg.norm(q - p, axis=1), unit(q - p)
    tips, across = x[hinges.tips] - p[:, None], hinges.across
    a, h = _dot(tips, along[:, None]), _dot(tips, across)
    # The equation's weights for S along the hinge, for its twist, and for S across the hinge.
    weights = np.sum(a * (a - lengths[:, None]) / h, axis=1), 2 * (a[:, 0] - a[:, 1]), h.sum(axis=1)
    middle = np.cross(along, unit(across[:, 0] - across[:, 1]))
    angles = -np.sign(_dot(across.sum(axis=1), middle)) * hinges.angles

    # The hinge is turned into the triangle's plane by the least rotation.
    middle, along, cosine = middle[hinge], along[hinge], _dot(middle[hinge], normals)
    side = np.where(cosine < 0, -1.0, 1.0)
    lift = _dot(along, normals) / (1 + np.abs(cosine))
    t = np.einsum("ni,nki->nk", along - (side * lift)[:, None] * middle, frames)
    m = side[:, None] * t[:, ::-1] * [-1, 1]
    products = _product(t, t), _product(t, m), _product(m, m)
    rows = sum(w[hinge, None] * product for w, product in zip(weights, products, strict=True)) / 2
    sizes = np.linalg.norm(rows, axis=1)
    return rows / sizes[:, None], side * angles[hinge] / sizes


def _product(u: Floats, v: Floats) -> Floats:
    """The symmetric product of vectors (..., 2), in an orthonormal basis of such tensors."""
    mixed = (u[..., 0] * v[..., 1] + u[..., 1] * v[..., 0]) / np.sqrt(2)
    return np.stack([u[..., 0] * v[..., 0], mixed, u[..., 1] * v[..., 1]], axis=-1)


def _dot(u: Floats, v: Floats) -> Floats:
    return np.einsum("...i,...i->...", u, v)
