"""Prints the model errors of a pipe with straight sides, for both mesh strategies."""

import json

from mpi4py import MPI

import ufl
from round_parts import INNER, OUTER, sector

import scfe_dolfinx as scfe

msh, tags = sector((2, 4), 1)
k = scfe.Parameter(msh, "k", (1, 2))
data = {"coefficient": k, "dirichlet": {INNER: 1.0}, "robin": {OUTER: (3.0, 0.0)}}
quantities = {
    "loss": scfe.Flux(INNER),
    "heat": lambda u: u * ufl.dx,
    "probe": scfe.PointValue([1.5, 0.0]),
}
problem = scfe.Problem(msh, [k], facet_tags=tags, **data, quantities=quantities)
errors = [
    quantity.model_error
    for meshes in ("single", "per-point")
    for quantity in scfe.solve(problem, qtol=1e-3, meshes=meshes).quantities.values()
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(errors))
