"""The one adaptive loop."""

import math
import time
from collections.abc import Callable, Iterator
from types import MappingProxyType

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.adapt.budget import Budget
from scfe_dolfinx.adapt.steering import Assessment, BoundSteering, PublishedSteering, relative_bound
from scfe_dolfinx.api.solution import Provenance, Solution
from scfe_dolfinx.collocation.margin import Margin
from scfe_dolfinx.collocation.spaces import Spaces
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, collective_errors
from scfe_dolfinx.point_meshes.spaces import PointMeshes
from scfe_dolfinx.shared_mesh.spaces import SharedMesh
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.outputs import quantity
from scfe_dolfinx.sparse_grid.grid import SparseGrid

type Callback = Callable[[Record], object]


class Run:
    """The state of a run. Building it solves on the first grid; all methods are collective.

    Attributes:
        reason: Why it has stopped, or `None`.
    """

    def __init__(
        self,
        scheme: Scheme,
        settings: Settings,
        budget: Budget,
        comm: Comm,
        start: SparseGrid | Solution,
    ) -> None:
        self._model, self._settings, self._budget, self._comm = scheme.model, settings, budget, comm
        earlier = start if isinstance(start, Solution) else None
        kind = PointMeshes if settings.meshes == "per-point" else SharedMesh
        origin = start._surrogate if isinstance(start, Solution) else start
        self.spaces: Spaces = kind(scheme, settings, comm, origin)
        self._margin = Margin(self.spaces, self._model.box, settings)
        self._margin.widen()
        parts = self.spaces, self._margin, settings
        published = PublishedSteering(*parts, self._model.a_min)
        self._steering: PublishedSteering | BoundSteering = published
        if settings.rtol is not None:
            same_norm = earlier and earlier._provenance.options["norm"] == settings.norm
            learnt = earlier._provenance.steering if earlier and same_norm else {}
            self._steering = BoundSteering(
                *parts, published if settings.published else None, learnt, scheme.dim
            )
        self.history = list(earlier.history) if earlier else []
        self._before = self.history[-1] if self.history else Record(0, 0, "stop", 0, 0, 0.0, 0.0)
        self._steps = self._enrichments = 0
        self.reason: str | None = None

    def records(self, callback: Callback | None) -> Iterator[Record]:
        """Estimate, then refine or enrich, until there is a reason to stop.

        Each record is given out while the state that it describes still stands.
        """
        spaces, margin, limit = self.spaces, self._margin, None
        while True:
            limit = limit or self._budget.spent(self._comm, self._steps)
            assessment = self._steering.assess(final=limit is not None)
            self.reason = assessment.reason or limit
            if not self.reason and not assessment.refine:
                richer, limit = self._enriched(assessment.share)
                if limit:
                    continue
            record = self._record(assessment)
            if self._interrupts(callback, record):
                self.reason = self.reason or "interrupted"
            yield record
            if self.reason:
                return
            if assessment.refine:
                if limit := spaces.refine(assessment.squares, assessment.share, self._budget):
                    continue
                margin.outdate()
            else:
                spaces.add(richer)
                margin.widen()
                self._enrichments += 1
            self._steps += 1

    def solution(self, complete: bool) -> Solution:
        """The present state. A checkpoint is not complete: it leaves out what only informs."""
        spaces, settings, model = self.spaces, self._settings, self._model
        margin = self._margin.report() if complete else MappingProxyType(dict(self._margin.zeta))
        cheap = complete or settings.meshes == "per-point"
        eta = spaces.point_estimators() if cheap else np.full(len(spaces.grid), np.nan)
        surrogate = spaces.surrogate()
        accuracy = 1e-2 * min(settings.rtol or 1e-3, 1e-2)
        quantities = {n: quantity(q, surrogate, accuracy) for n, q in model.functionals.items()}
        bound, learnt = None, {}
        if isinstance(self._steering, BoundSteering):
            bound, learnt = self._steering.bound, dict(self._steering.learnt)
        picture = (bound.samples, bound.errors) if bound else (spaces.grid.points[:0], np.empty(0))
        return Solution(
            self.reason == "tolerance",
            self.reason or "running",
            relative_bound(bound.total) if bound else None,
            spaces.dofs,
            tuple(self.history),
            MappingProxyType(quantities),
            margin,
            eta,
            surrogate,
            Provenance(settings.as_dict(), model.fingerprint, learnt, *picture),
        )

    def _enriched(self, share: float) -> tuple[SparseGrid, str | None]:
        """The next grid, or the limit that forbids one. A bulk step may be cut short to fit."""
        self._margin.update()
        grid, chosen = self.spaces.grid, self._comm.bcast(self._margin.best(share))
        if not chosen:
            return grid, "max_level"
        richer = grid.enriched(chosen)
        dofs, memory = self.spaces.forecast(richer)
        for count, index in enumerate(chosen):
            last = richer.blocks[index].rows.stop - 1 - len(grid)
            if limit := self._budget.refusal(len(grid) + last + 1, dofs[last], memory[last]):
                return (grid.enriched(chosen[:count]), None) if share and count else (grid, limit)
        return richer, None

    def _record(self, assessment: Assessment) -> Record:
        if any(value is not None and math.isnan(value) for value in assessment.figures.values()):
            raise InputError(
                "the estimators are NaN, so the data are NaN or infinite between the places that "
                "were checked; look for divisions, roots and logarithms that can fail"
            )
        seconds = self._comm.bcast(time.perf_counter() - self._budget.started)
        record = Record(
            self._before.step + self._steps,
            self._before.iteration + self._enrichments,
            "stop" if self.reason else "refine" if assessment.refine else "enrich",
            len(self.spaces.grid),
            self.spaces.dofs,
            self._before.seconds + seconds,
            **assessment.figures,
        )
        self.history.append(record)
        return record

    def _interrupts(self, callback: Callback | None, record: Record) -> bool:
        stop = False
        with collective_errors(self._comm):
            try:
                if callback:
                    callback(record)
            except StopIteration:
                stop = True
        return self._comm.allreduce(stop, MPI.LOR)
