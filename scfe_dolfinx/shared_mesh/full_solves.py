"""A shared mesh for any equation, with a full solve at each collocation point."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self, override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.collocation.estimators import Estimator, Focus, SpatialError
from scfe_dolfinx.collocation.spaces import Size
from scfe_dolfinx.fem.equation import Equation
from scfe_dolfinx.fem.space import LagrangeSpace
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.shared_mesh.spaces import SharedMesh
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_EMPHASIS = 2  # In the worst case, a point counts in the marking by this power of its error.


class FullSolves[S: LagrangeSpace](SharedMesh[S]):
    """The solutions at all points on one mesh. All methods are collective.

    Args:
        equation: What to solve.
        settings: The options of the run.
        comm: The ranks that share the mesh.
        grid: The first sparse grid.
        start: An earlier result on that grid, whose mesh and solutions to take over.

    Attributes:
        U: The solutions less their level, (dofs, points).
        squares: Their squared indicators, (owned cells, points).
        norms: Their norms.
    """

    def __init__(
        self,
        equation: Equation[S, Any],
        settings: Settings,
        comm: Comm,
        grid: SparseGrid,
        start: Surrogate | None,
    ) -> None:
        mesh = start.basis.common.mesh if start else equation.first_mesh.block(comm)
        self._space = equation.space(LiveMesh.build(comm, mesh))
        super().__init__(equation, settings, grid)
        if start:
            U = self._space.inherited(start.basis.common) @ start.at_points().T
            self.U, self._solves = U - equation.level(grid.points), 0
        else:
            self.U, self._solves = equation.solve(self._space, grid.points), len(grid)
        self.squares, self.norms, _ = equation.estimate(self._space, grid.points, self.U)

    @property
    @override
    def space(self) -> S:
        return self._space

    @property
    @override
    def size(self) -> Size:
        return Size(len(self.grid), len(self.grid) * self._space.size, self._solves)

    @override
    def add(self, grid: SparseGrid) -> None:
        y = grid.points[len(self.grid) :]
        U = self.equation.solve(self._space, y)
        squares, norms, _ = self.equation.estimate(self._space, y, U)
        self.U, self.squares = np.hstack([self.U, U]), np.hstack([self.squares, squares])
        self.grid, self.norms, self._solves = (
            grid,
            np.append(self.norms, norms),
            self._solves + len(y),
        )

    @override
    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        dofs, memory = super().growth(grid)
        return dofs, memory + 8 * (dofs / self.size.dofs - 1) * self._stored_numbers()

    @override
    def surrogate(self, indicators: Floats | None) -> Surrogate:
        data = self._space.data(self.U, self._by_cell(indicators))
        functions = {0: data.plus(self.equation.level(self.grid.points))}
        basis = SpatialBasis(self.comm, True, functions, len(self.grid))
        return Surrogate(self.equation.box, self.grid, basis, np.eye(len(self.grid)))

    @override
    def point_estimators(self, surrogate: Surrogate, indicators: Floats | None) -> Floats:
        return np.sqrt(allreduce(self.comm, self.squares.sum(axis=0)))

    @override
    def fork(self) -> Self:
        return copy.copy(self)

    @override
    def _move_to(self, space: S) -> None:
        y, coarse = self.grid.points, self._space.data(self.U, self._by_cell(None))
        U = self.equation.solve(space, y, partial(space.inherited, coarse))
        self.squares, self.norms, _ = self.equation.estimate(space, y, U)
        self._space, self.U, self._solves = space, U, self._solves + len(y)

    @override
    def _numbers_per_dof(self) -> float:
        return self._stored_numbers() / self._space.size

    def _stored_numbers(self) -> int:
        """The solutions and the indicators on all ranks, twice, as a step holds old and new."""
        return 2 * self.comm.allreduce(self.U.size + self.squares.size)


class FullSolvesEstimator(Estimator):
    """Judges the mesh at the collocation points, and the grid by its surpluses."""

    def __init__(self, spaces: FullSolves[Any], settings: Settings) -> None:
        self._spaces, self._norm = spaces, settings.norm

    @override
    def spatial(self, focus: Focus) -> SpatialError:
        """The norm of the relative estimators at the points, which all count alike."""
        spaces, norm = self._spaces, self._norm
        equation, grid = spaces.equation, spaces.grid

        def norms(y: Floats) -> Floats:
            return np.maximum(grid.interpolate(spaces.norms, y), spaces.norms.min())

        references = norm.reference(spaces.norms, lambda: equation.floors(grid.points, norms))
        squares = spaces.squares / equation.nonzero(references) ** 2
        sums = allreduce(spaces.comm, squares.sum(axis=0))
        return SpatialError(norm.of(np.sqrt(sums)), squares @ norm.emphasis(sums, _EMPHASIS))

    @override
    def parametric(self, focus: Focus, relative_zeta: float) -> float:
        return relative_zeta

    @override
    def surplus_squares(self) -> Floats:
        spaces = self._spaces
        local = spaces.space.local(spaces.grid.surpluses(spaces.U.T).T)
        product, squares = spaces.equation.inner_product(local.mesh), np.empty(len(spaces.grid))
        for part in chunks(len(squares), product.size):
            vectors = product.vectors_of(replace(local, values=local.values[:, part]))
            squares[part] = product.squared_norms(vectors)
        return allreduce(spaces.comm, squares)
