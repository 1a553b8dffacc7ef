"""One mesh for each collocation point. Each rank owns whole points."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.point_weights import PointWeights
from scfe_dolfinx.collocation.spaces import Admission, Bound, Estimator, Focus, Gram
from scfe_dolfinx.diffusion.flux_sample import LEADING, strengths
from scfe_dolfinx.diffusion.memory import POINT_BYTES, working_bytes
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh, groups_by_mesh
from scfe_dolfinx.mesh.live import NEW_CELLS
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce, any_size, collective_errors
from scfe_dolfinx.parameters.tails import Tails, Weighted
from scfe_dolfinx.point_meshes import bound as point_bound
from scfe_dolfinx.point_meshes import marking
from scfe_dolfinx.point_meshes.common_quadrature import CommonQuadrature, SampledSolutions
from scfe_dolfinx.point_meshes.ownership import balanced, delivered, nearest
from scfe_dolfinx.point_meshes.solver import PointSolver, PointState
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.problem.sensitivity import strengths_of
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

# What every rank knows of every point.
_SUMMARY = np.dtype(
    [(name, np.int64) for name in ("owner", "mesh", "cells", "dofs", "bytes")]
    + [(name, np.float64) for name in ("eta", "norm")]
    + [("sketch", np.float64, marking.SKETCH)]
)
_SAMPLES = 1024
_COVERING_GROWTH = 3  # One mesh for all points may have this many times the cells of the largest.
# A mesh waits if its marked cells hold less of its squared error: solves would gain too little.
_WORTH_A_SOLVE = 0.1
# Before its first cell, a solve and a flux cost as much as this many cells do.
_SOLVE_OVERHEAD, _FLUX_OVERHEAD = 500, 2000


@dataclass(frozen=True)
class _GridFactors:
    """What turns the points' estimators into one, for as long as a grid stands."""

    grid: SparseGrid
    model: Model
    settings: Settings

    @cached_property
    def published(self) -> PointWeights:
        return PointWeights(self.grid, self.model.box, self.settings)

    @cached_property
    def samples(self) -> Weighted:
        measures = self.model.box.measures
        return Tails.of(measures).widened(self.settings.norm.samples(measures, _SAMPLES))

    @cached_property
    def lagrange(self) -> Floats:
        return self.grid.lagrange(self.samples.y)


class PointMeshes:
    """The `Spaces` of the strategy "per-point"."""

    interpolates = True

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        comm: Comm,
        grid: SparseGrid,
        start: Surrogate | None,
    ) -> None:
        self.comm, self._scheme, self._settings, self._model = comm, scheme, settings, scheme.model
        self._solver, self._common = PointSolver(scheme, settings), CommonQuadrature(scheme, comm)
        self._states: dict[int, PointState] = {}
        self.solves = 0
        self._initial = scheme.model.first_mesh
        self.grid = grid
        self._summary = np.zeros(len(grid), _SUMMARY)
        self._factors = _GridFactors(grid, scheme.model, settings)
        if start is None:
            mine = list(range(comm.rank, len(grid), comm.size))
            self._keep(self._each([(mine, self._initial)], self._solver.first))
        else:
            functions = point_bound.without_level(scheme.model, start)
            self._keep(self._each(by_mesh(functions), self._solver.resumed))
        self.solves = 0 if start else len(grid)  # Stored solutions were only estimated.
        self._initial_dofs = int(self._summary["dofs"].min())

    @property
    def dofs(self) -> int:
        """See `Spaces`."""
        return int(self._summary["dofs"].sum())

    @property
    def points(self) -> int:
        """See `Spaces`."""
        return len(self.grid)

    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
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
        if self._settings.strategy.inherit_meshes:
            known = self._summary[parents := self._parents(grid)]
            owners = balanced(comm.size, known["mesh"], known["cells"], known["owner"])
            given = delivered(comm, self._functions(), parents, owners)
            mine = {
                p: given[q]
                for p, q, rank in zip(new.tolist(), parents, owners, strict=True)
                if rank == comm.rank
            }
            tasks = [(points, mine[points[0]]) for points in groups_by_mesh(mine)]
            states = partial(self._each, tasks, self._solver.beside)
        else:
            own = new[new % comm.size == comm.rank].tolist()
            states = partial(self._each, [(own, self._initial)], self._solver.first)
        self.grid = grid
        self._summary = np.concatenate([self._summary, np.zeros(len(new), _SUMMARY)])
        self._factors = _GridFactors(grid, self._model, self._settings)
        self._keep(states())

    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        """See `Spaces`."""
        comm, summary, sets = self.comm, self._summary, self._marked(indicators, theta)
        marked, numbers = np.zeros((2, len(summary)), dtype=int)
        for number, (own, cells) in enumerate(sets):
            marked[own], numbers[own] = np.count_nonzero(cells), number
        growth = 1 + NEW_CELLS * marked / summary["cells"]
        dofs, cells = growth @ summary["dofs"], growth * summary["cells"]
        admit(0, (self.dofs + dofs) / 2, self._memory(dofs, len(summary), cells))
        points = np.flatnonzero(marked)
        self._move(points, numbers[points], cells[points] + _SOLVE_OVERHEAD)
        old = self._functions()
        tasks = (
            (mine, (data, marks))
            for own, marks in sets
            for mine, data in by_mesh({p: old[p] for p in own if p in old})
        )
        new = self._each(tasks, lambda y, task: self._solver.refined(y, *task))
        gained = sum(len(state.solution.values) - summary["dofs"][p] for p, state in new.items())
        admit(0, self.dofs + comm.allreduce(gained), 0)
        self._keep(new)
        self._common.forget(points.tolist())

    def _marked(self, indicators: Floats, theta: float) -> list[tuple[list[int], Ints]]:
        """The sets of points that are to be refined alike, and whether each cell is marked."""
        comm, summary, published = self.comm, self._summary, self._settings.published
        functions, weights = self._functions(), indicators[:, 0]
        if published:
            gains = {p: weights[p] * data.error for p, data in functions.items()}
        else:
            gains = marking.priorities(comm, functions, weights, indicators[:, 1:])
        threshold = doerfler_threshold(comm, np.concatenate([np.empty(0), *gains.values()]), theta)
        marks, (held, total) = {}, np.zeros((2, len(summary)))
        for p, own in gains.items():
            if (chosen := own >= threshold).any():
                marks[p], held[p], total[p] = np.packbits(chosen), own[chosen].sum(), own.sum()
        by_digest: dict[int, dict[int, Ints]] = {}
        for part in any_size(comm).allgather(marks):
            for p, bits in part.items():
                by_digest.setdefault(int(summary["mesh"][p]), {})[p] = bits
        sets = [
            (points, np.unpackbits(bits, count=summary["cells"][points[0]]).astype(bool))
            for _, own in sorted(by_digest.items())
            for points, bits in marking.alike(own, exactly=published)
        ]
        if published:
            return sets
        held, total = allreduce(comm, [held, total])
        shares = [held[points].sum() / total[points].sum() for points, _ in sets]
        least = min(_WORTH_A_SOLVE, max(shares, default=0) / 2)
        return [own for own, share in zip(sets, shares, strict=True) if share >= least]

    def published_estimator(self) -> Estimator:
        """See `Spaces`."""
        published = self._factors.published
        return Estimator(published.combine(self._summary["eta"]), published.weights[:, None])

    def gram(self, directions: list[int]) -> Gram:
        """See `Spaces`. The scale is the typical size of the flux at the centre of the box."""
        sampled, model = self._sample(), self._model
        size = math.sqrt(sampled.fluxes.squares(sampled.vectors)[0] / len(self.grid))
        return Gram(sampled.gram, max(size, model.scale.rounding_energy * model.a_min**0.5, 1e-150))

    def strengths(self) -> Floats:
        """See `Spaces`."""
        if not self._model.separable:
            return strengths_of(self._model, typical=True)
        sampled = self._sample()
        return strengths(self._scheme.operator, sampled.fluxes.squares(sampled.vectors[:LEADING]))

    def surplus_squares(self) -> Floats:
        """See `Spaces`."""
        return self._sample().surplus_squares()

    def spatial_estimator(self, focus: Focus) -> Estimator:
        """See `Spaces`. It is the forecast of `marking`, which also gets its weights."""
        norm, scale, squares = self._settings.norm, self._model.scale, self._summary["norm"] ** 2
        (y, shares), lagrange = self._factors.samples, self._factors.lagrange

        def interpolated(y: Floats) -> Floats:
            return np.sqrt(np.maximum(self.grid.interpolate(squares, y), squares.min()))

        norms = scale.nonzero(
            norm.reference(interpolated(y), lambda: Floor(scale, interpolated)(y), shares)
        )
        factors = lagrange / norms[:, None]
        sums = np.square(factors @ self._summary["sketch"]).sum(axis=1)
        factors *= np.sqrt(norm.emphasis(sums, 4, shares))[:, None]
        factors /= max(np.linalg.norm(factors, axis=0).max(), 1e-300)
        signs = np.random.default_rng(0).choice([-1, 1], (len(y), marking.PROJECTIONS))
        weights = np.square(factors).sum(axis=0), factors.T @ signs / marking.PROJECTIONS**0.5
        return Estimator(norm.of(np.sqrt(sums), shares), np.column_stack(weights))

    def parametric_estimator(self, focus: Focus, relative_zeta: float) -> float:
        """See `Spaces`."""
        return relative_zeta

    def bound(self, focus: Focus) -> Bound:
        """See `Spaces`."""
        summary = self._summary
        self._move(np.arange(len(summary)), summary["mesh"], summary["cells"] + _FLUX_OVERHEAD)
        bound = point_bound.kind_for(self._model)(
            self._scheme, self.comm, self.grid, self._functions(), focus.decisive
        )
        return self._settings.norm.take(bound)

    def surrogate(self, indicators: Floats) -> Surrogate:
        """See `Spaces`."""
        levels = self._model.level(self.grid.points)
        functions = {
            p: replace(data, error=indicators[p, 0] * data.error).plus(levels[p])
            for p, data in self._functions().items()
        }
        basis = SpatialBasis(self.comm, False, functions, len(self.grid))
        return Surrogate(self._model.box, self.grid, basis, None)

    def estimators_of(self, surrogate: Surrogate, indicators: Floats) -> Floats:
        """See `Spaces`."""
        return self._summary["eta"].copy()

    def covering_mesh(self) -> MeshRecord:
        """The largest mesh, refined where others are finer, as far as that is cheap. Collective."""
        largest = int(self._summary["cells"].argmax())
        own, meshes = self._states.get(largest), (data.mesh for data in self._functions().values())
        mesh = any_size(self.comm).bcast(
            own and own.solution.mesh, root=int(self._summary["owner"][largest])
        )
        return covering(self.comm, mesh, meshes, _COVERING_GROWTH * len(mesh))

    def unmarked(self) -> Floats:
        """See `Spaces`."""
        return np.ones((len(self.grid), 1))

    def fork(self) -> Self:
        """See `Spaces`."""
        other = copy.copy(self)
        other._states, other._summary = self._states.copy(), self._summary.copy()
        return other

    def close(self) -> None:
        """See `Spaces`. No solver outlives its step."""

    def _each[T](
        self, tasks: Iterable[tuple[list[int], T]], work: Callable[[Floats, T], list[PointState]]
    ) -> dict[int, PointState]:
        states: dict[int, PointState] = {}
        with collective_errors(self.comm):
            for points, task in tasks:
                if points:
                    states |= zip(points, work(self.grid.points[points], task), strict=True)
        return states

    def _keep(self, states: dict[int, PointState]) -> None:
        self._states |= states
        rows = {}
        for p, state in states.items():
            data, mesh = state.solution, state.solution.mesh
            arrays = mesh.x, mesh.cells, mesh.ancestor, mesh.masks, data.dofmap, data.values
            sizes = len(mesh), len(data.values), sum(array.nbytes for array in arrays)
            figures = state.eta, state.energy_norm, marking.sketch(data, state.energy_estimator)
            rows[p] = self.comm.rank, mesh.digest, *sizes, *figures
        for part in self.comm.allgather(rows):
            self.solves += len(part)
            for p, row in part.items():
                self._summary[p] = row

    def _move(self, points: Ints, meshes: Ints, work: Floats) -> None:
        """Hand points to other ranks, so that all have about the same work on them."""
        owners = balanced(self.comm.size, meshes, work, self._summary["owner"][points])
        moving = owners != self._summary["owner"][points]
        arrived = delivered(self.comm, self._states, points[moving], owners[moving])
        for p in points[moving].tolist():
            self._states.pop(p, None)
        self._states |= arrived
        self._summary["owner"][points] = owners

    def _functions(self) -> dict[int, FunctionData]:
        return {p: self._states[p].solution for p in sorted(self._states)}

    def _sample(self) -> SampledSolutions:
        return self._common.sample(self.grid, self._functions(), self.dofs / len(self.grid))

    def _parents(self, grid: SparseGrid) -> Ints:
        """For each new point the nearest old one."""
        return nearest(self.grid.points, grid.points[len(self.grid) :], self.strengths())

    def _memory[T: (float, Floats)](self, dofs: T, points: Ints | int, cells: Floats) -> T:
        scheme, certified = self._scheme, self._settings.goal.certified
        largest = np.sort(cells)[-self.comm.size :].sum()
        # A refinement holds old and new meshes, and the bound a flux of the same size for each.
        stored = 2 * dofs * self._summary["bytes"].sum() / self.dofs
        fields = self._common.bytes_per_point + certified * point_bound.bytes_per_point(scheme)
        working = working_bytes(scheme, largest, certified)
        return stored + points * (POINT_BYTES + fields) + working
