"""A peak of uncertain place and width, on one mesh and on a mesh for each collocation point.

This is the one-peak problem of Bespalov, Silvester and Xu, from their Adaptive ML-SCFEM.
"""

import sys

from mpi4py import MPI

import ufl
from dolfinx import mesh

import scfe_dolfinx as scfe

msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-4, -4], [4, 4]], [8, 8])
x = ufl.SpatialCoordinate(msh)
y = [scfe.Parameter(msh, name, (-1, 1)) for name in ("y1", "y2")]
u = ufl.exp(-50 / 16 * ((9 * y[0] + 11) / 2 * (x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2))
problem = scfe.Problem(msh, y, coefficient=1, source=-ufl.div(ufl.grad(u)))

options = {"norm": "l2", "surrogate": "polynomial"}
per_point = scfe.solve(problem, meshes="per-point", rtol=0.05, **options)
# A run ends somewhere below its tolerance, so the second is asked for what the first has reached.
single = scfe.solve(problem, rtol=per_point.error_bound, **options)

scfe.plot.gallery(per_point, sys.argv[1] if len(sys.argv) > 1 else "moving_peak.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"One mesh: {single}\nA mesh for each point: {per_point}")
    print(f"The second has {per_point.dofs / single.dofs:.2f} of the dofs of the first.")
