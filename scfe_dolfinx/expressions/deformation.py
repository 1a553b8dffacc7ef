"""The map from the straight mesh to the real domain, as trees, and what it does to the data.

The solvers see only straight cells. A point X of those lies at x = X + c(X) in the user's mesh,
where c is the curvature of its cells, and at x + d(x, y) in the real domain. With the gradient F of
that map and its determinant J, a problem on the real domain is the same as one on the straight
mesh with these data:

    coefficient a        J F^-1 a F^-T
    densities in cells   times J
    densities on faces   times J |F^-T n|

Energy norms and quantities are equal in the two, so every bound carries over.
"""

from collections.abc import Sequence
from functools import cached_property

import basix.ufl
import ufl
from ufl import classes as node

from scfe_dolfinx import tensors
from scfe_dolfinx.expressions.evaluation import Fields, summands
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.trees import Expr, balanced_sum, fold, leaf, rebuilt, terminals
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials

type Matrix = list[list[Expr]]

OFF_THE_AXIS = 1e-200
"""What is divided by a radius is divided by at least this, as that is zero on the axis."""


class Deformation:
    """Restates scalar trees about the real domain on the straight mesh.

    It is false if the two are the same, and then changes no tree.

    Args:
        fields: The captured functions and constants, which gain the curvature.
        curvature: c, or `None` if all cells are straight.
        displacement: For each coordinate the summands of d, as the user stated them, or nothing.

    Attributes:
        offset: For each coordinate the tree of c + d, in the coordinates of the straight mesh.
    """

    def __init__(
        self,
        fields: Fields,
        curvature: CellPolynomials | None = None,
        displacement: Sequence[Sequence[Expr]] = (),
    ) -> None:
        self.fields, self.curvature, self.displacement = fields, curvature, displacement
        source, self._axes = fields.initial.source, range(fields.initial.dim)
        self._X, self._normal = ufl.SpatialCoordinate(source), ufl.FacetNormal(source)
        self._composed: dict[Expr, Expr] = {}
        self._summands: list[list[Expr]] = [[] for _ in self._axes]
        if displacement:
            curved = Deformation(fields, curvature)
            for terms, own, stated in zip(
                self._summands, curved._summands, displacement, strict=True
            ):
                terms += [*own, *map(curved.composed, stated)]
        elif curvature:
            shape = (len(self._axes),)
            element = basix.ufl.element("DG", source.basix_cell(), 1, shape=shape)
            c = ufl.Coefficient(ufl.FunctionSpace(source.ufl_domain(), element))
            fields.functions[c] = curvature
            self._summands = [[c[i]] for i in self._axes]
        self.offset = [balanced_sum([ufl.zero(), *terms]) for terms in self._summands]

    def __bool__(self) -> bool:
        return bool(self.curvature or self.displacement)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters that move the domain."""
        found = (terminal for tree in self.offset for terminal in terminals(tree))
        return list(dict.fromkeys(t for t in found if isinstance(t, Parameter)))

    @cached_property
    def gradient(self) -> Matrix:
        """F, whose row i is the gradient of the real coordinate i."""
        return [
            [
                balanced_sum([ufl.as_ufl(float(i == j)), *(s for t in terms for s in _dx(t, j))])
                for j in self._axes
            ]
            for i, terms in enumerate(self._summands)
        ]

    @cached_property
    def entries(self) -> frozenset[Expr]:
        """The entries of F."""
        return frozenset(entry for row in self.gradient for entry in row) if self else frozenset()

    @cached_property
    def determinant(self) -> Expr:
        """J, the ratio of real to straight volume, before any revolution."""
        return self._dot(self.gradient[0], [row[0] for row in self._adjugate])

    def composed(self, expr: Expr) -> Expr:
        """A tree whose coordinates, gradients and normal are the real ones, with the same values.

        Functions follow the material points.
        """
        return fold(expr, self._composed_node, self._composed) if self else expr

    def density(self, expr: Expr, on_facets: bool, revolved: bool = True) -> Expr:
        """What to integrate on the straight mesh for the integral of a tree over the real domain.

        Without `revolved`, the section of a solid of revolution counts as plane.
        """
        if not self:
            return expr
        ratio = self._area_ratio if on_facets else self.determinant
        return self.composed(expr) * (ratio * self._radius_ratio if revolved else ratio)

    def coefficient(self, entries: Sequence[Expr]) -> list[Expr]:
        """J F^-1 a F^-T in C order, from the entries of a matrix a, or from a scalar alone."""
        a, A, axes = list(map(self.composed, entries)), self._adjugate, self._axes
        weight = self._radius_ratio / self.determinant

        def entry(i: int, j: int) -> Expr:
            if len(a) == 1:
                return a[0] * (weight * self._dot(A[i], A[j]))
            rows = (a[k * len(axes) : (k + 1) * len(axes)] for k in axes)
            return weight * self._dot(A[i], [self._dot(row, A[j]) for row in rows])

        upper = {(i, j): entry(i, j) for i in axes for j in axes if i <= j}
        return [upper[min(i, j), max(i, j)] for i in axes for j in axes]

    def share_branches(self) -> None:
        """Let each stated condition know the branches that were settled for its composed form."""
        cellwise = self.fields.cellwise
        cellwise |= {c: cellwise[own] for c, own in self._composed.items() if own in cellwise}

    def _composed_node(self, expr: Expr, inputs: list[Expr]) -> Expr:
        if expr in self.fields.cellwise:
            return expr
        if inputs:
            return rebuilt(expr, inputs)
        terminal, component, gradient = leaf(expr)
        if gradient:
            slopes = [node.Grad(terminal)[(*component[:-1], k)] for k in self._axes]
            column = [row[component[-1]] for row in self._adjugate]
            return self._dot(slopes, column) / self.determinant
        if isinstance(terminal, node.SpatialCoordinate):
            return expr + self.offset[component[0]]
        if isinstance(terminal, node.FacetNormal):
            return self._area_vector[component[0]] / self._area_ratio
        return expr

    @cached_property
    def _adjugate(self) -> Matrix:
        """J F^-1."""
        return [list(column) for column in zip(*tensors.cofactors(self.gradient), strict=True)]

    @cached_property
    def _area_vector(self) -> list[Expr]:
        """J F^-T n, by Nanson's formula."""
        normal = [self._normal[k] for k in self._axes]
        return [self._dot(normal, [row[i] for row in self._adjugate]) for i in self._axes]

    @cached_property
    def _area_ratio(self) -> Expr:
        return ufl.sqrt(self._dot(self._area_vector, self._area_vector))

    @cached_property
    def _radius_ratio(self) -> Expr:
        """The real radius over the straight one, by which the solvers revolve a section."""
        if not self.fields.initial.axisymmetric:
            return ufl.as_ufl(1.0)
        return 1 + self.offset[0] / ufl.max_value(self._X[0], OFF_THE_AXIS)

    @staticmethod
    def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
        return sum((a * b for a, b in zip(first, second, strict=True)), ufl.zero())


def _dx(term: Expr, axis: int) -> list[Expr]:
    """The summands of a tree's derivative along an axis."""
    if not any(isinstance(t, node.SpatialCoordinate | node.Coefficient) for t in terminals(term)):
        return []
    return summands(term.dx(axis), "displacement")
