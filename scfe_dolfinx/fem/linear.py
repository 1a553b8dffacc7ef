"""Symmetric positive definite systems through PETSc."""

from typing import Any, NamedTuple

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parallel import Comm, agreed

_PREFIX = "scfe_"
_ROUGH = 1e-3
_SMALL = 1500  # Up to this size, PETSc's own Cholesky is done before MUMPS has started.


class Numbering(NamedTuple):
    """The global numbers of a rank's unknowns, and how many of the first ones it owns."""

    comm: Comm
    numbers: Ints
    owned: int

    @classmethod
    def of(cls, comm: Comm, index_map: Any) -> "Numbering":
        """From a DOLFINx index map."""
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
        direct: bool,
        tolerance: float,
        options: dict[str, Any] | None = None,
    ) -> None:
        comm, numbers, owned = self._numbering = numbering
        self._fixed, self._tolerance, self._options = fixed, tolerance, options or {}
        numbers = numbers.astype(PETSc.IntType)
        held = np.zeros(len(numbers), dtype=bool)
        held[fixed] = True
        dropped = (held[rows] | held[columns]) & (rows != columns)
        self._matrix = A = PETSc.Mat().create(comm)
        A.setSizes(((owned, None), (owned, None)))
        A.setType("aij")
        A.setPreallocationCOO(np.where(dropped, -1, numbers[rows]), numbers[columns])
        self._ksp = PETSc.KSP().create(comm)
        self._x, self._b = A.createVecs()
        self._local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._x, wanted, self._local, None)
        self._objects = [self._ksp, A, self._x, self._b, self._local, self._scatter, wanted]
        chosen = self._options.get("pc_type")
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
        self._matrix.setValuesCOO(entries)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)

    def solve(self, rhs: Floats, guess: Floats | None = None, rough: bool = False) -> Floats:
        """Solve for right-hand sides (unknowns, K). CG uses a guess, and stops early if `rough`."""
        solution = np.empty_like(rhs)
        try:
            if not self._configured:
                self._configure()
            self._ksp.setTolerances(rtol=max(self._tolerance, _ROUGH * rough))
            for k in range(rhs.shape[1]):
                self._local.array[:] = rhs[:, k]
                self._local.array[self._fixed] = 0
                self._b.zeroEntries()
                self._scatter.scatter(self._local, self._b, addv=True, mode=True)
                if self._ksp.getType() != "preonly":
                    self._ksp.setInitialGuessNonzero(guess is not None)
                    if guess is not None:
                        self._x.array[:] = guess[: self._numbering.owned, k]
                self._ksp.solve(self._b, self._x)
                self._scatter.scatter(self._x, self._local)
                solution[:, k] = self._local.array_r
        except PETSc.Error as error:
            raise self._explained(error) from error
        solution[self._fixed] = 0
        return solution

    def _configure(self) -> None:
        ksp, pc = self._ksp, self._ksp.getPC()
        settings: dict[str, Any] = {}
        ksp.setTolerances(rtol=self._tolerance, atol=0.0, max_it=2000)
        ksp.setErrorIfNotConverged(True)
        alone, has_mumps = self._numbering.comm.size == 1, PETSc.Sys.hasExternalPackage("mumps")
        if not self._direct or not (alone or has_mumps):
            ksp.setType("cg")
            pc.setType("gamg")
        else:
            ksp.setType("preonly")
            pc.setType("cholesky")
            if alone and (self._numbering.owned <= _SMALL or not has_mumps):
                pc.setFactorOrdering("nd")
                pc.setFactorPivot(zeropivot=0.0)  # The default is absolute, so it depends on units.
            else:
                pc.setFactorSolverType("mumps")
                # Approximate minimum fill: the default ordering takes longer than it saves.
                settings = {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_14": 50}
        settings |= self._options
        database = PETSc.Options(_PREFIX)
        for key, value in settings.items():
            database[key] = value
        try:
            if settings:
                ksp.setOptionsPrefix(_PREFIX)
                ksp.setFromOptions()
            ksp.setUp()
            self._tolerance = ksp.getTolerances()[0]
        finally:
            for key in settings:
                del database[key]
        self._configured = True

    def _explained(self, error: Exception) -> Exception:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
        cause = lines[-1].strip() if lines else "unknown"
        if self._options:
            return InputError(f"petsc_options: the solver failed ({cause}); change or drop them")
        return agreed(
            RuntimeError(
                f"the linear solver failed ({cause}); try petsc_options={{'pc_type': 'cholesky'}}"
            )
        )
