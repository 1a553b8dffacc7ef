"""Under mpirun: save a field's modes on a shuffled mesh, and print what two refusals name."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap, simplex_mesh

comm, random = MPI.COMM_WORLD, np.random.default_rng(1)
plain = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
order = random.permutation(len(plain.geometry.x))
cells = random.permuted(random.permutation(np.argsort(order)[geometry_dofmap(plain)]), axis=1)
mine = slice(None if comm.rank == 0 else 0)
msh = simplex_mesh(comm, cells[mine], plain.geometry.x[order, :2][mine])

field = scfe.random_field(msh, "g", covariance="matern", nu=2.5, length=0.5, modes=30)
(function,) = ufl.algorithms.extract_coefficients(field.expression)
x = function.function_space.tabulate_dof_coordinates()[:, :2]
rows = comm.gather(np.hstack([x, function.x.array.reshape(len(x), -1)]))
if rows:
    np.save(sys.argv[1], np.vstack(rows))

two_cells = mesh.create_unit_square(comm, 1, 1)
for covariance in (lambda r: np.exp(-r) if comm.rank != 1 else None, "gaussian"):
    try:
        scfe.random_field(two_cells, "g", covariance=covariance, length=0.2, modes=20)
    except scfe.InputError as error:
        (argument,) = set(comm.allgather(str(error).partition(":")[0]))
        if comm.rank == 0:
            print(argument)
