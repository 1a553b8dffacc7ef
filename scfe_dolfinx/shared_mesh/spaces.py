"""One mesh for all collocation points, partitioned over the ranks: its marking and refinement."""

import abc
from typing import Any, override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.spaces import POINT_BYTES, Admission, Spaces
from scfe_dolfinx.fem.equation import Equation
from scfe_dolfinx.fem.space import LagrangeSpace
from scfe_dolfinx.mesh.live import CELLS_PER_MARKED
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.sparse_grid.grid import SparseGrid


class SharedMesh[S: LagrangeSpace](Spaces):
    """The strategies "single", "uniform" and "fixed". A subclass keeps the solutions."""

    interpolates = True

    def __init__(self, equation: Equation[S, Any], settings: Settings, grid: SparseGrid) -> None:
        self.equation, self.grid, self._settings = equation, grid, settings
        self.comm = self.space.comm

    @property
    @abc.abstractmethod
    def space(self) -> S:
        """The space on the present mesh."""

    @abc.abstractmethod
    def _move_to(self, space: S) -> None:
        """Solve on a refinement of the present mesh, and make that the present one."""

    @abc.abstractmethod
    def _numbers_per_dof(self) -> float:
        """How many numbers are stored for each dof of the mesh."""

    @override
    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        old, comm, points = self.space, self.comm, self.size.points
        marked, growth = None, 2.0**old.record.dim
        if self._settings.meshes != "uniform":
            marked = np.flatnonzero(indicators >= doerfler_threshold(comm, indicators, theta))
            growth = 1 + CELLS_PER_MARKED * comm.allreduce(len(marked)) / comm.allreduce(
                len(indicators)
            )
        admit(0, 0, self._memory(growth) + points * POINT_BYTES)
        self.close()
        space = self.equation.space(old.mesh.refined(marked))
        admit(0, points * space.size, self._memory(space.size / old.size) + points * POINT_BYTES)
        self._move_to(space)

    @override
    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        points = np.arange(len(self.grid), len(grid)) + 1
        return points * self.space.size, self._memory() + points.astype(float) * POINT_BYTES

    @override
    def close(self) -> None:
        self.space.close()

    def _by_cell(self, indicators: Floats | None) -> Floats:
        return np.zeros(self.space.mesh.owned) if indicators is None else indicators

    def _memory(self, growth: float = 1.0) -> float:
        """The bytes on all ranks for a mesh that is so many times as large as the present one."""
        working = self.equation.working_bytes(growth * self.comm.allreduce(self.space.mesh.owned))
        return working + 8 * growth * self.space.size * self._numbers_per_dof()
