"""The surface that a mesh had before it was refined uniformly, without its geometry.

Each triangle has then become a plane panel of 4, 16 or more. Two that lay in one plane, as on a
cylinder, share a panel with four corners.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh.initial import components
from scfe_dolfinx.shape.hinges import Hinges, unit_normals
from scfe_dolfinx.shape.kinks import FLAT, REFINED

_CHILDREN = 4


class CoarseSurface(NamedTuple):
    """The panels that have three or four corners, as triangles.

    Attributes:
        triangles: The coarse triangles, with ascending vertices.
        children: The positions of the fine triangles that lie in those panels.
        parents: For each of them its coarse triangle.
    """

    triangles: Ints
    children: Ints
    parents: Ints

    @classmethod
    def of(cls, x: Floats, triangles: Ints, hinges: Hinges) -> "CoarseSurface | None":
        """The coarse surface, if the triangles seem to refine one that has small kinks."""
        if not np.any((hinges.angles > FLAT) & (hinges.angles <= REFINED)):
            return None
        panels = components(len(triangles), *hinges.triangles[hinges.angles <= FLAT].T)
        if np.any(np.bincount(panels) % _CHILDREN):
            return None
        halves = _halves(x, triangles, panels)
        children = np.flatnonzero(halves[panels, 0, 0] >= 0)
        options = halves[panels[children]]
        centres = x[triangles[children]].mean(axis=1)[:, None, None]
        better = weights_in(x[options], centres)[:, :, 0].min(axis=2).argmax(axis=1)
        chosen = np.sort(options[np.arange(len(children)), better])
        coarse, parents = np.unique(chosen, axis=0, return_inverse=True)
        return cls(coarse, children, parents) if len(coarse) else None


def weights_in(corners: Floats, points: Floats) -> Floats:
    """The barycentric coordinates (..., q, 3) of points (..., q, 3) in triangles (..., 3, 3)."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    along = edges @ (points - corners[..., :1, :]).swapaxes(-1, -2)
    local = np.linalg.solve(edges @ edges.swapaxes(-1, -2), along).swapaxes(-1, -2)
    return np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)


def _halves(x: Floats, triangles: Ints, panels: Ints) -> Ints:
    """Two triangles that cover each panel, (panels, 2, 3), or -1 if it has over four corners."""
    keys, corner = np.unique(
        panels[:, None].astype(np.int64) * len(x) + triangles, return_inverse=True
    )
    sides = x[np.roll(triangles, 1, axis=1)] - x[triangles]
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    angles = np.arccos(np.clip(-np.sum(sides * np.roll(sides, -1, axis=1), axis=2), -1, 1))
    sums = np.bincount(corner.ravel(), angles.ravel())
    # Within a panel the angles at a vertex sum to 2 pi, and on a straight side to pi.
    panel, vertex = np.divmod(keys[(sums < np.pi / 2) | (np.abs(np.sin(sums)) > FLAT)], len(x))
    counts = np.bincount(panel, minlength=panels.max() + 1)
    starts, halves = np.cumsum(counts) - counts, np.full((len(counts), 2, 3), -1)
    halves[counts == 3] = vertex[starts[counts == 3, None, None] + np.arange(3)]

    four = vertex[starts[counts == 4, None] + np.arange(4)]
    spokes = x[four] - x[four].mean(axis=1, keepdims=True)
    normals = unit_normals(x, triangles[np.unique(panels, return_index=True)[1][counts == 4]])
    sideways = np.cross(normals, spokes[:, 0])[:, None]
    turns = np.arctan2(np.sum(spokes * sideways, axis=2), np.sum(spokes * spokes[:, :1], axis=2))
    halves[counts == 4] = np.take_along_axis(four, turns.argsort(), 1)[:, [[0, 1, 2], [2, 3, 0]]]
    return halves
