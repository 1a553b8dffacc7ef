"""Meshes of round parts, of any order, with their nodes on the true shape."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

INNER, OUTER, START, END, BOTTOM, TOP = range(1, 7)


def mapped_box(counts, mapping, order, cell=None, comm=MPI.COMM_WORLD):
    """The image of the unit square or cube, and its sides as the tags 1 to 2 d.

    The nodes of the cells, of the given order, lie exactly on the image.
    """
    dim = len(counts)
    cell = mesh.CellType[cell or ("triangle" if dim == 2 else "tetrahedron")]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_SELF, *counts, cell)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", cell.name, order, variant, shape=(dim,))
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cell.name], 1)
    weights = linear.tabulate(0, element.basix_element.points)[0, :, :, 0]
    vertices = mesh.entities_to_geometry(
        box, dim, np.arange(box.topology.index_map(dim).size_local, dtype=np.int32)
    )
    nodes = weights @ box.geometry.x[vertices, :dim]
    steps = order * np.array(counts)
    lattice, cells = np.unique(np.rint(nodes.reshape(-1, dim) * steps), axis=0, return_inverse=True)
    rows = slice(None if comm.rank == 0 else 0)
    cells = cells.reshape(len(nodes), -1)[rows].astype(np.int64)
    msh = mesh.create_mesh(comm, cells=cells, e=ufl.Mesh(element), x=(lattice / steps)[rows])
    found = [
        mesh.locate_entities_boundary(msh, dim - 1, lambda x, k=k: np.isclose(x[k // 2], k % 2))
        for k in range(2 * dim)
    ]
    facets, values = np.concatenate(found), np.repeat(np.arange(1, 2 * dim + 1), [*map(len, found)])
    ascending = np.argsort(facets)
    tags = mesh.meshtags(msh, dim - 1, facets[ascending], values[ascending].astype(np.int32))
    msh.geometry.x[:, :dim] = np.transpose(mapping(*msh.geometry.x[:, :dim].T))
    return msh, tags


def sector(counts, order, radii=(1.0, 2.0), angle=np.pi / 2, **options):
    """A sector of a ring, or in 3D of a tube of the length 1."""

    def polar(s, t, *z):
        r = radii[0] + s * (radii[1] - radii[0])
        return r * np.cos(angle * t), r * np.sin(angle * t), *z

    return mapped_box(counts, polar, order, **options)
