"""Finite element functions as plain arrays, and their transfer to a refined mesh."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, local_range, take

_FUNCTIONS_PER_BATCH = 128  # More functions in one array would cost memory and save no time.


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
        """This rank's block of rows, of functions that every rank has whole."""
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

    def table(self, cells: Ints, X: Floats, gradient: bool) -> Floats:
        """The basis (m, 1, basis) or its gradients (m, d, basis), at one point in each cell."""
        if not gradient:
            return simplex.shape_values(self.degree, X[:, None])
        inverse = self.mesh.geometry(cells).inverse
        return inverse.transpose(0, 2, 1) @ simplex.shape_gradients(self.degree, X)

    def at(self, cells: Ints, table: Floats) -> Floats:
        """Values (m, 1, functions) or gradients (m, d, functions), from a `table`."""
        count, components, basis = table.shape
        dofs = np.repeat(np.take(self.dofmap, cells, axis=0), components, axis=0)
        entries = table.ravel(), dofs.ravel(), np.arange(0, table.size + 1, basis)
        matrix = scipy.sparse.csr_array(entries, shape=(len(dofs), len(self.values)))
        return (matrix @ self.values).reshape(count, components, self.values.shape[1])

    def at_rule(self, rule: Quadrature, gradient: bool) -> Floats:
        """Values (m, 1, functions) or gradients (m, d, functions) at a `Quadrature.at_points`."""
        cells = np.asarray(rule.cells)
        return self.at(cells, self.table(cells, rule.X[:, 0], gradient))


def groups_by_mesh(functions: Mapping[int, FunctionData]) -> list[list[int]]:
    """The keys of those functions that have the same mesh and dofs, in ascending order."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for key, data in sorted(functions.items()):
        groups.setdefault((data.mesh.digest, data.dofmap.tobytes()), []).append(key)
    return list(groups.values())


def by_mesh(functions: Mapping[int, FunctionData]) -> Iterator[tuple[list[int], FunctionData]]:
    """Batches of functions on one mesh: their keys, and the functions as columns of one array.

    The `error` of a batch is the sum of its functions' errors.
    """
    batches = (
        itertools.batched(group, _FUNCTIONS_PER_BATCH) for group in groups_by_mesh(functions)
    )
    for keys in map(list, itertools.chain.from_iterable(batches)):
        first, *others = batch = [functions[key] for key in keys]
        if others:
            values = np.hstack([data.values for data in batch])
            first = replace(first, values=values, error=np.sum([d.error for d in batch], axis=0))
        yield keys, first


def transferred(data: FunctionData, mesh: LiveMesh, degree: int, dofmap: Ints) -> Floats:
    """Interpolate functions on a new mesh: (dofs, functions). Collective.

    `mesh.origin` gives the cell of `data.mesh` that holds each new cell.
    """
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
            # New vertices have reference coordinates 0, 1/2 or 1. Rounding to those keeps the
            # transfer exact far from the origin.
            X = np.round(2 * simplex.Simplices(corners[part]).pull_back(vertices)) / 2
            X = simplex.barycentric(nodes) @ X
        values[dofmap[part]] = simplex.shape_values(data.degree, X) @ source[numbers[part]]
    return values
