"""Quadrature rules in the cells or on the faces of a mesh that is plain data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import table_product
from scfe_dolfinx.mesh.tracking import Tracker

# A share of the way to the centroid: far above rounding, and far below what changes a value.
_INWARD_SHIFT = 1e-7


class Quadrature:
    """A rule in each of some cells, or on one face of each.

    On an axisymmetric mesh it integrates over the solid of revolution.

    Args:
        initial: The initial mesh.
        mesh: A refinement of the initial mesh.
        cells: The cells, which may repeat.
        X: Reference points of the cell, (q, d) or (cells, q, d).
        weights: The points' shares of the cell or face, (q,) or (cells, q).
        sides: For a rule on faces, which face of each cell.
        facets: For a rule on faces, the initial facet under each.
        variants: If `X` holds only the few different sets of points, which of them each cell has.
    """

    def __init__(
        self,
        initial: InitialMesh,
        mesh: MeshRecord,
        cells: Ints | slice,
        X: Floats,
        weights: Floats,
        sides: Ints | None = None,
        facets: Ints | None = None,
        variants: Ints | None = None,
    ) -> None:
        self.initial, self.mesh, self.cells, self.weights = initial, mesh, cells, weights
        self._X, self._variants = X, variants
        self.sides, self._facets = sides, facets
        self.geometry = mesh.geometry(cells)

    @classmethod
    def in_cells(
        cls, initial: InitialMesh, mesh: MeshRecord, cells: Ints | slice, degree: int
    ) -> "Quadrature":
        """The rule that is exact for polynomials of a degree."""
        return cls(initial, mesh, cells, *simplex.quadrature(mesh.dim, degree))

    @classmethod
    def at_points(
        cls, initial: InitialMesh, mesh: MeshRecord, points: QuadraturePoints, tracker: Tracker
    ) -> "Quadrature":
        """Single points, (rows, 1, d), each with the whole weight of the cell that holds it."""
        found = tracker.into(mesh)
        rule = cls(initial, mesh, found.cells, found.X[:, None], np.ones(1))
        rule.points = points
        if points.normal is not None:
            rule.sides = np.einsum("cfi,ci->cf", rule.geometry.normals, points.normal).argmax(
                axis=1
            )
        return rule

    def __len__(self) -> int:
        return len(self.geometry.vertices)

    @property
    def X(self) -> Floats:  # noqa: N802
        """The reference points, (q, d) or (cells, q, d)."""
        return self._X if self._variants is None else self._X[self._variants]

    @cached_property
    def points(self) -> QuadraturePoints:
        """The points in the domain."""
        normal = None if self.sides is None else self._on_sides(self.geometry.normals)
        x = self.geometry.place(self.X)
        return QuadraturePoints(self.mesh.ancestor[self.cells], x, normal, self._facets)

    @cached_property
    def sizes(self) -> Floats:
        """The volume of each cell or the area of each face, before any revolution."""
        geometry = self.geometry
        return geometry.volume if self.sides is None else self._on_sides(geometry.face_areas)

    @cached_property
    def measure(self) -> Floats:
        """The weight of each point, (cells, q)."""
        measure = self.sizes[:, None] * self.weights
        return measure * self.initial.revolution(self.points.x) if self.axisymmetric else measure

    @property
    def axisymmetric(self) -> bool:
        """Whether the mesh is the section of a solid of revolution."""
        return self.initial.axisymmetric

    def integral(self, density: Floats) -> Floats:
        """The integral (cells, K) of values at the points, (cells, q, K) or (cells, 1, K)."""
        if density.shape[1] == 1:
            return self.measure.sum(axis=1, keepdims=True) * density[:, 0]
        return (self.measure[:, None] @ density)[:, 0]

    def values(self, degree: int, nodal: Floats) -> Floats:
        """The values (cells, q, K) of Lagrange functions with nodal values (cells, basis, K)."""
        return self.product(lambda X: simplex.shape_values(degree, X), nodal)

    def against_basis(self, degree: int, values: Floats) -> Floats:
        """The transpose of `values`: sums (cells, basis, K) of values times the Lagrange basis."""
        return self.product(lambda X: simplex.shape_values(degree, X).swapaxes(-1, -2), values)

    def product(self, tabulate: Callable[[Floats], Floats], columns: Floats) -> Floats:
        """Each cell's matrix times its columns (cells, n, K).

        `tabulate` gives matrices (..., m, n) for sets of reference points (..., q, d). It sees
        each set only once.
        """
        table = tabulate(self._X)
        if self._variants is None:
            return table_product(table, columns) if table.ndim == 2 else table @ columns
        result = np.empty((len(columns), table.shape[1], columns.shape[2]))
        for part in chunks(len(columns), table[0].size):
            result[part] = table[self._variants[part]] @ columns[part]
        return result

    def gradients(self, degree: int, nodal: Floats) -> Floats:
        """The gradients (cells, q, d, K) of functions with nodal values (cells, basis, K)."""
        return self.geometry.gradients(degree, self.X, nodal)

    def release_geometry(self) -> None:
        """Free what the cells' geometry has cached, for a rule that lasts. It returns if needed."""
        self.geometry = simplex.Simplices(self.geometry.vertices)

    def inside(self) -> QuadraturePoints:
        """`points`, moved a little into their cells so that a search finds them on this side."""
        points = self.points
        centres = self.geometry.vertices.mean(axis=1, keepdims=True)
        return replace(points, x=points.x + _INWARD_SHIFT * (centres - points.x))

    def _on_sides(self, by_face: Floats) -> Floats:
        return by_face[np.arange(len(self)), self.sides]
