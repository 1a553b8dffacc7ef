"""Symmetric positive definite systems through PETSc."""

import contextlib
from collections.abc import Iterator
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.matrix import Matrix
from scfe_dolfinx.fem.multigrid import Multigrid
from scfe_dolfinx.fem.petsc_errors import memory_errors
from scfe_dolfinx.fem.petsc_options import PREFIX, PetscOptions
from scfe_dolfinx.parallel import raised_on_all_ranks

_ROUGH_TOLERANCE = 1e-3  # Of CG, where the caller needs only a few digits.
_MAX_CG_ITERATIONS = 2000  # Multigrid takes far fewer, so more would only delay the failure.
# Up to this size, PETSc's own Cholesky is done before MUMPS has started.
_MAX_SIZE_WITHOUT_MUMPS = 1500
# From this size in 3D, nested dissection saves more in the factorisation than it costs.
_MIN_SIZE_FOR_METIS = 50_000
# MUMPS solves for this many right-hand sides in about three times the time of one.
_COLUMNS_PER_SOLVE = 16
# MUMPS's numbers for two orderings.
_MUMPS_MINIMUM_FILL = 2
_MUMPS_METIS = 5
# A solve is refused if its scaled residual passes its tolerance by this factor. Krylov methods
# measure another norm, which may differ that much.
_RESIDUAL_MARGIN = 100
_DIRECT_TOLERANCE = 1e-11  # For a solver that does not iterate. Cholesky leaves about 1e-16.


def can_factorise(ranks: int) -> bool:
    """Whether PETSc has a Cholesky factorisation for so many ranks."""
    return ranks == 1 or PETSc.Sys.hasExternalPackage("mumps")


class LinearSolver:
    """Solves with a matrix, whose symbolic work outlasts new values. All methods are collective.

    Each rank gives what its own cells add to the right-hand side, in its own numbering, and gets
    the solution at all of its unknowns.

    Args:
        matrix: The matrix, which is closed with the solver.
        dim: The dimension of the mesh.
        direct: Whether to use Cholesky, or else CG with multigrid.
        tolerance: The relative tolerance of CG, for about the energy norm of the error.
        options: The user's PETSc options, which override that choice.
        multigrid: The preconditioner of CG, which is closed with the solver.
        most_steps: If given, CG ends after so many steps, and it is no failure if it falls short.
    """

    def __init__(
        self,
        matrix: Matrix,
        dim: int,
        direct: bool,
        tolerance: float,
        options: PetscOptions | None = None,
        multigrid: Multigrid | None = None,
        most_steps: int | None = None,
    ) -> None:
        self.matrix, self._comm = matrix, matrix.numbering.comm
        self._multigrid, self._most_steps = multigrid or Multigrid(), most_steps
        self._dim, self._direct, self._tolerance = dim, direct, tolerance
        self._options = options or PetscOptions()
        with memory_errors():
            self._ksp = PETSc.KSP().create(self._comm)
            self._x, self._b = matrix.petsc.createVecs()
        self._configured = False
        self._entries: Floats | None = None

    def close(self) -> None:
        """Free the PETSc objects. Garbage collection would not, as it is not collective."""
        for item in (self._ksp, self._x, self._b):
            item.destroy()
        self.matrix.close()
        self._multigrid.close()

    def set_matrix(self, entries: Floats) -> None:
        """Give new values to the matrix's pattern. The same array again keeps the factorisation."""
        if entries is not self._entries:
            self._entries = entries
            with self.matrix.filling():
                self.matrix.add_rows(entries)

    def solve(
        self, rhs: Floats, guess: Floats | None = None, rough: bool | float = False
    ) -> Floats:
        """Solve for right-hand sides (unknowns, K). Only CG heeds the other two arguments.

        Args:
            rhs: This rank's part of the right-hand sides.
            guess: Vectors that may be close to the solutions.
            rough: A looser relative tolerance for this call, or `True` for a few digits.
        """
        exchange, fixed = self.matrix.exchange, self.matrix.fixed
        solution = rhs.copy()  # Each solution takes the place of its right-hand side.
        solution[fixed] = 0
        try:
            with memory_errors(), self._configuring():
                tolerance = max(self._tolerance, _ROUGH_TOLERANCE if rough is True else rough)
                factorised = self._ksp.getType() == "preonly" and not self._options.given
                in_blocks = rhs.shape[1] if factorised and rhs.shape[1] > 1 else 0
                for start in range(0, in_blocks, _COLUMNS_PER_SOLVE):
                    stopping.check(self._comm)
                    self._solve_together(solution[:, start : start + _COLUMNS_PER_SOLVE])
                for k in range(in_blocks, rhs.shape[1]):
                    stopping.check(self._comm)
                    self._b.array[:] = exchange.summed(solution[:, k])
                    self._solve(None if guess is None else guess[:, k], tolerance)
                    solution[:, k] = exchange.spread(self._x.array_r)
        except PETSc.Error as error:
            stopping.check(self._comm)  # PETSc may have wrapped what the monitor raised.
            raise self._explained(error) from error
        solution[fixed] = 0
        return solution

    def _solve_together(self, columns: Floats) -> None:
        """Replace right-hand sides by their solutions."""
        exchange = self.matrix.exchange
        summed = np.array([exchange.summed(column) for column in columns.T]).T
        sizes = (len(summed), None), (None, columns.shape[1])
        B = PETSc.Mat().createDense(sizes, array=summed, comm=self._comm)
        X = B.duplicate()
        try:
            self._ksp.matSolve(B, X)
            columns[:] = np.array([exchange.spread(x) for x in X.getDenseArray().T]).T
        except PETSc.Error:
            # PETSc has left freed pointers in MUMPS, so destroying the solver would crash.
            self._ksp.incRef()
            raise
        finally:
            B.destroy()
            X.destroy()

    def _solve(self, guess: Floats | None, tolerance: float) -> None:
        ksp, x, guess_norm = self._ksp, self._x, 0.0
        if ksp.getType() == "preonly":
            tolerance = _DIRECT_TOLERANCE
        else:
            ksp.setTolerances(rtol=tolerance)
            ksp.setInitialGuessNonzero(guess is not None)
            if guess is not None:
                self._start_from(guess)
                guess_norm = x.norm()
        ksp.solve(self._b, x)
        if self._options.given:
            self._check_residual(max(x.norm(), guess_norm), tolerance)

    def _start_from(self, guess: Floats) -> None:
        """Start from the multiple of a guess that has the least error in energy.

        The tolerance is relative to the solution, which may be far smaller than the guess, or only
        rounding. That multiple is never further from it than zero is.
        """
        x, values = self._x, guess.copy()
        values[self.matrix.fixed] = 0
        x.array[:] = values[: x.getLocalSize()]
        product = x.duplicate()
        self.matrix.petsc.mult(x, product)
        energy = x.dot(product)
        product.destroy()
        x.scale(x.dot(self._b) / energy if energy > 0 else 0.0)

    def _check_residual(self, size: float, tolerance: float) -> None:
        """Refuse what the user's solver gave, unless it solves the system.

        Each row is divided by its diagonal entry, and the residual is then compared with the size
        of the solution. So neither a contrast nor a large h makes rounding look like a failure.
        """
        A = self.matrix.petsc
        residual, diagonal = A.createVecLeft(), A.getDiagonal()
        A.mult(self._x, residual)
        residual.axpy(-1.0, self._b)
        residual.pointwiseDivide(residual, diagonal)
        residual_norm = residual.norm()
        residual.destroy()
        diagonal.destroy()
        if residual_norm > _RESIDUAL_MARGIN * tolerance * size:
            relative = residual_norm / max(size, residual_norm)
            solver = f"ksp_type {self._ksp.getType()} with pc_type {self._ksp.getPC().getType()}"
            raise InputError(
                f"petsc_options: {solver} did not solve the system (its relative residual is "
                f"{relative:.1g}); take ksp_type cg or pc_type cholesky, or drop them"
            )

    @contextlib.contextmanager
    def _configuring(self) -> Iterator[None]:
        """Set the solver up, unless it is. PETSc reads some options only during the first solve."""
        if self._configured:
            yield
            return
        ksp, comm = self._ksp, self._comm
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self.matrix.petsc)
        ksp.setTolerances(
            rtol=self._tolerance, atol=0.0, max_it=self._most_steps or _MAX_CG_ITERATIONS
        )
        ksp.setErrorIfNotConverged(self._most_steps is None)
        settings = self._use_cholesky() if self._direct else self._use_cg()
        with self._options.offered(settings):
            if settings or self._options.given:
                ksp.setFromOptions()
            if ksp.getType() != "preonly":
                ksp.setMonitor(lambda *_: stopping.check(comm))
            stopping.check(comm)
            ksp.setUp()
            self._tolerance, self._configured = ksp.getTolerances()[0], True
            yield

    def _use_cg(self) -> dict[str, Any]:
        """Choose CG with multigrid, and give the options that it needs."""
        ksp = self._ksp
        ksp.setType("cg")
        if not self._options.given:  # Not every solver that the user may choose has this norm.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if self._options.shape_preconditioner:
            return {"pc_type": "gamg"}
        return self._multigrid.set_up(ksp.getPC())

    def _use_cholesky(self) -> dict[str, Any]:
        """Choose a factorisation, and give the options that it needs."""
        pc, size = self._ksp.getPC(), self._x.getSize()
        self._ksp.setType("preonly")
        pc.setType("cholesky")
        small = self._comm.size == 1 and size <= _MAX_SIZE_WITHOUT_MUMPS
        if small or not PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorOrdering("nd")
            pc.setFactorPivot(zeropivot=0.0)  # The default is absolute, so it depends on units.
            return {}
        pc.setFactorSolverType("mumps")
        large = self._dim == 3 and size > _MIN_SIZE_FOR_METIS
        dissect = large and PETSc.Sys.hasExternalPackage("metis")
        ordering = _MUMPS_METIS if dissect else _MUMPS_MINIMUM_FILL
        # ICNTL(7) is the ordering, and ICNTL(14) the spare working memory in per cent.
        return {"mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": 50}

    def _explained(self, error: Exception) -> Exception:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        cause = lines[-1].strip() if lines else "unknown"
        if self._options.given:
            return InputError(f"petsc_options: the solver failed ({cause}); change or drop them")
        advice = "" if self._direct else "; try petsc_options={'pc_type': 'cholesky'}"
        return raised_on_all_ranks(RuntimeError(f"the linear solver failed ({cause}){advice}"))
