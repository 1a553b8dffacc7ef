"""A reduced basis on a shared mesh, which replaces most solves by small dense ones."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.scheme import Scheme
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.parallel import allreduce, spread
from scfe_dolfinx.problem.factors import ONE, Factor, Factors, Terms, directions_of
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.solution.surrogate import Surrogate

EXACT = 1e-8  # The tolerance where the paper asks for the finite element solutions themselves.
_PROBES = 12  # Random functionals that estimate the residual's norm.
_ASSEMBLY_BATCH = 8  # Terms whose projected coefficients are held at once.
_DEPENDENT = 1e-22  # A vector that keeps less of its energy beside the basis adds only rounding.


class ReducedModel:
    """The Galerkin projection of A(y) = sum_q theta_q(y) A_q on the solutions found so far.

    It solves for u minus its level. The basis starts with one lifting for each term of the level
    and the Dirichlet data. The other functions vanish on the Dirichlet boundary and are orthonormal
    in the energy of A_0, the operator at the centre. All points share the projection, so its error
    is smooth in y and interpolation does not amplify it. All methods are collective.

    Attributes:
        solves: How many full solves were made.
        snapshots: The parameter values of the full solves that added to the basis.
        directions: Those that are included. The others are affine in the operator, and count there
            as y_n = 0.
    """

    def __init__(self, space: Space, load: Load) -> None:
        self.space, self.load, self.comm = space, load, space.comm
        self._model, self._operator = space.scheme.model, space.scheme.operator
        self.snapshots: list[Floats] = []
        self.directions: list[int] = []
        self.solves = 0
        self._solved: set[bytes] = set()
        self._loads = space.loads(load, load.factors.terms)
        self._factors = Factors()
        self._entries: list[Floats] = []
        self._basis = np.zeros((len(self._loads), 0))
        self._matrices = np.zeros((0, 0, 0))
        self._assemble([ONE, *self._operator.factors.nonaffine])
        self.include(Factors(self._operator.factors.nonaffine).directions)
        self._centre = self._entries_at(self._operator.centre)
        self._lifting_factors = Factors(self._model.level.factors, load.dirichlet.factors)
        self._lifted = len(self._lifting_factors)
        liftings = space.boundary_values(load, self._lifting_factors.terms)
        if liftings.size:
            space.solver.set_matrix(self._centre)
            liftings -= space.solver.solve(space.matrix(self._centre) @ liftings)
        self._append(liftings)

    @classmethod
    def restored(cls, scheme: Scheme, surrogate: Surrogate) -> tuple["ReducedModel", Floats]:
        """The model on an earlier result's mesh and basis, and that basis without the level."""
        stored = surrogate.basis.common
        space = Space(scheme, LiveMesh.build(stored.comm, stored.mesh))
        reduced, basis = cls(space, scheme.model.load), space.inherited(stored)
        basis[:, : reduced._lifted] -= reduced.levels
        reduced._extend(basis[:, reduced._lifted :])
        return reduced, basis

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._basis.shape[1]

    @property
    def stored_numbers(self) -> float:
        """How many numbers the basis and the terms take for each dof."""
        entries = self.comm.allreduce(len(self._centre)) / self.space.size
        return 2 * (self.size + _PROBES) + len(self._factors) * entries

    @property
    def levels(self) -> Floats:
        """The constant that each basis function needs so that the solutions include the level."""
        level = self._model.level
        terms = level.factors(self._lifting_factors.terms) @ level.terms
        return np.pad(terms, (0, self.size - self._lifted))

    @property
    def system(self) -> ReducedSystem:
        """The projected system as it stands."""
        operator, load = (self._factors, self._matrices), (self.load.factors, self._reduced_loads)
        return ReducedSystem(*operator, *load, self._lifting_factors)

    def functions(self, coefficients: Floats | None = None) -> Floats:
        """The vectors (dofs, K) with these coefficients (K, size); by default the basis."""
        return self._basis if coefficients is None else self._basis @ coefficients.T

    def include(self, directions: list[int]) -> None:
        """Assemble the terms of further directions."""
        included = {*self.directions, *directions}
        if len(included) > len(self.directions):
            self.directions = sorted(included)
            self._assemble([m for m in self._operator.factors if directions_of(m) <= included])

    def solve(self, y: Floats) -> Floats:
        """The coefficients (len(y), size) of the Galerkin solutions."""
        return spread(self.comm, self.system.solve, y)

    def error_norms(self, y: Floats, c: Floats) -> Floats:
        """The energy norm at each y of the function with that row of coefficients."""
        return np.sqrt(np.maximum(self._energies(y, c), 0))

    def solution_norms(self, y: Floats, c: Floats) -> Floats:
        """The same for solutions, which count on Robin faces from the ambient value."""
        squares = self._energies(y, c)
        if self.load.ambient:
            factors, _, square_factors, integrals = self._ambient
            squares -= 2 * np.einsum("mr,mr->m", factors(y) @ self._reduced_ambient, c)
            squares += square_factors(y) @ integrals
        return np.sqrt(np.maximum(squares, 0))

    def norms(self, y: Floats) -> Floats:
        """The norm of the reduced solution at each y."""
        return self.solution_norms(y, self.solve(y))

    def add_solutions(self, y: Floats, guess: Callable[[Floats], Floats] | None = None) -> None:
        """Solve in full at each row of `y`, and add what is new to the basis.

        `guess` maps one row, (1, N), to a first guess (dofs, 1) for an iterative solve.
        """
        space, vectors, rows = self.space, [], []
        for row in y[:, None]:
            if row.tobytes() in self._solved:
                continue
            self._solved.add(row.tobytes())
            entries = self._entries_at(row)
            lifting = self._basis[:, : self._lifted] @ self._lifting_factors(row).T
            rhs = self._loads @ self.load.factors(row).T
            if self._lifted:
                rhs -= space.matrix(entries) @ lifting
            space.solver.set_matrix(entries)
            vectors.append(space.solver.solve(rhs, guess(row) - lifting if guess else None))
            rows.append(row[0])
            self.solves += 1
        if vectors:
            self.snapshots += [rows[k] for k in self._extend(np.hstack(vectors))]

    def train(self, y: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Add solutions until `errors` meets a tolerance at all rows; give `solve` and `errors`."""
        floors = Floor(self._model.scale, self.norms)(y)
        c, residuals = np.zeros((len(y), 0)), np.zeros((len(y), _PROBES))
        pending: Ints | slice = slice(None)
        while True:
            if isinstance(pending, slice):
                c = self.solve(y)
            residuals[pending] = self._relative_residuals(y[pending], c, floors[pending])
            R, order = scipy.linalg.qr(residuals.T, mode="r", pivoting=True)
            sizes = np.abs(np.diag(R))[: _PROBES - 2]
            worst = y[order[: len(sizes)][sizes > tolerance]]
            worst = self.comm.bcast([row for row in worst if row.tobytes() not in self._solved])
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
        loads, matrices = self._sketched()
        residuals = self.load.factors(y) @ loads - np.einsum(
            "mt,tmk->mk", self._factors(y), c @ matrices
        )
        norms = np.max(
            [self.solution_norms(y, c), np.linalg.norm(residuals, axis=1), floors], axis=0
        )
        return residuals / norms[:, None]

    def _assemble(self, factors: list[Factor]) -> None:
        """Hold the matrices of these factors, in their order, and assemble those that are new."""
        known = dict(
            zip(self._factors, zip(self._entries, self._matrices, strict=True), strict=True)
        )
        new = [factor for factor in factors if factor not in known]
        if not new:
            return
        for batch in itertools.batched(new, _ASSEMBLY_BATCH):
            entries = self.space.stiffness(Terms(batch))
            products = allreduce(self.comm, [self._products(e, self._basis) for e in entries])
            known |= zip(batch, zip(entries, products, strict=True), strict=True)
        self._factors = Factors(known)
        self._entries = [known[factor][0] for factor in self._factors]
        self._matrices = np.array([known[factor][1] for factor in self._factors])
        self._residuals = np.zeros((len(self._factors), 0, _PROBES))

    def _entries_at(self, y: Floats) -> Floats:
        """The entries of A(y) for one row."""
        entries = np.zeros_like(self._entries[0])
        for factor, term in zip(self._factors(y)[0], self._entries, strict=True):
            if factor:
                entries += factor * term
        return entries

    def _energies(self, y: Floats, c: Floats) -> Floats:
        return (np.einsum("tmr,mr->mt", c @ self._matrices, c) * self._factors(y)).sum(axis=1)

    @cached_property
    def _ambient(self) -> tuple[Factors, Floats, Factors, Floats]:
        """H ambient and h ambient^2: the first's factors and vectors, the second's integrals."""
        linear = self._model.h * self.load.ambient
        square = linear * self.load.ambient
        vectors, squares = (self.space.face_loads(d, d.factors.terms) for d in (linear, square))
        return linear.factors, vectors, square.factors, allreduce(self.comm, squares.sum(axis=0))

    def _products(self, entries: Floats, vectors: Floats) -> Floats:
        return self._basis.T @ (self.space.matrix(entries) @ vectors)

    def _extend(self, vectors: Floats) -> list[int]:
        """Orthonormalise by Gram-Schmidt, twice over; return the columns that held something."""
        A, comm = self.space.matrix(self._centre), self.comm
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
            self.comm, [self._products(entries, vectors) for entries in self._entries]
        )
        matrices = np.empty((len(self._factors), self.size, self.size))
        matrices[:, :known, :known] = self._matrices
        matrices[:, :, known:] = columns
        matrices[:, known:, :] = columns.transpose(0, 2, 1)
        self._matrices = matrices
        self._reduced_loads = allreduce(self.comm, self._loads.T @ self._basis)
        if self.load.ambient:
            self._reduced_ambient = allreduce(self.comm, self._ambient[1].T @ self._basis)

    def _sketched(self) -> tuple[Floats, Floats]:
        """The random functionals of the loads' terms, and of A_n v for each basis function v."""
        probes, images = self._probes, self._residuals
        if images.shape[1] < self.size:
            new = np.ascontiguousarray(self._basis[:, images.shape[1] :])
            parts = [(self.space.matrix(entries) @ new).T @ probes for entries in self._entries]
            self._residuals = np.concatenate([images, allreduce(self.comm, parts)], axis=1)
        return allreduce(self.comm, self._loads.T @ probes), self._residuals

    @cached_property
    def _probes(self) -> Floats:
        """Random vectors w with covariance A_0^-1: the sum of (w . r)^2 estimates r . A_0^-1 r."""
        space, degree = self.space, self.space.scheme.degree
        rng, centre = np.random.default_rng(self.comm.rank), self._operator.centre
        loads = np.zeros((len(self._basis), _PROBES))
        size = simplex.quadrature(space.scheme.dim, 2 * degree)[0].size
        for term, part in itertools.product(
            self._operator.terms, chunks(space.mesh.owned, size * _PROBES)
        ):
            rule = term.quadrature(space.faces, part, degree, extra=0)[1]
            shape = *rule.measure.shape, space.scheme.dim if term.of_gradient else 1, _PROBES
            noise = (
                rng.uniform(-(3**0.5), 3**0.5, shape)
                * np.sqrt(rule.measure / _PROBES)[..., None, None]
            )
            flux = tensors.times(tensors.root(term.at(rule.points, centre)), noise)
            np.add.at(loads, space.dofmap[rule.cells], term.against_basis(rule, degree, flux))
        space.solver.set_matrix(self._centre)
        return space.solver.solve(loads, rough=True)
