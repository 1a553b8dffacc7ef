"""Under mpirun: print what a curved mesh file and a random field on it give."""

import json
import sys

import scfe_dolfinx as scfe
from scfe_dolfinx.problem.problem import model_of

problem = scfe.read_problem(sys.argv[1])
initial, quantity = model_of(problem).initial, scfe.solve(problem, qtol=0.02).quantities["mean"]
if initial.comm.rank == 0:
    found = initial.curvature.values.ravel(), initial.facet_entities
    print(json.dumps([*(array.tolist() for array in found), quantity.model_error]))
