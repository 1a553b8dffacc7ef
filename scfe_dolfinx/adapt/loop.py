"""The one adaptive loop: Algorithms 1 to 3 of Feischl and Scaglioni."""

import math
import time
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.adapt.budget import Budget, BudgetError
from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.origin import CHEAP_POINTS, Origin
from scfe_dolfinx.adapt.quantities import QuantityControl, without_error_bars
from scfe_dolfinx.adapt.steering import Assessment, steering_for
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.options.goal import relative_bound
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.point_meshes.spaces import PointMeshes
from scfe_dolfinx.problem.dual import Duals
from scfe_dolfinx.shared_mesh.reduced_spaces import ReducedSpaces
from scfe_dolfinx.shared_mesh.spaces import SharedMesh
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.outputs import at_surrogate
from scfe_dolfinx.solution.quantity_data import QuantityData
from scfe_dolfinx.solution.result import Result
from scfe_dolfinx.solution.statistics import with_statistics
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index


class State(NamedTuple):
    """A run between two steps: its record, its estimators, and why it stops there, if it does."""

    record: Record
    assessment: Assessment
    reason: str | None


class Run:
    """A run. Building it solves on the first grid, as lines 1 to 3 of Algorithm 1 do.

    All methods are collective.
    """

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        budget: Budget,
        comm: Comm,
        origin: Origin,
        duals: Duals | None,
    ) -> None:
        self._scheme = scheme
        self._control = QuantityControl(scheme, duals, settings) if duals else None
        self._model, self._settings, self._budget, self._comm = scheme.model, settings, budget, comm
        earlier, shared = origin.earlier, SharedMesh if origin.interpolates else ReducedSpaces
        kind = PointMeshes if settings.per_point else shared
        same_norm = earlier and earlier.settings.norm is settings.norm
        spaces = kind(scheme, settings, comm, origin.grid, earlier.surrogate if earlier else None)
        self._steer(spaces, earlier.calibration if earlier and same_norm else {})
        self._history = list(earlier.history) if earlier else []
        self._before = self._history[-1] if earlier else Record(0, 0, "stop", 0, 0, 0.0, 0.0)
        self._steps = self._enrichments = 0
        self._earlier_solves = earlier.solves if earlier else 0

    def states(self) -> Iterator[State]:
        """Algorithm 1. Each state is given out while it still stands.

        The paper nests Algorithm 2 as a loop of its own. Here each pass of it is one step, so that
        the stopping test follows every refinement too.
        """
        budget = self._budget
        limit = None
        try:
            while True:
                budget.admit_step(self._comm, self._steps)
                assessment = self._steering.assess(final=False)  # zeta and eta, or the bound
                if assessment.reason:  # Algorithm 1, line 8: the tolerance is met.
                    break
                if assessment.refine:  # Algorithm 2, line 4: eta_FE is above Tol.
                    yield self._state(assessment, "refine")
                    self._refine(assessment)
                elif richer := self._enriched(assessment.bulk):  # Algorithm 3
                    yield self._state(assessment, "enrich")
                    self._spaces.add(richer)
                    self._margin.widen()
                    self._enrichments += 1
                else:  # The polynomial has outgrown its use, and the reduced basis takes over.
                    assert isinstance(self._spaces, SharedMesh)
                    self._steer(ReducedSpaces.succeeding(self._spaces), assessment.calibration)
                    continue
                self._steps += 1
        except BudgetError as error:
            limit = error.reason
        if limit:
            assessment = self._steering.assess(final=True)
        yield self._state(assessment, "stop", assessment.reason or limit)

    def result(self, state: State, complete: bool) -> Result:
        """The present state. A checkpoint is not complete: it leaves out what only informs."""
        spaces, settings, model, control = self._spaces, self._settings, self._model, self._control
        bound, indicators = state.assessment.bound, state.assessment.indicators
        if bound and bound.indicators is not None:
            indicators = bound.indicators
        surrogate, statistics = spaces.surrogate(indicators), None
        quantities = control.found if control and control.found else self._quantities(surrogate)
        if surrogate.system:
            surrogate, statistics = with_statistics(surrogate, settings)
        margin: Mapping[Index, float] = MappingProxyType(self._margin.zeta.copy())
        if statistics or complete:
            margin = MappingProxyType(statistics.margin) if statistics else self._margin.report()
        eta = np.full(len(surrogate.grid), np.nan)
        if complete or settings.per_point:
            eta = spaces.estimators_of(surrogate, indicators)
        sources = bound, statistics, *quantities.values(), control
        solves = spaces.solves + (control.solves if control else 0)
        warnings = [sentence for source in sources if source for sentence in source.warnings]
        return Result(
            converged=state.reason == "tolerance",
            stop_reason=state.reason or "running",
            error_bound=relative_bound(bound.total) if bound else None,
            dofs=spaces.dofs,
            history=tuple(self._history),
            quantities=quantities,
            warnings=tuple(warnings),
            solves=None if self._earlier_solves is None else self._earlier_solves + solves,
            margin=margin,
            eta=eta,
            surrogate=surrogate,
            settings=settings,
            fingerprint=model.fingerprint,
            calibration=state.assessment.calibration,
            samples=bound.samples if bound else spaces.grid.points[:0],
            errors=bound.errors if bound else np.empty(0),
        )

    def close(self) -> None:
        """Free what PETSc holds. The run can go on afterwards."""
        self._spaces.close()

    def _steer(self, spaces: Spaces, calibration: Mapping[str, float]) -> None:
        self._spaces, self._margin = spaces, Margin(spaces, self._model, self._settings)
        self._margin.widen()
        self._steering = steering_for(
            spaces, self._margin, self._settings, self._model, calibration, self._control
        )

    def _refine(self, assessment: Assessment) -> None:
        step = assessment.theta, self._budget.admit
        if self._control and assessment.for_quantities is not None:
            self._control.refine(self._spaces, assessment.for_quantities, *step)
        else:
            self._spaces.refine(assessment.indicators, *step)
        self._margin.outdate()

    def _quantities(self, surrogate: Surrogate) -> dict[str, QuantityData]:
        """Those of a state without bounds: their forms at the interpolant, where they have one."""
        model, settings = self._model, self._settings
        functionals, accuracy = model.functionals, settings.goal.quantity_accuracy
        names = [n for n, own in functionals.items() if surrogate.system or own.through is not None]
        found = without_error_bars(self._scheme, settings, self._spaces, names) if names else {}
        return {
            name: found.get(name) or at_surrogate(model, own, surrogate, accuracy)
            for name, own in functionals.items()
        }

    def _enriched(self, bulk: float) -> SparseGrid | None:
        """The grid with the most profitable indices, or none if a reduced surrogate is cheaper.

        A bulk step is cut short to fit the budget.
        """
        self._margin.update()
        grid, chosen = self._spaces.grid, self._comm.bcast(self._margin.most_profitable(bulk))
        richer = grid.enriched(chosen)
        if self._settings.surrogate == "auto" and (not chosen or len(richer) > CHEAP_POINTS):
            return None
        if not chosen:
            raise BudgetError("max_level")
        dofs, memory = self._spaces.growth(richer)
        for count, index in enumerate(chosen):
            points = richer.blocks[index].rows.stop
            try:
                self._budget.admit(
                    points, dofs[points - len(grid) - 1], memory[points - len(grid) - 1]
                )
            except BudgetError:
                if bulk and count:
                    return grid.enriched(chosen[:count])
                raise
        return richer

    def _state(self, assessment: Assessment, action: str, reason: str | None = None) -> State:
        if any(value is not None and math.isnan(value) for value in assessment.figures.values()):
            raise InputError(
                "the estimators are NaN, so the data are NaN or infinite between the places that "
                "were checked; look for divisions, roots and logarithms that can fail"
            )
        seconds = self._comm.bcast(time.perf_counter() - self._budget.started)
        record = Record(
            self._before.step + self._steps,
            self._before.iteration + self._enrichments,
            action,
            self._spaces.points,
            self._spaces.dofs,
            self._before.seconds + seconds,
            **assessment.figures,
        )
        self._history.append(record)
        return State(record, assessment, reason)
