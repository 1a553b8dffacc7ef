"""The bulges that a mesh lacks where its straight sides stand for curves."""

from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, classes_of
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, Sampler
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.shape import kinks
from scfe_dolfinx.shape.coarse_surface import CoarseSurface, weights_in
from scfe_dolfinx.shape.hinges import Hinges, sagittas, unit_normals
from scfe_dolfinx.shape.kinks import FLAT, UNKNOWN_ENTITY, Mask
from scfe_dolfinx.shape.polylines import line_bulges

NO_TAG = -1
_DEGREE = 2
_STRAIGHT = 1e-6  # An edge whose middle is off by less than this share of its length is straight.
_LEAST_MISSING = 0.3  # If warped faces lack less than this share of a fit, they are as meant.
# Facets whose normals differ by less than 16 degrees ask for one mean bulge of their common edge.
_PARALLEL = 0.02
_IN_SURFACE = 0.3  # A seam with a smaller share of its bulge in the surface only follows that.


@dataclass(frozen=True, eq=False)
class Bulges:
    """The way from some nodes of the quadratic elements to the curve or surface.

    Attributes:
        initial: The mesh.
        nodes: The two vertices, ascending, between which each node lies. They may be the same.
        offsets: The way from each node, (n, d).
        facets: For each node, a facet that has it and that stands for the curve.
    """

    initial: InitialMesh
    nodes: Ints
    offsets: Floats
    facets: Ints

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, chosen: Ints | Mask) -> "Bulges":
        return Bulges(self.initial, self.nodes[chosen], self.offsets[chosen], self.facets[chosen])

    @property
    def places(self) -> Floats:
        """Where the nodes lie in the straight mesh."""
        return self.initial.x[self.nodes].mean(axis=1)

    @property
    def angle(self) -> float:
        """The typical turning angle of the kinks, in which the large bulges count most."""
        lengths = np.linalg.norm(np.subtract(*self.initial.x[self.nodes.T]), axis=1)
        sizes = np.linalg.norm(self.offsets, axis=1)[lengths > 0]
        return min(8 * float(sizes @ sizes / (sizes @ lengths[lengths > 0])), kinks.SHARPEST)

    def at(self, nodes: Ints) -> Floats:
        """The offsets (..., d) at any nodes (..., 2), which are zero at those not listed."""
        keys, wanted = _keys(self.initial, self.nodes), _keys(self.initial, nodes)
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
        return self.offsets[found] * (keys[found] == wanted)[..., None]

    def in_cells(self) -> CellPolynomials:
        """The continuous function that has these offsets, and is zero at all other nodes."""
        initial, touched = self.initial, np.zeros(len(self.initial.x), dtype=bool)
        touched[self.nodes] = True
        near = np.flatnonzero(touched[initial.cells].any(axis=1))
        values = self.at(initial.cells[near][:, _nodes(initial.dim)])
        kept, rows = values.any(axis=(1, 2)), np.full(len(initial.cells), -1, dtype=np.int32)
        rows[near[kept]] = np.arange(kept.sum())
        return CellPolynomials(_DEGREE, values[kept], rows)


def missing_bulges(initial: InitialMesh, regions: Ints, tags: Ints) -> Bulges:
    """The bulges of the boundary, of the facets between regions, and of those with a tag.

    Args:
        initial: The mesh.
        regions: The region of each cell.
        tags: The part of the boundary that each facet belongs to, or `NO_TAG`.
    """
    pairs = regions_beside(initial, regions)
    matters = initial.on_boundary | (tags != NO_TAG) | (pairs[:, 0] != pairs[:, 1])
    facets = np.flatnonzero(matters & ~initial.on_axis)
    sheets = classes_of(np.where(initial.on_boundary[facets], -1, pairs[facets].T), len(facets))[0]
    entities = np.full(len(facets), UNKNOWN_ENTITY)
    if initial.facet_entities is not None:
        entities = initial.facet_entities[facets]
    if initial.dim == 2:
        found = _of_lines(initial, facets, sheets, entities)
    else:
        labels = facets, sheets, entities, tags[facets]
        found = _of_surfaces(initial, _Surface(initial.facet_vertices(facets), *labels))
    found = found[found.offsets.any(axis=1)]
    return found[np.unique(_keys(initial, found.nodes), return_index=True)[1]]


def regions_beside(initial: InitialMesh, regions: Ints) -> Ints:
    """The regions on the two sides of each facet, ascending. A boundary facet has its own twice."""
    pairs = np.repeat(regions[initial.facet_cell][:, None], 2, axis=1)
    if regions.min() < regions.max():
        cells, faces = np.nonzero(pairs[initial.facets, 0] != regions[:, None])
        between = initial.facets[cells, faces]
        pairs[between] = np.sort([pairs[between, 0], regions[cells]], axis=0).T
    return pairs


def _nodes(dim: int) -> Ints:
    """The nodes of the quadratic element on a simplex, each as two of its vertices."""
    vertices, edges = basix.topology(simplex.CELL_TYPES[dim])[:2]
    return np.array([2 * vertex for vertex in vertices] + edges)


def _keys(initial: InitialMesh, nodes: Ints) -> Ints:
    return nodes[..., 0].astype(np.int64) * len(initial.x) + nodes[..., 1]


def _present(initial: InitialMesh, facets: Ints, edges: Ints) -> Floats:
    """The bulges that the edges (facets, e, 2) of some facets have, (facets, e, d)."""
    ends = initial.x[edges]
    if initial.curvature is None:
        return np.zeros_like(ends[:, :, 0])
    points = initial.on_facets(facets, ends.mean(axis=2))
    offsets = Sampler(initial.x, initial.cells, points)(initial.curvature)[0].transpose(1, 2, 0)
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2, keepdims=True)
    return offsets * (np.linalg.norm(offsets, axis=2, keepdims=True) > _STRAIGHT * lengths)


def _of_lines(initial: InitialMesh, facets: Ints, sheets: Ints, entities: Ints) -> Bulges:
    segments = initial.facet_vertices(facets)
    straight = np.flatnonzero(~_present(initial, facets, segments[:, None]).any(axis=(1, 2)))
    segments = segments[straight]
    offsets = line_bulges(initial.x, segments, sheets[straight], entities[straight])
    nodes = segments[:, _nodes(1)].reshape(-1, 2)
    return Bulges(initial, nodes, offsets.reshape(-1, 2), np.repeat(facets[straight], 3))


class _Surface(NamedTuple):
    """Triangles, each with the facet that it is or holds, and that facet's sheet, entity and tag.

    Only triangles of one sheet can continue one another.
    """

    triangles: Ints
    facets: Ints
    sheets: Ints
    entities: Ints
    tags: Ints


def _of_surfaces(initial: InitialMesh, surface: _Surface) -> Bulges:
    """The bulges of a surface, or else those of the coarser one that it was refined from."""
    x, triangles = initial.x, surface.triangles
    hinges = Hinges.of(x, triangles, surface.sheets)
    present = _present(initial, surface.facets, triangles[:, simplex.face_vertices(2)])
    found = _of_triangles(initial, surface, hinges, present)
    if len(found) or present.any() or not (coarse := CoarseSurface.of(x, triangles, hinges)):
        return found
    held = coarse.children[np.unique(coarse.parents, return_index=True)[1]]
    outer = _Surface(coarse.triangles, *(labels[held] for labels in surface[1:]))
    hinges = Hinges.of(x, outer.triangles, outer.sheets)
    bulges = _of_triangles(initial, outer, hinges, np.zeros((len(held), 3, 3)))
    if not len(bulges) or bulges.angle > kinks.REFINED:
        return found
    return _handed_down(bulges, coarse, surface)


def _handed_down(bulges: Bulges, coarse: CoarseSurface, fine: _Surface) -> Bulges:
    """The bulges of a coarse surface at the nodes of its children, unless those stay plane."""
    x, edges = bulges.initial.x, simplex.face_vertices(2)
    parents, nodes = coarse.triangles[coarse.parents], fine.triangles[coarse.children][:, _nodes(2)]
    weights = weights_in(x[parents], x[nodes].mean(axis=2))
    weights[weights < FLAT] = 0
    offsets = 4 * weights[:, :, edges].prod(axis=3) @ bulges.at(parents[:, edges])
    rises = np.abs(offsets @ unit_normals(x, parents)[:, :, None]).max(axis=(1, 2))
    kept = rises > _STRAIGHT * np.ptp(x[parents], axis=1).max(axis=1)
    facets = np.repeat(fine.facets[coarse.children[kept]], nodes.shape[1])
    return Bulges(bulges.initial, nodes[kept].reshape(-1, 2), offsets[kept].reshape(-1, 3), facets)


def _of_triangles(
    initial: InitialMesh, surface: _Surface, hinges: Hinges, present: Floats
) -> Bulges:
    """The bulges of edges that best give each of their triangles what it lacks along its normal.

    So the rim of a cylinder moves within the plane of its end.
    """
    x, (triangles, facets, _, entities, tags) = initial.x, surface
    edges, bent = triangles[:, simplex.face_vertices(2)], present.any(axis=2)
    curved = bent.sum(axis=1) > 1  # With one bent edge, it is half of a warped quadrilateral.
    hinges = hinges.where(~curved[hinges.triangles].any(axis=1))
    fitted = sagittas(x, triangles, hinges, entities)
    normals = unit_normals(x, triangles)
    lacking = (fitted - np.einsum("tei,ti->te", present, normals)) * fitted.any(axis=1)[:, None]
    if bent.any():
        lacking[_as_meant(hinges, bent, fitted, lacking, entities)] = 0
    seams, sideways = _seams(x, edges, hinges, tags, bent)
    if not (lacking.any() or len(seams)):
        return Bulges(initial, edges[:0, 0], present[:0, 0], facets[:0])

    # Each wish is a direction and a distance, for one edge of one triangle.
    wishes = np.concatenate([np.arange(lacking.size), seams])
    sizes = np.linalg.norm(sideways, axis=1)
    directions = np.vstack([np.repeat(normals, 3, axis=0), sideways / sizes[:, None]])
    distances = np.concatenate([lacking.ravel(), sizes])
    keys = _keys(initial, edges).ravel()
    moved = np.setdiff1d(keys[wishes[distances != 0]], keys[np.repeat(curved, 3)])
    kept = np.flatnonzero(np.isin(keys[wishes], moved))
    kept = kept[np.argsort(-np.abs(distances[kept]), kind="stable")]
    edge, strongest = classes_of([keys[wishes[kept]]], len(kept))
    offsets = _least_squares(edge, directions[kept], distances[kept])
    chosen = wishes[kept[strongest]]
    return Bulges(initial, edges.reshape(-1, 2)[chosen], offsets, facets[chosen // 3])


def _as_meant(hinges: Hinges, bent: Mask, fitted: Floats, lacking: Floats, entities: Ints) -> Mask:
    """The triangles of the entities whose warped quadrilaterals already follow the surface."""
    group = classes_of([entities], len(entities))[0]
    missing, whole = (np.bincount(group, np.sum(s**2, axis=1)) for s in (lacking, fitted))
    kinked = (hinges.angles > FLAT) & ~bent[hinges.triangles[:, 0], hinges.edges[:, 0]]
    kinked &= np.equal(*group[hinges.triangles].T)
    has_kink = np.isin(group, group[hinges.triangles[kinked, 0]])
    return (missing < _LEAST_MISSING**2 * whole)[group] | ~has_kink


def _seams(x: Floats, edges: Ints, hinges: Hinges, tags: Ints, bent: Mask) -> tuple[Ints, Floats]:
    """The bulges within the surface of the lines on which two tags meet, as around a round spot.

    Returns edges, as 3 times a triangle plus a vertex, and their bulges.
    """
    tagged = np.arange(len(hinges.angles)), tags[hinges.triangles].argmax(axis=1)
    own, pairs = (3 * hinges.triangles + hinges.edges)[tagged], np.sort(tags[hinges.triangles])
    chosen = (pairs[:, 0] != pairs[:, 1]) & kinks.is_small(hinges.angles) & ~bent.ravel()[own]
    if chosen.any():  # Where a third facet ends, its own bulge moves the line.
        ends = edges.reshape(-1, 2).astype(np.int64)
        chosen &= np.isin(own, kinks.paired(ends @ [len(x), 1]))
    lines, unknown = hinges.ends[chosen], np.full(chosen.sum(), UNKNOWN_ENTITY)
    offsets = line_bulges(x, lines, classes_of(pairs[chosen].T, len(unknown))[0], unknown)
    offsets, across = offsets[:, 2] - offsets[:, :2].mean(axis=1), hinges.across[tagged][chosen]
    sizes = np.einsum("ni,ni->n", offsets, across)
    kept = np.abs(sizes) > _IN_SURFACE * np.linalg.norm(offsets, axis=1)
    return own[chosen][kept], (sizes[:, None] * across)[kept]


def _least_squares(groups: Ints, directions: Floats, distances: Floats) -> Floats:
    """For each group, the shortest vector that has some distances along some directions."""
    count = groups.max(initial=-1) + 1
    gram, moments = np.zeros((count, 3, 3)), np.zeros((count, 3, 1))
    np.add.at(gram, groups, directions[:, :, None] * directions[:, None])
    np.add.at(moments, groups, (directions * distances[:, None])[:, :, None])
    return (np.linalg.pinv(gram, rcond=_PARALLEL, hermitian=True) @ moments)[:, :, 0]
