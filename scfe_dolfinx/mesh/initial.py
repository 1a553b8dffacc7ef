"""The user's mesh as arrays on every rank, in an order that depends on its geometry alone."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import curved, simplex, splitting
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.shapes import Shape
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.parallel import Comm, allgather_rows, persistent

UNTAGGED = np.iinfo(np.int64).min
# Mesh generators leave vertices of the axis up to this share of the domain's size beside it.
AXIS_TOLERANCE = 1e-10
# Nodes within this many roundings of the coordinates from their straight cell lie on it.
_STRAIGHT_ROUNDINGS = 64
# Below this share of diameter^d, the volume of a cell is only rounding.
_FLAT_VOLUME = 1e-13

_FILE_WARNINGS: WeakKeyDictionary[mesh.Mesh, tuple[str, ...]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class CellPolynomials:
    """A function on the initial mesh: its nodal values by cell, (cells, basis, components)."""

    degree: int
    values: Floats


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


@cache
def coordinate_element(dim: int) -> Any:
    """The UFL element of an affine simplex."""
    return basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], 1, shape=(dim,))


def geometry_dofmap(msh: mesh.Mesh) -> Ints:
    """The rows of `msh.geometry.x` that belong to each cell, (cells, nodes)."""
    geometry = msh.geometry
    # DOLFINx 0.10 has only `dofmap`, which later versions deprecate.
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def simplex_mesh(comm: Comm, cells: Ints, x: Floats, partitioner: Any = None) -> mesh.Mesh:
    """`dolfinx.mesh.create_mesh` for first-order simplices. Collective."""
    element = coordinate_element(x.shape[1])
    cells, x = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(x, float)
    # The public function takes three times as long, since its bindings first try to read every
    # row as the array of a cell type. It is the fallback if the private signature differs.
    if partitioner is not None or comm.size == 1:
        with suppress(TypeError, AttributeError):
            maps = [fem.coordinate_element(element.basix_element)._cpp_object]
            built = dolfinx.cpp.mesh.create_mesh(comm, [cells.ravel()], maps, x, partitioner, 2)
            return mesh.Mesh(built, ufl.Mesh(element))
    return mesh.create_mesh(comm, cells=cells, e=ufl.Mesh(element), x=x, partitioner=partitioner)


def keep_warnings(msh: mesh.Mesh, sentences: tuple[str, ...]) -> None:
    """Let each `InitialMesh` of a mesh know the warnings that reading its file gave."""
    _FILE_WARNINGS[msh] = sentences


def near_axis(x: Floats) -> NDArray[np.bool_]:
    """Whether each of a mesh's vertices (n, d) has r = 0 by `AXIS_TOLERANCE`, or r < 0."""
    return x[:, 0] <= axis_distance(x)


def axis_distance(x: Floats) -> float:
    """How far from r = 0 one of a mesh's vertices (n, d) may be, and still lie on the axis."""
    return AXIS_TOLERANCE * np.ptp(x, axis=0).max()


def components(count: int, tails: Ints, heads: Ints) -> Ints:
    """The number of each node's connected component, in a graph with these edges."""
    graph = coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


class InitialMesh:
    """A copy of a mesh that is the same for any numbering, orientation and number of ranks.

    Cells of other shapes are split into simplices, and curved ones are read by their vertices.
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
        warnings: Sentences on how it differs from the mesh or the file that the user gave.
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
        input_numbers = allgather_rows(self.comm, numbers[:nodes])
        if not np.isfinite(x).all():
            raise InputError("msh: it has NaN among its coordinates; mesh it again")
        order = np.lexsort((input_numbers, *x.T[::-1]))
        renumber = np.zeros(input_numbers.max(initial=0) + 1, dtype=np.int32)
        renumber[input_numbers[order]] = np.arange(len(order))
        cells = renumber[allgather_rows(self.comm, numbers[geometry_dofmap(msh)[: self._owned]])]
        if not len(cells):
            raise InputError("msh: it has no cells; mesh it again")
        self._shape = Shape(msh.topology.cell_name())
        self._affine = cells.shape[1] == dim + 1
        self.warnings = _FILE_WARNINGS.get(msh, ())
        x, parents = x[order], np.arange(len(cells))
        corners: Ints = np.arange(dim + 1, dtype=np.int8)[None]
        if not self._affine:
            x, cells, parents, corners = self._as_simplices(x, cells)
        vertex_order = np.argsort(cells, axis=1)
        cells = np.take_along_axis(cells, vertex_order, axis=1)
        order = np.lexsort(cells.T[::-1])
        # For each cell, the user's cell that it lies in, and which corners of that it has.
        self._parents = parents[order]
        self._corners = np.take_along_axis(corners, vertex_order, axis=1)[order]
        self.x: Floats = x
        self.cells: Ints = cells[order]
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

    @cached_property
    def parts(self) -> Ints:
        """For each cell, the number of its set of cells that are connected through facets."""
        cells = np.repeat(np.arange(len(self.cells)), self.dim + 1)
        return components(len(self.cells), cells, self.facet_cell[self.facets.ravel()])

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
        """The initial facet that each face of refined cells lies on, or -1: (cells, d + 1).

        `ancestor` and `masks` are those of a `MeshRecord`.
        """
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
        if element.degree > 0 and not self._affine:
            change = "straightened" if self._shape.is_simplex else "split into simplices"
            raise InputError(
                f"{where}: the mesh's cells are {change}, which would change {function}; give it "
                "as a DG0 function or in terms of ufl.SpatialCoordinate, or use a mesh of "
                "first-order triangles or tetrahedra"
            )
        current = function.copy()
        current.x.scatter_forward()
        local = current.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[: self._owned]]
        values = allgather_rows(self.comm, local.astype(float))[self._parents]
        if element.degree > 0:
            nodes = simplex.barycentric(simplex.lagrange(self.dim, element.degree).points)
            codes = self._corners @ 4 ** np.arange(self.dim + 1)
            for code in np.unique(codes):
                cells = np.flatnonzero(codes == code)
                X = np.ascontiguousarray(nodes[:, np.argsort(self._corners[cells[0]])][:, 1:])
                table = V.element.basix_element.tabulate(0, X.astype(V.element.dtype))
                values[cells] = table[0, :, :, 0] @ values[cells]
        elif element.lagrange_variant == basix.LagrangeVariant.legendre:
            # Its one basis function has the norm 1 on the reference cell, and not the value 1.
            values /= np.sqrt(basix.cell.volume(self._shape.cell_type))
        return CellPolynomials(element.degree, values)

    def read_tags(self, tags: mesh.MeshTags, dim: int, where: str) -> Ints:
        """The tag of each cell or facet, or `UNTAGGED`."""
        if getattr(tags, "dim", None) != dim or not hasattr(tags, "values"):
            kind = "cells" if dim == self.dim else "facets"
            raise InputError(f"{where}: give MeshTags of the {kind}, of dimension {dim}")
        topology = self.source.topology
        if not self._shares_topology(tags.topology):
            raise InputError(f"{where}: the tags belong to another mesh; make them on msh")
        faces = self._shape.faces
        if dim < self.dim and len({len(face) for face in faces}) > 1:
            raise InputError(
                f"{where}: DOLFINx cannot tag the two kinds of facets of a {self._shape.name}; "
                "name the mesh file in a problem file, or use tetrahedra or hexahedra"
            )
        topology.create_entities(dim)
        entities = topology.index_map(dim)
        dense = np.full(entities.size_local + entities.num_ghosts, UNTAGGED)
        dense[tags.indices] = tags.values
        if dim == self.dim:
            return allgather_rows(self.comm, dense[: self._owned])[self._parents]
        topology.create_connectivity(self.dim, dim)
        facets = topology.connectivity(self.dim, dim).array.reshape(-1, len(faces))
        by_face = allgather_rows(self.comm, dense[facets[: self._owned]])[self._parents]
        masks = (1 << self._corners.astype(np.int16))[:, simplex.face_vertices(self.dim)].sum(2)
        values = np.full(len(self.facet_cell), UNTAGGED)
        for face_tags, face in zip(by_face.T, faces, strict=True):
            cells, sides = np.nonzero(masks & ~sum(1 << corner for corner in face) == 0)
            np.maximum.at(values, self.facets[cells, sides], face_tags[cells])
        return values

    def _shares_topology(self, topology: Any) -> bool:
        """Whether a topology is the user's mesh's, which DOLFINx may wrap in several objects."""
        if topology.dim != self.dim:
            return False
        ours, theirs = (t.connectivity(self.dim, 0) for t in (self.source.topology, topology))
        return np.may_share_memory(ours.offsets, theirs.offsets)

    def _as_simplices(self, x: Floats, cells: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        """Split and straighten the cells.

        Returns the sorted vertices, the simplices, and for each simplex the cell that it comes from
        and which corners of that cell it has.
        """
        shape, vertices = self._shape, cells[:, : self._shape.size]
        try:
            (pieces,), points, _ = splitting.split([(shape, vertices)], x)
        except InputError as error:
            raise InputError(f"msh: {error}") from None
        simplices = pieces.simplices[pieces.used]
        X = self.source.ufl_domain().ufl_coordinate_element().basix_element.points.astype(float)
        if shape.is_simplex:
            bulge = np.abs(shape.vertex_weights(X) @ x[vertices] - x[cells]).max()
            rounding = np.finfo(self.source.geometry.x.dtype).eps * np.abs(x).max()
            self._affine = bulge <= _STRAIGHT_ROUNDINGS * rounding
        given = curved.enclosed_volume(shape, X, cells, x)
        straight = float(Simplices(points[simplices]).volume.sum())
        self.warnings = curved.change_of_volume(self.dim, given, straight, len(X) > shape.size)
        for sentence in self.warnings:
            warnings.warn(sentence, RuntimeWarning, stacklevel=5)
        kept = np.unique(simplices)
        kept = kept[np.lexsort(points[kept].T[::-1])]
        renumber = np.zeros(len(points), dtype=np.int32)
        renumber[kept] = np.arange(len(kept))
        corners = pieces.corners[pieces.used].astype(np.int8)
        return points[kept], renumber[simplices], np.nonzero(pieces.used)[0], corners

    def _check_cells(self) -> None:
        geometry = self.geometry()
        flat = geometry.volume <= _FLAT_VOLUME * geometry.diameter**self.dim
        if flat.any():
            place = describe_place(geometry.vertices[flat.argmax()].mean(axis=0))
            raise InputError(
                f"msh: {flat.sum()} cell(s) have zero volume, the first at {place}; "
                "remove them or mesh that part again"
            )

    def _find_axis(self) -> Ints:
        """Move the vertices near the axis onto it, and say for each facet whether it lies there."""
        if self.dim != 2:
            raise InputError(
                "axisymmetric: the mesh is in 3D; give the section in (r, z) as a 2D mesh, or "
                "leave the option out"
            )
        radius = self.x[:, 0]
        if radius.min() < -axis_distance(self.x):
            raise InputError(
                f"axisymmetric: the radius is negative at {describe_place(self.x[radius.argmin()])}"
                "; the first coordinate is r and the second z, so mesh only the half with r >= 0"
            )
        radius[near_axis(self.x)] = 0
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
