"""Telling PETSc's lack of memory from its other failures."""

import contextlib
from collections.abc import Iterator

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

from petsc4py import PETSc

from scfe_dolfinx.errors import MUMPS_OUT_OF_MEMORY, PETSC_ERR_MEM
from scfe_dolfinx.parallel import raised_on_all_ranks


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Raise `MemoryError` where PETSc or MUMPS runs out of memory. Only MUMPS tells all ranks."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == PETSC_ERR_MEM:
            raise MemoryError("PETSc is out of memory") from error
        if MUMPS_OUT_OF_MEMORY.search(str(error)):
            raise raised_on_all_ranks(MemoryError("MUMPS is out of memory")) from error
        raise
