"""A reduced basis on a shared mesh, which replaces most solves by small dense ones."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parallel import allreduce, spread
from scfe_dolfinx.problem.datum import with_one

_PROBES = 12


class ReducedModel:
    """The Galerkin projection of A(y) = A_0 + sum_n y_n A_n on the solutions found so far.

    The basis starts with one lifting for each term of the Dirichlet data. The other functions
    vanish on the Dirichlet boundary and are orthonormal in the energy of A_0. All points share the
    projection, so its error is smooth in y and interpolation does not amplify it.

    Directions that were not included count as y_n = 0. All methods are collective.

    Attributes:
        snapshots: The parameter values of the full solves that added to the basis.
        guess: If set, gives a first guess (dofs, 1) for an iterative solve at one y.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.comm, self._model = space, space.comm, space.scheme.model
        self.snapshots: list[Floats] = []
        self.guess: Callable[[Floats], Floats] | None = None
        self._solved: set[bytes] = set()
        self._unit = np.eye(len(self._model.box) + 1)
        self._data_terms = [0, *(n + 1 for n in self._model.data_directions)]
        self._loads = space.loads(self._unit[self._data_terms])
        self._terms: list[int] = []
        self._entries: list[Floats] = []
        self._basis = np.zeros((len(self._loads), 0))
        self._matrices = np.zeros((0, 0, 0))
        self._residuals = np.zeros((0, 0, _PROBES))
        self.include([-1])
        self._lifted = len(self._model.lifted_terms)
        self._offsets, liftings = space.boundary_values(self._unit[self._model.lifted_terms])
        if self._lifted:
            space.solver.set_matrix(self._entries[0])
            liftings -= space.solver.solve(space.matrix(self._entries[0]) @ liftings)
        self._append(liftings)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._basis.shape[1]

    @property
    def stored_numbers(self) -> float:
        """How many numbers the basis and the terms take for each dof."""
        entries = self.comm.allreduce(len(self._entries[0])) / self.space.size
        return 2 * (self.size + _PROBES) + len(self._terms) * entries

    def functions(self, coefficients: Floats | None = None) -> Floats:
        """The vectors (dofs, K) with these coefficients (K, size); by default the basis."""
        offsets = np.concatenate([self._offsets, np.zeros(self.size - self._lifted)])
        if coefficients is None:
            return self._basis + offsets
        return self._basis @ coefficients.T + coefficients @ offsets

    def include(self, directions: list[int]) -> None:
        """Assemble the terms of further directions."""
        space = self.space
        new = [n + 1 for n in directions if n + 1 in self._model.a.terms.keys() - self._terms]
        for first in range(0, len(new), 8):
            a = space.project(self._model.a, self._unit[new[first : first + 8]])
            self._entries += [space.stiffness(a[:, :, k]) for k in range(a.shape[2])]
        if new:
            products = [self._products(e, self._basis) for e in self._entries[len(self._terms) :]]
            self._matrices = np.concatenate([self._matrices, allreduce(self.comm, products)])
            self._terms += new
            self._residuals = np.zeros((len(self._terms), 0, _PROBES))

    def adopt(self, vectors: Floats) -> None:
        """Add the basis of an earlier model on the same mesh."""
        self._extend(vectors[:, self._lifted :])

    def solve(self, y: Floats) -> Floats:
        """The coefficients (len(y), size) of the Galerkin solutions."""
        loads, lifted = self._reduced_loads, self._lifted

        def solve_rows(rows: Floats) -> Floats:
            factors = with_one(rows)
            c = np.empty((len(rows), self.size))
            c[:, :lifted] = factors[:, self._model.lifted_terms]
            for part in chunks(len(rows), 4 * self.size**2):
                A = np.tensordot(factors[part][:, self._terms], self._matrices[:, lifted:], 1)
                rhs = factors[part][:, self._data_terms] @ loads[:, lifted:]
                rhs = rhs[:, :, None] - A[:, :, :lifted] @ c[part, :lifted, None]
                c[part, lifted:] = np.linalg.solve(A[:, :, lifted:], rhs)[:, :, 0]
            return c

        return spread(self.comm, solve_rows, y)

    def norms(self, y: Floats, c: Floats) -> Floats:
        """The energy norm at each y of the function with that row of coefficients."""
        terms = np.einsum("tmr,mr->mt", c @ self._matrices, c)
        return np.sqrt(np.maximum((terms * with_one(y)[:, self._terms]).sum(axis=1), 0))

    def add_solutions(self, y: Floats) -> None:
        """Solve in full at each row of `y`, and add what is new to the basis."""
        space, vectors, rows = self.space, [], []
        for row, factors in zip(y, with_one(y), strict=True):
            if row.tobytes() in self._solved:
                continue
            self._solved.add(row.tobytes())
            entries = self._entries[0].copy()
            for n, term in zip(self._terms[1:], self._entries[1:], strict=True):
                if factors[n]:
                    entries += factors[n] * term
            heads = factors[self._model.lifted_terms]
            lifting = self._basis[:, : self._lifted] @ heads[:, None]
            rhs = self._loads @ factors[self._data_terms, None]
            if self._lifted:
                rhs -= space.matrix(entries) @ lifting
            guess = self.guess and self.guess(row) - lifting - self._offsets @ heads
            space.solver.set_matrix(entries)
            vectors.append(space.solver.solve(rhs, guess))
            rows.append(row)
        if vectors:
            self.snapshots += [rows[k] for k in self._extend(np.hstack(vectors))]

    def train(self, y: Floats, tolerance: float) -> Floats:
        """Add solutions until the relative error at all rows is below a tolerance; solve there.

        The error is the residual's norm dual to A_0, estimated by a few random functionals. This
        only picks the solves: the error bound does not rest on it.
        """
        factors = with_one(y)
        while True:
            c = self.solve(y)
            loads, matrices = self._sketched()
            residuals = factors[:, self._data_terms] @ loads
            residuals -= np.einsum("mt,tmk->mk", factors[:, self._terms], c @ matrices)
            norms = np.maximum(self.norms(y, c), np.linalg.norm(residuals, axis=1))
            residuals /= self._model.reference_norms(norms, np.sqrt(np.mean(norms**2)))[:, None]
            R, order = scipy.linalg.qr(residuals.T, mode="r", pivoting=True)
            sizes = np.abs(np.diag(R))[: _PROBES - 2]
            worst = y[order[: len(sizes)][sizes > tolerance]]
            worst = self.comm.bcast([row for row in worst if row.tobytes() not in self._solved])
            if not worst:
                return c
            self.add_solutions(np.array(worst))

    def _products(self, entries: Floats, vectors: Floats) -> Floats:
        return self._basis.T @ (self.space.matrix(entries) @ vectors)

    def _extend(self, vectors: Floats) -> list[int]:
        """Orthonormalise by Gram-Schmidt, twice over; return the columns that held something."""
        A, comm = self.space.matrix(self._entries[0]), self.comm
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
            if square > 1e-22 * before[k]:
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
        matrices = np.empty((len(self._terms), self.size, self.size))
        matrices[:, :known, :known] = self._matrices
        matrices[:, :, known:] = columns
        matrices[:, known:, :] = columns.transpose(0, 2, 1)
        self._matrices = matrices
        self._reduced_loads = allreduce(self.comm, self._loads.T @ self._basis)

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
        space, scheme = self.space, self.space.scheme
        X, weights = simplex.quadrature(scheme.dim, 2 * scheme.degree - 2)
        slopes = simplex.shape_gradients(scheme.degree, X).reshape(X.size, -1)
        rng = np.random.default_rng(self.comm.rank)
        loads = np.zeros((len(self._basis), _PROBES))
        for part in chunks(space.mesh.owned, X.size * _PROBES):
            geometry = space.record.geometry(part)
            a = self._model.a.combined(space.record.places(part, X), self._unit[:1])[:, :, 0]
            scale = np.sqrt(a * weights * geometry.volume[:, None] / _PROBES)
            noise = rng.uniform(-(3**0.5), 3**0.5, (*scale.shape, scheme.dim, _PROBES))
            noise = geometry.inverse[:, None] @ (noise * scale[:, :, None, None])
            np.add.at(loads, space.dofmap[part], slopes.T @ noise.reshape(len(a), X.size, -1))
        space.solver.set_matrix(self._entries[0])
        return space.solver.solve(loads, rough=True)
