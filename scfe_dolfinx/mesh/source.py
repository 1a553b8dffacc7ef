"""Reading the user's DOLFINx mesh, and the functions and tags on it, as sorted simplices."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix
import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import curved, simplex, splitting
from scfe_dolfinx.mesh.cell_maps import CellMaps
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.shapes import Shape
from scfe_dolfinx.mesh.split_mesh import SplitMesh
from scfe_dolfinx.mesh.untangling import UNTANGLE, BentEdges
from scfe_dolfinx.parallel import allgather_rows, persistent

UNTAGGED = np.iinfo(np.int64).min

_SIDE_ENTITIES: WeakKeyDictionary[mesh.Mesh, Ints] = WeakKeyDictionary()


class TabulatedFunction(fem.Function):
    """A Lagrange function that brings its values on the simplices of the initial mesh.

    A problem reads those, so the cells of the function's own mesh may be curved or of any shape.

    Attributes:
        simplex_dofmap: The nodes of each cell of the `InitialMesh`, (cells, basis).
        simplex_values: The values at those nodes, (nodes, components).
    """

    def __init__(self, V: fem.FunctionSpace, name: str, dofmap: Ints, values: Floats) -> None:
        super().__init__(V, name=name, dtype=V.mesh.geometry.x.dtype)
        self.simplex_dofmap, self.simplex_values = dofmap, values


def keep_entities(msh: mesh.Mesh, entities: Ints) -> None:
    """Let each `InitialMesh` of a mesh of simplices know its file's curves or surfaces.

    `entities` has the number on each side of this rank's cells, or -1: (cells, d + 1).
    """
    _SIDE_ENTITIES[msh] = entities


class SourceMesh:
    """The user's mesh as simplices, with the place of each in it. All methods are collective.

    Attributes:
        x: The vertices, in lexicographic order.
        cells: The simplices, each with ascending vertices, in lexicographic order.
        curvature: What gives them the shape of the user's cells, or `None` if they have it.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        _check_kind(msh)
        self.msh, self.comm = msh, persistent(msh.comm)
        self.dim = dim = msh.topology.dim
        self._owned = msh.topology.index_map(dim).size_local
        x, cells = self._gathered()
        self._shape = Shape(msh.topology.cell_name())
        parents: Ints = np.arange(len(cells))
        self.curvature: CellPolynomials | None = None
        # Whether the simplices with their curvature have the maps of the user's cells.
        self._same_maps = self._shape.is_simplex
        self._bent: BentEdges | None = None
        if cells.shape[1] == dim + 1:
            corners = np.argsort(cells, axis=1).astype(np.int8)
            cells = np.take_along_axis(cells, corners, axis=1)
            order = _lexicographic(cells, len(x))
            cells, parents, corners = (np.take(a, order, axis=0) for a in (cells, parents, corners))
        else:
            try:
                x, cells, parents, corners = self._as_simplices(x, cells)
            except InputError as error:
                raise InputError(f"msh: {error}") from None
        self.x: Floats = x
        self.cells: Ints = cells
        # For each simplex, the user's cell that it lies in, and which corners of that it has.
        self._parents, self._corners = parents.astype(np.int32), corners

    def side_entities(self) -> Ints | None:
        """The file's curve or surface on each face of each simplex, or -1, if the file has any."""
        if (entities := _SIDE_ENTITIES.get(self.msh)) is None:
            return None
        by_parent = allgather_rows(self.comm, entities[: self._owned])
        return by_parent[self._parents[:, None], self._corners]

    def read_function(self, function: fem.Function, where: str) -> CellPolynomials:
        """Copy a Lagrange or DG function exactly."""
        V = function.function_space
        if not self._shares_topology(V.mesh.topology):
            raise InputError(f"{where}: {function} lives on another mesh; interpolate it onto msh")
        element = V.ufl_element()
        if isinstance(function, TabulatedFunction):
            return CellPolynomials(element.degree, function.simplex_values[function.simplex_dofmap])
        if (
            element.is_mixed
            or element.is_quadrature
            or (element.element_family != basix.ElementFamily.P)
        ):
            raise InputError(f"{where}: interpolate {function} into a Lagrange or DG space")
        if element.is_symmetric:
            raise InputError(f"{where}: make the space of {function} without symmetry=True")
        if element.degree > 0 and not self._same_maps:
            cause, other = "are split into simplices", "use a mesh of triangles or tetrahedra"
            if self._shape.is_simplex:
                cause, other = "are singular or folded, and get other nodes", UNTANGLE
            raise InputError(
                f"{where}: the mesh's cells {cause}, which would change {function}; give it as a "
                f"DG0 function or in terms of ufl.SpatialCoordinate, or {other}"
            )
        current = function.copy()
        current.x.scatter_forward()
        local = current.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: self._owned]]
        values = allgather_rows(self.comm, local.astype(float))[self._parents]
        if element.degree > 0:
            values = self._on_simplices(V.element.basix_element, values)
        elif element.lagrange_variant == basix.LagrangeVariant.legendre:
            # Its one basis function has the norm 1 on the reference cell, and not the value 1.
            values /= np.sqrt(basix.cell.volume(self._shape.cell_type))
        if self._bent:
            self._check_uniform(values[self._bent.cells, 0], where)
        return CellPolynomials(element.degree, values)

    def _on_simplices(self, element: Any, values: Floats) -> Floats:
        """Nodal values on the user's simplices, as those of `simplex.lagrange` when sorted."""
        nodes = simplex.barycentric(simplex.lagrange(self.dim, element.degree).points)
        codes = self._corners @ 4 ** np.arange(self.dim + 1)
        for code in np.unique(codes):
            cells = np.flatnonzero(codes == code)
            X = np.ascontiguousarray(nodes[:, np.argsort(self._corners[cells[0]])][:, 1:])
            table = element.tabulate(0, X.astype(element.dtype))
            values[cells] = table[0, :, :, 0] @ values[cells]
        return values

    def cell_tags(self, tags: mesh.MeshTags, where: str) -> Ints:
        """The tag of each simplex, or `UNTAGGED`."""
        dense = self._dense(tags, self.dim, where)
        values = allgather_rows(self.comm, dense[: self._owned])[self._parents]
        if self._bent:
            self._check_uniform(values[self._bent.cells, None], where)
        return values

    def tagged_faces(self, tags: mesh.MeshTags, where: str) -> tuple[Ints, Ints, Ints]:
        """The faces that lie on tagged facets: the simplex of each, which face it is, its tag."""
        dim, topology, faces = self.dim, self.msh.topology, self._shape.faces
        dense = self._dense(tags, dim - 1, where)
        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, len(faces))[: self._owned]
        # Only the cells that have a tagged facet travel.
        local = np.unique(np.flatnonzero((dense != UNTAGGED)[facets]) // len(faces))
        numbering = topology.index_map(dim)
        tagged = allgather_rows(self.comm, local + numbering.local_range[0])
        row = np.full(numbering.size_global, -1, dtype=np.int32)
        row[tagged] = np.arange(len(tagged))
        cells = np.flatnonzero(row[self._parents] >= 0)
        by_face = allgather_rows(self.comm, dense[facets[local]])[row[self._parents[cells]]]
        masks = (1 << self._corners[cells].astype(np.int16))[:, simplex.face_vertices(dim)].sum(2)
        others = np.array([~sum(1 << corner for corner in face) for face in faces], dtype=np.int16)
        lies_on = (masks[:, :, None] & others == 0) & (by_face != UNTAGGED)[:, None]
        rows, sides, of_parent = np.nonzero(lies_on)
        found = cells[rows], sides, by_face[rows, of_parent]
        if bent := self._bent:
            values = np.full(self.cells.shape, UNTAGGED)
            values[found[:2]] = found[2]
            around = values[bent.cells[:, None], bent.faces]
            self._refuse_bent(((around != UNTAGGED) & ~bent.marked).any(axis=1), where)
            entries = np.nonzero(bent.marked)[0]
            self._check_uniform(around[bent.marked, None], where, entries)
        return found

    def _check_uniform(
        self, values: Floats | Ints, where: str, entries: Ints | None = None
    ) -> None:
        """Refuse data that differ around a bent edge. They have a row for all or some entries."""
        assert self._bent
        entries = np.arange(len(values)) if entries is None else entries
        _, first, edge = np.unique(
            self._bent.edges[entries], return_index=True, return_inverse=True
        )
        differing = entries[(values != values[first[edge]]).any(axis=1)]
        self._refuse_bent(np.isin(np.arange(len(self._bent.edges)), differing), where)

    def _refuse_bent(self, entries: NDArray[np.bool_], where: str) -> None:
        assert self._bent
        if entries.any():
            place = describe_place(self.x[self.cells[self._bent.cells[entries][0]]].mean(axis=0))
            raise InputError(
                f"{where}: it rests on a side near {place} that had to be bent, since a curved "
                f"cell is folded over there; mesh that part more finely, or {UNTANGLE}"
            )

    def _dense(self, tags: mesh.MeshTags, dim: int, where: str) -> Ints:
        """The tag of each of this rank's cells or facets, or `UNTAGGED`."""
        if getattr(tags, "dim", None) != dim or not hasattr(tags, "values"):
            kind = "cells" if dim == self.dim else "facets"
            raise InputError(f"{where}: give MeshTags of the {kind}, of dimension {dim}")
        if not self._shares_topology(tags.topology):
            raise InputError(f"{where}: the tags belong to another mesh; make them on msh")
        if dim < self.dim and len({len(face) for face in self._shape.faces}) > 1:
            raise InputError(
                f"{where}: DOLFINx cannot tag the two kinds of facets of a {self._shape.name}; "
                "name the mesh file in a problem file, or use tetrahedra or hexahedra"
            )
        self.msh.topology.create_entities(dim)
        entities = self.msh.topology.index_map(dim)
        dense = np.full(entities.size_local + entities.num_ghosts, UNTAGGED)
        dense[tags.indices] = tags.values
        return dense

    def _gathered(self) -> tuple[Floats, Ints]:
        """The nodes of all ranks in lexicographic order, and the cells in DOLFINx's."""
        msh, comm = self.msh, self.comm
        nodes = msh.geometry.index_map().size_local
        numbers = np.asarray(msh.geometry.input_global_indices)
        x = allgather_rows(comm, msh.geometry.x[:nodes, : self.dim].astype(float))
        input_numbers = allgather_rows(comm, numbers[:nodes])
        if not np.isfinite(x).all():
            raise InputError("msh: it has NaN among its coordinates; mesh it again")
        order = np.lexsort((input_numbers, *x.T[::-1]))
        renumber = np.zeros(input_numbers.max(initial=0) + 1, dtype=np.int32)
        renumber[input_numbers[order]] = np.arange(len(order))
        cells = allgather_rows(comm, renumber[numbers][geometry_dofmap(msh)[: self._owned]])
        if not len(cells):
            raise InputError("msh: it has no cells; mesh it again")
        return x[order], cells

    def _shares_topology(self, topology: Any) -> bool:
        """Whether a topology is the user's mesh's, which DOLFINx may wrap in several objects."""
        if topology.dim != self.dim:
            return False
        ours, theirs = (t.connectivity(self.dim, 0) for t in (self.msh.topology, topology))
        return np.may_share_memory(ours.offsets, theirs.offsets)

    def _as_simplices(self, x: Floats, cells: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        """Split the cells into straight simplices, and find their curvature.

        Returns the sorted vertices, the sorted simplices, and for each simplex the cell that it
        comes from and which corners of that cell it has.
        """
        X = self.msh.ufl_domain().ufl_coordinate_element().basix_element.points.astype(float)
        maps = [CellMaps(self._shape, X, cells, x)]
        pieces, points, _ = splitting.split(maps)
        kept = np.flatnonzero(np.bincount(pieces[0].simplices[pieces[0].used].ravel()))
        kept = kept[np.lexsort(points[kept].T[::-1])]
        renumber = np.zeros(len(points), dtype=np.int32)
        renumber[kept] = np.arange(len(kept))
        renumbered = replace(pieces[0], simplices=renumber[pieces[0].simplices])
        split = SplitMesh.of(maps, [renumbered], points[kept])
        split = split[_lexicographic(split.cells, len(kept))]
        self.curvature, self._same_maps, self._bent = curved.curvature_of_mesh(split)
        return split.x, split.cells, split.parents, split.corners


def _lexicographic(cells: Ints, vertices: int) -> Ints:
    """The order that sorts simplices. Two vertices fit into one key, which halves the passes."""
    last_two, first_two = (
        cells[:, k].astype(np.int64) * vertices + cells[:, k + 1] for k in (-2, 0)
    )
    return np.lexsort((last_two, first_two))


def _check_kind(msh: mesh.Mesh) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise InputError(f"msh: found {type(msh).__name__}; give a dolfinx.mesh.Mesh")
    if msh.topology.dim < 2:
        raise InputError("msh: it has interval cells; give a mesh in 2D or 3D, such as triangles")
    if msh.ufl_domain() is None:
        raise InputError(
            "msh: it has no UFL domain, as with several cell types; create it with a ufl.Mesh, or "
            "name the mesh file in a problem file"
        )
    if msh.geometry.dim != msh.topology.dim:
        raise InputError(
            "msh: its cells have three coordinates; build it with two (gdim=2), "
            "since surfaces in space are not supported"
        )
