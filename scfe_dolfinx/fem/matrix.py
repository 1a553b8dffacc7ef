"""A PETSc matrix that the ranks fill by rows or by cells, with no list of all its entries."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, Self

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.numbering import Exchange, Numbering
from scfe_dolfinx.fem.petsc_errors import memory_errors


class Pattern(NamedTuple):
    """Compressed rows in a rank's own numbering: where each row starts, and the columns."""

    starts: Ints
    columns: Ints


class Matrix:
    """The sum of what the ranks add, with the identity at fixed nodes. Close it after use.

    All methods are collective, except for the two that add.

    Args:
        numbering: The nodes.
        fixed: The nodes whose unknowns are held at zero. All ranks that have one must list it.
        lengths: For each node, at most how many blocks this rank adds to its row, (nodes, 2):
            first in the columns that the rank owns, and then in the others.
        block: The number of unknowns of each node.
        kind: PETSc's type of matrix.

    Attributes:
        petsc: The matrix in PETSc.
        exchange: The exchange for vectors of the unknowns.
        fixed: The unknowns that are held at zero.
    """

    def __init__(
        self, numbering: Numbering, fixed: Ints, lengths: Ints, block: int = 1, kind: str = "aij"
    ) -> None:
        comm, numbers, owned = self.numbering = numbering
        self.block, self.fixed = block, (fixed[:, None] * block + np.arange(block)).ravel()
        self._numbers = numbers.astype(PETSc.IntType)
        self._held = self._numbers[np.unique(fixed[fixed < owned])]
        self._numbers[fixed] = -1  # PETSc leaves such rows and columns out.
        self._pattern: Pattern | None = None
        with memory_errors():
            self.exchange = Exchange(numbering, block)
            sent = np.repeat(lengths.sum(axis=1, dtype=float), block)
            sent[: owned * block] = 0
            received = self.exchange.summed(sent)[::block, None]
            limits = owned, comm.allreduce(owned) - owned
            counts = np.minimum(np.maximum(lengths[:owned] + received, (1, 0)), limits)
            self.petsc = A = PETSc.Mat().create(comm)
            A.setSizes(((owned * block, None),) * 2, block)
            A.setType(kind)
            if kind == "aij":
                counts = np.repeat(counts * block, block, axis=0)
            A.setPreallocationNNZ(tuple(n if owned else 0 for n in counts.T.astype(PETSc.IntType)))

    @classmethod
    def of_rows(cls, numbering: Numbering, fixed: Ints, pattern: Pattern) -> Self:
        """A matrix with room for `add_rows`."""
        ghosts = np.flatnonzero(pattern.columns >= numbering.owned)
        outside = np.diff(np.searchsorted(ghosts, pattern.starts))
        lengths = np.column_stack([np.diff(pattern.starts) - outside, outside])
        matrix = cls(numbering, fixed, lengths)
        matrix._pattern = pattern
        return matrix

    @classmethod
    def of_cells(
        cls, numbering: Numbering, fixed: Ints, nodes: Ints, block: int = 1, kind: str = "aij"
    ) -> Self:
        """A matrix with room for `add_cells`, for cells with these nodes, (cells, n)."""
        count, owned = len(numbering.numbers), numbering.owned
        lengths = np.zeros((count, 2), dtype=np.int32)
        lengths[:owned, 0] = lengths[owned:, 1] = 1
        for side, chosen in enumerate((nodes < owned, nodes >= owned)):
            others = chosen.sum(axis=1, keepdims=True) - chosen
            lengths[:, side] += np.bincount(nodes.ravel(), others.ravel(), count).astype(np.int32)
        return cls(numbering, fixed, lengths, block, kind)

    def close(self) -> None:
        """Free the PETSc objects. Garbage collection would not, as it is not collective."""
        self.petsc.destroy()
        self.exchange.close()

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """Replace the values by the sum of what is added inside, which must keep the sparsity."""
        A, held = self.petsc, self._held[:, None]
        with memory_errors():
            if A.assembled:
                A.zeroEntries()
            yield
            if len(held):
                identities = np.tile(np.eye(self.block).ravel(), (len(held), 1))
                A.setValuesBlockedRCV(held, held, identities, addv=True)
            A.assemble()
            A.setOption(PETSc.Mat.Option.SPD, True)

    def add_rows(self, entries: Floats) -> None:
        """Add a value for each entry of the pattern that `of_rows` got."""
        assert self._pattern
        starts, columns = self._pattern
        for rows in chunks(len(starts) - 1, len(columns) // len(starts)):
            first, last = starts[rows.start], starts[rows.stop]
            if last > first:
                offsets = (starts[rows.start : rows.stop + 1] - first).astype(PETSc.IntType)
                part = offsets, self._numbers.take(columns[first:last]), entries[first:last]
                self.petsc.setValuesIJV(*part, addv=True, rowmap=self._numbers[rows])

    def add_cells(self, nodes: Ints, matrices: Floats) -> None:
        """Add the matrices (cells, n * block, n * block) of cells with some nodes, (cells, n)."""
        if len(nodes):
            numbers, values = self._numbers[nodes], matrices.reshape(len(nodes), -1)
            self.petsc.setValuesBlockedRCV(numbers, numbers, values, addv=True)
