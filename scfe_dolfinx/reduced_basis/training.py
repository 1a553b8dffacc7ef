"""Growing a reduced basis: by the solutions at given y, or greedily up to a tolerance."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.assembled import PROBES, AssembledLoad
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.reduced_basis.snapshots import SnapshotQueue
from scfe_dolfinx.solution.surrogate import Surrogate

type Guess = Callable[[Floats], Floats]
"""Maps one row of y, (1, N), to a first guess (dofs, 1) for an iterative solve."""

# No basis is better than the empirical interpolants in it, so training ends this factor above them.
ABOVE_INTERPOLANTS = 1.5
# The last pivots of the sketched residuals show the sketch's rank, and no longer their own size.
_MOST_PER_ROUND = PROBES - 2


def restored(scheme: Scheme, surrogate: Surrogate) -> tuple[ReducedModel, Floats]:
    """The model on an earlier result's mesh and basis, and that basis as stored. Collective."""
    stored = surrogate.basis.common
    space = Space(scheme, LiveMesh.build(stored.comm, stored.mesh))
    reduced, basis = ReducedModel.on(space), space.inherited(stored)
    free = np.arange(basis.shape[1]) >= reduced.lifted
    if not reduced.load.dirichlet.separable:  # Its interpolant may have had other liftings.
        free = allreduce(space.comm, np.abs(basis[space.fixed]).sum(axis=0)) == 0
    return reduced.extended(basis[:, free]), basis


class Trainer:
    """Makes the full solves for one load, and from them ever larger models. Collective.

    Each step replaces `reduced` by a new model, so one that was handed out stays as it was, and
    work that is cut short leaves the last whole one.

    Attributes:
        reduced: The latest model.
        dual_queues: The queues of further loads, which are solved for with each factorisation.
        solves: How many operators were solved with in full.
    """

    def __init__(
        self,
        reduced: ReducedModel,
        queue: SnapshotQueue | None = None,
        dual_queues: Sequence[SnapshotQueue] = (),
    ) -> None:
        self.reduced, self.dual_queues, self.solves = reduced, dual_queues, 0
        self._queue = queue or SnapshotQueue(reduced.assembled_load)

    def fork(self) -> "Trainer":
        """A copy that trains apart from this one."""
        other = copy.copy(self)
        other._queue, *other.dual_queues = map(copy.copy, (self._queue, *self.dual_queues))
        return other

    def from_snapshots(self) -> "Trainer":
        """A new trainer whose basis has only this one's snapshots, and no other functions."""
        old = self.reduced
        other = Trainer(ReducedModel(old.operator, old.assembled_load), self._queue.renewed())
        y = old.snapshots
        solutions = old.solutions(y) - old.assembled_load.lifting(y)
        for k, row in enumerate(y[:, None]):
            other._queue.put(row, solutions[:, [k]])
        other.solves = self.solves
        return other

    def solve_duals_too(self, duals: Sequence[Forcing]) -> None:
        """Solve for these loads with each later factorisation. Waiting solutions are kept."""
        known = {queue.load.forcing: queue.renewed() for queue in self.dual_queues}
        self.dual_queues = [
            known.get(dual) or SnapshotQueue(AssembledLoad(self.reduced.operator, dual))
            for dual in duals
        ]

    def of_duals(self) -> list["Trainer"]:
        """A trainer for each dual load, with an empty basis. They share their factorisations."""
        operator, queues = self.reduced.operator, self.dual_queues
        return [
            Trainer(
                ReducedModel(operator, queue.load), queue, [q for q in queues if q is not queue]
            )
            for queue in queues
        ]

    def include(self, directions: Iterable[int]) -> None:
        """Give the model the operator's terms of further directions."""
        self.reduced = self.reduced.including(directions)

    def latest_norms(self, y: Floats) -> Floats:
        """The norm of the reduced solution at each y, by whichever model is the latest."""
        return self.reduced.norms(y)

    def add_solutions(self, y: Floats, guess: Guess | None = None) -> ReducedModel:
        """Solve in full at each row of `y`; return the model that has these solutions too."""
        reduced, direct = self.reduced, self.reduced.space.direct
        if (
            not (guess or direct)
            and reduced.space.scheme.model.separable
            and len(reduced.snapshots)
        ):
            guess = reduced.solutions
        directions = reduced.space.scheme.operator.directions
        operators: dict[bytes, list[Floats]] = {}  # Rows of one operator share its factorisation.
        for row in y[:, None]:
            operators.setdefault(row[:, directions].tobytes(), []).append(row)
        for row in itertools.chain.from_iterable(operators.values()):
            if row not in self._queue:
                entries = self.reduced.operator.at(row)
                self._queue.solve(row, entries, guess(row) if guess else None)
                for queue in self.dual_queues if direct else ():  # Else there is nothing to share.
                    queue.solve(row, entries)
                self.solves += 1
        return self._add_waiting()

    def full_solutions(self, y: Floats, keep: bool) -> Floats:
        """The finite element solutions (dofs, K) at rows of y. With `keep` they join the basis."""
        liftings = self.reduced.assembled_load.lifting(y)
        return liftings + np.hstack([U for U, _ in self._full_solves(y, keep)])

    def measure_and_add(self, y: Floats) -> Floats:
        """The model's energy errors against full solutions at y, which then join the basis."""
        reduced, squares = self.reduced, []
        before = reduced.solutions(y) - reduced.assembled_load.lifting(y)
        for k, (U, entries) in enumerate(self._full_solves(y, keep=True)):
            error = U[:, 0] - before[:, k]
            squares.append(error @ (reduced.space.matrix(entries) @ error))
        return np.sqrt(np.maximum(allreduce(reduced.comm, squares), 0))

    def train(self, y: Floats, tolerance: float) -> tuple[ReducedModel, Floats, Floats]:
        """The weak greedy method: add solutions until the relative error is small at all rows of y.

        Each round takes several rows at once, those whose residuals are the most independent.

        Returns:
            The new model, and at each row its coefficients and its `errors`.
        """
        reduced = self._add_waiting()
        floors = Floor(reduced.forcing.scale, reduced.norms)(y)
        residuals = np.zeros((len(y), PROBES))
        failing: Ints | None = None
        while True:
            rows = slice(None) if failing is None else failing
            c = reduced.solve(y[rows])
            residuals[rows] = reduced.relative_residuals(y[rows], c, floors[rows])
            worst, errors = self._worst(y, residuals, tolerance), np.linalg.norm(residuals, axis=1)
            if not len(worst) and failing is None:
                return reduced, c, errors
            reduced = self.add_solutions(worst)
            # A larger basis is no worse in energy, so rows that passed wait for the last check.
            failing = reduced.comm.bcast(np.flatnonzero(errors > tolerance)) if len(worst) else None

    def _worst(self, y: Floats, residuals: Floats, tolerance: float) -> Floats:
        """The rows to solve at next: the pivots of a QR factorisation of their residuals."""
        reduced = self.reduced
        R, order = scipy.linalg.qr(residuals.T, mode="r", pivoting=True)
        sizes, aim = np.abs(np.diag(R))[:_MOST_PER_ROUND], math.inf
        if not reduced.is_full:
            aim = max(tolerance, ABOVE_INTERPOLANTS * reduced.interpolation_error())
        pivots = [k for k in order[: len(sizes)][sizes > aim] if y[k] not in self._queue]
        return reduced.comm.bcast(y[pivots])

    def _full_solves(self, y: Floats, keep: bool) -> Iterator[tuple[Floats, Floats]]:
        """For each row of y, the solution less its lifting, and the entries of A(y)."""
        for row in y[:, None]:
            entries = self.reduced.operator.at(row)
            U = self._queue.load.solution(row, entries)
            self.solves += 1
            if keep:
                self._queue.put(row, U)
                for queue in self.dual_queues:
                    queue.solve(row, entries)
            yield U, entries
        self._add_waiting()

    def _add_waiting(self) -> ReducedModel:
        if waiting := self._queue.take():
            self.reduced = self.reduced.extended(*waiting)
        return self.reduced
