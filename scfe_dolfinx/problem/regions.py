"""Piecewise data on tagged regions."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.mesh.communicators import check_spare_communicators
from scfe_dolfinx.parallel import persistent

INDICATOR = "indicator_"  # The name of an indicator function is this prefix and its tag.


def indicator(msh: mesh.Mesh, cell_tags: mesh.MeshTags, tag: int) -> fem.Function:
    """The DG0 function that is 1 on the cells with a tag, and 0 elsewhere. Collective."""
    if getattr(cell_tags, "dim", None) != msh.topology.dim:
        raise InputError(f"cell_tags: give MeshTags of the cells, of dimension {msh.topology.dim}")
    comm = persistent(msh.comm)
    found = cell_tags.values == tag
    if not comm.allreduce(bool(np.any(found)), MPI.LOR):
        known = np.unique(np.concatenate(comm.allgather(np.unique(cell_tags.values))))
        raise InputError(f"tag: {unknown_name('region', tag, known)}")
    check_spare_communicators(comm)
    V = fem.functionspace(msh, ("DG", 0))
    function = fem.Function(V, name=f"{INDICATOR}{tag}", dtype=msh.geometry.x.dtype)
    function.x.array[V.dofmap.list[cell_tags.indices[found], 0]] = 1
    function.x.scatter_forward()
    return function
