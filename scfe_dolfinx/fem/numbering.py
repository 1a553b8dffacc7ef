"""Unknowns that are spread over the ranks, and the exchange of their values."""

from typing import Any, NamedTuple

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

import numpy as np
from petsc4py import PETSc

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parallel import Comm


class Numbering(NamedTuple):
    """The global numbers of a rank's nodes, and how many of the first ones it owns."""

    comm: Comm
    numbers: Ints
    owned: int

    @classmethod
    def of(cls, comm: Comm, index_map: Any) -> "Numbering":
        """The numbering of a DOLFINx index map: the owned nodes, and then the ghosts."""
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        return cls(comm, numbers, index_map.size_local)


class Exchange:
    """Moves values between the owners of nodes and their ghosts. Collective; close it after use.

    Vectors have `block` values in a row for each node.
    """

    def __init__(self, numbering: Numbering, block: int = 1) -> None:
        comm, numbers, owned = numbering
        self._owned, self._objects = owned * block, []
        if comm.size > 1:
            ghosts = (numbers[owned:, None] * block + np.arange(block)).astype(PETSc.IntType)
            self._shared = PETSc.Vec().createMPI((self._owned, None), comm=comm)
            self._ghosts = PETSc.Vec().createSeq(ghosts.size, comm=PETSc.COMM_SELF)
            wanted = PETSc.IS().createGeneral(ghosts.ravel(), comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._shared, wanted, self._ghosts, None)
            self._objects = [self._scatter, self._shared, self._ghosts, wanted]

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in self._objects:
            item.destroy()

    def summed(self, values: Floats) -> Floats:
        """The sum of the ranks' vectors, at the owned nodes. It may be the argument itself."""
        if not self._objects:
            return values
        self._shared.array[:], self._ghosts.array[:] = values[: self._owned], values[self._owned :]
        self._scatter.scatter(self._ghosts, self._shared, addv=True, mode=True)
        return self._shared.array_r.copy()

    def spread(self, owned: Floats) -> Floats:
        """The owners' values at all of this rank's nodes. It may be the argument itself."""
        if not self._objects:
            return owned
        self._shared.array[:] = owned
        self._scatter.scatter(self._shared, self._ghosts)
        return np.concatenate([owned, self._ghosts.array_r])

    def totals(self, values: Floats) -> Floats:
        """The sum of the ranks' vectors (values, K), at all of this rank's nodes."""
        if not self._objects:
            return values
        return np.column_stack([self.spread(self.summed(column)) for column in values.T])
