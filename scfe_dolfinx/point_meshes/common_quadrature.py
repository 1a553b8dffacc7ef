"""The common quadrature on which the gradients of per-point meshes meet, for zeta."""

from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.flux_sample import FluxSample
from scfe_dolfinx.diffusion.operator import DATA_DEGREE
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.tracking import Tracker
from scfe_dolfinx.parallel import Comm, any_size, collective_errors
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_POINTS = 8192
_OUTGROWN = 1.5  # The rule's mesh follows the points' meshes each time that they grow this much.


class SampledSolutions(NamedTuple):
    """The solutions at all points, and their surpluses, as the vectors of a `FluxSample`."""

    fluxes: FluxSample
    vectors: Floats
    surpluses: Floats

    def gram(self, detail: Detail) -> Floats:
        """The Gram matrix of a detail."""
        parts = [self.fluxes.flux(t.number, t.collapse(self.surpluses)) for t in detail.terms]
        fields = np.vstack(parts) if len(parts) > 1 else parts[0]
        return fields @ fields.T

    def surplus_squares(self) -> Floats:
        """About the energy of each surplus at the centre of the box."""
        return np.einsum("pr,pr,r->p", self.surpluses, self.surpluses, self.fluxes.centre)


class CommonQuadrature:
    """A quadrature rule on a mesh that follows the density of all points' meshes, up to a limit.

    zeta is an integral of differences of gradients, which a few thousand points resolve. Every
    rank keeps every point's gradient there, and samples again only those that have changed.
    """

    _vectors: Floats
    _surpluses: Floats
    _stale: set[int]

    def __init__(self, scheme: Scheme, comm: Comm) -> None:
        self._scheme, self._comm = scheme, comm
        self._mesh_size = 0.0
        self._move_to(MeshRecord.initial(scheme.model.initial))

    @property
    def bytes_per_point(self) -> float:
        """The memory that a point's vector and surplus take on all ranks."""
        return 16 * self._comm.size * self._fluxes.size

    def forget(self, points: list[int]) -> None:
        """Note that these points' solutions have changed."""
        self._stale.update(points)

    def sample(
        self, grid: SparseGrid, solutions: Mapping[int, FunctionData], mesh_size: float
    ) -> SampledSolutions:
        """The solutions at all points, from this rank's. Collective."""
        comm = self._comm
        if mesh_size > _OUTGROWN * self._mesh_size:
            self._mesh_size, meshes = mesh_size, (data.mesh for data in solutions.values())
            mesh = covering(comm, self._mesh, meshes, _POINTS // self._shapes[0][1])
            if mesh is not self._mesh:
                self._move_to(mesh)
        known = len(self._vectors)
        wanted = self._stale.union(range(known, len(grid)))
        if wanted:
            with collective_errors(comm):
                own: dict[int, Floats] = {}
                mine = by_mesh({p: solutions[p] for p in wanted.intersection(solutions)})
                for points, data in stopping.checked(MPI.COMM_SELF, mine):
                    own |= zip(points, self._vectors_of(data), strict=True)
            self._vectors = np.vstack(
                [self._vectors, np.empty((len(grid) - known, self._fluxes.size))]
            )
            for part in any_size(comm).allgather(own):
                for p, vector in part.items():
                    self._vectors[p] = vector
            valid = min(wanted)
            changed = grid.hierarchisation[valid:] @ self._vectors
            self._surpluses, self._stale = np.vstack([self._surpluses[:valid], changed]), set()
        return SampledSolutions(self._fluxes, self._vectors, self._surpluses)

    def _vectors_of(self, data: FunctionData) -> Floats:
        scheme, fields = self._scheme, []
        for term, (points, tracker), shape in zip(
            scheme.operator.terms, self._points, self._shapes, strict=True
        ):
            rule = Quadrature.at_points(scheme.model.initial, data.mesh, points, tracker)
            field = data.at_rule(rule, term.of_gradient)
            fields.append(field.reshape(*shape, *field.shape[1:]))
        return self._fluxes.vectors(fields)

    def _move_to(self, mesh: MeshRecord) -> None:
        scheme, faces = self._scheme, self._scheme.model.boundary.faces(mesh)
        rules = [
            term.quadrature(faces, slice(None), scheme.degree, DATA_DEGREE // 2)[1]
            for term in scheme.operator.terms
        ]
        self._mesh, self._shapes = mesh, [rule.measure.shape for rule in rules]
        places = [(r.points if r.sides is None else r.inside()).singly() for r in rules]
        self._points = [(own, Tracker.of(own)) for own in places]
        self._fluxes = FluxSample(scheme.operator, rules)
        self._vectors = self._surpluses = np.empty((0, self._fluxes.size))
        self._stale = set()
