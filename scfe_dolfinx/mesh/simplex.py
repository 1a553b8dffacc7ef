"""Reference simplices, and the affine maps of many cells at once.

Face k of a simplex lies opposite its vertex k, as in DOLFINx.
"""

import itertools
import math
from functools import cache, cached_property

import basix
import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@cache
def quadrature(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Interior points (q, dim), and positive weights that sum to 1."""
    tabulated = dim > 1 and degree <= 15
    rule = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dim], max(degree, 1), rule=rule)
    return points, weights / weights.sum()


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element as DOLFINx makes it."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dim], degree, variant, discontinuous=degree == 0
    )


def shape_values(degree: int, X: Floats) -> Floats:
    """The Lagrange basis at reference points (..., d): an array (..., basis)."""
    element = lagrange(X.shape[-1], degree)
    table = element.tabulate(0, np.ascontiguousarray(X.reshape(-1, X.shape[-1])))
    return table[0, :, :, 0].reshape(*X.shape[:-1], element.dim)


def shape_gradients(degree: int, X: Floats) -> Floats:
    """The reference gradients of the Lagrange basis at points (..., d): (..., d, basis)."""
    element = lagrange(X.shape[-1], degree)
    table = element.tabulate(1, np.ascontiguousarray(X.reshape(-1, X.shape[-1])))
    return table[1:, :, :, 0].transpose(1, 0, 2).reshape(*X.shape, element.dim)


@cache
def projection(dim: int, degree: int, rule_degree: int) -> Floats:
    """The L2 projection from a rule's points to the Lagrange basis of a degree, (basis, q)."""
    points, weights = quadrature(dim, rule_degree)
    table = shape_values(degree, points)
    return np.linalg.solve(table.T * weights @ table, table.T * weights)


def table_product(table: Floats, columns: Floats) -> Floats:
    """One table (m, n) times each cell's columns (cells, n, K): an array (cells, m, K)."""
    if columns.ndim == 3 and columns.shape[2] == 1:  # One large product beats many small ones.
        return (columns[:, :, 0] @ table.T)[:, :, None]
    return table @ columns


def barycentric(X: Floats) -> Floats:
    """Barycentric coordinates (..., d + 1) of reference points (..., d)."""
    return np.concatenate([1 - X.sum(axis=-1, keepdims=True), X], axis=-1)


@cache
def lattice(dim: int, divisions: int, inset: float = 0.0) -> Floats:
    """Evenly spaced reference points, the vertices included, moved inwards by a share."""
    steps = itertools.product(range(divisions + 1), repeat=dim)
    points = np.array([step for step in steps if sum(step) <= divisions]) / divisions
    return points + inset * (1 / (dim + 1) - points)


@cache
def face_vertices(dim: int) -> Ints:
    """The vertices of each face, (d + 1, d)."""
    return np.array([[v for v in range(dim + 1) if v != face] for face in range(dim + 1)])


def number_facets(cells: Ints) -> Ints:
    """Number the faces of cells, (cells, d + 1), so that a shared one has one number."""
    dim, vertices = cells.shape[1] - 1, int(cells.max(initial=0)) + 1
    faces = np.sort(cells[:, face_vertices(dim)].reshape(-1, dim), axis=1)
    numbers = faces[:, 0].astype(np.int64)
    for k in range(1, dim):
        numbers = np.unique(numbers * vertices + faces[:, k], return_inverse=True)[1]
    return numbers.reshape(cells.shape).astype(np.int32)


def on_faces(X: Floats, vertices: Ints) -> Floats:
    """Points of the reference face (q, d - 1) on faces with these vertices (..., d), in order."""
    dim = vertices.shape[-1]
    return barycentric(X) @ np.eye(dim + 1)[:, 1:][vertices]


class Simplices:
    """The geometry of cells, from the coordinates of their vertices, (cells, d + 1, d)."""

    def __init__(self, vertices: Floats) -> None:
        self.vertices = vertices
        self.dim = vertices.shape[2]

    @cached_property
    def edges(self) -> Floats:
        """The transposed Jacobians: row k leads from vertex 0 to vertex k + 1."""
        return self.vertices[:, 1:] - self.vertices[:, :1]

    @cached_property
    def _cofactors(self) -> Floats:
        return tensors.cofactor_matrices(self.edges)

    @cached_property
    def _determinant(self) -> Floats:
        return np.einsum("ci,ci->c", self.edges[:, 0], self._cofactors[:, 0])

    @cached_property
    def volume(self) -> Floats:
        """The area or volume of each cell."""
        return np.abs(self._determinant) / math.factorial(self.dim)

    @cached_property
    def inverse(self) -> Floats:
        """The inverse Jacobians: row k is the gradient of reference coordinate k."""
        return self._cofactors / self._determinant[:, None, None]

    def all_edges(self) -> Floats:
        """The vector along each edge, (cells, edges, d)."""
        first, second = np.triu_indices(self.dim + 1, 1)
        return self.vertices[:, first] - self.vertices[:, second]

    @cached_property
    def _edge_lengths(self) -> Floats:
        edges = self.all_edges()
        return np.sqrt(np.einsum("cei,cei->ce", edges, edges))

    @cached_property
    def diameter(self) -> Floats:
        """The longest edge of each cell."""
        return self._edge_lengths.max(axis=1)

    @cached_property
    def face_diameters(self) -> Floats:
        """The longest edge of each face, (cells, d + 1)."""
        first, second = np.triu_indices(self.dim + 1, 1)
        edges = [np.flatnonzero((first != k) & (second != k)) for k in range(self.dim + 1)]
        return self._edge_lengths[:, edges].max(axis=2)

    @cached_property
    def _barycentric_gradients(self) -> Floats:
        return np.concatenate([-self.inverse.sum(axis=1, keepdims=True), self.inverse], axis=1)

    @cached_property
    def heights(self) -> Floats:
        """The distance of each vertex from the opposite face, (cells, d + 1)."""
        gradients = self._barycentric_gradients
        return 1 / np.sqrt(np.einsum("cki,cki->ck", gradients, gradients))

    @cached_property
    def normals(self) -> Floats:
        """The outer unit normal of each face, (cells, d + 1, d)."""
        return -self._barycentric_gradients * self.heights[:, :, None]

    @cached_property
    def face_areas(self) -> Floats:
        """The length or area of each face, (cells, d + 1)."""
        return self.dim * self.volume[:, None] / self.heights

    def place(self, X: Floats) -> Floats:
        """Map reference points, (q, d) or (cells, q, d), into the cells: (cells, q, d)."""
        return self.vertices[:, :1] + X @ self.edges

    def pull_back(self, x: Floats) -> Floats:
        """The reference coordinates of points (cells, q, d) in their cells."""
        return (x - self.vertices[:, :1]) @ self.inverse.transpose(0, 2, 1)

    def gradients(self, degree: int, X: Floats, values: Floats) -> Floats:
        """Gradients (cells, q, d, K) of polynomials with nodal values (cells, basis, K).

        The reference points are (q, d), or (cells, q, d).
        """
        table = shape_gradients(degree, X)
        count, _, columns = values.shape
        points = X.shape[-2]
        if X.ndim == 2 and columns >= table.shape[-1]:  # Mapping the basis is then the less work.
            spread = np.einsum("qkb,ij->kiqjb", table, np.eye(self.dim)).reshape(self.dim**2, -1)
            mapped = self.inverse.reshape(count, self.dim**2) @ spread
            mapped = mapped.reshape(count, points * self.dim, table.shape[-1])
            return (mapped @ values).reshape(count, points, self.dim, columns)
        reference = table.reshape(*X.shape[:-2], points * self.dim, table.shape[-1]) @ values
        reference = reference.reshape(count, points, self.dim, columns)
        if columns == 1:
            return (reference[..., 0] @ self.inverse)[..., None]
        return self.inverse.transpose(0, 2, 1)[:, None] @ reference
