"""Fields as files that ParaView opens."""

import os
from pathlib import Path
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, collective_errors, for_large_messages
from scfe_dolfinx.solution.surrogate import Surrogate

_CELL_TYPES = {2: CellType.triangle, 3: CellType.tetrahedron}
_LINEAR_CELL_NAMES = {2: "triangle", 3: "tetra"}
_LAGRANGE_CELL_NAMES = {2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}


def write_fields(surrogate: Surrogate, folder: str | os.PathLike[str]) -> None:
    """Write the files of `scfe_dolfinx.export`. Collective."""
    basis, folder = surrogate.basis, Path(folder)
    comm, mesh = basis.comm, basis.common.mesh
    with collective_errors(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
    x, cells, values = _evenly_spaced(surrogate.mean_function(), basis.degree)
    _write(comm, folder / "mean.vtu", basis.degree, x, cells, {"mean": values}, {})
    x, cells, values = _evenly_spaced(surrogate.variance_function(), 2 * basis.degree)
    values = np.maximum(values, 0)
    spread = {"std": np.sqrt(values), "variance": values}
    _write(comm, folder / "std.vtu", 2 * basis.degree, x, cells, spread, {})
    density = -np.log10(basis.common.local.mesh.volumes())
    _write(comm, folder / "density.vtu", 1, mesh.x, mesh.cells, {}, {"log10_density": density})


def _evenly_spaced(function: fem.Function, degree: int) -> tuple[Floats, Ints, Floats]:
    """This rank's nodes, cells and values, with the nodes where VTK's Lagrange cells have them.

    VTK spaces its nodes evenly. From degree 3 on DOLFINx does not, so its values would be misread.
    """
    V = function.function_space
    msh, dofmap, dofs = V.mesh, V.dofmap.list, V.dofmap.index_map
    dim, unused = msh.topology.dim, np.empty(0, dtype=np.int32)
    mesh = MeshRecord(msh.geometry.x[:, :dim], geometry_dofmap(msh), unused, unused)
    X = _even_nodes(dim, degree)
    table = simplex.shape_values(degree, X)
    x, values = np.empty((len(function.x.array), dim)), np.empty(len(function.x.array))
    for part in chunks(len(mesh), X.size):
        x[dofmap[part]] = mesh.geometry(part).place(X)
        values[dofmap[part]] = function.x.array[dofmap[part]] @ table.T
    cells = dofmap[: msh.topology.index_map(dim).size_local]
    cells = dofs.local_to_global(cells.ravel()).reshape(cells.shape)
    return x[: dofs.size_local], cells, values[: dofs.size_local]


def _even_nodes(dim: int, degree: int) -> Floats:
    even = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, simplex.CELL_TYPES[dim], degree, even).points


def _in_vtk_order(x: Floats, cells: Ints, degree: int) -> Ints:
    """Cells in Basix's order as VTK takes them: in its own order, and with positive volumes."""
    dim = x.shape[1]
    X = _even_nodes(dim, degree)
    # Exchanging the first two reference coordinates turns a cell inside out.
    mirrored = KDTree(X).query(X[:, [1, 0, *range(2, dim)]])[1]
    order = np.argsort(cell_perm_vtk(_CELL_TYPES[dim], len(X)))
    result = np.empty(cells.shape, np.int32 if cells.size < 2**31 else np.int64)
    for part in chunks(len(cells), X.size):
        batch = cells[part]
        inverted = np.linalg.det(simplex.Simplices(x[batch[:, : dim + 1]]).edges) < 0
        result[part] = np.where(inverted[:, None], batch[:, mirrored[order]], batch[:, order])
    return result


def _write(
    comm: Comm,
    path: Path,
    degree: int,
    x: Floats,
    cells: Ints,
    on_nodes: dict[str, Floats],
    on_cells: dict[str, Floats],
) -> None:
    """Gather the ranks' blocks of rows, and write them as one file. Collective."""

    def gathered(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
        return np.concatenate(for_large_messages(comm).gather(array) or [array[:0]])

    x, cells, dim = gathered(x), gathered(cells), x.shape[1]
    point_data = {name: gathered(values) for name, values in on_nodes.items()}
    cell_data = {name: [gathered(values)] for name, values in on_cells.items()}
    with collective_errors(comm):
        if comm.rank == 0:
            import meshio  # It is slow to load, and most runs from Python write no fields.

            kind = (_LINEAR_CELL_NAMES if degree == 1 else _LAGRANGE_CELL_NAMES)[dim]
            cells = _in_vtk_order(x, cells, degree)
            x = np.pad(x, ((0, 0), (0, 3 - dim)))
            mesh = meshio.Mesh(x, [(kind, cells)], point_data, cell_data)
            # Compressing would take longer than all the rest.
            meshio.vtu.write(path, mesh, compression=None, header_type="UInt64")
