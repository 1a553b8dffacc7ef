"""Meshes and finite element functions as plain arrays.

A DOLFINx mesh holds several MPI communicators, and a few hundred live ones crash the process. So
whatever lasts is kept in this form.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.parallel import Comm, local_range, take
from scfe_dolfinx.problem.pointwise import QuadraturePoints


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """A refinement of the initial mesh.

    Attributes:
        x: The vertices, (vertices, d).
        cells: The vertices of each cell, (cells, d + 1).
        ancestor: The initial cell that holds each cell.
        masks: For each vertex of each cell, the entity of the ancestor that it lies inside, as
            in `scfe_dolfinx.problem.boundary`.
    """

    x: Floats
    cells: Ints
    ancestor: Ints
    masks: Ints

    @classmethod
    def initial(cls, mesh: InitialMesh) -> "MeshRecord":
        """The initial mesh itself."""
        count, corners = mesh.cells.shape
        masks = np.tile((1 << np.arange(corners)).astype(np.uint8), (count, 1))
        return cls(mesh.x, mesh.cells, np.arange(count, dtype=np.int32), masks)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.x.shape[1]

    def geometry(self, cells: Ints | slice) -> Simplices:
        """The geometry of some cells."""
        return Simplices(np.take(self.x, self.cells[cells], axis=0))

    def places(self, cells: Ints | slice, X: Floats) -> QuadraturePoints:
        """Reference points, mapped into some cells."""
        return QuadraturePoints(self.ancestor[cells], self.geometry(cells).place(X))

    def centroids(self) -> Floats:
        """The centre of each cell."""
        return sum(self.x[corner] for corner in self.cells.T) / (self.dim + 1)  # type: ignore[return-value]

    def volumes(self) -> Floats:
        """The area or volume of each cell."""
        volumes = np.empty(len(self))
        for part in chunks(len(self), 16):
            volumes[part] = self.geometry(part).volume
        return volumes

    def block(self, comm: Comm) -> "MeshRecord":
        """This rank's rows of every array; see `FunctionData.comm`."""
        rows = local_range(comm, len(self))
        x = self.x[local_range(comm, len(self.x))]
        return MeshRecord(x, self.cells[rows], self.ancestor[rows], self.masks[rows])


@dataclass(frozen=True, eq=False)
class FunctionData:
    """Lagrange functions on one mesh.

    Attributes:
        mesh: The mesh.
        degree: The degree of the functions.
        dofmap: The rows of `values` that belong to each cell, in Basix's order, (cells, basis).
        values: One column for each function, (dofs, functions).
        error: Each cell's share of the squared error estimate.
        comm: The ranks that share them. Each holds one block of rows of every array, in
            the order of the ranks, and `mesh.cells` and `dofmap` count through all blocks.
    """

    mesh: MeshRecord
    degree: int
    dofmap: Ints
    values: Floats
    error: Floats
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)

    def block(self, comm: Comm) -> "FunctionData":
        """Share functions that every rank has whole."""
        cells, dofs = local_range(comm, len(self.mesh)), local_range(comm, len(self.values))
        parts = self.dofmap[cells], self.values[dofs], self.error[cells]
        return FunctionData(self.mesh.block(comm), self.degree, *parts, comm)

    @property
    def local(self) -> "FunctionData":
        """This rank's cells with all that they refer to. Collective when first used."""
        return self if self.comm.size == 1 else self._fetched

    @cached_property
    def _fetched(self) -> "FunctionData":
        vertices, cells = np.unique(self.mesh.cells, return_inverse=True)
        dofs, dofmap = np.unique(self.dofmap, return_inverse=True)
        (x,) = take(self.comm, [self.mesh.x], vertices)
        (values,) = take(self.comm, [self.values], dofs)
        mesh = replace(self.mesh, x=x, cells=cells.reshape(self.mesh.cells.shape))
        return FunctionData(
            mesh, self.degree, dofmap.reshape(self.dofmap.shape), values, self.error
        )

    def at(self, cells: Ints, X: Floats, gradient: bool = False) -> Floats:
        """Values (m, 1, functions) or gradients (m, d, functions), at one point in each cell."""
        result = np.empty((len(cells), self.mesh.dim if gradient else 1, self.values.shape[1]))
        for part in chunks(len(cells), self.dofmap.shape[1] * (self.values.shape[1] + 4)):
            nodal, points = self.values[self.dofmap[cells[part]]], X[part, None]
            if gradient:
                geometry = self.mesh.geometry(cells[part])
                result[part] = geometry.gradients(self.degree, points, nodal)[:, 0]
            else:
                result[part] = simplex.shape_values(self.degree, points) @ nodal
        return result
