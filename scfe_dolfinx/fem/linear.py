"""Symmetric positive definite systems through PETSc."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.matrix import preallocate
from scfe_dolfinx.fem.petsc_options import PREFIX, PetscOptions
from scfe_dolfinx.parallel import Comm, raised_on_all_ranks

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


class Numbering(NamedTuple):
    """The global numbers of a rank's unknowns, and how many of the first ones it owns."""

    comm: Comm
    numbers: Ints
    owned: int

    @classmethod
    def of(cls, comm: Comm, index_map: Any) -> "Numbering":
        """The numbering of a DOLFINx index map: the owned unknowns, and then the ghosts."""
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        return cls(comm, numbers, index_map.size_local)


class LinearSolver:
    """Solves systems of one sparsity, and keeps its symbolic work. All methods are collective.

    Each rank gives what its own cells add to matrix and right-hand side, in its own numbering,
    and gets the solution at all of its unknowns.

    Args:
        numbering: The unknowns.
        rows: The row of each matrix entry.
        columns: The column of each entry. Repeated entries are summed.
        fixed: The unknowns that are held at zero.
        dim: The dimension of the mesh.
        direct: Whether to use Cholesky, or else CG with algebraic multigrid.
        tolerance: The relative tolerance of CG.
        options: The user's PETSc options, which override that choice.
    """

    def __init__(
        self,
        numbering: Numbering,
        rows: Ints,
        columns: Ints,
        fixed: Ints,
        dim: int,
        direct: bool,
        tolerance: float,
        options: PetscOptions | None = None,
    ) -> None:
        comm, numbers, owned = self._numbering = numbering
        self._fixed, self._dim, self._tolerance = fixed, dim, tolerance
        self._options = options or PetscOptions()
        numbers = numbers.astype(PETSc.IntType)
        held = np.zeros(len(numbers), dtype=bool)
        held[fixed] = True
        dropped = (held[rows] | held[columns]) & (rows != columns)
        self._matrix = A = PETSc.Mat().create(comm)
        A.setSizes(((owned, None), (owned, None)))
        A.setType("aij")
        self._ksp = PETSc.KSP().create(comm)
        self._x = PETSc.Vec().create(comm)
        self._x.setSizes((owned, None))
        self._x.setType("standard")
        self._b = self._x.duplicate()
        self._local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._x, wanted, self._local, None)
        self._objects = [self._ksp, A, self._x, self._b, self._local, self._scatter, wanted]
        rows = np.where(dropped, -1, rows)
        self._set_values = preallocate(A, numbers, rows, columns, self._summed)
        chosen = self._options.given.get("pc_type")
        self._direct = chosen in ("lu", "cholesky") if chosen else direct
        self._configured = False
        self._entries: Floats | None = None

    def close(self) -> None:
        """Free the PETSc objects. Garbage collection would not, as it is not collective."""
        for item in self._objects:
            item.destroy()

    def set_matrix(self, entries: Floats) -> None:
        """Give new values to the entries. The same array again keeps the factorisation."""
        if entries is self._entries:
            return
        self._entries = entries
        self._set_values(entries)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)

    def solve(self, rhs: Floats, guess: Floats | None = None, rough: bool = False) -> Floats:
        """Solve for right-hand sides (unknowns, K). CG uses a guess, and stops early if `rough`."""
        comm, _, owned = self._numbering
        solution, rhs = np.empty_like(rhs), rhs.copy()
        rhs[self._fixed] = 0
        try:
            with contextlib.nullcontext() if self._configured else self._configuring():
                tolerance = max(self._tolerance, _ROUGH_TOLERANCE) if rough else self._tolerance
                factorised = self._ksp.getType() == "preonly" and not self._options.given
                in_blocks = rhs.shape[1] if factorised and rhs.shape[1] > 1 else 0
                for start in range(0, in_blocks, _COLUMNS_PER_SOLVE):
                    part = slice(start, start + _COLUMNS_PER_SOLVE)
                    stopping.check(comm)
                    solution[:, part] = self._solve_together(rhs[:, part])
                for k in range(in_blocks, rhs.shape[1]):
                    stopping.check(comm)
                    self._summed(rhs[:, k])
                    self._solve(None if guess is None else guess[:owned, k], tolerance)
                    self._scatter.scatter(self._x, self._local)
                    solution[:, k] = self._local.array_r
        except PETSc.Error as error:
            stopping.check(comm)  # PETSc may have wrapped what the monitor raised.
            raise self._explained(error) from error
        solution[self._fixed] = 0
        return solution

    def _solve_together(self, rhs: Floats) -> Floats:
        comm, _, owned = self._numbering
        summed = np.array([self._summed(column) for column in rhs.T]).T
        sizes = (owned, None), (None, rhs.shape[1])
        B = PETSc.Mat().createDense(sizes, array=summed, comm=comm)
        X, solution = B.duplicate(), np.empty(rhs.shape[::-1])
        try:
            self._ksp.matSolve(B, X)
            for row, column in zip(solution, X.getDenseArray().T, strict=True):
                self._x.array[:] = column
                self._scatter.scatter(self._x, self._local)
                row[:] = self._local.array_r
        finally:
            B.destroy()
            X.destroy()
        return solution.T

    def _summed(self, values: Floats) -> Floats:
        """Make the sum of the ranks' vectors the right-hand side, and give its owned part."""
        self._local.array[:] = values
        self._b.zeroEntries()
        self._scatter.scatter(self._local, self._b, addv=True, mode=True)
        return self._b.array_r.copy()

    def _solve(self, guess: Floats | None, tolerance: float) -> None:
        ksp, x, guess_norm = self._ksp, self._x, 0.0
        if ksp.getType() == "preonly":
            tolerance = _DIRECT_TOLERANCE
        else:
            ksp.setTolerances(rtol=tolerance)
            ksp.setInitialGuessNonzero(guess is not None)
            if guess is not None:
                x.array[:] = guess
                guess_norm = x.norm()
        ksp.solve(self._b, x)
        if self._options.given:
            self._check_residual(max(x.norm(), guess_norm), tolerance)

    def _check_residual(self, size: float, tolerance: float) -> None:
        """Refuse what the user's solver gave, unless it solves the system.

        Each row is divided by its diagonal entry, and the residual is then compared with the size
        of the solution. So neither a contrast nor a large h makes rounding look like a failure.
        """
        residual, diagonal = self._matrix.createVecLeft(), self._matrix.getDiagonal()
        self._matrix.mult(self._x, residual)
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
        """Set the solver up. PETSc reads some options only during the first solve."""
        ksp, pc, comm = self._ksp, self._ksp.getPC(), self._numbering.comm
        settings: dict[str, Any] = {}
        ksp.setTolerances(rtol=self._tolerance, atol=0.0, max_it=_MAX_CG_ITERATIONS)
        ksp.setErrorIfNotConverged(True)
        alone, has_mumps = comm.size == 1, PETSc.Sys.hasExternalPackage("mumps")
        if not self._direct or not (alone or has_mumps):
            ksp.setType("cg")
            pc.setType("gamg")
        else:
            ksp.setType("preonly")
            pc.setType("cholesky")
            if alone and (self._numbering.owned <= _MAX_SIZE_WITHOUT_MUMPS or not has_mumps):
                pc.setFactorOrdering("nd")
                pc.setFactorPivot(zeropivot=0.0)  # The default is absolute, so it depends on units.
            else:
                pc.setFactorSolverType("mumps")
                large = self._dim == 3 and self._x.getSize() > _MIN_SIZE_FOR_METIS
                dissect = large and PETSc.Sys.hasExternalPackage("metis")
                ordering = _MUMPS_METIS if dissect else _MUMPS_MINIMUM_FILL
                # ICNTL(7) is the ordering, and ICNTL(14) the spare working memory in per cent.
                settings = {"mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": 50}
        with self._options.offered(settings):
            if settings or self._options.given:
                ksp.setOptionsPrefix(PREFIX)
                ksp.setFromOptions()
            if ksp.getType() != "preonly":
                ksp.setMonitor(lambda *_: stopping.check(comm))
            stopping.check(comm)
            ksp.setUp()
            self._tolerance, self._configured = ksp.getTolerances()[0], True
            yield

    def _explained(self, error: Exception) -> Exception:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        cause = lines[-1].strip() if lines else "unknown"
        if self._options.given:
            return InputError(f"petsc_options: the solver failed ({cause}); change or drop them")
        return raised_on_all_ranks(
            RuntimeError(
                f"the linear solver failed ({cause}); try petsc_options={{'pc_type': 'cholesky'}}"
            )
        )
