"""One mesh for all collocation points, partitioned over the ranks."""

import copy
from typing import Self

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.point_weights import PointWeights
from scfe_dolfinx.collocation.spaces import Admission, Bound, Estimator, Focus, Gram
from scfe_dolfinx.diffusion.memory import POINT_BYTES, working_bytes
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import NEW_CELLS, LiveMesh
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.reduced_basis.model import EXACT, ReducedModel
from scfe_dolfinx.shared_mesh.bound import SharedBound
from scfe_dolfinx.shared_mesh.estimators import PointResiduals
from scfe_dolfinx.shared_mesh.state import MeshState
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_FEW_POINTS = 24  # Up to here, solving at every point is cheaper than choosing among them.


class SharedMesh:
    """The `Spaces` of the strategies "single", "uniform" and "fixed".

    Most meshes are refined again before any bound. Such a mesh borrows the basis of a coarser one,
    which is enough to steer the grid, and adds solutions only where its own error is judged.
    """

    interpolates = True

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        comm: Comm,
        grid: SparseGrid,
        start: Surrogate | MeshRecord | None,
    ) -> None:
        """`start` is an earlier result, or a mesh that every rank has whole."""
        self.comm, self._scheme, self._settings = comm, scheme, settings
        self._model = model = scheme.model
        self._weights: PointWeights | None = None
        self._earlier_solves = 0
        self.grid = grid
        if isinstance(start, Surrogate):
            reduced = ReducedModel.restored(scheme, start)[0]
        else:
            mesh = LiveMesh.build(comm, (start or model.first_mesh).block(comm))
            reduced = ReducedModel.on(Space(scheme, mesh))
        self._state = MeshState(reduced, settings)
        reduced.include(self.grid.active if model.separable else [])
        if not (model.separable or isinstance(start, Surrogate)):
            reduced.add_solutions(self.grid.points[:_FEW_POINTS])
        elif not isinstance(start, Surrogate):
            self._solve_exactly(self.grid.points)
        elif settings.published:
            reduced.train(self.grid.points, EXACT)

    @property
    def dofs(self) -> int:
        """See `Spaces`."""
        return self.points * self._reduced.space.size

    @property
    def points(self) -> int:
        """See `Spaces`."""
        return len(self.grid)

    @property
    def solves(self) -> int:
        """See `Spaces`."""
        return self._earlier_solves + self._reduced.solves

    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        """See `Spaces`."""
        lent = self._state.lent() if self._borrows else None
        again = self._state.steering_samples() if lent else self._snapshots_to_keep()
        old, comm, points = self._reduced, self.comm, self.points
        marked, growth = None, 2.0**self._scheme.dim
        if self._settings.meshes != "uniform":
            marked = np.flatnonzero(indicators >= doerfler_threshold(comm, indicators, theta))
            growth = 1 + NEW_CELLS * comm.allreduce(len(marked)) / comm.allreduce(len(indicators))
        admit(0, 0, self._memory(growth) + points * POINT_BYTES)
        self.close()
        space = Space(self._scheme, old.space.mesh.refined(marked))
        memory = self._memory(space.size / old.space.size) + points * POINT_BYTES
        admit(0, points * space.size, memory)
        reduced = ReducedModel.on(space)
        self._state, self._earlier_solves = MeshState(reduced, self._settings), self.solves
        reduced.include(old.directions if self._model.separable else [])
        guess = None
        if lent or (not space.direct and (self._model.separable or old.includes_all)):
            coarse = space.inherited(old.space.data(old.functions(), indicators))
            if lent:
                reduced.extend(coarse[:, reduced.size : lent.size])
                self._state.borrowed = lent._replace(size=reduced.size)

            def guess(y: Floats) -> Floats:
                return coarse @ old.solve(y).T

        # The first points span the load's directions, even if the old mesh could not tell.
        first = self.grid.points[: 1 + 2 * len(self._model.load_factors.directions)]
        reduced.add_solutions(np.vstack([first, again]), guess)
        if self._settings.published:
            self._solve_exactly(self.grid.points)

    def add(self, grid: SparseGrid) -> None:
        """See `Spaces`."""
        new, self.grid, self._weights = grid.points[len(self.grid) :], grid, None
        if self._settings.published:
            self._solve_exactly(new)

    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """See `Spaces`."""
        points = np.arange(len(self.grid), len(grid)) + 1
        memory = self._memory(1.0) + points.astype(float) * POINT_BYTES
        return points * self._reduced.space.size, memory

    def published_estimator(self) -> Estimator:
        """See `Spaces`."""
        residuals = self._residuals()
        if self._settings.strategy.fe_estimator == "cellwise":
            return self._settings.norm.take(residuals)
        self._weights = self._weights or PointWeights(self.grid, self._model.box, self._settings)
        value = self._weights.combine(residuals.point_estimators())
        return Estimator(value, residuals.weighted_squares(self._weights.weights))

    def estimators_of(self, surrogate: Surrogate, indicators: Floats) -> Floats:
        """See `Spaces`."""
        return self._residuals().point_estimators()

    def gram(self, directions: list[int]) -> Gram:
        """See `Spaces`."""
        state, grid = self._state, self.grid
        surpluses = state.interpolant(grid).surpluses
        return Gram(state.gram(grid).of_details(grid.active, directions, surpluses))

    def strengths(self) -> Floats:
        """See `Spaces`."""
        return self._state.strengths(self.grid)

    def surplus_squares(self) -> Floats:
        """See `Spaces`. It is their energy at the centre of the box."""
        self._reduced.include(list(range(len(self._model.box))))
        surpluses = self._state.interpolant(self.grid).surpluses
        centre = np.tensordot(
            self._reduced.system.factors(self.grid.points[:1])[0], self._reduced.system.matrices, 1
        )
        return np.maximum(np.einsum("pr,pr->p", surpluses @ centre, surpluses), 0)

    def spatial_estimator(self, focus: Focus) -> Estimator:
        """See `Spaces`."""
        if (borrowed := self._state.borrowed) and not {*borrowed.directions} >= {*focus.directions}:
            self._state = self._state.settled()
        self._state.pool(focus)
        return self._state.spatial_estimator(focus)

    def parametric_estimator(self, focus: Focus, relative_zeta: float) -> float:
        """See `Spaces`. The reduced basis gives the error itself, on a pool of samples."""
        pool, norm = self._state.pool_solutions(focus), self._settings.norm
        bound = SharedBound(self._state, self.grid, focus)
        errors, norms = bound.interpolation_errors(pool.y, pool.c)
        norms = norm.reference(norms, lambda: self._state.floor(pool.y), pool.weights)
        relative = errors / self._model.scale.nonzero(norms)
        return float(np.hypot(norm.of(relative, pool.weights), self._state.tail(self.grid)))

    def bound(self, focus: Focus) -> Bound:
        """See `Spaces`."""
        return self._bound(self.grid, focus)

    def _bound(self, grid: SparseGrid | None, focus: Focus) -> Bound:
        self._state = self._state.settled()
        self._state.search_basis_error(focus)
        bound = self._settings.norm.take(SharedBound(self._state, grid, focus))
        pool = self._state.pool(focus)
        if pool.shortfall > 1 and self._reduced.interpolants_exhausted:
            return bound._replace(of_basis=pool.error)
        of_basis = pool.error if self._reduced.is_full else 0.0
        return bound._replace(of_basis=of_basis, shortfall=pool.shortfall)

    def surrogate(self, indicators: Floats) -> Surrogate:
        """See `Spaces`."""
        if not self._model.has_closed_forms:
            self._reduced.include(list(range(len(self._model.box))))
        coefficients = self._state.interpolant(self.grid).coefficients
        return Surrogate(self._model.box, self.grid, self._reduced.basis(indicators), coefficients)

    def unmarked(self) -> Floats:
        """See `Spaces`."""
        return np.zeros(self._reduced.space.mesh.owned)

    def fork(self) -> Self:
        """See `Spaces`."""
        other = copy.copy(self)
        other._state = self._state.fork()
        return other

    def close(self) -> None:
        """See `Spaces`."""
        self._reduced.space.close()

    def state_for_quantities(self) -> MeshState:
        """The mesh with a basis that may grow. The interpolant's own must stay as it is."""
        self._state = self._state.settled()
        return self._state.fork()

    @property
    def _reduced(self) -> ReducedModel:
        return self._state.reduced

    @property
    def _borrows(self) -> bool:
        return self.interpolates and self._model.has_closed_forms and not self._settings.published

    def _snapshots_to_keep(self) -> Floats:
        """The parameter values to solve again on a finer mesh."""
        return self._reduced.snapshot_rows

    def _residuals(self) -> PointResiduals:
        coefficients = self._state.interpolant(self.grid).coefficients
        return PointResiduals(self._reduced, self.grid, coefficients)

    def _solve_exactly(self, y: Floats) -> None:
        self._reduced.include(self.grid.active)
        if len(self.grid) <= _FEW_POINTS:
            self._reduced.add_solutions(y)
        else:
            self._reduced.train(y, EXACT)

    def _memory(self, growth: float) -> float:
        space, cells = self._reduced.space, self.comm.allreduce(self._reduced.space.mesh.owned)
        working = working_bytes(self._scheme, cells, self._settings.goal.certified)
        return growth * (working + 8 * space.size * self._reduced.stored_numbers)
