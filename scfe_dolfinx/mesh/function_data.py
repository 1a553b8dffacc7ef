"""Finite element functions as plain arrays, and their transfer to a refined mesh."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, local_range, take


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

    def plus(self, constants: Floats | float) -> "FunctionData":
        """The functions, each raised by a constant."""
        return replace(self, values=self.values + constants) if np.any(constants) else self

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


def transferred(data: FunctionData, mesh: LiveMesh, degree: int, dofmap: Ints) -> Floats:
    """Interpolate functions on a mesh whose `origin` names its cells: (dofs, K). Collective."""
    local, record = data.local, mesh.record
    corners, numbers = take(mesh.comm, [local.mesh.x[local.mesh.cells], data.dofmap], mesh.origin)
    if mesh.comm.size == 1:
        source = data.values
    else:
        wanted, numbers = np.unique(numbers, return_inverse=True)
        (source,) = take(mesh.comm, [data.values], wanted)
    nodes = simplex.lagrange(record.dim, degree).points
    values = np.empty((dofmap.max(initial=-1) + 1, source.shape[1]))
    for part in chunks(len(record), len(nodes) * (data.dofmap.shape[1] + source.shape[1])):
        vertices = record.geometry(part).vertices
        X = nodes
        if not np.array_equal(vertices, corners[part]):
            # Rounding to the halves that they are keeps the transfer exact far from the origin.
            X = np.round(2 * simplex.Simplices(corners[part]).pull_back(vertices)) / 2
            X = simplex.barycentric(nodes) @ X
        values[dofmap[part]] = simplex.shape_values(data.degree, X) @ source[numbers[part]]
    return values
