"""The one adaptive loop: Algorithms 1 to 3 of Feischl and Scaglioni."""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.adapt.budget import Budget, BudgetError
from scfe_dolfinx.adapt.margin import Margin
from scfe_dolfinx.adapt.origin import CHEAP_POINTS, Origin
from scfe_dolfinx.adapt.quantities import QuantityControl, without_error_bars
from scfe_dolfinx.adapt.steering import steering_for
from scfe_dolfinx.adapt.steering.step import Assessment
from scfe_dolfinx.adapt.surplus_margin import SurplusMargin
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.diffusion.duals import Duals
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.goal import relative_bound
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.point_meshes.spaces import PointMeshes
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.quantities.at_surrogate import at_surrogate
from scfe_dolfinx.shared_mesh.reduced_spaces import ReducedSpaces
from scfe_dolfinx.shared_mesh.spaces import SharedMesh
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.quantity_data import QuantityData
from scfe_dolfinx.solution.result import Result
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import Index
from scfe_dolfinx.statistics.coefficients import with_statistics

_NO_BOUND = (
    "The run had to end before it could bound the error of its last state, so it has no error "
    "bound; go on from this result with more time."
)
_NO_ERROR_BARS = (
    "The run had to end before it could bound the errors of the quantities, so they have no error "
    "bars; go on from this result with more time."
)
_TOO_ROUGH = (
    "The run ended on a budget, as u varies with the parameters in more ways than it could follow. "
    "Loosen the tolerance, narrow the distributions, or for a random field keep fewer modes, or "
    "take a longer length or a smoother covariance."
)
_SHARPER = 2  # New stand-ins aim this factor below what is needed, as they cost a new basis.


class State(NamedTuple):
    """A run between two steps: its record, its estimators, and why it stops there, if it does.

    It is `cut_short` if the run went back to it from work that it could not finish.
    """

    record: Record
    assessment: Assessment
    reason: str | None
    cut_short: bool = False


class _Kept(NamedTuple):
    """The last good state, which later work does not change."""

    spaces: Spaces
    zeta: dict[Index, float]
    assessment: Assessment
    steps: int
    enrichments: int


class Run:
    """A run. Building it solves on the first grid, as lines 1 to 3 of Algorithm 1 do.

    All methods are collective.
    """

    _spaces: Spaces
    _margin: Margin
    _kept: _Kept

    def __init__(
        self,
        model: Model,
        discretise: Callable[[Model], tuple[Scheme, Duals | None]],
        settings: Settings,
        budget: Budget,
        comm: Comm,
        origin: Origin,
    ) -> None:
        self._discretise, self._settings, self._budget, self._comm = (
            discretise,
            settings,
            budget,
            comm,
        )
        self._take(model, settings.data_accuracy)
        earlier, shared = origin.earlier, SharedMesh if origin.interpolates else ReducedSpaces
        scheme, kind = self._scheme, PointMeshes if settings.per_point else shared
        same_norm = earlier and earlier.settings.norm is settings.norm
        spaces = kind(scheme, settings, comm, origin.grid, earlier.surrogate if earlier else None)
        calibration = earlier.calibration if earlier and same_norm else {}
        self._steer(spaces, calibration)
        self._history = list(earlier.history) if earlier else []
        self._before = self._history[-1] if earlier else Record(0, 0, "stop", 0, 0, 0.0, 0.0)
        self._steps = self._enrichments = 0
        self._earlier_solves = earlier.solves if earlier else 0
        self._keep(self._unassessed(calibration))
        self._ready = budget.clock.seconds

    def states(self) -> Iterator[State]:
        """The states of the run. Each is given out while it still stands.

        If the time runs out within a step, or a stop is requested, the last good one ends the run.
        """
        try:
            yield from self._adapt()
            return
        except stopping.StoppedError:
            self._spaces.close()
        self._spaces, self._margin.zeta, assessment, self._steps, self._enrichments = self._kept
        reason = "interrupted" if stopping.requested(self._comm) else "max_seconds"
        yield self._state(assessment, "stop", reason)._replace(cut_short=True)

    def _adapt(self) -> Iterator[State]:
        """Algorithm 1.

        The paper nests Algorithm 2 as a loop of its own. Here each pass of it is one step, so that
        the stopping test follows every refinement too.
        """
        budget = self._budget
        limit = None
        try:
            while True:
                budget.admit_step(self._comm, self._steps)
                assessment = self._assess(final=False)  # zeta and eta, or the bound
                if assessment.reason:  # Algorithm 1, line 8: the tolerance is met.
                    break
                self._keep_unsettled(assessment)
                budget.admit_time(self._comm)
                if assessment.shortfall > 1:
                    self._sharpen(assessment)
                    continue
                if assessment.refine:  # Algorithm 2, line 4: eta_FE is above Tol.
                    yield self._state(assessment, "refine")
                    self._refine(assessment)
                elif richer := self._enriched(assessment.bulk):  # Algorithm 3
                    yield self._state(assessment, "enrich")
                    self._add(richer)
                else:  # The polynomial has outgrown its use, and the reduced basis takes over.
                    assert isinstance(self._spaces, SharedMesh)
                    self._steer(ReducedSpaces.succeeding(self._spaces), assessment.calibration)
                    continue
                self._steps += 1
        except BudgetError as error:
            limit = error.reason
        if limit:
            assessment = self._assess(final=True)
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
        sources = model, bound, statistics, *quantities.values(), control
        solves = spaces.solves + (control.solves if control else 0)
        warnings = [sentence for source in sources if source for sentence in source.warnings]
        if state.cut_short and settings.goal.certified:
            warnings += [_NO_BOUND] * (not bound)
            warnings += [_NO_ERROR_BARS] * bool(control and not control.found)
        if (state.reason or "").startswith("max_") and not model.has_closed_forms:
            warnings += [_TOO_ROUGH] * (
                not bound
                or max(bound.parametric, bound.of_basis) > bound.spatial / 2
                or state.reason == "max_basis"
            )
        return Result(
            converged=state.reason == "tolerance",
            stop_reason=state.reason or "running",
            error_bound=relative_bound(bound.total) if bound else None,
            dofs=spaces.dofs,
            history=tuple(self._history),
            quantities=quantities,
            warnings=tuple(dict.fromkeys(warnings)),
            solves=None if self._earlier_solves is None else self._earlier_solves + solves,
            margin=margin,
            eta=eta,
            surrogate=surrogate,
            settings=settings,
            fingerprint=model.fingerprint,
            calibration=state.assessment.calibration,
            samples=bound.samples if bound else spaces.grid.points[:0],
            errors=bound.errors if bound else np.empty(0),
            outline=model.outline,
        )

    def close(self) -> None:
        """Free what PETSc holds. The run can go on afterwards."""
        self._spaces.close()

    def _take(self, model: Model, accuracy: float) -> None:
        """Discretise a model, whose mixed terms get stand-ins of this accuracy."""
        self._model = model.interpolated(accuracy, self._settings.norm.pointwise)
        self._scheme, duals = self._discretise(self._model)
        self._control = QuantityControl(self._scheme, duals, self._settings) if duals else None

    def _sharpen(self, assessment: Assessment) -> None:
        """Go on from the same meshes and basis, with better stand-ins for the data."""
        old, control, settings = self._spaces, self._control, self._settings
        self._take(self._model, self._model.scope.accuracy / (_SHARPER * assessment.shortfall))
        spaces = old
        if isinstance(old, SharedMesh):
            old.close()
            start = old.surrogate(old.unmarked())
            spaces = type(old)(self._scheme, settings, self._comm, old.grid, start)
        if self._earlier_solves is not None:
            self._earlier_solves += old.solves - spaces.solves + (control.solves if control else 0)
        self._steer(spaces, assessment.calibration)
        self._keep(self._unassessed(assessment.calibration))

    def _steer(self, spaces: Spaces, calibration: Mapping[str, float]) -> None:
        closed = self._model.has_closed_forms or self._settings.published
        kind = Margin if closed else SurplusMargin
        self._spaces, self._margin = spaces, kind(spaces, self._model, self._settings)
        self._margin.widen()
        # A strong reference would close a circle, and leave the meshes to the garbage collector.
        keep = partial(Run._keep, weakref.proxy(self))
        self._steering = steering_for(
            spaces, self._margin, self._settings, self._model, calibration, self._control, keep
        )

    def _watched(self) -> AbstractContextManager[None]:
        return self._budget.watched(self._comm, self._ready)

    def _keep(self, assessment: Assessment) -> None:
        counts = self._steps, self._enrichments
        self._kept = _Kept(self._spaces.fork(), self._margin.zeta.copy(), assessment, *counts)

    def _keep_unsettled(self, assessment: Assessment) -> None:
        """Keep a state without its bound, whose search was not thorough, as it decided nothing."""
        if not (self._kept.steps == self._steps and self._kept.assessment.bound):
            figures = assessment.figures | {"error_bound": None}
            self._keep(replace(assessment, bound=None, figures=figures))

    def _unassessed(self, calibration: Mapping[str, float]) -> Assessment:
        """What is known of the first state before any estimator: its errors may have any size."""
        figures = {"zeta": math.inf if self._spaces.interpolates else 0.0}
        if self._settings.published:
            figures |= {"eta": math.inf, "estimate": math.inf}
        indicators = self._spaces.unmarked()
        return Assessment(None, False, indicators, 0.0, 0.0, figures, None, calibration)

    def _assess(self, final: bool) -> Assessment:
        with self._watched():
            return self._steering.assess(final)

    def _refine(self, assessment: Assessment) -> None:
        step = assessment.theta, self._budget.admit
        with self._watched():
            if self._control and assessment.for_quantities is not None:
                self._control.refine(self._spaces, assessment.for_quantities, *step)
            else:
                self._spaces.refine(assessment.indicators, *step)
        self._margin.outdate()

    def _add(self, grid: SparseGrid) -> None:
        with self._watched():
            self._spaces.add(grid)
            self._margin.widen()
        self._enrichments += 1

    def _quantities(self, surrogate: Surrogate) -> dict[str, QuantityData]:
        """Those of a state without bounds: their forms at the interpolant, where they have one."""
        model, settings = self._model, self._settings
        functionals, accuracy = model.functionals, settings.goal.quantity_accuracy
        names = [n for n, own in functionals.items() if surrogate.system or own.through is not None]
        found = {}
        if names:
            watched = self._budget.closing(self._comm, self._ready)
            found = without_error_bars(self._scheme, settings, self._spaces, names, watched)
        return {
            name: found.get(name) or at_surrogate(model, own, surrogate, accuracy)
            for name, own in functionals.items()
        }

    def _enriched(self, bulk: float) -> SparseGrid | None:
        """The grid with the most profitable indices, or none if a reduced surrogate is cheaper.

        A bulk step is cut short to fit the budget.
        """
        with self._watched():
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
        seconds = self._comm.bcast(self._budget.clock.seconds)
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
