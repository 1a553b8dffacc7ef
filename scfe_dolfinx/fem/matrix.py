"""Filling a PETSc matrix from lists of entries, with any petsc4py from 3.19."""

from collections.abc import Callable
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx.arrays import Floats, Ints


def preallocate(
    A: Any, numbers: Ints, rows: Ints, columns: Ints, summed: Callable[[Floats], Floats]
) -> Callable[[Floats], None]:
    """Give a matrix its sparsity, and return the setter of its values. Both are collective.

    Args:
        A: A matrix of the type "aij" that has its sizes.
        numbers: The global numbers of this rank's unknowns.
        rows: The local row of each entry, or -1 to leave it out.
        columns: The local column of each. Repeated entries are summed.
        summed: Sums a value for each unknown over the ranks, and gives the owned ones.
    """
    if hasattr(A, "setValuesCOO"):  # From petsc4py 3.23.5, and faster.
        A.setPreallocationCOO(np.where(rows < 0, -1, numbers[rows]), numbers[columns])
        return A.setValuesCOO
    count, kept = len(numbers), rows >= 0
    keys = rows[kept].astype(np.int64) * count + columns[kept]
    keys, places = np.unique(keys, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(count + 1) * count).astype(PETSc.IntType)
    indices = numbers[keys % max(count, 1)]
    lengths = summed(np.diff(starts).astype(float))
    limits = len(lengths), A.getComm().tompi4py().allreduce(len(lengths)) - len(lengths)
    A.setPreallocationNNZ(
        tuple(np.minimum(lengths, n).astype(PETSc.IntType) if len(lengths) else 0 for n in limits)
    )

    def set_values(entries: Floats) -> None:
        values = np.bincount(places, entries[kept], minlength=len(keys)).astype(float)
        A.zeroEntries()
        A.setValuesIJV(starts, indices, values, addv=True, rowmap=numbers)
        A.assemble()

    return set_values
