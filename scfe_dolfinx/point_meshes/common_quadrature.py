"""The common quadrature on which the solutions of per-point meshes meet, for their norms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.equation import Equation, InnerProduct
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.tracking import Tracker
from scfe_dolfinx.parallel import Comm, collective_errors, for_large_messages
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_POINTS = 8192  # So many give the norms to about 1%, which is enough to rank the indices.
_OUTGROWN = 1.5  # The rule's mesh follows the points' meshes each time that they grow this much.


class SampledSolutions[P: InnerProduct](NamedTuple):
    """The solutions at all points, and their surpluses, as the vectors of an inner product."""

    product: P
    vectors: Floats
    surpluses: Floats


class CommonQuadrature[P: InnerProduct]:
    """A quadrature rule on a mesh that follows the density of all points' meshes, up to a limit.

    A surplus and zeta combine solutions on different meshes, and a few thousand points resolve
    their norms. Every rank keeps every solution there, and samples again only changed ones.
    """

    _product: P
    _vectors: Floats
    _surpluses: Floats
    _stale: set[int]

    def __init__(self, equation: Equation[Any, P], comm: Comm) -> None:
        self._equation, self._comm = equation, comm
        self._mesh_size = 0.0
        self._move_to(MeshRecord.initial(equation.initial))

    @property
    def bytes_per_point(self) -> float:
        """The memory that a point's vector and surplus take on all ranks."""
        return 16 * self._comm.size * self._product.size

    def forget(self, points: list[int]) -> None:
        """Note that these points' solutions have changed."""
        self._stale.update(points)

    def sample(
        self, grid: SparseGrid, solutions: Mapping[int, FunctionData], mesh_size: float
    ) -> SampledSolutions[P]:
        """The solutions at all points, from this rank's. Collective."""
        comm = self._comm
        if mesh_size > _OUTGROWN * self._mesh_size:
            self._mesh_size, meshes = mesh_size, (data.mesh for data in solutions.values())
            per_cell = self._product.rules[0].measure.shape[1]
            mesh = covering(comm, self._mesh, meshes, _POINTS // per_cell)
            if mesh is not self._mesh:
                self._move_to(mesh)
        known = len(self._vectors)
        wanted = self._stale.union(range(known, len(grid)))
        if wanted:
            with collective_errors(comm):
                sampled: dict[int, Floats] = {}
                local = by_mesh({p: solutions[p] for p in wanted.intersection(solutions)})
                for points, data in stopping.checked(MPI.COMM_SELF, local):
                    sampled |= zip(points, self._vectors_of(data), strict=True)
            self._vectors = np.vstack(
                [self._vectors, np.empty((len(grid) - known, self._product.size))]
            )
            for part in for_large_messages(comm).allgather(sampled):
                for p, vector in part.items():
                    self._vectors[p] = vector
            valid = min(wanted)
            changed = grid.hierarchisation[valid:] @ self._vectors
            self._surpluses, self._stale = np.vstack([self._surpluses[:valid], changed]), set()
        return SampledSolutions(self._product, self._vectors, self._surpluses)

    def _vectors_of(self, data: FunctionData) -> Floats:
        product, fields = self._product, []
        for common, of_gradient, (points, tracker) in zip(
            product.rules, product.of_gradient, self._points, strict=True
        ):
            rule = Quadrature.at_points(self._equation.initial, data.mesh, points, tracker)
            field = data.at_rule(rule, of_gradient)
            fields.append(field.reshape(*common.measure.shape, *field.shape[1:]))
        return product.vectors(fields)

    def _move_to(self, mesh: MeshRecord) -> None:
        self._mesh, self._product = mesh, self._equation.inner_product(mesh)
        places = [
            (r.points if r.sides is None else r.inside()).one_per_row() for r in self._product.rules
        ]
        self._points = [(points, Tracker.of(points)) for points in places]
        self._vectors = self._surpluses = np.empty((0, self._product.size))
        self._stale = set()
