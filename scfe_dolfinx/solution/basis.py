"""The spatial functions that a surrogate combines, wherever they lie on the ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.covering import covering
from scfe_dolfinx.mesh.function_data import FunctionData, by_mesh
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance, rounding_distance
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.tracking import Tracker
from scfe_dolfinx.parallel import Comm, allreduce, for_large_messages, local_range, persistent

# To spare memory, the common mesh of per-point meshes is refined to no more cells than this, and to
# no more nodal values of all functions together.
_MAX_COMMON_CELLS = 500_000
_MAX_COMMON_VALUES = 100_000_000
# No mesh has a face along this direction, so a step in it decides among cells that share a point.
_TIE_BREAK_DIRECTION = np.array([1.0, 0.7548776662466927, 0.5698402909980532])

type Jacobians = Callable[[Ints, Ints], Floats]
"""The gradients (rows, d, d) of a domain's map, from rows of points and their initial cells."""


@dataclass(frozen=True, eq=False)
class SpatialBasis:
    """`width` finite element functions. All methods are collective.

    Attributes:
        comm: The ranks.
        shared: If true, `functions[0]` is this rank's block of one mesh with all the functions.
            Otherwise `functions[k]` is function k on its own mesh, and one rank has it.
        functions: The functions that this rank holds, by number.
        width: The number of functions.
    """

    comm: Comm
    shared: bool
    functions: Mapping[int, FunctionData]
    width: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays, which must all be on this rank. Not collective."""
        if self.comm.size > 1:
            raise InputError(
                f"solution: it is spread over {self.comm.size} ranks, so one rank cannot pickle "
                "it; call solution.save(path) on all ranks, and scfe.load(path, MPI.COMM_SELF) "
                "where it is needed whole"
            )
        arrays = {
            k: (data.mesh, data.degree, data.dofmap, data.values, data.error)
            for k, data in self.functions.items()
        }
        return _on_this_rank, (self.shared, arrays, self.width)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SpatialBasis":
        """The basis itself, on any number of ranks: it never changes, and users get no arrays."""
        return self

    @cached_property
    def extent(self) -> Floats:
        """The lower and the upper corner of the domain's bounding box, (2, d)."""
        vertices = (data.mesh.x for data in self.functions.values())
        local = [[x.min(0), x.max(0)] for x in vertices if len(x)]
        corners = np.concatenate([boxes for boxes in self.comm.allgather(local) if boxes])
        return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])

    @cached_property
    def degree(self) -> int:
        """The Lagrange degree."""
        return max(self.comm.allgather(max((p.degree for p in self.functions.values()), default=0)))

    def sample(self, x: Floats, gradient: bool, jacobians: Jacobians | None = None) -> Floats:
        """Values (m, 1, width) or gradients (m, d, width) at points that all ranks give alike.

        A point on a facet gets the gradient of the same side on any number of ranks. With
        `jacobians`, gradients are those in the real domain.
        """
        comm, dim = self.comm, x.shape[1]
        step, reach = rounding_distance(self.extent), boundary_tolerance(self.extent)
        result = np.zeros((len(x), dim if gradient else 1, self.width))
        tracker, lost = Tracker(x + step * _TIE_BREAK_DIRECTION[:dim], reach), np.zeros(len(x))
        table = np.empty((*result.shape[:2], simplex.lagrange(dim, self.degree).dim))
        for columns, data, locator in self._meshes:
            cells, _, outside, moved = tracker.into(data.mesh, locator)
            found_here = outside <= reach
            if self.shared:
                least = allreduce(comm, outside, MPI.MIN)
                owner = allreduce(comm, np.where(outside == least, comm.rank, comm.size), MPI.MIN)
                found_here, outside = found_here & (owner == comm.rank), least
            lost += outside > reach
            if found_here.any():
                X = locator.reference(cells[moved], x[moved])
                table[moved] = data.table(cells[moved], X, gradient)
                if gradient and jacobians:
                    F = jacobians(moved, data.mesh.ancestor[cells[moved]])
                    table[moved] = np.linalg.solve(F.swapaxes(1, 2), table[moved])
                values = data.at(cells, table)
                values[~found_here] = 0
                result[:, :, columns] = values
        lost = allreduce(comm, lost)
        if lost.any():
            raise InputError(
                f"x: {describe_place(x[lost.argmax()])} is outside the domain; give points in the "
                "mesh, whose boundary is straight between its vertices"
            )
        return allreduce(comm, result) if comm.size > 1 else result

    @cached_property
    def _meshes(self) -> list[tuple[slice | list[int], FunctionData, Locator]]:
        """Each mesh that this rank has, with the numbers of its functions."""
        if self.shared:
            block = self.functions[0].local
            return [(slice(None), block, Locator(block.mesh))]
        groups = sorted(by_mesh(self.functions), key=lambda group: len(group[1].mesh))
        return [(keys, data, Locator(data.mesh)) for keys, data in groups]

    @cached_property
    def common(self) -> FunctionData:
        """All functions on one mesh that the ranks share.

        Per-point functions are interpolated on a mesh that is as fine as each of theirs. That is
        exact where the meshes are nested, and elsewhere errs like the finite elements do.
        """
        if self.shared:
            return self.functions[0]
        comm, degree = self.comm, self.degree
        sizes = [(len(data.mesh), -k) for k, data in self.functions.items()]
        (_, largest), owner = max((max(s), r) for r, s in enumerate(comm.allgather(sizes)) if s)
        start = self.functions.get(-largest)
        mesh, dofmap = for_large_messages(comm).bcast(
            start and (start.mesh, start.dofmap), root=owner
        )
        limit = _MAX_COMMON_VALUES * len(mesh) // ((int(dofmap.max()) + 1) * self.width)
        meshes = (data.mesh for data in self.functions.values())
        finer = covering(comm, mesh, meshes, min(limit, _MAX_COMMON_CELLS))
        if finer is not mesh:
            live = LiveMesh.build(MPI.COMM_SELF, finer)
            V = fem.functionspace(live.msh, element(mesh.dim, "Lagrange", degree))
            mesh, dofmap = live.record, V.dofmap.list.copy()
        x = np.empty((dofmap.max() + 1, mesh.dim))
        x[dofmap] = mesh.geometry(slice(None)).place(simplex.lagrange(mesh.dim, degree).points)
        for rank in range(comm.size):
            block = self.sample(x[local_range(comm, len(x), rank)], gradient=False)[:, 0]
            if rank == comm.rank:
                values = block
        cells = dofmap[local_range(comm, len(mesh))]
        return FunctionData(mesh.block(comm), degree, cells, values, np.zeros(len(cells)), comm)


def _on_this_rank(shared: bool, arrays: Mapping[int, tuple[Any, ...]], width: int) -> SpatialBasis:
    functions = {k: FunctionData(*fields) for k, fields in arrays.items()}
    return SpatialBasis(persistent(MPI.COMM_SELF), shared, functions, width)
