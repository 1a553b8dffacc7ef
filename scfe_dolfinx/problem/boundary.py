"""Boundary conditions on the initial mesh, and how refined meshes find them.

A point of an initial cell lies inside one of its vertices, edges, faces, or inside the cell. That
entity is named by a mask: bit k is set if it has the cell's vertex k. A refined cell carries its
ancestor and the masks of its vertices, so tags follow refinement exactly and with no messages.
"""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import UNTAGGED, InitialMesh, describe_place
from scfe_dolfinx.problem.datum import Affine
from scfe_dolfinx.problem.parameter import Parameter
from scfe_dolfinx.problem.pointwise import Fields, QuadraturePoints

INTERIOR, DIRICHLET, NEUMANN = 0, 1, 2


def facets_under(initial: InitialMesh, ancestor: Ints, masks: Ints) -> Ints:
    """The initial facet that each face of refined cells lies on, or -1: (cells, d + 1)."""
    dim = initial.dim
    face_of_mask = np.full(2 ** (dim + 1), -1, dtype=np.int8)
    face_of_mask[(2 ** (dim + 1) - 1) ^ (1 << np.arange(dim + 1))] = np.arange(dim + 1)
    face = face_of_mask[np.bitwise_or.reduce(masks[:, simplex.face_vertices(dim)], axis=2)]
    return np.where(face >= 0, initial.facets[ancestor[:, None], face], -1)


def facet_places(initial: InitialMesh, facets: Ints, x: Floats) -> QuadraturePoints:
    """Points (facets, q, d) on initial facets, with their cells and normals."""
    cells = initial.facet_cell[facets]
    normals = initial.geometry(cells).normals[np.arange(len(cells)), initial.facet_face[facets]]
    return QuadraturePoints(cells, x, normals)


class Boundary:
    """The condition on each facet of the initial mesh.

    Attributes:
        kind: `INTERIOR`, `DIRICHLET` or `NEUMANN` by facet. One more entry, `INTERIOR`, serves
            the facet number -1.
        data: The Dirichlet and Neumann data.
        datum: For each facet, its position in `data`, or -1 for zero.
        dirichlet_facet: By initial cell and mask, a Dirichlet facet that has the entity, or -1.
    """

    def __init__(
        self,
        fields: Fields,
        parameters: Sequence[Parameter],
        facet_tags: Any,
        dirichlet: Mapping[int, Any] | None,
        neumann: Mapping[int, Any] | None,
    ) -> None:
        self.initial = initial = fields.initial
        self.data: list[Affine] = []
        self.datum = np.full(len(initial.on_boundary), -1, dtype=np.int32)
        unnamed = DIRICHLET if dirichlet is None and neumann is None else NEUMANN
        self.kind = np.append(np.where(initial.on_boundary, unnamed, INTERIOR), INTERIOR)
        self.kind = self.kind.astype(np.int8)
        named = (("dirichlet", DIRICHLET, dirichlet), ("neumann", NEUMANN, neumann))
        for name, kind, conditions in named:
            if conditions is None:
                continue
            if not isinstance(conditions, Mapping):
                raise InputError(f"{name}: give a dict from facet tags to data, as in {{1: 0.0}}")
            if conditions and facet_tags is None:
                raise InputError(f"{name}: it names facet tags, so pass facet_tags too")
            if conditions:
                tags = initial.read_tags(facet_tags, initial.dim - 1, "facet_tags")
            for tag, value in conditions.items():
                where = f"{name}[{int(tag) if isinstance(tag, Integral) else tag!r}]"
                facets = self._claim(tags, tag, kind, where)
                self.kind[facets], self.datum[facets] = kind, len(self.data)
                self.data.append(Affine(value, parameters, fields, where, on_facets=True))
        self._check_held()
        self.dirichlet_facet = self._dirichlet_entities()

    def facets(self, kind: int) -> Ints:
        """The initial facets with one kind of condition."""
        return np.flatnonzero(self.kind == kind)

    def data_of(self, kind: int) -> list[Affine]:
        """The data of one kind of condition."""
        return [self.data[k] for k in np.unique(self.datum[self.facets(kind)]) if k >= 0]

    def combined(self, facets: Ints, x: Floats, factors: Floats) -> Floats:
        """The data at points (facets, q, d) on initial facets, as in `Affine.combined`."""
        values = np.zeros((*x.shape[:2], len(factors)))
        for k, datum in enumerate(self.data):
            rows = np.flatnonzero(self.datum[facets] == k)
            if len(rows) and datum.terms:
                own = x[rows]
                if datum.conditions:  # Just inside the facet, a conditional takes its branch.
                    centres = self.initial.x[self.initial.facet_vertices(facets[rows])].mean(axis=1)
                    own += 1e-9 * (centres[:, None] - own)
                places = facet_places(self.initial, facets[rows], own)
                values[rows] = datum.combined(places, factors)
        return values

    def _claim(self, tags: Ints, tag: int, kind: int, where: str) -> Ints:
        facets = np.flatnonzero(tags == tag) if isinstance(tag, Integral) else np.empty(0, int)
        if not len(facets):
            known = unknown_name("tag", tag, np.unique(tags[tags != UNTAGGED]))
            raise InputError(f"{where}: it matches no facet: {known}")
        if (self.datum[facets] >= 0).any():
            raise InputError(f"{where}: the tag has a Dirichlet value too; keep one of the two")
        inside = facets[~self.initial.on_boundary[facets]]
        if kind == NEUMANN and len(inside):
            place = describe_place(self.initial.x[self.initial.facet_vertices(inside)[0]].mean(0))
            raise InputError(
                f"{where}: the tag lies inside the domain, at {place}; a flux can be given "
                "on the boundary only, so use a source there"
            )
        return facets

    def _check_held(self) -> None:
        """Refuse a part of the mesh on which u would be fixed only up to a constant."""
        initial = self.initial
        cells = np.repeat(np.arange(len(initial.cells)), initial.dim + 1)
        links = (np.ones(len(cells), bool), (cells, initial.facet_cell[initial.facets.ravel()]))
        graph = scipy.sparse.coo_array(links, shape=(len(initial.cells),) * 2)
        _, part = connected_components(graph, directed=False)
        loose = ~np.isin(part, part[initial.facet_cell[self.facets(DIRICHLET)]])
        if loose.any():
            place = describe_place(initial.x[initial.cells[loose.argmax()]].mean(axis=0))
            raise InputError(
                f"dirichlet: the part of the mesh at {place} has no Dirichlet boundary, so u is "
                "not determined there; give it one, or join it to the rest (only dirichlet=None "
                "and neumann=None together mean u = 0 on the whole boundary)"
            )

    def _dirichlet_entities(self) -> Ints:
        initial, dim = self.initial, self.initial.dim
        table = np.full((len(initial.cells), 2 ** (dim + 1)), -1, dtype=np.int32)
        facets = self.facets(DIRICHLET)
        vertices = initial.facet_vertices(facets).astype(np.int64)
        near = np.flatnonzero(np.isin(initial.cells, vertices).any(axis=1))
        for size in range(1, dim):
            powers = len(initial.x) ** np.arange(size)
            subsets = list(itertools.combinations(range(dim), size))
            keys, first = np.unique(vertices[:, subsets] @ powers, return_index=True)
            for subset in itertools.combinations(range(dim + 1), size):
                wanted = initial.cells[near][:, subset] @ powers
                at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
                found = np.where(keys[at] == wanted, facets[first[at] // len(subsets)], -1)
                table[near, sum(1 << k for k in subset)] = found
        for face, own in enumerate(initial.facets[near].T):
            mask = (2 ** (dim + 1) - 1) ^ (1 << face)
            table[near, mask] = np.where(self.kind[own] == DIRICHLET, own, -1)
        return table
