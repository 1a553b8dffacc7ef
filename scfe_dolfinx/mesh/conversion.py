"""Between plain arrays and DOLFINx's meshes, in each version of DOLFINx."""

from contextlib import suppress
from functools import cache
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.parallel import Comm


@cache
def coordinate_element(dim: int) -> Any:
    """The UFL element of an affine simplex."""
    return basix.ufl.element("Lagrange", simplex.CELL_TYPES[dim], 1, shape=(dim,))


def geometry_dofmap(msh: mesh.Mesh) -> Ints:
    """The rows of `msh.geometry.x` that belong to each cell, (cells, nodes)."""
    geometry = msh.geometry
    # DOLFINx 0.10 has only `dofmap`, which later versions deprecate.
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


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
