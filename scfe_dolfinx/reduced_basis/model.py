"""A reduced basis on a shared mesh, which replaces most solves by small dense ones."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import allreduce, spread
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.assembled import PROBES, AssembledLoad, AssembledOperator
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.solution.surrogate import Surrogate

EXACT = 1e-8  # The tolerance where the paper asks for the finite element solutions themselves.
_DEPENDENT = 1e-22  # A vector that keeps less of its energy beside the basis adds only rounding.
# A basis is full at this size, or when its projected terms hold this many numbers: each y then
# costs more than a full solve.
_MOST_FUNCTIONS, _MOST_NUMBERS = 1000, 40_000_000
# Training ends this factor above the error of the data's stand-in, which so many snapshots show.
ABOVE_DATA, _DATA_SAMPLES = 1.5, 16


class ReducedModel:
    """The Galerkin projection of A(y) = sum_q theta_q(y) A_q on the solutions found so far.

    It solves for u minus its level. The basis starts with one lifting for each term of the level
    and the Dirichlet data. The other functions vanish on the Dirichlet boundary and are orthonormal
    in the energy of A_0, the operator at the centre. All points share the projection, so its error
    is smooth in y and interpolation does not amplify it. All methods are collective.

    Args:
        operator: The operator.
        own: The load.
        riders: Further loads, which are solved for whenever the operator has been factorised.

    Attributes:
        solves: How many full solves were made.
        snapshots: The parameter values of the full solves that added to the basis.
    """

    def __init__(
        self, operator: AssembledOperator, own: AssembledLoad, riders: Sequence[AssembledLoad] = ()
    ) -> None:
        self.operator, self.own, self.riders = operator, own, riders
        self.space, self.comm = operator.space, operator.space.comm
        self.forcing, self.load = own.forcing, own.forcing.load
        self.snapshots: list[Floats] = []
        self.solves = 0
        self._factors = Factors()
        self._basis = np.zeros((len(own.liftings), 0))
        self._matrices = np.zeros((0, 0, 0))
        self._reduced_loads: Floats | None = None
        self._system: ReducedSystem | None = None
        self._lifted = len(own.lifting_factors)
        self.include([])
        self._append(own.liftings)

    @classmethod
    def on(cls, space: Space) -> "ReducedModel":
        """That of the problem itself."""
        operator = AssembledOperator(space)
        return cls(operator, AssembledLoad(operator, space.scheme.model.forcing))

    @classmethod
    def restored(cls, scheme: Scheme, surrogate: Surrogate) -> tuple["ReducedModel", Floats]:
        """The model on an earlier result's mesh and basis, and that basis as it was stored."""
        stored = surrogate.basis.common
        space = Space(scheme, LiveMesh.build(stored.comm, stored.mesh))
        reduced, basis = cls.on(space), space.inherited(stored)
        free = np.arange(basis.shape[1]) >= reduced._lifted
        if not reduced.load.dirichlet.separable:  # Its stand-in may have had other liftings.
            free = allreduce(space.comm, np.abs(basis[space.fixed]).sum(axis=0)) == 0
        reduced.extend(basis[:, free])
        return reduced, basis

    def of_snapshots(self) -> "ReducedModel":
        """The model whose basis has only this one's snapshots, and no other functions."""
        other = ReducedModel(self.operator, self.own.renewed())
        y = self.snapshot_rows
        rests = self.functions(self.solve(y)) - self.own.lifting(y)
        for k, row in enumerate(y[:, None]):
            other.own.keep(row, rests[:, [k]])
        other.solves = self.solves
        return other

    def let_ride(self, duals: Sequence[Forcing]) -> None:
        """Make these the riders, with the solutions that they have and no basis has taken."""
        riding = {load.forcing: load.renewed() for load in self.riders}
        self.riders = [riding.get(dual) or AssembledLoad(self.operator, dual) for dual in duals]

    def fork(self) -> "ReducedModel":
        """A copy that can grow while this one stands. Arrays are shared, as none is changed."""
        other = copy.copy(self)
        other.operator, other.snapshots = copy.copy(self.operator), list(self.snapshots)
        other.own, *other.riders = map(copy.copy, (self.own, *self.riders))
        return other

    @property
    def directions(self) -> list[int]:
        """See `AssembledOperator`."""
        return self.operator.directions

    @property
    def includes_all(self) -> bool:
        """Whether no direction of the operator is left out."""
        return set(self.space.scheme.operator.directions) <= set(self.directions)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._basis.shape[1]

    @property
    def snapshot_rows(self) -> Floats:
        """`snapshots` as an array (n, N)."""
        return np.reshape(self.snapshots, (len(self.snapshots), len(self.space.scheme.model.box)))

    @property
    def is_full(self) -> bool:
        """Whether a basis for data without closed forms is as large as is worth while."""
        large = self.size >= _MOST_FUNCTIONS or self._matrices.size >= _MOST_NUMBERS
        return large and not self.space.scheme.model.has_closed_forms

    @property
    def interpolants_exhausted(self) -> bool:
        """Whether the empirical interpolant of some datum can be no better."""
        data = *self.space.scheme.model.operator_data, *self.load.data
        return any(datum.interpolant_exhausted for datum in data)

    @property
    def stored_numbers(self) -> float:
        """How many numbers the basis and the terms take for each dof."""
        entries = self.comm.allreduce(len(self.operator.centre)) / self.space.size
        scheme = self.space.scheme
        bases = 1 + len(scheme.duals)
        terms = self._factors if scheme.model.separable else scheme.operator.factors
        return 2 * (bases * self.size + PROBES) + len(terms) * entries

    @property
    def levels(self) -> Floats:
        """The constant that each basis function needs so that the solutions include the level."""
        return np.pad(self.own.levels, (0, self.size - self._lifted))

    @property
    def system(self) -> ReducedSystem:
        """The projected system as it stands."""
        if self._system is None or self._system.matrices is not self._matrices:
            operator, load = (self._factors, self._matrices), (self.load.factors, self._loads())
            self._system = ReducedSystem(*operator, *load, self.own.lifting_factors)
        return self._system

    def functions(self, coefficients: Floats | None = None) -> Floats:
        """The vectors (dofs, K) with these coefficients (K, size); by default the basis."""
        return self._basis if coefficients is None else self._basis @ coefficients.T

    def basis(self, indicators: Floats) -> SpatialBasis:
        """The functions with their levels as plain data, and a number for each owned cell."""
        functions = self.space.data(self._basis, indicators).plus(self.levels)
        return SpatialBasis(self.comm, True, {0: functions}, self.size)

    def include(self, directions: list[int]) -> None:
        """Assemble and project the terms of further directions."""
        operator = self.operator
        operator.include(directions)
        if self._factors is not operator.factors:
            known = dict(zip(self._factors, self._matrices, strict=True))
            terms = zip(operator.factors, operator.entries, strict=True)
            new = {
                m: self._products(entries, self._basis) for m, entries in terms if m not in known
            }
            known |= zip(new, allreduce(self.comm, list(new.values())), strict=True)
            self._factors = operator.factors
            self._matrices = np.array([known[factor] for factor in self._factors])
            self._residuals = np.zeros((len(self._factors), 0, PROBES))

    def solve(self, y: Floats) -> Floats:
        """The coefficients (len(y), size) of the Galerkin solutions."""
        return spread(self.comm, self.system.solve, y)

    def error_norms(self, y: Floats, c: Floats) -> Floats:
        """The energy norm at each y of the function with that row of coefficients."""
        return np.sqrt(np.maximum(self._energies(y, c), 0))

    def solution_norms(self, y: Floats, c: Floats) -> Floats:
        """The same for solutions, which count on Robin faces from the ambient value."""
        return self._from_ambient(y, c, self._energies(y, c))

    def _galerkin_norms(self, y: Floats, c: Floats) -> Floats:
        """Those of Galerkin solutions, whose equations give most of their energy."""
        if not self._factors.fits:
            return self.solution_norms(y, c)
        lifted, loads = self._lifted, self.load.factors(y) @ self._loads()
        for k in range(lifted):
            loads[:, k] = np.einsum("mr,mr->m", self._factors(y) @ self._matrices[:, k], c)
        return self._from_ambient(y, c, np.einsum("mr,mr->m", loads, c))

    def _from_ambient(self, y: Floats, c: Floats, squares: Floats) -> Floats:
        if self.load.ambient:
            factors, _, square_factors, integrals = self._ambient
            squares -= 2 * np.einsum("mr,mr->m", factors(y) @ self._reduced_ambient, c)
            squares += square_factors(y) @ integrals
        return np.sqrt(np.maximum(squares, 0))

    def norms(self, y: Floats) -> Floats:
        """The norm of the reduced solution at each y."""
        return self._galerkin_norms(y, self.solve(y))

    def add_solutions(self, y: Floats, guess: Callable[[Floats], Floats] | None = None) -> None:
        """Solve in full at each row of `y`, and add what is new to the basis.

        `guess` maps one row, (1, N), to a first guess (dofs, 1) for an iterative solve.
        """
        operators: dict[bytes, list[Floats]] = {}  # Rows of one operator share its factorisation.
        for row in y[:, None]:
            operators.setdefault(
                row[:, self.space.scheme.operator.directions].tobytes(), []
            ).append(row)
        for row in itertools.chain.from_iterable(operators.values()):
            if row.tobytes() not in self.own.solved:
                entries = self.operator.at(row)
                self.own.solve(row, entries, guess(row) if guess else None)
                for rider in self.riders:
                    rider.solve(row, entries)
                self.solves += 1
        if waiting := self.own.take():
            rows, vectors = zip(*waiting, strict=True)
            self.snapshots += [rows[k] for k in self.extend(np.hstack(vectors))]

    def full_solutions(self, y: Floats, keep: bool) -> Floats:
        """Those (dofs, K) at rows of y, which join the basis if they are to be kept."""
        return self.own.lifting(y) + np.hstack([U for U, _ in self._full_solves(y, keep)])

    def true_errors(self, y: Floats, c: Floats) -> Floats:
        """The energy errors of coefficients against full solutions, which then join the basis."""
        rests, squares = self.functions(c) - self.own.lifting(y), []
        for k, (U, entries) in enumerate(self._full_solves(y, keep=True)):
            error = U[:, 0] - rests[:, k]
            squares.append(error @ (self.space.matrix(entries) @ error))
        return np.sqrt(np.maximum(allreduce(self.comm, squares), 0))

    def _full_solves(self, y: Floats, keep: bool) -> Iterator[tuple[Floats, Floats]]:
        for row in y[:, None]:
            entries = self.operator.at(row)
            U = self.own.solution(row, entries)
            self.solves += 1
            if keep:
                self.own.keep(row, U)
                for rider in self.riders:
                    rider.solve(row, entries)
            yield U, entries
        self.add_solutions(y[:0])

    def absolute_errors(self, y: Floats) -> tuple[Floats, Floats]:
        """Estimates of the reduced solutions' energy errors at each y, and their norms."""

        def both(rows: Floats) -> Floats:
            c = system.solve(rows)
            residuals = np.linalg.norm(self._residuals_of(rows, c, *sketched), axis=1)
            errors = residuals / np.sqrt(system.softness(rows))
            return np.column_stack([errors, self._galerkin_norms(rows, c)])

        stopping.check(self.comm)
        system, sketched = self.system, self._sketched()
        errors, norms = spread(self.comm, both, y).T
        return errors, norms

    def error_of_data(self) -> float:
        """The relative error at the latest snapshots, where only the data's stand-in has one."""
        if not (self.snapshots and (self._factors.fits or self.load.factors.fits)):
            return 0.0
        errors, norms = self.absolute_errors(np.array(self.snapshots[-_DATA_SAMPLES:]))
        return self.comm.bcast(float(np.median(errors / self.forcing.scale.nonzero(norms))))

    def train(self, y: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Add solutions until `errors` meets a tolerance at all rows; give `solve` and `errors`."""
        self.add_solutions(y[:0])  # Those that rode along with another's.
        floors = Floor(self.forcing.scale, self.norms)(y)
        c, residuals = np.zeros((len(y), 0)), np.zeros((len(y), PROBES))
        pending: Ints | slice = slice(None)
        while True:
            if isinstance(pending, slice):
                c = self.solve(y)
            residuals[pending] = self._relative_residuals(y[pending], c, floors[pending])
            R, order = scipy.linalg.qr(residuals.T, mode="r", pivoting=True)
            sizes = np.abs(np.diag(R))[: PROBES - 2]
            aim = math.inf if self.is_full else max(tolerance, ABOVE_DATA * self.error_of_data())
            worst = y[order[: len(sizes)][sizes > aim]]
            worst = self.comm.bcast([row for row in worst if row.tobytes() not in self.own.solved])
            if not worst and isinstance(pending, slice):
                return c, np.linalg.norm(residuals, axis=1)
            self.add_solutions(np.reshape(worst, (len(worst), y.shape[1])))
            # A larger basis is no worse in energy, so rows that passed wait for the last check.
            failing = np.flatnonzero(np.linalg.norm(residuals, axis=1) > tolerance)
            pending = self.comm.bcast(failing) if worst else slice(None)
            if worst:
                c = self.solve(y[pending])

    def errors(self, y: Floats, floor: Floor) -> Floats:
        """The relative error of the reduced solutions against the finite element ones.

        It is the residual's norm dual to A_0, estimated by a few random functionals. That can
        understate the energy error by the root of `Operator.least_ratio`.
        """
        return np.linalg.norm(self._relative_residuals(y, self.solve(y), floor(y)), axis=1)

    def _relative_residuals(self, y: Floats, c: Floats, floors: Floats) -> Floats:
        stopping.check(self.comm)
        residuals = self._residuals_of(y, c, *self._sketched())
        norms = np.max(
            [self._galerkin_norms(y, c), np.linalg.norm(residuals, axis=1), floors], axis=0
        )
        return residuals / norms[:, None]

    def _residuals_of(self, y: Floats, c: Floats, loads: Floats, matrices: Floats) -> Floats:
        residuals = self.load.factors(y) @ loads
        for part in chunks(len(y), len(matrices) * PROBES):
            residuals[part] -= np.einsum("mt,tmk->mk", self._factors(y[part]), c[part] @ matrices)
        return residuals

    def _energies(self, y: Floats, c: Floats) -> Floats:
        energies = np.empty(len(y))
        for part in chunks(len(y), len(self._matrices) * self.size // 4):
            by_term = np.einsum("tmr,mr->mt", c[part] @ self._matrices, c[part])
            energies[part] = (by_term * self._factors(y[part])).sum(axis=1)
        return energies

    def _loads(self) -> Floats:
        """The load's terms against the basis."""
        if self._reduced_loads is None:
            self._reduced_loads = allreduce(self.comm, self.own.vectors.T @ self._basis)
        return self._reduced_loads

    @cached_property
    def _ambient(self) -> tuple[Factors, Floats, Factors, Floats]:
        """H ambient and h ambient^2: the first's factors and vectors, the second's integrals."""
        scope = self.space.scheme.model.scope
        linear = self.forcing.scale.boundary.h.times(self.load.ambient, scope)
        square = linear.times(self.load.ambient, scope)
        vectors, squares = (self.space.face_loads(d, d.factors.terms) for d in (linear, square))
        return linear.factors, vectors, square.factors, allreduce(self.comm, squares.sum(axis=0))

    def _products(self, entries: Floats, vectors: Floats) -> Floats:
        return self._basis.T @ (self.space.matrix(entries) @ vectors)

    def extend(self, vectors: Floats) -> list[int]:
        """Orthonormalise by Gram-Schmidt, twice over; return the columns that held something."""
        A, comm = self.space.matrix(self.operator.centre), self.comm
        old = self._basis[:, self._lifted :]
        kept: list[int] = []
        vectors = vectors.copy()
        vectors[self.space.fixed] = 0
        before = allreduce(comm, np.einsum("ik,ik->k", vectors, A @ vectors))
        vectors -= old @ allreduce(comm, old.T @ (A @ vectors))
        new = np.empty((vectors.shape[1], len(vectors)))
        for k in range(len(new)):
            v, done = vectors[:, k].copy(), new[: len(kept)]
            for _ in range(2):
                v -= allreduce(comm, done @ (A @ v)) @ done
            square = float(allreduce(comm, v @ (A @ v)))
            if square > _DEPENDENT * before[k]:
                new[len(kept)] = v / np.sqrt(square)
                kept.append(k)
        vectors = np.ascontiguousarray(new[: len(kept)].T)
        self._append(vectors - old @ allreduce(comm, old.T @ (A @ vectors)))
        return kept

    def _append(self, vectors: Floats) -> None:
        known = self.size
        self._basis = np.hstack([self._basis, vectors])
        columns = allreduce(
            self.comm, [self._products(entries, vectors) for entries in self.operator.entries]
        )
        matrices = np.empty((len(self._factors), self.size, self.size))
        matrices[:, :known, :known] = self._matrices
        matrices[:, :, known:] = columns
        matrices[:, known:, :] = columns.transpose(0, 2, 1)
        self._matrices = matrices
        self._reduced_loads = None
        if self.load.ambient:
            self._reduced_ambient = allreduce(self.comm, self._ambient[1].T @ self._basis)

    def _sketched(self) -> tuple[Floats, Floats]:
        """The random functionals of the loads' terms, and of A_n v for each basis function v."""
        probes, images, terms = self.operator.probes, self._residuals, self.operator.entries
        if images.shape[1] < self.size:
            new = np.ascontiguousarray(self._basis[:, images.shape[1] :])
            parts = [(self.space.matrix(entries) @ new).T @ probes for entries in terms]
            self._residuals = np.concatenate([images, allreduce(self.comm, parts)], axis=1)
        return allreduce(self.comm, self.own.vectors.T @ probes), self._residuals
