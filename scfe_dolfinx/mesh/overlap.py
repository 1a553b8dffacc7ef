"""Refusing a mesh whose parts overlap, or touch without sharing their nodes.

A part is a set of cells that are connected through facets. Cells can overlap in three ways: the
mesh folds over at a facet, two pieces of its boundary meet, or a part lies wholly inside another.
Only the second needs a search, and that is among the boundary facets alone. Where curved
ones come close, small plane pieces on their real shape stand in for them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.boxes import meeting_pairs
from scfe_dolfinx.mesh.initial import NUMBERS_PER_CELL, InitialMesh, components
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.parallel import collective_errors, map_chunks

# A gap is only rounding if it is below both of the next two shares.
_GAP_SHARE_OF_DOMAIN = 3e-7  # Of the domain's size. It allows for coordinates in single precision.
_GAP_SHARE_OF_CELL = 1e-3  # Of the least height of the cells beside it, which spares thin layers.
# Two facets with a common node face each other if the cosine between their normals is below this.
_FACING_COSINE = -0.9
# Parts that overlap also touch. Past this many contacts, stop looking for an overlap to report.
_MAX_CONTACTS = 10_000
# By dimension, the pieces along a curved edge. Each has the sag of the whole over their square.
_PIECES = {2: 16, 3: 4}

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
    _check_nested(initial, initial.parts)
    facets = np.flatnonzero(initial.on_boundary)
    surface = _Surface(initial, _whole(initial, facets))
    if initial.curvature:
        sag = initial.real_cells(surface.cells).sag
        if not (near := surface.within(sag)).size:
            return
        if sag[near].any():
            surface = _Surface(initial, _in_pieces(initial, facets[near]))
    surface.check()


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
    x = initial.real_cells(probes).place(np.full((1, initial.dim), 1 / (initial.dim + 1)))[:, 0]
    tree = KDTree(x)
    for some in chunks(len(part), 16):
        real = initial.real_cells(some)
        low, high = real.straight.vertices.min(axis=1), real.straight.vertices.max(axis=1)
        centres, radii = (low + high) / 2, (high - low).max(axis=1) / 2 + real.sag
        near = np.flatnonzero(tree.query(centres, p=np.inf)[0] <= radii)
        if not len(near):
            continue
        found = tree.query_ball_point(centres[near], radii[near], p=np.inf)
        cells = np.repeat(near + some.start, list(map(len, found)))
        points = np.concatenate(found).astype(int)
        weights = simplex.barycentric(initial.real_cells(cells).pull_back(x[points, None])[:, 0])
        # A centre on a facet of the other part must not slip between its two cells.
        inside = (weights.min(axis=1) > -_GAP_SHARE_OF_DOMAIN) & (part[cells] != points)
        if inside.any():
            _refuse(_OVERLAP, x[points[inside][:1]])


class _Facets(NamedTuple):
    """Boundary facets, or plane pieces of them, each as a face of a straight simplex inside.

    Attributes:
        cells: The initial cell of each.
        nodes: The numbers of its vertices. Those of the initial mesh keep theirs.
        inside: The simplices.
        faces: Which face of its simplex each is.
    """

    cells: Ints
    nodes: Ints
    inside: Simplices
    faces: Ints


def _whole(initial: InitialMesh, facets: Ints) -> _Facets:
    cells = initial.facet_cell[facets]
    nodes = initial.facet_vertices(facets)
    return _Facets(cells, nodes, initial.geometry(cells), initial.facet_face[facets])


def _in_pieces(initial: InitialMesh, facets: Ints) -> _Facets:
    """Facets cut evenly into pieces, whose vertices lie on the real boundary."""
    dim, count = initial.dim, _PIECES[initial.dim]
    # A point of the lattice is the mean of `count` of the facet's vertices, with repeats.
    points = np.array(list(itertools.combinations_with_replacement(range(dim), count)))
    shares = np.eye(dim)[points].mean(axis=1)
    adjacent = np.abs(shares[:, None] - shares).max(axis=2) < 1.5 / count
    pieces = np.array(
        [p for p in itertools.combinations(range(len(points)), dim) if adjacent[np.ix_(p, p)].all()]
    )
    means = initial.facet_vertices(facets)[:, points].reshape(-1, count)
    numbers = len(initial.x) + np.unique(means, axis=0, return_inverse=True)[1].ravel()
    nodes = np.where(means[:, 0] == means[:, -1], means[:, 0], numbers).reshape(len(facets), -1)

    cells, faces = initial.facet_cell[facets], initial.facet_face[facets]
    on_face = simplex.on_faces(shares[:, 1:], simplex.face_vertices(dim)[faces])
    centres, opposite = on_face[:, pieces].mean(axis=2), np.eye(dim + 1)[faces, None, 1:]
    x = initial.real_cells(cells).place(
        np.hstack([on_face, centres + (opposite - centres) / count])
    )
    corners = np.column_stack([len(points) + np.arange(len(pieces)), pieces])
    inside, cells = Simplices(x[:, corners].reshape(-1, dim + 1, dim)), cells.repeat(len(pieces))
    return _Facets(cells, nodes[:, pieces].reshape(-1, dim), inside, np.zeros_like(cells))


class _Surface:
    """Boundary facets. Methods take pairs of them, as positions (2, pairs) among these.

    `slack` is, for each facet, the width below which a gap or an overlap is only rounding.
    """

    def __init__(self, initial: InitialMesh, facets: _Facets) -> None:
        self.initial, self.part = initial, initial.parts[facets.cells]
        self.cells, self.nodes, self.inside, faces = facets
        rows = np.arange(len(faces))
        self.x = self.inside.vertices[rows[:, None], simplex.face_vertices(initial.dim)[faces]]
        self.normals = self.inside.normals[rows, faces]
        size, rounding = np.ptp(initial.x, axis=0).max(), 16 * np.spacing(abs(initial.x).max())
        self.slack = rounding + np.minimum(
            _GAP_SHARE_OF_DOMAIN * size, _GAP_SHARE_OF_CELL * self.inside.heights.min(1)
        )

    def within(self, reach: Floats) -> Ints:
        """The facets that could be in contact, if each moved by up to some distance."""
        comm, found = self.initial.comm, np.zeros(len(self.x), dtype=bool)
        with collective_errors(comm):
            for pairs in self._contacts(slice(comm.rank, None, comm.size), reach):
                found[pairs] = True
        return np.unique(np.concatenate(comm.allgather(np.flatnonzero(found))))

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

    def _contacts(self, share: slice, reach: Floats | None = None) -> Iterator[Ints]:
        """Batches of the pairs in contact or within reach, from a share of the search."""
        reach = np.zeros(len(self.x)) if reach is None else reach
        low, high, margin = self.x.min(axis=1), self.x.max(axis=1), (self.slack + reach)[:, None]
        for pair in meeting_pairs(low - margin, high + margin, share):
            if (pairs := self._in_contact(np.array(pair), reach)).size:
                yield pairs

    def _in_contact(self, pairs: Ints, reach: Floats) -> Ints:
        """The pairs with no gap between them, without plain neighbours on one part's surface."""
        first, second = pairs
        cosines = np.einsum("pi,pi->p", self.normals[first], self.normals[second])
        facing = (cosines < _FACING_COSINE) & (self.cells[first] != self.cells[second])
        pairs = pairs[:, facing | (self.part[first] != self.part[second]) | ~self._adjacent(pairs)]
        for side in (0, 1):
            for axes in (self._edge_normals, lambda facets: self.normals[facets, None]):
                pairs = self._gapless(pairs, axes(pairs[side]), reach)
        if self.initial.dim == 3:
            pairs = self._gapless(pairs, _edge_cross_products(*self.x[pairs]), reach)
        return pairs

    def _gapless(self, pairs: Ints, axes: Floats, reach: Floats) -> Ints:
        """The pairs that none of their axes (pairs, axes, d) separates."""
        gaps = _gap(self.x[pairs[0]], self.x[pairs[1]], axes) - reach[pairs].sum(axis=0)
        return pairs[:, gaps <= self._slack(pairs)]

    def _overlapping(self, pairs: Ints) -> Ints:
        """The pairs whose cells reach into each other."""
        for step in range(self.initial.dim):
            first, second = cells = [Simplices(self.inside.vertices[row]) for row in pairs]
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
        patch = components(nodes.max() + 1, hubs, nodes.ravel())[nodes[:, 0]]
        distances = np.linalg.norm(
            self.x[coincident[0], :, None] - self.x[coincident[1], None], axis=3
        )
        close = distances <= self._slack(coincident)[:, None, None]
        close &= (first < len(self.initial.x))[:, :, None] & (second < len(self.initial.x))[:, None]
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
