"""One mesh for each collocation point. Each rank owns whole points."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from scfe_dolfinx.adapt.budget import POINT_BYTES, Budget, working_bytes
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.point_weights import PointNorms
from scfe_dolfinx.collocation.sampling import FieldSample, strengths
from scfe_dolfinx.collocation.spaces import Bound, Estimator, Gram
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.mesh.live import NEW_CELLS
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import FunctionData, MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.point_meshes import bound as point_bound
from scfe_dolfinx.point_meshes.common_quadrature import CommonQuadrature
from scfe_dolfinx.point_meshes.ownership import balanced, delivered
from scfe_dolfinx.point_meshes.solver import PointSolver, PointState
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.search import extreme_samples, typical_samples

# What every rank knows of every point.
_SUMMARY = np.dtype(
    [(name, np.int64) for name in ("owner", "cells", "dofs", "bytes")]
    + [(name, np.float64) for name in ("eta", "estimator", "norm")]
)
_SAMPLES = 1024
# A point waits if its marked cells hold less of its squared error: a solve would gain too little.
_WORTH_A_SOLVE = 0.25


class PointMeshes:
    """The `Spaces` of the strategy "per-point"."""

    def __init__(
        self, scheme: Scheme, settings: Settings, comm: Comm, start: SparseGrid | Surrogate
    ) -> None:
        self.comm, self._scheme, self._settings, self._model = comm, scheme, settings, scheme.model
        self._solver, self._probe = PointSolver(scheme, settings), CommonQuadrature(scheme, comm)
        self._states: dict[int, PointState] = {}
        self._initial = MeshRecord.initial(scheme.model.initial)
        self.grid = grid = start if isinstance(start, SparseGrid) else start.grid
        self._summary = np.zeros(len(grid), _SUMMARY)
        self._weights, self._flux_norm = np.ones(len(grid)), 0.0
        if isinstance(start, SparseGrid):
            mine = list(range(comm.rank, len(grid), comm.size))
            self._keep(self._each(mine, lambda p, y: self._solver.first(y, self._initial)))
        else:
            functions = start.basis.functions
            self._keep(
                self._each(list(functions), lambda p, y: self._solver.resumed(y, functions[p]))
            )
        self._initial_dofs = int(self._summary["dofs"].min())

    @property
    def dofs(self) -> int:
        """See `Spaces`."""
        return int(self._summary["dofs"].sum())

    def forecast(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        """See `Spaces`."""
        summary = self._summary
        if self._settings.strategy.inherit_meshes:
            dofs = summary["dofs"][self._parents(grid)]
        else:
            dofs = np.full(len(grid) - len(self.grid), self._initial_dofs)
        dofs = self.dofs + np.cumsum(dofs)
        return dofs, self._memory(dofs, len(summary) + 1 + np.arange(len(dofs)), summary["cells"])

    def add(self, grid: SparseGrid) -> None:
        """See `Spaces`."""
        comm, new = self.comm, np.arange(len(self.grid), len(grid))
        parents, meshes = np.full(len(new), -1), {-1: self._initial}
        owners = new % comm.size
        if self._settings.strategy.inherit_meshes:
            parents = self._parents(grid)
            known = self._summary[parents]
            owners = balanced(comm.size, known["cells"], known["owner"])
            own = {p: state.data.mesh for p, state in self._states.items()}
            meshes = delivered(comm, own, parents, owners)
        self.grid = grid
        self._summary = np.concatenate([self._summary, np.zeros(len(new), _SUMMARY)])
        self._weights = np.append(self._weights, np.ones(len(new)))
        self.__dict__.pop("_norms", None)
        self.__dict__.pop("_lagrange", None)
        mine = new[owners == comm.rank].tolist()
        self._keep(
            self._each(mine, lambda p, y: self._solver.first(y, meshes[parents[p - new[0]]]))
        )

    def refine(self, squares: Floats, theta: float, budget: Budget) -> str | None:
        """See `Spaces`."""
        comm, summary = self.comm, self._summary
        with np.errstate(divide="ignore"):
            thresholds = doerfler_threshold(comm, squares, theta) / self._weights
        marked, held = np.zeros((2, len(summary)))
        for p, state in self._states.items():
            chosen = state.data.error[state.data.error >= thresholds[p]]
            marked[p], held[p] = len(chosen), chosen.sum() / max(state.data.error.sum(), 1e-300)
        marked, held = allreduce(comm, [marked, held])
        if not self._settings.published:
            marked[held < min(_WORTH_A_SOLVE, held.max() / 2)] = 0
        growth = 1 + NEW_CELLS * marked / summary["cells"]
        dofs, cells = growth @ summary["dofs"], growth * summary["cells"]
        if refusal := budget.refusal(
            0, (self.dofs + dofs) / 2, self._memory(dofs, len(summary), cells)
        ):
            return refusal
        points = np.flatnonzero(marked)
        self._move(points, cells[points] + 500)
        mine = [p for p in points.tolist() if p in self._states]
        new = self._each(
            mine, lambda p, y: self._solver.refined(y, self._states[p].data, thresholds[p])
        )
        gained = sum(len(state.data.values) - summary["dofs"][p] for p, state in new.items())
        if refusal := budget.refusal(0, self.dofs + comm.allreduce(gained), 0):
            return refusal
        self._keep(new)
        self._probe.forget(points.tolist())
        return None

    def focus(self, directions: list[int], accuracy: float) -> None:
        """See `Spaces`. Every solve here is a full one, so there is nothing to adjust."""

    def published_estimator(self) -> Estimator:
        """See `Spaces`."""
        self._weights = self._norms.weights
        return Estimator(self._norms.combine(self._summary["eta"]), self._squares())

    def spatial_estimator(self) -> Estimator:
        """See `Spaces`. The points' errors are taken as independent: sum_p L_p(y)^2 eta_p^2."""
        lagrange, known = self._lagrange, self._summary["norm"]
        typical = np.sqrt(np.mean(known**2))
        if self._settings.norm == "l2":
            norms = np.full(len(lagrange), typical)
        else:
            norms = np.maximum(np.sqrt(np.maximum(lagrange @ known**2, 0)), known.min())
        factors = (lagrange / self._model.reference_norms(norms, typical)[:, None]) ** 2
        sums = factors @ self._summary["estimator"] ** 2
        if self._settings.norm == "l2":
            value, weights = sums.mean(), factors.mean(axis=0)
        else:
            # The worst samples count most, yet one that is nearly as bad is not put off.
            value, weights = sums.max(), (sums / max(sums.max(), 1e-300)) ** 4 @ factors
        if not self._settings.published:
            self._weights = weights / max(weights.max(), 1e-300)
        return Estimator(float(np.sqrt(value)), self._squares())

    def parametric_estimate(self, zeta: Floats) -> float:
        """See `Spaces`."""
        floor = self._model.rounding_energy * np.sqrt(self._model.a_min)
        return float(np.linalg.norm(zeta) / max(self._flux_norm, floor, 1e-150))

    def strengths(self) -> Floats:
        """See `Spaces`."""
        a, gradients = self._sample()
        return strengths(FieldSample(a, gradients[:32]).flux_squares())

    def gram(self, directions: list[int]) -> Gram:
        """See `Spaces`."""
        self._flux_norm = math.sqrt(self._sample().flux_squares()[0] / len(self.grid))
        return self._probe.gram()

    def bound(self) -> Bound:
        """See `Spaces`."""
        self._move(np.arange(len(self.grid)), self._summary["cells"] + 2000)
        bound = point_bound.PointBound(self._scheme, self.comm, self.grid, self._functions())
        return bound.maximum() if self._settings.norm == "max" else bound.root_mean_square()

    def surrogate(self) -> Surrogate:
        """See `Spaces`."""
        functions = {
            p: replace(data, error=(self._weights[p] * data.error))
            for p, data in self._functions().items()
        }
        basis = SpatialBasis(self.comm, False, functions, len(self.grid))
        return Surrogate(self._model.box, self.grid, basis, None)

    def point_estimators(self) -> Floats:
        """See `Spaces`."""
        return self._summary["eta"].copy()

    def close(self) -> None:
        """See `Spaces`. No solver outlives its step."""

    @cached_property
    def _norms(self) -> PointNorms:
        return PointNorms(self.grid, self._model.box, self._settings)

    @cached_property
    def _lagrange(self) -> Floats:
        box = self._model.box
        if self._settings.norm == "l2":
            return self.grid.lagrange(typical_samples(box.measures, _SAMPLES))
        return self.grid.lagrange(extreme_samples(len(box), _SAMPLES))

    def _each(
        self, points: list[int], work: Callable[[int, Floats], PointState]
    ) -> dict[int, PointState]:
        with collective_errors(self.comm):
            return {p: work(p, self.grid.points[p]) for p in points}

    def _keep(self, states: dict[int, PointState]) -> None:
        self._states |= states
        rows = {}
        for p, state in states.items():
            data, mesh = state.data, state.data.mesh
            arrays = mesh.x, mesh.cells, mesh.ancestor, mesh.masks, data.dofmap, data.values
            sizes = len(mesh), len(data.values), sum(array.nbytes for array in arrays)
            rows[p] = self.comm.rank, *sizes, state.eta, state.energy_estimator, state.energy_norm
        for part in self.comm.allgather(rows):
            for p, row in part.items():
                self._summary[p] = row

    def _move(self, points: Ints, work: Floats) -> None:
        """Hand points to other ranks, so that all have about the same work on them."""
        owners = balanced(self.comm.size, work, self._summary["owner"][points])
        moving = owners != self._summary["owner"][points]
        arrived = delivered(self.comm, self._states, points[moving], owners[moving])
        for p in points[moving].tolist():
            self._states.pop(p, None)
        self._states |= arrived
        self._summary["owner"][points] = owners

    def _functions(self) -> dict[int, FunctionData]:
        return {p: self._states[p].data for p in sorted(self._states)}

    def _squares(self) -> Floats:
        parts = [self._weights[p] * data.error for p, data in self._functions().items()]
        return np.concatenate([np.empty(0), *parts])

    def _sample(self) -> FieldSample:
        return self._probe.sample(self.grid, self._functions(), self.dofs / len(self.grid))

    def _parents(self, grid: SparseGrid) -> Ints:
        """For each new point the nearest old one, with directions weighted by their strength."""
        scale = np.round(self.strengths(), 6) + 1e-6
        old = self.grid.points * scale
        distances = (((old - y * scale) ** 2).sum(axis=1) for y in grid.points[len(old) :])
        return np.array([np.argmax(d <= d.min() * (1 + 1e-9)) for d in distances])

    def _memory[T: (float, Floats)](self, dofs: T, points: Ints | int, cells: Floats) -> T:
        scheme, certified = self._scheme, self._settings.rtol is not None
        largest = np.sort(cells)[-self.comm.size :].sum()
        # A refinement holds old and new meshes, and the bound a flux of the same size for each.
        stored = 2 * dofs * self._summary["bytes"].sum() / self.dofs
        fields = self._probe.bytes_per_point + certified * 32 * scheme.dim * point_bound.POINTS
        working = working_bytes(scheme.dim, scheme.degree, largest, certified)
        return stored + points * (POINT_BYTES + fields) + working
