"""Fields as files that ParaView opens."""

import os
from collections.abc import Iterator
from pathlib import Path

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.io.vtu import Cells, write_vtu
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import collective_errors
from scfe_dolfinx.solution.surrogate import Surrogate

_CELL_TYPES = {2: CellType.triangle, 3: CellType.tetrahedron}
_LINEAR_KINDS = {2: 5, 3: 10}  # VTK_TRIANGLE and VTK_TETRA.
_LAGRANGE_KINDS = {2: 69, 3: 71}  # VTK_LAGRANGE_TRIANGLE and VTK_LAGRANGE_TETRAHEDRON.


def write_fields(surrogate: Surrogate, folder: str | os.PathLike[str]) -> None:
    """Write the files of `scfe_dolfinx.export`. Collective."""
    basis, folder = surrogate.basis, Path(folder)
    comm, mesh, local = basis.comm, basis.common.mesh, basis.common.local.mesh
    with collective_errors(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
    x, cells, values = _evenly_spaced(surrogate.mean_function(), basis.degree)
    write_vtu(comm, folder / "mean.vtu", x, cells, {"mean": values}, {})
    x, cells, values = _evenly_spaced(surrogate.variance_function(), 2 * basis.degree)
    np.maximum(values, 0, out=values)
    write_vtu(comm, folder / "std.vtu", x, cells, {"std": np.sqrt(values), "variance": values}, {})
    density = {"log10_density": -np.log10(local.volumes())}
    write_vtu(comm, folder / "density.vtu", mesh.x, _for_vtk(local, mesh.cells, 1), {}, density)


def _evenly_spaced(function: fem.Function, degree: int) -> tuple[Floats, Cells, Floats]:
    """This rank's nodes, cells and values, with the nodes where VTK's Lagrange cells have them.

    VTK spaces its nodes evenly. From degree 3 on DOLFINx does not, so its values would be misread.
    """
    V = function.function_space
    msh, dofmap, dofs = V.mesh, V.dofmap.list, V.dofmap.index_map
    dim, unused = msh.topology.dim, np.empty(0, dtype=np.int32)
    mesh = MeshRecord(msh.geometry.x[:, :dim], geometry_dofmap(msh), unused, unused)
    X = _even_nodes(dim, degree)
    table, weights = simplex.shape_values(degree, X), simplex.barycentric(X)
    # The coordinates of all nodes along one axis come from one product of matrices.
    x, values = np.empty((dim, len(function.x.array))), np.empty(len(function.x.array))
    for part in chunks(len(mesh), X.size):
        nodes = dofmap[part].astype(np.intp)
        for along, vertices in zip(x, mesh.x.T, strict=True):
            corners = vertices[mesh.cells[part]]
            along[nodes] = corners[:, :1] + (corners - corners[:, :1]) @ weights.T
        values[nodes] = function.x.array[nodes] @ table.T
    cells = _for_vtk(mesh, dofmap[: msh.topology.index_map(dim).size_local], degree)
    numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts])
    cells = cells._replace(blocks=(numbers[block] for block in cells.blocks))
    return x.T[: dofs.size_local], cells, values[: dofs.size_local]


def _even_nodes(dim: int, degree: int) -> Floats:
    even = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, simplex.CELL_TYPES[dim], degree, even).points


def _for_vtk(mesh: MeshRecord, nodes: Ints, degree: int) -> Cells:
    """Cells with nodes in Basix's order as VTK takes them: in its own, with positive volumes."""
    dim = mesh.dim
    X = _even_nodes(dim, degree)
    # Exchanging the first two reference coordinates turns a cell inside out.
    mirrored = KDTree(X).query(X[:, [1, 0, *range(2, dim)]])[1]
    order = np.argsort(cell_perm_vtk(_CELL_TYPES[dim], len(X)))

    def blocks() -> Iterator[Ints]:
        for part in chunks(len(nodes), X.size):
            batch, inverted = nodes[part], np.linalg.det(mesh.geometry(part).edges) < 0
            yield np.where(inverted[:, None], batch[:, mirrored[order]], batch[:, order])

    return Cells((_LINEAR_KINDS if degree == 1 else _LAGRANGE_KINDS)[dim], nodes.shape, blocks())
