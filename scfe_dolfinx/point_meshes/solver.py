"""The work on the collocation points that have one mesh. Nothing here communicates."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.equation import Equation
from scfe_dolfinx.fem.space import LagrangeSpace
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord

_BATCH = 32  # So many points are estimated in one pass over the cells. More would leave the cache.


@dataclass(frozen=True, eq=False)
class PointState:
    """A point's solution and estimators.

    Attributes:
        solution: u minus its level. Its `error` holds the squared indicators to mark by.
        eta: The paper's eta_y.
        estimate: The estimate of the error in the equation's norm; 0 in an `eps` run.
        norm: The norm of the solution; 0 in an `eps` run.
    """

    solution: FunctionData
    eta: float
    estimate: float
    norm: float


class PointSolver[S: LagrangeSpace]:
    """Solves and estimates at rows of y, whose solutions then share the arrays of their mesh.

    Every call builds its mesh anew, so no result depends on the rank. With `published`, cells
    are marked by the paper's indicators.
    """

    def __init__(self, equation: Equation[S, Any], published: bool) -> None:
        self._equation, self._published = equation, published

    def first(self, y: Floats, mesh: MeshRecord) -> list[PointState]:
        """Solve on a given mesh."""
        with self._space(mesh) as space:
            return self._estimated(space, y, self._equation.solve(space, y))

    def beside(self, y: Floats, data: FunctionData) -> list[PointState]:
        """Solve on the mesh of another solution."""
        with self._space(data.mesh) as space:
            states = self._estimated(space, y, self._equation.solve(space, y))
            return _ordered_as(data, space, states)

    def refined(self, y: Floats, data: FunctionData, marked: Ints) -> list[PointState]:
        """Refine the cells of these rows' solutions for which `marked` is true, and solve."""
        mesh = LiveMesh.build(MPI.COMM_SELF, data.mesh)
        built_from: Ints = mesh.origin
        mesh = mesh.refined(np.flatnonzero(marked[built_from]))
        mesh = LiveMesh(mesh.comm, mesh.msh, mesh.record, built_from[mesh.origin])
        with self._equation.space(mesh) as space:
            U = self._equation.solve(space, y, lambda: space.inherited(data))
            return self._estimated(space, y, U)

    def resumed(self, y: Floats, data: FunctionData) -> list[PointState]:
        """Estimate the solutions that an earlier run found."""
        with self._space(data.mesh) as space:
            return self._estimated(space, y, space.inherited(data))

    def _space(self, mesh: MeshRecord) -> S:
        return self._equation.space(LiveMesh.build(MPI.COMM_SELF, mesh))

    def _estimated(self, space: S, y: Floats, U: Floats) -> list[PointState]:
        space.close()
        batches = (slice(k, k + _BATCH) for k in range(0, len(y), _BATCH))
        return [state for part in batches for state in self._batch(space, y[part], U[:, part])]

    def _batch(self, space: S, y: Floats, U: Floats) -> list[PointState]:
        squares, norms, published = self._equation.estimate(space, y, U)
        published = squares if published is None else published
        figures = np.column_stack([np.sqrt(published.sum(0)), np.sqrt(squares.sum(0)), norms])
        marking = published if self._published else squares
        return [
            PointState(space.data(U[:, [k]], marking[:, k].copy()), *row)
            for k, row in enumerate(figures.tolist())
        ]


def _ordered_as(
    data: FunctionData, space: LagrangeSpace, states: list[PointState]
) -> list[PointState]:
    """The states on a space that was built from the mesh of `data`, in the numbering of `data`."""
    cells, dofs = np.argsort(space.mesh.origin), np.empty(len(data.values), dtype=np.intp)
    dofs[data.dofmap] = space.dofmap[cells]

    def reordered(solution: FunctionData) -> FunctionData:
        return replace(data, values=solution.values[dofs], error=solution.error[cells])

    return [replace(state, solution=reordered(state.solution)) for state in states]
