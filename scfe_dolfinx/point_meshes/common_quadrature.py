"""The common quadrature on which the gradients of per-point meshes meet, for zeta."""

from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.sampling import FieldSample
from scfe_dolfinx.collocation.spaces import Gram
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.record import FunctionData, MeshRecord
from scfe_dolfinx.parallel import Comm, collective_errors
from scfe_dolfinx.sparse_grid.details import Detail
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_POINTS = 8192


class CommonQuadrature:
    """A quadrature rule on a mesh that follows the density of all points' meshes, up to a limit.

    zeta is an integral of differences of gradients, which a few thousand points resolve. Every
    rank keeps every point's gradient there, and samples again only those that have changed.
    """

    _gradients: Floats
    _surpluses: Floats
    _stale: set[int]

    def __init__(self, scheme: Scheme, comm: Comm) -> None:
        self._scheme, self._comm = scheme, comm
        degree = 2 * scheme.degree - 2 + scheme.model.a_degree // 2
        self._rule = simplex.quadrature(scheme.dim, degree)
        self._mesh_size = 0.0
        self._move_to(MeshRecord.initial(scheme.model.initial))

    @property
    def bytes_per_point(self) -> float:
        """The memory that a point's gradient and surplus take on all ranks."""
        return 16 * self._comm.size * self._x.size

    def forget(self, points: list[int]) -> None:
        """Note that these points' solutions have changed."""
        self._stale.update(points)

    def sample(
        self, grid: SparseGrid, functions: Mapping[int, FunctionData], mesh_size: float
    ) -> FieldSample:
        """The gradients at all points, from this rank's functions. Collective."""
        comm = self._comm
        if mesh_size > 1.5 * self._mesh_size:
            self._mesh_size, meshes = mesh_size, (data.mesh for data in functions.values())
            mesh = covering(comm, self._mesh, meshes, _POINTS // len(self._rule[1]))
            if mesh is not self._mesh:
                self._move_to(mesh)
        known = len(self._gradients)
        wanted = self._stale.union(range(known, len(grid)))
        if wanted:
            own = {}
            with collective_errors(comm):
                for p in sorted(wanted.intersection(functions)):
                    locator = Locator(functions[p].mesh)
                    cells, _ = locator.find(self._x, 0.0, self._ancestor)
                    X = locator.reference(cells, self._x)
                    own[p] = self._roots * functions[p].at(cells, X, gradient=True)[:, :, 0]
            room = np.empty((len(grid) - known, *self._x.shape))
            self._gradients = np.concatenate([self._gradients, room])
            for part in comm.allgather(own):
                for p, gradient in part.items():
                    self._gradients[p] = gradient
            flat = self._gradients.reshape(len(grid), -1)
            valid = min(wanted)
            changed = grid.hierarchisation[valid:] @ flat
            self._surpluses, self._stale = np.vstack([self._surpluses[:valid], changed]), set()
        return FieldSample(self._a, self._gradients)

    def gram(self) -> Gram:
        """The Gram matrices of details, for the gradients last sampled."""
        a = np.repeat(self._a.T[1:], self._scheme.dim, axis=1)

        def gram(detail: Detail) -> Floats:
            parts = [a[term.direction] * term.collapse(self._surpluses) for term in detail.terms]
            fields = np.vstack(parts) if len(parts) > 1 else parts[0]
            return fields @ fields.T

        return gram

    def _move_to(self, mesh: MeshRecord) -> None:
        (X, weights), model = self._rule, self._scheme.model
        places = mesh.places(slice(None), X)
        self._mesh, self._x = mesh, places.x.reshape(-1, mesh.dim)
        self._ancestor = np.repeat(mesh.ancestor, len(X))
        self._roots = np.sqrt(mesh.volumes()[:, None] * weights).reshape(-1, 1)
        self._a = model.a.values(places, range(len(model.box) + 1)).reshape(len(self._x), -1)
        self._gradients = np.empty((0, *self._x.shape))
        self._surpluses = np.empty((0, self._x.size))
        self._stale = set()
