"""One mesh for each collocation point. Each rank owns whole points."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self, override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.collocation.estimators import LEADING_POINTS
from scfe_dolfinx.collocation.spaces import POINT_BYTES, Admission, Size, Spaces
from scfe_dolfinx.fem.equation import Equation, InnerProduct
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh, groups_by_mesh
from scfe_dolfinx.mesh.live import CELLS_PER_MARKED
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors, for_large_messages
from scfe_dolfinx.point_meshes import marking
from scfe_dolfinx.point_meshes.common_quadrature import CommonQuadrature, SampledSolutions
from scfe_dolfinx.point_meshes.ownership import balanced, delivered, nearest
from scfe_dolfinx.point_meshes.solver import PointSolver, PointState
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid

# What every rank knows of every point.
_SUMMARY = np.dtype(
    [(name, np.int64) for name in ("owner", "mesh", "cells", "dofs", "bytes")]
    + [(name, np.float64) for name in ("eta", "norm")]
    + [("sketch", np.float64, marking.SKETCH)]
)
_COVERING_GROWTH = 3  # One mesh for all points may have this many times the cells of the largest.
# A mesh waits if its marked cells hold less of its squared error: solves would gain too little.
_WORTH_A_SOLVE = 0.1
_SOLVE_OVERHEAD = 500  # Before its first cell, a solve costs as much as this many cells do.


def without_level(
    level: Callable[[Floats], Floats], surrogate: Surrogate
) -> dict[int, FunctionData]:
    """This rank's solutions of a finished surrogate by point, as the solver had them."""
    levels = level(surrogate.grid.points)
    return {p: data.plus(-levels[p]) for p, data in surrogate.basis.functions.items()}


class PointMeshes[P: InnerProduct](Spaces):
    """The solutions of any equation, each on a mesh of its own. All methods are collective.

    Args:
        equation: What to solve.
        settings: The options of the run.
        comm: The ranks that share the points.
        grid: The first sparse grid.
        start: An earlier result on that grid, whose solutions to take over.
        bound_bytes: The memory that a bound will need for each point.

    Attributes:
        summary: What every rank knows of every point, as a structured array.
    """

    interpolates = True

    def __init__(
        self,
        equation: Equation[Any, P],
        settings: Settings,
        comm: Comm,
        grid: SparseGrid,
        start: Surrogate | None,
        bound_bytes: float = 0.0,
    ) -> None:
        self.equation, self.comm, self.grid = equation, comm, grid
        self._settings, self._bound_bytes = settings, bound_bytes
        self._solver = PointSolver(equation, settings.published)
        self._common = CommonQuadrature(equation, comm)
        self._states: dict[int, PointState] = {}
        self.summary = np.zeros(len(grid), _SUMMARY)
        self._solves = 0
        if start is None:
            local = list(range(comm.rank, len(grid), comm.size))
            self._keep(self._each([(local, equation.first_mesh)], self._solver.first))
        else:
            functions = without_level(equation.level, start)
            self._keep(self._each(by_mesh(functions), self._solver.resumed))
            self._solves = 0  # Stored solutions were only estimated.
        self._initial_dofs = int(self.summary["dofs"].min())

    @property
    @override
    def size(self) -> Size:
        return Size(len(self.grid), int(self.summary["dofs"].sum()), self._solves)

    @override
    def growth(self, grid: SparseGrid) -> tuple[Ints, Floats]:
        summary = self.summary
        if self._settings.strategy.inherit_meshes:
            dofs = summary["dofs"][self._parents(grid)]
        else:
            dofs = np.full(len(grid) - len(self.grid), self._initial_dofs)
        dofs = self.size.dofs + np.cumsum(dofs)
        return dofs, self._memory(dofs, len(summary) + 1 + np.arange(len(dofs)), summary["cells"])

    @override
    def add(self, grid: SparseGrid) -> None:
        comm, new = self.comm, np.arange(len(self.grid), len(grid))
        if self._settings.strategy.inherit_meshes:
            known = self.summary[parents := self._parents(grid)]
            owners = balanced(comm.size, known["mesh"], known["cells"], known["owner"])
            given = delivered(comm, self.functions(), parents, owners)
            local = {
                p: given[q]
                for p, q, rank in zip(new.tolist(), parents, owners, strict=True)
                if rank == comm.rank
            }
            tasks = [(points, local[points[0]]) for points in groups_by_mesh(local)]
            states = partial(self._each, tasks, self._solver.beside)
        else:
            dealt = new[new % comm.size == comm.rank].tolist()
            states = partial(self._each, [(dealt, self.equation.first_mesh)], self._solver.first)
        self.grid = grid
        self.summary = np.concatenate([self.summary, np.zeros(len(new), _SUMMARY)])
        self._keep(states())

    @override
    def refine(self, indicators: Floats, theta: float, admit: Admission) -> None:
        comm, summary, sets = self.comm, self.summary, self._marked(indicators, theta)
        marked, numbers = np.zeros((2, len(summary)), dtype=int)
        for number, (members, cells) in enumerate(sets):
            marked[members], numbers[members] = np.count_nonzero(cells), number
        growth = 1 + CELLS_PER_MARKED * marked / summary["cells"]
        dofs, cells = growth @ summary["dofs"], growth * summary["cells"]
        admit(0, (self.size.dofs + dofs) / 2, self._memory(dofs, len(summary), cells))
        points = np.flatnonzero(marked)
        self._move(points, numbers[points], cells[points] + _SOLVE_OVERHEAD)
        old = self.functions()
        tasks = (
            (batch, (data, marks))
            for members, marks in sets
            for batch, data in by_mesh({p: old[p] for p in members if p in old})
        )
        new = self._each(tasks, lambda y, task: self._solver.refined(y, *task))
        gained = sum(len(state.solution.values) - summary["dofs"][p] for p, state in new.items())
        admit(0, self.size.dofs + comm.allreduce(gained), 0)
        self._keep(new)
        self._common.forget(points.tolist())

    def _marked(self, indicators: Floats, theta: float) -> list[tuple[list[int], Ints]]:
        """The sets of points that are to be refined alike, and whether each cell is marked."""
        comm, summary, published = self.comm, self.summary, self._settings.published
        functions, weights = self.functions(), indicators[:, 0]
        if published:
            gains = {p: weights[p] * data.error for p, data in functions.items()}
        else:
            gains = marking.priorities(comm, functions, weights, indicators[:, 1:])
        threshold = doerfler_threshold(comm, np.concatenate([np.empty(0), *gains.values()]), theta)
        marks, (held, total) = {}, np.zeros((2, len(summary)))
        for p, gain in gains.items():
            if (chosen := gain >= threshold).any():
                marks[p], held[p], total[p] = np.packbits(chosen), gain[chosen].sum(), gain.sum()
        by_digest: dict[int, dict[int, Ints]] = {}
        for part in for_large_messages(comm).allgather(marks):
            for p, bits in part.items():
                by_digest.setdefault(int(summary["mesh"][p]), {})[p] = bits
        sets = [
            (points, np.unpackbits(bits, count=summary["cells"][points[0]]).astype(bool))
            for _, same_mesh in sorted(by_digest.items())
            for points, bits in marking.alike(same_mesh, exactly=published)
        ]
        if published:
            return sets
        held, total = allreduce(comm, [held, total])
        shares = [held[points].sum() / total[points].sum() for points, _ in sets]
        least = min(_WORTH_A_SOLVE, max(shares, default=0) / 2)
        return [entry for entry, share in zip(sets, shares, strict=True) if share >= least]

    def strengths(self) -> Floats:
        """How much each parameter changes the solution, (N,)."""
        sampled = self.sampled()
        return self.equation.strengths(sampled.product, sampled.vectors[:LEADING_POINTS])

    def balance_for(self, overhead: float) -> None:
        """Share the points out for work on all of them, which costs `overhead` cells to start."""
        summary = self.summary
        self._move(np.arange(len(summary)), summary["mesh"], summary["cells"] + overhead)

    @override
    def surrogate(self, indicators: Floats | None) -> Surrogate:
        levels = self.equation.level(self.grid.points)
        weights = np.ones(len(self.grid)) if indicators is None else indicators[:, 0]
        functions = {
            p: replace(data, error=weights[p] * data.error).plus(levels[p])
            for p, data in self.functions().items()
        }
        basis = SpatialBasis(self.comm, False, functions, len(self.grid))
        return Surrogate(self.equation.box, self.grid, basis, None)

    @override
    def point_estimators(self, surrogate: Surrogate, indicators: Floats | None) -> Floats:
        return self.summary["eta"].copy()

    def covering_mesh(self) -> MeshRecord:
        """The largest mesh, refined where others are finer, as far as that is cheap. Collective."""
        largest = int(self.summary["cells"].argmax())
        state, meshes = self._states.get(largest), (data.mesh for data in self.functions().values())
        mesh = for_large_messages(self.comm).bcast(
            state and state.solution.mesh, root=int(self.summary["owner"][largest])
        )
        return covering(self.comm, mesh, meshes, _COVERING_GROWTH * len(mesh))

    @override
    def fork(self) -> Self:
        other = copy.copy(self)
        other._states, other.summary = self._states.copy(), self.summary.copy()
        return other

    @override
    def close(self) -> None:
        """Nothing is left to free, as no solver outlives its step."""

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
            figures = state.eta, state.norm, marking.sketch(data, state.estimate)
            rows[p] = self.comm.rank, mesh.digest, *sizes, *figures
        for part in self.comm.allgather(rows):
            self._solves += len(part)
            for p, row in part.items():
                self.summary[p] = row

    def _move(self, points: Ints, meshes: Ints, work: Floats) -> None:
        """Hand points to other ranks, so that all have about the same work on them."""
        owners = balanced(self.comm.size, meshes, work, self.summary["owner"][points])
        moving = owners != self.summary["owner"][points]
        arrived = delivered(self.comm, self._states, points[moving], owners[moving])
        for p in points[moving].tolist():
            self._states.pop(p, None)
        self._states |= arrived
        self.summary["owner"][points] = owners

    def functions(self) -> dict[int, FunctionData]:
        """This rank's solutions by point, less their level. It is not collective."""
        return {p: self._states[p].solution for p in sorted(self._states)}

    def sampled(self) -> SampledSolutions[P]:
        """All solutions and surpluses on the common quadrature."""
        return self._common.sample(self.grid, self.functions(), self.size.dofs / len(self.grid))

    def _parents(self, grid: SparseGrid) -> Ints:
        """For each new point the nearest old one."""
        return nearest(self.grid.points, grid.points[len(self.grid) :], self.strengths())

    def _memory[T: (float, Floats)](self, dofs: T, points: Ints | int, cells: Floats) -> T:
        """The bytes on all ranks with so many dofs and points, and meshes of these sizes."""
        largest = np.sort(cells)[-self.comm.size :].sum()
        # A refinement holds old and new meshes, and the bound a flux of the same size for each.
        stored = 2 * dofs * self.summary["bytes"].sum() / self.size.dofs
        per_point = POINT_BYTES + self._common.bytes_per_point + self._bound_bytes
        return stored + points * per_point + self.equation.working_bytes(largest)
