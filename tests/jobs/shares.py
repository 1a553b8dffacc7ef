"""The work that the ranks share around a solve; test_shared_work.py compares what this prints."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap, simplex_mesh
from scfe_dolfinx.problem.problem import model_of

comm = MPI.COMM_WORLD


def refusal(x, cells):
    rows = slice(0 if comm.rank else None)
    try:
        scfe.Problem(simplex_mesh(comm, cells[rows], x[rows]), [], coefficient=1.0)
    except scfe.InputError as error:
        return str(error)
    return None


def set_up():
    """The mesh has enough cells to give each of three ranks a share."""
    msh = mesh.create_unit_cube(comm, 15, 15, 15)
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (1, 2))
    top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], 1))
    data = {"facet_tags": mesh.meshtags(msh, 2, top, 1), "robin": {1: (k, x[0])}}
    a = ufl.conditional(x[0] < 0.4, k, 3)
    model = model_of(scfe.Problem(msh, [k], coefficient=a, **data))
    whole = mesh.create_unit_cube(MPI.COMM_SELF, 15, 15, 15)
    x, cells = whole.geometry.x, geometry_dofmap(whole)
    folded, beside = x.copy(), np.eye(4)[:, 1:] / 9 + [1, 0.8, 0.8]
    folded[np.abs(x - 0.8).sum(axis=1).argmin()] += 0.1
    return {
        "sums": {name: sums.tolist() for name, sums in model.fingerprint.sums.items()},
        "sizes": [part.size for part in (*model.outline.regions, *model.outline.boundaries)],
        "folded": refusal(folded, cells),
        "touching": refusal(np.vstack([x, beside]), np.vstack([cells, len(x) + np.arange(4)])),
    }


def full_disk(folder):
    """What each rank gets when the first cannot write."""
    solution = scfe.solve(scfe.examples.karhunen_loeve(1), eps=1e9)
    if comm.rank == 0:
        (folder / "std.vtu").symlink_to("/dev/full")
    try:
        scfe.export(solution, folder)
    except OSError as error:
        return comm.allgather(error.errno)
    return None


result = full_disk(Path(sys.argv[1])) if sys.argv[1:] else set_up()
if comm.rank == 0:
    print(json.dumps(result))
