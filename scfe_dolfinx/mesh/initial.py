"""The user's mesh as arrays on every rank, in an order that depends on its geometry alone."""

from dataclasses import replace
from functools import cached_property

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from scfe_dolfinx.arrays import Floats, Ints, numbers
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.curved import FLAT_VOLUME
from scfe_dolfinx.mesh.entities import node_weights
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.real_cells import RealCells
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.mesh.source import UNTAGGED, SourceMesh
from scfe_dolfinx.parallel import map_chunks

# Mesh generators leave vertices of the axis up to this share of the domain's size beside it.
AXIS_TOLERANCE = 1e-10
# A side between two vertices of the axis may bulge by this share of its cell, and still lie on it.
_AXIS_BULGE = 1e-3
NUMBERS_PER_CELL = 64  # About so many are in the geometry of a cell, with its temporaries.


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

    Cells of other shapes are split into simplices, and curved ones are straight with a `curvature`.
    Building it, and the methods that read DOLFINx objects, are collective on the mesh. Every rank
    holds all of it, in about 65 bytes for each tetrahedron, so that a cell may move to any rank.

    Attributes:
        x: The vertices, in lexicographic order.
        cells: The cells, each with ascending vertices, in lexicographic order.
        curvature: How far each point of the cells lies from its place in the user's mesh, or
            `None` if that is straight. It is continuous, and zero at the vertices.
        volumes: The area or volume of each straight cell, before any revolution.
        facets: The facet on each face of each cell, (cells, d + 1).
        facet_cell: For each facet, a cell that has it.
        facet_face: Which face of that cell it is.
        on_boundary: For each facet, whether only one cell has it.
        axisymmetric: Whether the coordinates are (r, z), and the domain their solid of revolution.
        on_axis: For each facet, whether it lies on the axis of that solid.
        facet_entities: For each facet, the number of the curve (2D) or surface (3D) of the file's
            geometric model that it lies on, or -1. It is `None` if the file has no such numbers.
    """

    def __init__(self, msh: mesh.Mesh, axisymmetric: bool = False) -> None:
        self._source = source = SourceMesh(msh)
        self.source, self.comm, self.dim = msh, source.comm, source.dim
        self.x, self.cells = source.x, source.cells
        self.curvature, self.axisymmetric = source.curvature, axisymmetric
        self.volumes = self._checked_volumes()
        self._number_facets()
        sides = source.side_entities()
        self.facet_entities = None if sides is None else sides[self.facet_cell, self.facet_face]
        self.on_axis = self._find_axis() if axisymmetric else np.zeros_like(self.on_boundary)

    def geometry(self, cells: Ints | slice = slice(None)) -> Simplices:
        """The geometry of some cells."""
        return Simplices(np.take(self.x, self.cells[cells], axis=0))

    def real_cells(self, cells: Ints | slice = slice(None)) -> RealCells:
        """The geometry of some cells with their curvature."""
        if curvature := self.curvature:
            assert curvature.rows is not None
            curvature = replace(curvature, rows=curvature.rows[cells])
        return RealCells(self.geometry(cells), curvature)

    def facet_vertices(self, facets: Ints) -> Ints:
        """The vertices of facets, ascending, (facets, d)."""
        local = simplex.face_vertices(self.dim)[self.facet_face[facets]]
        return self.cells[self.facet_cell[facets, None], local]

    @cached_property
    def parts(self) -> Ints:
        """For each cell, the number of its set of cells that are connected through facets."""
        neighbours = self.facet_cell[self.facets]
        cells, sides = np.nonzero(neighbours != np.arange(len(self.cells))[:, None])
        return components(len(self.cells), cells, neighbours[cells, sides])

    def cell_points(self, cells: Ints | slice, X: Floats) -> QuadraturePoints:
        """Reference points, (q, d) or (cells, q, d), in some cells."""
        return QuadraturePoints(numbers(cells, len(self.cells)), self.geometry(cells).place(X))

    def first_vertices(self, cells: Ints | slice) -> QuadraturePoints:
        """One vertex of each of some cells: the cheapest point for data that are constant there."""
        return QuadraturePoints(
            numbers(cells, len(self.cells)), np.take(self.x, self.cells[cells, :1], axis=0)
        )

    def facet_points(self, facets: Ints, X: Floats) -> QuadraturePoints:
        """Points of the reference facet, (q, d - 1) or (facets, q, d - 1), on some facets."""
        vertices = np.take(self.x, self.facet_vertices(facets), axis=0)
        return self.on_facets(facets, simplex.barycentric(X) @ vertices)

    def on_facets(self, facets: Ints, x: Floats) -> QuadraturePoints:
        """Points (facets, q, d) that lie on these facets, with their cells and normals."""
        normals = self._area_vectors(facets)
        normals /= np.sqrt(np.einsum("fi,fi->f", normals, normals))[:, None]
        return QuadraturePoints(self.facet_cell[facets], x, normals, facets)

    def facet_areas(self, facets: Ints) -> Floats:
        """The length or area of some facets, before any revolution."""
        vectors = self._area_vectors(facets)
        return np.sqrt(np.einsum("fi,fi->f", vectors, vectors))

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
        return self._source.read_function(function, where)

    def read_tags(self, tags: mesh.MeshTags, dim: int, where: str) -> Ints:
        """The tag of each cell or facet, or `UNTAGGED`."""
        if dim == self.dim:
            return self._source.cell_tags(tags, where)
        cells, sides, found = self._source.tagged_faces(tags, where)
        values = np.full(len(self.facet_cell), UNTAGGED)
        np.maximum.at(values, self.facets[cells, sides], found)
        return values

    def _area_vectors(self, facets: Ints) -> Floats:
        """The normal of some facets out of their `facet_cell`, times their length or area."""
        first, *others = np.take(self.x, self.facet_vertices(facets).T, axis=0)
        edges = [other - first for other in others]
        vectors = np.cross(*edges) / 2 if self.dim == 3 else edges[0][:, ::-1] * [1, -1]
        opposite = self.cells[self.facet_cell[facets], self.facet_face[facets]]
        outwards = np.einsum("fi,fi->f", vectors, first - np.take(self.x, opposite, axis=0))
        return vectors * np.sign(outwards)[:, None]

    def _checked_volumes(self) -> Floats:
        def volumes_or_zero(cells: slice) -> Floats:
            geometry = self.geometry(cells)
            return geometry.volume * (geometry.volume > FLAT_VOLUME * geometry.diameter**self.dim)

        volumes = map_chunks(self.comm, volumes_or_zero, len(self.cells), NUMBERS_PER_CELL)
        if (flat := np.flatnonzero(volumes == 0)).size:
            place = describe_place(self.x[self.cells[flat[0]]].mean(axis=0))
            raise InputError(
                f"msh: {len(flat)} cell(s) have zero volume, the first at {place}; "
                "remove them or mesh that part again"
            )
        return volumes

    def _find_axis(self) -> Ints:
        """Move the vertices near the axis onto it, and say for each facet whether it lies there."""
        if self.dim != 2:
            raise InputError(
                "axisymmetric: the mesh is in 3D; give the section in (r, z) as a 2D mesh, or "
                "leave the option out"
            )
        radius = self.x[:, 0]
        self._check_radii(self.x, axis_distance(self.x))
        radius[near_axis(self.x)] = 0
        self.volumes = self.geometry().volume
        if self.curvature:
            self._straighten_axis(self.curvature)
        ends = self.facet_vertices(np.arange(len(self.on_boundary)))
        return (radius[ends] == 0).all(axis=1)

    def _straighten_axis(self, curvature: CellPolynomials) -> None:
        """Take the rounding out of the radial bulge on the axis, and refuse more than that."""
        assert curvature.rows is not None
        geometry = self.geometry(np.flatnonzero(curvature.rows >= 0))
        nodes = geometry.place(simplex.lagrange(2, curvature.degree).points)
        slack = _AXIS_BULGE * geometry.diameter[:, None]
        self._check_radii(nodes + curvature.values, slack)
        weights = node_weights(2, curvature.degree)
        on_axis, radial = geometry.vertices[:, :, 0] @ weights.T == 0, curvature.values[:, :, 0]
        if (bent := on_axis & (radial > slack)).any():
            raise InputError(
                f"axisymmetric: the side at {describe_place(nodes[bent][0])} bulges away from the "
                "axis, on which both of its ends lie; mesh that curve with more segments"
            )
        radial[on_axis] = 0

    @staticmethod
    def _check_radii(x: Floats, slack: Floats | float) -> None:
        if len(behind := x[x[..., 0] < -slack]):
            raise InputError(
                "axisymmetric: the radius is negative at "
                f"{describe_place(behind[behind[:, 0].argmin()])}; the first coordinate is r and "
                "the second z, so mesh only the half with r >= 0"
            )

    def _number_facets(self) -> None:
        self.facets = simplex.number_facets(self.cells)
        faces = self.facets.ravel()
        counts = np.bincount(faces)
        first = np.full(len(counts), len(faces))
        np.minimum.at(first, faces, np.arange(len(faces)))
        self.facet_cell = (first // (self.dim + 1)).astype(np.int32)
        self.facet_face = (first % (self.dim + 1)).astype(np.int8)
        self.on_boundary = counts == 1
        if counts.max() > 2:
            place = describe_place(
                self.x[self.facet_vertices(counts.argmax(keepdims=True))[0]].mean(0)
            )
            raise InputError(f"msh: cells overlap at {place}; remove the doubled ones")
