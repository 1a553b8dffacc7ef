"""Between plain arrays and DOLFINx's meshes, in each version of DOLFINx."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials
from scfe_dolfinx.mesh.entities import number_nodes
from scfe_dolfinx.parallel import Comm


@cache
def coordinate_element(dim: int, degree: int = 1) -> Any:
    """The UFL element of a simplex. Its nodes are evenly spaced, as in Gmsh and VTK."""
    variant = basix.LagrangeVariant["equispaced" if degree > 2 else "unset"]
    return basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], degree, variant, shape=(dim,))


def geometry_dofmap(msh: mesh.Mesh) -> Ints:
    """The rows of `msh.geometry.x` that belong to each cell, (cells, nodes)."""
    geometry = msh.geometry
    # DOLFINx 0.10 has only `dofmap`, which later versions deprecate.
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def curved_mesh(comm: Comm, cells: Ints, x: Floats, curvature: CellPolynomials) -> mesh.Mesh:
    """A mesh of higher order, from the first rank's simplices with ascending vertices. Collective.

    Its nodes are evenly spaced, as file formats expect, and the vertices keep their numbers.
    """
    assert curvature.rows is not None
    dim, degree, variant = x.shape[1], curvature.degree, basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], degree, variant, shape=(dim,))
    dofmap, nodes = np.empty((0, element.basix_element.dim), np.int64), np.empty((0, dim))
    if comm.rank == 0:
        X, dofmap = element.basix_element.points, number_nodes(cells, degree).astype(np.int64)
        nodes, bulges = np.zeros((2, dofmap.max() + 1, dim))
        for part in chunks(len(cells), X.size):
            nodes[dofmap[part]] = simplex.Simplices(x[cells[part]]).place(X)
        bulges[dofmap[curvature.rows >= 0]] = simplex.shape_values(degree, X) @ curvature.values
        nodes += bulges
        nodes[: len(x)] = x
    return mesh.create_mesh(comm, cells=dofmap, e=ufl.Mesh(element), x=nodes)


def simplex_mesh(comm: Comm, cells: Ints, x: Floats, partitioner: Any = None) -> mesh.Mesh:
    """`dolfinx.mesh.create_mesh` for first-order simplices. Collective."""
    element = coordinate_element(x.shape[1])
    cells, x = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(x, float)
    # The public function takes three times as long, since its bindings first try to read every
    # row as the array of a cell type. It is the fallback if the private signature differs.
    if partitioner is not None or comm.size == 1:
        with suppress(TypeError, AttributeError):
            maps = [fem.coordinate_element(element.basix_element)._cpp_object]
            built = dolfinx.cpp.mesh.create_mesh(comm, [cells.ravel()], maps, x, partitioner, 2)
            return mesh.Mesh(built, ufl.Mesh(element))
    return mesh.create_mesh(comm, cells=cells, e=ufl.Mesh(element), x=x, partitioner=partitioner)


def with_geometry(
    msh: mesh.Mesh, degree: int, nodes: Callable[[Ints, Floats], Floats]
) -> mesh.Mesh:
    """A new mesh that shares the topology of a mesh of simplices. Collective.

    Args:
        msh: The mesh, which stays as it is.
        degree: The degree of the new cells.
        nodes: Gives the places (nodes, d) from each cell's nodes and their reference points.
    """
    element = coordinate_element(msh.topology.dim, degree)
    dofmap = fem.functionspace(msh, element).dofmap
    owned = dofmap.index_map
    x = np.ascontiguousarray(nodes(dofmap.list, element.basix_element.points))
    numbers = np.concatenate([np.arange(*owned.local_range), owned.ghosts])
    cell_map = fem.coordinate_element(element.basix_element)._cpp_object
    # `mesh.create_geometry` takes no such element in DOLFINx 0.10.
    geometry = dolfinx.cpp.mesh.Geometry_float64(owned, dofmap.list, cell_map, x, numbers)
    built = dolfinx.cpp.mesh.Mesh_float64(msh.comm, msh.topology._cpp_object, geometry)
    return mesh.Mesh(built, ufl.Mesh(element))
