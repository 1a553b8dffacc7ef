"""`solve`, `iterate` and `certify`."""

import contextlib
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from threadpoolctl import threadpool_limits

from scfe_dolfinx.adapt.budget import Budget
from scfe_dolfinx.adapt.loop import Callback, Run
from scfe_dolfinx.adapt.steering import relative_bound
from scfe_dolfinx.api.solution import Solution
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.io.checkpoint import Checkpoint
from scfe_dolfinx.options.settings import Settings, initial_grid
from scfe_dolfinx.options.strategy import Strategy
from scfe_dolfinx.parallel import Comm, no_deadlock, persistent
from scfe_dolfinx.point_meshes.bound import PointBound
from scfe_dolfinx.problem.problem import Problem, model_of
from scfe_dolfinx.shared_mesh.bound import bounds_at
from scfe_dolfinx.shared_mesh.spaces import restored
from scfe_dolfinx.solution.verification import surrogate_of

_BUDGETS = ("max_points", "max_dofs", "max_seconds", "max_steps", "max_memory")


def solve(
    problem: Problem,
    *,
    rtol: float | None = None,
    eps: float | None = None,
    meshes: str | None = None,
    degree: int | None = None,
    norm: str | None = None,
    nodes: str | None = None,
    strategy: Strategy | None = None,
    max_points: int | None = None,
    max_dofs: float | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    max_memory: float | None = None,
    initial_indices: Sequence[Sequence[int]] | None = None,
    start: Solution | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callback | None = None,
    comm: MPI.Intracomm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Build a surrogate of the solution for all parameter values. Collective.

    An option left at `None` takes its default, or with `start` that run's value. Reaching a
    budget returns the solution so far, with `converged=False`.

    Args:
        problem: What to solve.
        rtol: Stop when the bound on the relative energy error is below it. Default 0.01.
        eps: In its place, the paper's rule: stop when (zeta + C eta) / a_min < eps.
        meshes: "single" (default), "per-point", "uniform" or "fixed".
        degree: The Lagrange degree: 1, 2 (default) or 3.
        norm: Over the parameters: "max" (default) or "l2".
        nodes: "clenshaw-curtis" (default) or "leja".
        strategy: The algorithm's knobs.
        max_points: The most collocation points.
        max_dofs: The most degrees of freedom, summed over the points.
        max_seconds: No step begins after this time.
        max_steps: The most refinements and enrichments; 0 only solves and estimates.
        max_memory: The most forecast memory, in GB over all ranks. By default half the
            machine's; with `rtol` and no `max_dofs`, at most 4 for each rank.
        initial_indices: A downward-closed set of multi-indices to start from, counted from 1.
        start: An earlier result for this problem, to go on from.
        checkpoint: A file that keeps a recent state, and at the end the result.
        callback: Called with each history record. It may raise `StopIteration` to end the run.
        comm: The ranks that share the work. By default those of the mesh, or of `start`.
        petsc_options: Overrides for the linear solver, such as `{"pc_type": "gamg"}`.
    """
    options = {name: value for name, value in locals().items() if name != "problem"}
    (solution,) = _solutions(problem, options, every_iteration=False)
    return solution


def iterate(problem: Problem, **options: Any) -> Iterator[Solution]:
    """Run as `solve` does, and yield the solution before each enrichment and at the end."""
    arguments = inspect.signature(solve).bind(problem, **options)
    arguments.apply_defaults()
    return _solutions(problem, arguments.kwargs, every_iteration=True)


def certify(problem: Problem, solution: Solution, y: npt.ArrayLike) -> Floats | float:
    """The bound on the relative energy error at each row of `y`, or at a single `y`. Collective.

    It is infinite where the bound on the error exceeds the norm of the surrogate.
    """
    model, surrogate = model_of(problem), surrogate_of(problem, solution, "solution")
    rows, single = model.box.reference(y)
    basis = surrogate.basis
    if not len(rows):
        return np.empty(0)
    with _guarded(basis.comm):
        scheme = Scheme(model, basis.degree, basis.comm)
        if basis.shared:
            reduced, functions = restored(scheme, surrogate)
            reduced.include(list(range(len(model.box))))
            bounds, norms, _ = bounds_at(
                reduced, rows, lambda part: functions @ surrogate.weights(rows[part]).T
            )
        else:
            bounds, norms = PointBound(scheme, basis.comm, surrogate.grid, basis.functions).at(rows)
    relative = relative_bound(bounds / model.reference_norms(norms, 0.0))
    return float(relative[0]) if single else relative


@contextlib.contextmanager
def _guarded(comm: Comm) -> Iterator[None]:
    """The dense products are small: threads gain little on them, and fight the ranks for cores."""
    with no_deadlock(comm), threadpool_limits(1):
        yield


def _solutions(
    problem: Problem, options: Mapping[str, Any], every_iteration: bool
) -> Iterator[Solution]:
    model, start = model_of(problem), options["start"]
    comm = _communicator(problem, options["comm"], start)
    settings = Settings.checked(options, start and start._provenance.options)
    limits = {name: options[name] for name in _BUDGETS}
    budget = Budget.checked(comm, settings.rtol is not None, **limits)
    _check_rest(options, settings, model.a_min)
    origin = start or initial_grid(model, settings.nodes, options["initial_indices"])
    checkpoint = None if options["checkpoint"] is None else Checkpoint(options["checkpoint"], comm)
    # With rtol the bound holds the solver's error, which then only has to be small beside it.
    tolerance = 1e-10 if settings.published else max(1e-4 * min(settings.rtol or 0, 1e-2), 1e-12)
    with _guarded(comm):
        petsc_options = {k.lstrip("-"): v for k, v in (options["petsc_options"] or {}).items()}
        scheme = Scheme(model, settings.degree, comm, tolerance, petsc_options)
        run = Run(scheme, settings, budget, comm, origin)
        for record in run.records(options["callback"]):
            if run.reason:
                break
            if checkpoint:
                checkpoint.offer(lambda: run.solution(complete=False))
            if every_iteration and record.action == "enrich":
                run.spaces.close()
                yield run.solution(complete=True)
        run.spaces.close()
        solution = run.solution(complete=run.reason != "interrupted")
        if checkpoint:
            checkpoint.write(solution)
    yield solution


def _communicator(problem: Problem, comm: Any, start: Solution | None) -> Comm:
    if comm is not None and not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm: found {comm!r}; give an MPI communicator, such as MPI.COMM_WORLD")
    if start is None:
        return model_of(problem).initial.comm if comm is None else persistent(comm)
    own = surrogate_of(problem, start, "start").basis.comm
    if comm is not None and persistent(comm) != own:
        raise InputError("comm: start lives on other ranks; save it, and load it with this comm")
    return own


def _check_rest(options: Mapping[str, Any], settings: Settings, a_min: float) -> None:
    if options["start"] is not None and options["initial_indices"] is not None:
        raise InputError("initial_indices and start: both are given; keep one")
    if options["callback"] is not None and not callable(options["callback"]):
        raise InputError("callback: give a function that takes a history record")
    petsc_options = options["petsc_options"] or {}
    if not isinstance(petsc_options, Mapping) or not all(isinstance(k, str) for k in petsc_options):
        raise InputError("petsc_options: give a dict, such as {'pc_type': 'gamg'}")
    fixed, C = settings.strategy.fe_tolerance, settings.strategy.C
    unlimited = all(options[name] is None for name in _BUDGETS) and settings.meshes != "fixed"
    if (
        isinstance(fixed, float)
        and settings.eps
        and C * fixed >= settings.eps * a_min
        and unlimited
    ):
        raise InputError(
            f"fe_tolerance: {fixed:g} may never reach eps; take it below "
            f"eps a_min / C = {settings.eps * a_min / C:.3g}, or set a budget"
        )
