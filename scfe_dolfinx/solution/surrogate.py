"""u(x, y) as a combination of spatial functions, whose weights depend on y."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.shape.domain_map import DomainMap
from scfe_dolfinx.shape.placement import Placement
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.live_basis import LiveBasis, ShapeKey
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients

# Parameters that agree to so many digits of their ranges give one domain, in spite of rounding.
_SHAPE_DIGITS = 11


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The interpolant sum_p L_p(y) U_p, or a reduced solution, for y on the reference box.

    Attributes:
        coefficients: U_p in the basis, (P, width); `None` if U_p is function p itself.
        system: The reduced system, if it gives the weights. The grid then serves only statistics.
        sampled_expansion: Replaces the computed `expansion`, if the statistics had to be sampled.
        domain_map: Where the basis' straight meshes lie in the real domain, if not in place.
    """

    box: Box
    grid: SparseGrid
    basis: SpatialBasis
    coefficients: Floats | None
    system: ReducedSystem | None = None
    sampled_expansion: Floats | None = None
    domain_map: DomainMap | None = None

    def weights(self, y: Floats) -> Floats:
        """The coefficients of the surrogate in the spatial basis at each y, (len(y), width)."""
        if self.system:
            return self.system.solve(y)
        if self.coefficients is None:
            return self.grid.lagrange(y)
        return self.grid.expand(self._surpluses, y)

    def pull_back(self, y: Floats, weights: Floats, seeds: Floats) -> Floats:
        """The gradient in y, (n, N), of seeds . weights, for `weights(y)` and seeds (n, width)."""
        if self.system:
            return self.system.pull_back(y, weights, seeds)
        if self.coefficients is None:
            return self.grid.pull_back(y, self.grid.surpluses(seeds.T))
        return self.grid.pull_back(y, self._surpluses @ seeds.T)

    def weights_on(self, box: Box, y: Floats) -> Floats:
        """The `weights` at rows y of another reference box of the same parameters."""
        same = box.logarithmic == self.box.logarithmic
        return self.weights(y if same else self.box.reference(box.physical(y))[0])

    @cached_property
    def _surpluses(self) -> Floats:
        return self.grid.surpluses(self.at_points())

    def at_points(self) -> Floats:
        """The solutions U_p at the grid's points in the spatial basis, (P, width)."""
        return np.eye(len(self.grid)) if self.coefficients is None else self.coefficients

    @cached_property
    def expansion(self) -> Floats:
        """The coefficients of the orthonormal polynomials in the basis; row 0 is the mean."""
        if self.sampled_expansion is not None:
            return self.sampled_expansion
        return orthonormal_coefficients(self.grid, self.box.measures, self.at_points())

    @cached_property
    def deviations(self) -> Floats:
        """Combinations of the basis, at most `width` rows, whose squares sum to the variance."""
        rows = self.expansion[1:]
        return np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] > 0 else rows

    def mean(self, basis_values: Floats) -> Floats:
        """The mean of u_I, (...), where the basis has the values (..., width)."""
        return basis_values @ self.expansion[0]

    def variance(self, basis_values: Floats) -> Floats:
        """The variance of u_I, (...), where the basis has the values (..., width)."""
        return ((basis_values @ self.deviations.T) ** 2).sum(axis=-1)

    def placement(self, y: Floats | None = None) -> Placement:
        """The real domain at one reference row (N,), or else at the parameters' medians."""
        return Placement(self.domain_map, self.box.medians if y is None else self.box.physical(y))

    def function(
        self, name: str, degree: int, nodal: Callable[[Floats], Floats], placement: Placement
    ) -> fem.Function:
        """A function on the common mesh, from its values. Collective.

        Args:
            name: The function's name.
            degree: The function's Lagrange degree.
            nodal: Maps the values of the basis at some nodes, (..., width), to the result's, (...).
            placement: Where the function's mesh lies.
        """
        live, source, values = self.live.straight()
        V = self.live.space(degree, placement, self._shape_key(placement))
        function = fem.Function(V, name=name)
        if V is source:
            function.x.array[:] = nodal(values)
        elif degree == self.basis.degree:
            function.x.array[V.dofmap.list] = nodal(values)[source.dofmap.list]
        else:
            nodes = simplex.lagrange(live.record.dim, degree).points
            table = simplex.shape_values(self.basis.degree, nodes)
            for part in chunks(len(V.dofmap.list), len(table) * values.shape[1]):
                at_nodes = table @ values[source.dofmap.list[part]]
                function.x.array[V.dofmap.list[part]] = nodal(at_nodes)
        function.x.scatter_forward()
        return function

    def _shape_key(self, placement: Placement) -> ShapeKey:
        moving = placement.map.directions if placement.map else []
        low, high = self.box.bounds[moving].T
        return tuple(np.round((placement.values[moving] - low) / (high - low), _SHAPE_DIGITS))

    @cached_property
    def live(self) -> LiveBasis:
        """The basis in DOLFINx."""
        return LiveBasis(self.basis)

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
