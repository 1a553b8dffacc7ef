"""Refusing a mesh whose parts overlap, or touch without sharing their nodes.

A part is a set of cells that are connected through facets. Cells can overlap in three ways: the
mesh folds over at a facet, two pieces of its boundary meet, or a part lies wholly inside another.
Only the second needs a search, and that is among the boundary facets alone.
"""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.boxes import meeting_pairs
from scfe_dolfinx.mesh.initial import NUMBERS_PER_CELL, InitialMesh, components
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.parallel import collective_errors, map_chunks

# A gap is only rounding if it is below both of the next two shares.
_GAP_SHARE_OF_DOMAIN = 3e-7  # Of the domain's size. It allows for coordinates in single precision.
_GAP_SHARE_OF_CELL = 1e-3  # Of the least height of the cells beside it, which spares thin layers.
# Two facets with a common node face each other if the cosine between their normals is below this.
_FACING_COSINE = -0.9
# Parts that overlap also touch. Past this many contacts, stop looking for an overlap to report.
_MAX_CONTACTS = 10_000

_GLUE = "in Gmsh, join the parts with BooleanFragments, and mesh again"
_OVERLAP = "parts of the mesh overlap at {}, so that region would count twice; " + _GLUE
_TOUCH = (
    "two parts of the mesh touch at {} but share no nodes there, so nothing could flow between "
    "them; " + _GLUE
)
_HANGING = (
    "cells touch at {} but share no facet, as at a hanging node, so nothing could flow between "
    "them; " + _GLUE + " (for a slit, double the nodes along it)"
)


def check_glued(initial: InitialMesh) -> None:
    """Refuse cells that overlap, and cells that touch without a common facet except at a slit.

    A slit lies within one part, and has at least one doubled node. Collective.
    """
    _check_folds(initial)
    part = initial.parts
    _check_nested(initial, part)
    _Surface(initial, part).check()


def _check_folds(initial: InitialMesh) -> None:
    """The two cells of a facet must lie on its two sides."""

    def orientations(cells: slice) -> Ints:
        return np.sign(np.linalg.det(initial.geometry(cells).edges)).astype(np.int8)

    signs = map_chunks(initial.comm, orientations, len(initial.cells), NUMBERS_PER_CELL)
    # As the vertices ascend, these signs tell the sides of a facet apart in every cell alike.
    sides = signs[:, None] * (-1.0) ** np.arange(initial.dim + 1)
    folded = np.flatnonzero(abs(np.bincount(initial.facets.ravel(), sides.ravel())) > 1)
    if len(folded):
        message = _OVERLAP + " (or untangle the cells there, if nodes were moved)"
        _refuse(message, initial.x[initial.facet_vertices(folded[:1])[0]])


def _check_nested(initial: InitialMesh, part: Ints) -> None:
    """The centre of one cell of each part must lie in no other cell."""
    if not part.any():
        return
    probes = np.unique(part, return_index=True)[1]
    x = initial.geometry(probes).vertices.mean(axis=1)
    tree = KDTree(x)
    for some in chunks(len(part), 16):
        vertices = initial.geometry(some).vertices
        low, high = vertices.min(axis=1), vertices.max(axis=1)
        centres, radii = (low + high) / 2, (high - low).max(axis=1) / 2
        near = np.flatnonzero(tree.query(centres, p=np.inf)[0] <= radii)
        if not len(near):
            continue
        found = tree.query_ball_point(centres[near], radii[near], p=np.inf)
        cells = np.repeat(near + some.start, list(map(len, found)))
        points = np.concatenate(found).astype(int)
        weights = simplex.barycentric(initial.geometry(cells).pull_back(x[points, None])[:, 0])
        # A centre on a facet of the other part must not slip between its two cells.
        inside = (weights.min(axis=1) > -_GAP_SHARE_OF_DOMAIN) & (part[cells] != points)
        if inside.any():
            _refuse(_OVERLAP, x[points[inside][:1]])


class _Surface:
    """The boundary facets. Methods take pairs of them, as positions (2, pairs) among these.

    `slack` is, for each facet, the width below which a gap or an overlap is only rounding.
    """

    def __init__(self, initial: InitialMesh, part: Ints) -> None:
        facets = np.flatnonzero(initial.on_boundary)
        self.initial, self.cells = initial, initial.facet_cell[facets]
        self.part, self.nodes = part[self.cells], initial.facet_vertices(facets)
        self.x = initial.x[self.nodes]
        geometry = initial.geometry(self.cells)
        self.normals = geometry.normals[np.arange(len(facets)), initial.facet_face[facets]]
        size, rounding = np.ptp(initial.x, axis=0).max(), 16 * np.spacing(abs(initial.x).max())
        self.slack = rounding + np.minimum(
            _GAP_SHARE_OF_DOMAIN * size, _GAP_SHARE_OF_CELL * geometry.heights.min(1)
        )

    def check(self) -> None:
        """Refuse all contact between facets, other than at common nodes and across a slit."""
        # Most meshes have no contact, and the ranks share the search that shows it. Otherwise each
        # makes the whole search, so that the message is the same on any number of them.
        if (comm := self.initial.comm).size > 1:
            with collective_errors(comm):
                found = any(
                    pairs.size for pairs in self._contacts(slice(comm.rank, None, comm.size))
                )
            if not any(comm.allgather(found)):
                return
        closed, touching, count = [np.empty((2, 0), dtype=int)], None, 0
        for pairs in self._contacts(slice(None)):
            if (overlapping := self._overlapping(pairs)).size:
                _refuse(_OVERLAP, self._smaller_facet(overlapping))
            coincident = self._coincident(pairs)
            apart = self.part[pairs[0]] != self.part[pairs[1]]
            if (unglued := apart & (coincident | ~self._adjacent(pairs))).any():
                touching, count = pairs[:, unglued], count + unglued.sum()
                if count > _MAX_CONTACTS:
                    break
            closed.append(pairs[:, coincident])
        if touching is not None:
            _refuse(_TOUCH, self._smaller_facet(touching))
        self._check_slits(np.hstack(closed))

    def _contacts(self, share: slice) -> Iterator[Ints]:
        """Batches of the pairs in contact, from a share of the search."""
        low, high = self.x.min(axis=1), self.x.max(axis=1)
        for pair in meeting_pairs(low - self.slack[:, None], high + self.slack[:, None], share):
            if (pairs := self._in_contact(np.array(pair))).size:
                yield pairs

    def _in_contact(self, pairs: Ints) -> Ints:
        """The pairs with no gap between them, without plain neighbours on one part's surface."""
        first, second = pairs
        cosines = np.einsum("pi,pi->p", self.normals[first], self.normals[second])
        facing = (cosines < _FACING_COSINE) & (self.cells[first] != self.cells[second])
        pairs = pairs[:, facing | (self.part[first] != self.part[second]) | ~self._adjacent(pairs)]
        for side in (0, 1):
            for axes in (self._edge_normals, lambda facets: self.normals[facets, None]):
                pairs = self._gapless(pairs, axes(pairs[side]))
        if self.initial.dim == 3:
            pairs = self._gapless(pairs, _edge_cross_products(*self.x[pairs]))
        return pairs

    def _gapless(self, pairs: Ints, axes: Floats) -> Ints:
        """The pairs that none of their axes (pairs, axes, d) separates."""
        return pairs[:, _gap(self.x[pairs[0]], self.x[pairs[1]], axes) <= self._slack(pairs)]

    def _overlapping(self, pairs: Ints) -> Ints:
        """The pairs whose cells reach into each other."""
        for step in range(self.initial.dim):
            first, second = cells = [self.initial.geometry(row) for row in self.cells[pairs]]
            if step < len(cells):
                axes = cells[step].normals
            else:
                axes = _edge_cross_products(first.vertices, second.vertices)
            pairs = pairs[:, _gap(first.vertices, second.vertices, axes) < -self._slack(pairs)]
        return pairs

    def _coincident(self, pairs: Ints) -> Ints:
        """Whether two facets lie in one plane, and have a piece of it in common."""
        x, normals, slack = self.x[pairs], self.normals[pairs], self._slack(pairs)
        heights = np.einsum("spki,spi->spk", x[::-1] - x[:, :, :1], normals)
        coplanar = abs(heights).max(axis=2).min(axis=0) <= slack
        gaps = np.maximum(*(_gap(x[0], x[1], self._edge_normals(facets)) for facets in pairs))
        return coplanar & (gaps < -slack)

    def _check_slits(self, coincident: Ints) -> None:
        """Each connected patch of coincident facets must have a doubled node."""
        if not coincident.size:
            return
        first, second = self.nodes[coincident]
        nodes = np.hstack([first, second])
        hubs = np.repeat(nodes[:, 0], nodes.shape[1])
        patch = components(len(self.initial.x), hubs, nodes.ravel())[nodes[:, 0]]
        distances = np.linalg.norm(
            self.x[coincident[0], :, None] - self.x[coincident[1], None], axis=3
        )
        close = distances <= self._slack(coincident)[:, None, None]
        doubled = (close & (first[:, :, None] != second[:, None])).any(axis=(1, 2))
        if (hanging := ~np.isin(patch, patch[doubled])).any():
            _refuse(_HANGING, self._smaller_facet(coincident[:, hanging]))

    def _adjacent(self, pairs: Ints) -> Ints:
        """Whether the two facets of each pair have a node in common."""
        first, second = (np.take(self.nodes.T, facets, axis=1) for facets in pairs)
        return (first[:, None] == second).any(axis=(0, 1))

    def _edge_normals(self, facets: Ints) -> Floats:
        """The directions in each facet that are normal to its own sides."""
        edges = _edges(self.x[facets])
        return edges if self.initial.dim == 2 else np.cross(edges, self.normals[facets, None])

    def _slack(self, pairs: Ints) -> Floats:
        return self.slack[pairs].min(axis=0)

    def _smaller_facet(self, pairs: Ints) -> Floats:
        """The vertices of the smaller facet of the first pair, which tells the place best."""
        return min(self.x[pairs[:, 0]], key=lambda x: np.ptp(x, axis=0).max())


def _gap(first: Floats, second: Floats, axes: Floats) -> Floats:
    """The widest gap between the projections of two simplices on some axes, (pairs, axes, d).

    It is negative if they overlap on all axes. Two convex bodies that do not meet have a gap
    along the normal of a face, or along the cross product of two edges.
    """
    projected, other = (
        np.ascontiguousarray(((x - first[:, :1]) @ axes.transpose(0, 2, 1)).transpose(1, 2, 0))
        for x in (first, second)
    )
    gaps = np.maximum(
        projected.min(axis=0) - other.max(axis=0), other.min(axis=0) - projected.max(axis=0)
    )
    lengths = np.sqrt(np.einsum("pai,pai->ap", axes, axes))
    return np.divide(gaps, lengths, out=np.full_like(gaps, -np.inf), where=lengths > 0).max(axis=0)


def _edges(x: Floats) -> Floats:
    first, second = np.triu_indices(x.shape[1], 1)
    return x[:, first] - x[:, second]


def _edge_cross_products(first: Floats, second: Floats) -> Floats:
    """The cross products of each edge of one simplex with each edge of another."""
    first, second = _edges(first), _edges(second)
    products = np.cross(first[:, :, None], second[:, None])
    return products.reshape(len(first), first.shape[1] * second.shape[1], 3)


def _refuse(message: str, vertices: Floats) -> NoReturn:
    raise InputError("msh: " + message.format(describe_place(vertices.mean(axis=0))))
