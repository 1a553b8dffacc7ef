"""The user's mesh as arrays on every rank, in an order that depends on its geometry alone."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.parallel import Comm, allgather_rows, persistent

UNTAGGED = np.iinfo(np.int64).min
# Mesh generators leave vertices of the axis up to this share of the domain's size beside it.
AXIS_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A function on the initial mesh: its nodal values by cell, (cells, basis, components)."""

    degree: int
    values: Floats


@cache
def coordinate_element(dim: int) -> Any:
    """The UFL element of an affine simplex."""
    return basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], 1, shape=(dim,))


def simplex_mesh(comm: Comm, cells: Ints, x: Floats, partitioner: Any = None) -> mesh.Mesh:
    """`dolfinx.mesh.create_mesh`, in a third of the time. Collective.

    Given a table of cells, its bindings first try to read every row as the array of a cell type.
    """
    if partitioner is None and comm.size > 1:
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    element = coordinate_element(x.shape[1])
    maps = [fem.coordinate_element(element.basix_element)._cpp_object]
    arrays = [np.ascontiguousarray(cells, np.int64).ravel()]
    built = cpp.mesh.create_mesh(comm, arrays, maps, np.ascontiguousarray(x, float), partitioner, 2)
    return mesh.Mesh(built, ufl.Mesh(element))


class InitialMesh:
    """A copy of a mesh that is the same for any numbering, orientation and number of ranks.

    Building it, and the methods that read DOLFINx objects, are collective on the mesh.

    Attributes:
        x: The vertices, in lexicographic order.
        cells: The cells, each with ascending vertices, in lexicographic order.
        facets: The facet on each face of each cell, (cells, d + 1).
        facet_cell: For each facet, a cell that has it.
        facet_face: Which face of that cell it is.
        on_boundary: For each facet, whether only one cell has it.
        axisymmetric: Whether the coordinates are (r, z), and the domain their solid of revolution.
        on_axis: For each facet, whether it lies on the axis of that solid.
    """

    def __init__(self, msh: mesh.Mesh, axisymmetric: bool = False) -> None:
        _check_kind(msh)
        self.axisymmetric = axisymmetric
        self.source, self.comm = msh, persistent(msh.comm)
        self.dim = dim = msh.topology.dim
        self._owned = msh.topology.index_map(dim).size_local
        nodes = msh.geometry.index_map().size_local
        numbers = np.asarray(msh.geometry.input_global_indices)
        x = allgather_rows(self.comm, msh.geometry.x[:nodes, :dim].astype(float))
        known = allgather_rows(self.comm, numbers[:nodes])
        order = np.lexsort((known, *x.T[::-1]))
        renumber = np.zeros(known.max(initial=0) + 1, dtype=np.int32)
        renumber[known[order]] = np.arange(len(order))
        cells = renumber[allgather_rows(self.comm, numbers[msh.geometry.dofmaps[0][: self._owned]])]
        turns = np.argsort(cells, axis=1).astype(np.int8)
        cells = np.take_along_axis(cells, turns, axis=1)
        self._order = np.lexsort(cells.T[::-1])
        self._turns = turns[self._order]
        self.x: Floats = x[order]
        self.cells: Ints = cells[self._order]
        self._check_cells()
        self._number_facets()
        self.on_axis = self._find_axis() if axisymmetric else np.zeros_like(self.on_boundary)

    def geometry(self, cells: Ints | slice = slice(None)) -> Simplices:
        """The geometry of some cells."""
        return Simplices(self.x[self.cells[cells]])

    def facet_vertices(self, facets: Ints) -> Ints:
        """The vertices of facets, ascending, (facets, d)."""
        local = simplex.face_vertices(self.dim)[self.facet_face[facets]]
        return self.cells[self.facet_cell[facets, None], local]

    def cell_points(self, cells: Ints | slice, X: Floats) -> QuadraturePoints:
        """Reference points, (q, d) or (cells, q, d), in some cells."""
        numbers = np.arange(*cells.indices(len(self.cells))) if isinstance(cells, slice) else cells
        return QuadraturePoints(numbers, self.geometry(cells).place(X))

    def facet_points(self, facets: Ints, X: Floats) -> QuadraturePoints:
        """Points of the reference facet, (q, d - 1) or (facets, q, d - 1), on some facets."""
        return self.on_facets(facets, simplex.barycentric(X) @ self.x[self.facet_vertices(facets)])

    def on_facets(self, facets: Ints, x: Floats) -> QuadraturePoints:
        """Points (facets, q, d) that lie on these facets, with their cells and normals."""
        cells = self.facet_cell[facets]
        normals = self.geometry(cells).normals[np.arange(len(cells)), self.facet_face[facets]]
        return QuadraturePoints(cells, x, normals, facets)

    def facet_areas(self, facets: Ints) -> Floats:
        """The length or area of some facets, before any revolution."""
        areas = self.geometry(self.facet_cell[facets]).face_areas
        return areas[np.arange(len(facets)), self.facet_face[facets]]

    def facets_under(self, ancestor: Ints, masks: Ints) -> Ints:
        """The facet that each face of refined cells lies on, or -1: (cells, d + 1)."""
        dim = self.dim
        face_of_mask = np.full(2 ** (dim + 1), -1, dtype=np.int8)
        face_of_mask[(2 ** (dim + 1) - 1) ^ (1 << np.arange(dim + 1))] = np.arange(dim + 1)
        face = face_of_mask[np.bitwise_or.reduce(masks[:, simplex.face_vertices(dim)], axis=2)]
        return np.where(face >= 0, self.facets[ancestor[:, None], face], -1)

    def revolution(self, x: Floats) -> Floats:
        """The weight of all integrals at points (..., d): 2 pi r if axisymmetric, else 1."""
        return 2 * np.pi * np.maximum(x[..., 0], 0) if self.axisymmetric else np.ones(x.shape[:-1])

    def read_function(self, function: fem.Function, where: str) -> CellPolynomials:
        """Copy a Lagrange or DG function exactly."""
        V = function.function_space
        if V.mesh.topology._cpp_object is not self.source.topology._cpp_object:
            raise InputError(f"{where}: {function} lives on another mesh; interpolate it onto msh")
        element = V.ufl_element()
        if (
            element.is_mixed
            or element.is_quadrature
            or (element.element_family != basix.ElementFamily.P)
        ):
            raise InputError(f"{where}: interpolate {function} into a Lagrange or DG space")
        if element.is_symmetric:
            raise InputError(f"{where}: make the space of {function} without symmetry=True")
        current = function.copy()
        current.x.scatter_forward()
        local = current.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: self._owned]]
        values = allgather_rows(self.comm, local.astype(float))[self._order]
        if element.degree > 0:
            nodes = simplex.barycentric(simplex.lagrange(self.dim, element.degree).points)
            codes = self._turns @ 4 ** np.arange(self.dim + 1)
            for code in np.unique(codes):
                cells = np.flatnonzero(codes == code)
                X = np.ascontiguousarray(nodes[:, np.argsort(self._turns[cells[0]])][:, 1:])
                table = V.element.basix_element.tabulate(0, X.astype(V.element.dtype))
                values[cells] = table[0, :, :, 0] @ values[cells]
        return CellPolynomials(element.degree, values)

    def read_tags(self, tags: mesh.MeshTags, dim: int, where: str) -> Ints:
        """The tag of each cell or facet, or `UNTAGGED`."""
        if getattr(tags, "dim", None) != dim or not hasattr(tags, "values"):
            kind = "cells" if dim == self.dim else "facets"
            raise InputError(f"{where}: give MeshTags of the {kind}, of dimension {dim}")
        topology = self.source.topology
        if getattr(tags.topology, "_cpp_object", tags.topology) is not topology._cpp_object:
            raise InputError(f"{where}: the tags belong to another mesh; make them on msh")
        topology.create_entities(dim)
        entities = topology.index_map(dim)
        dense = np.full(entities.size_local + entities.num_ghosts, UNTAGGED)
        dense[tags.indices] = tags.values
        if dim == self.dim:
            return allgather_rows(self.comm, dense[: self._owned])[self._order]
        topology.create_connectivity(self.dim, dim)
        facets = topology.connectivity(self.dim, dim).array.reshape(-1, self.dim + 1)
        by_face = allgather_rows(self.comm, dense[facets[: self._owned]])[self._order]
        values = np.full(len(self.facet_cell), UNTAGGED)
        np.maximum.at(values, self.facets, np.take_along_axis(by_face, self._turns, axis=1))
        return values

    def _check_cells(self) -> None:
        if not len(self.cells) or not np.isfinite(self.x).all():
            raise InputError("msh: it has no cells, or NaN among its coordinates; mesh it again")
        geometry = self.geometry()
        flat = geometry.volume <= 1e-13 * geometry.diameter**self.dim
        if flat.any():
            place = describe_place(geometry.vertices[flat.argmax()].mean(axis=0))
            raise InputError(
                f"msh: {flat.sum()} cell(s) have zero volume, the first at {place}; "
                "remove them or mesh that part again"
            )

    def _find_axis(self) -> Ints:
        if self.dim != 2:
            raise InputError(
                "axisymmetric: the mesh is in 3D; give the section in (r, z) as a 2D mesh, or "
                "leave the option out"
            )
        radius, tolerance = self.x[:, 0], AXIS_TOLERANCE * np.ptp(self.x, axis=0).max()
        if radius.min() < -tolerance:
            raise InputError(
                f"axisymmetric: the radius is negative at {describe_place(self.x[radius.argmin()])}"
                "; the first coordinate is r and the second z, so mesh only the half with r >= 0"
            )
        radius[radius <= tolerance] = 0
        ends = self.facet_vertices(np.arange(len(self.on_boundary)))
        return (radius[ends] == 0).all(axis=1)

    def _number_facets(self) -> None:
        self.facets = simplex.number_facets(self.cells)
        _, first, counts = np.unique(self.facets, return_index=True, return_counts=True)
        self.facet_cell, self.facet_face = np.divmod(first, self.dim + 1)
        self.on_boundary = counts == 1
        if counts.max() > 2:
            place = describe_place(
                self.x[self.facet_vertices(counts.argmax(keepdims=True))[0]].mean(0)
            )
            raise InputError(f"msh: cells overlap at {place}; remove the doubled ones")


def _check_kind(msh: mesh.Mesh) -> None:
    if not isinstance(msh, mesh.Mesh):
        raise InputError(f"msh: found {type(msh).__name__}; give a dolfinx.mesh.Mesh")
    if (name := msh.topology.cell_name()) not in ("triangle", "tetrahedron"):
        raise InputError(f"msh: it has {name} cells; mesh it with triangles or tetrahedra")
    if msh.geometry.dofmaps[0].shape[1] != msh.topology.dim + 1:
        raise InputError("msh: its cells are curved; use first-order ones (gmsh -order 1)")
    if msh.geometry.dim != msh.topology.dim:
        raise InputError(
            "msh: its triangles have three coordinates; build it with two (gdim=2), "
            "since surfaces in space are not supported"
        )
