"""The work on the collocation points that have one mesh. Nothing here communicates."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.indicators import published_indicators, weighted_liftings
from scfe_dolfinx.diffusion.majorant import boundary_oscillations
from scfe_dolfinx.diffusion.residuals import residuals
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings

BATCH = 32  # So many points are estimated in one pass over the cells. More would leave the cache.


@dataclass(frozen=True, eq=False)
class PointState:
    """A point's solution and estimators.

    Attributes:
        solution: u minus its level. Its `error` holds the squared indicators to mark by.
        eta: The paper's eta_y.
        energy_estimator: The residual estimator for the energy norm; 0 in an `eps` run.
        energy_norm: That norm of the solution; likewise.
    """

    solution: FunctionData
    eta: float
    energy_estimator: float
    energy_norm: float


class PointSolver:
    """Solves and estimates at rows of y, whose solutions then share the arrays of their mesh.

    Every call builds its mesh anew, so no result depends on the rank.
    """

    def __init__(self, scheme: Scheme, settings: Settings) -> None:
        self._scheme, self._settings, self._load = scheme, settings, scheme.model.load

    def first(self, y: Floats, mesh: MeshRecord) -> list[PointState]:
        """Solve on a given mesh."""
        with self._space(mesh) as space:
            return self._estimated(space, y, space.solve(self._load, y))

    def beside(self, y: Floats, data: FunctionData) -> list[PointState]:
        """Solve on the mesh of another solution."""
        with self._space(data.mesh) as space:
            return _ordered_as(data, space, self._estimated(space, y, space.solve(self._load, y)))

    def refined(self, y: Floats, data: FunctionData, marked: Ints) -> list[PointState]:
        """Refine the cells of these rows' solutions for which `marked` is true, and solve."""
        mesh = LiveMesh.build(MPI.COMM_SELF, data.mesh)
        built_from: Ints = mesh.origin
        mesh = mesh.refined(np.flatnonzero(marked[built_from]))
        mesh = LiveMesh(mesh.comm, mesh.msh, mesh.record, built_from[mesh.origin])
        with Space(self._scheme, mesh) as space:
            guess = None if space.direct else space.inherited(data)
            return self._estimated(space, y, space.solve(self._load, y, guess))

    def resumed(self, y: Floats, data: FunctionData) -> list[PointState]:
        """Estimate the solutions that an earlier run found."""
        with self._space(data.mesh) as space:
            return self._estimated(space, y, space.inherited(data))

    def _space(self, mesh: MeshRecord) -> Space:
        return Space(self._scheme, LiveMesh.build(MPI.COMM_SELF, mesh))

    def _estimated(self, space: Space, y: Floats, U: Floats) -> list[PointState]:
        space.close()
        batches = (slice(k, k + BATCH) for k in range(0, len(y), BATCH))
        return [state for own in batches for state in self._batch(space, y[own], U[:, own])]

    def _batch(self, space: Space, y: Floats, U: Floats) -> list[PointState]:
        load, settings = self._load, self._settings
        (squares, weighted), norms = np.zeros((2, len(space.record), len(y))), np.zeros(len(y))
        if settings.goal.certified:
            for part in residuals(space, load, U, y, y):
                squares[part.cells], weighted[part.cells] = part.published_and_energy()
            weighted += weighted_liftings(space, load, y, U)
            norms = space.norms(load, y, U)
        if settings.published:
            for k, row in enumerate(y[:, None]):
                squares[:, k] = published_indicators(space, load, row, U[:, [k]])
        if load.dirichlet.varies_in_cells:
            squares += boundary_oscillations(space, load, y)
        figures = np.column_stack([np.sqrt(squares.sum(0)), np.sqrt(weighted.sum(0)), norms])
        marking = squares if settings.published else weighted
        return [
            PointState(space.data(U[:, [k]], marking[:, k].copy()), *own)
            for k, own in enumerate(figures.tolist())
        ]


def _ordered_as(data: FunctionData, space: Space, states: list[PointState]) -> list[PointState]:
    """The states on a space that was built from the mesh of `data`, in the numbering of that."""
    cells, dofs = np.argsort(space.mesh.origin), np.empty(len(data.values), dtype=np.intp)
    dofs[data.dofmap] = space.dofmap[cells]
    return [
        replace(state, solution=replace(data, values=own.values[dofs], error=own.error[cells]))
        for state, own in ((state, state.solution) for state in states)
    ]
