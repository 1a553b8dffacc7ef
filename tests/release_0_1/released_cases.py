"""Problems with closed forms, for the tests that pin what release 0.1 documented.

The tests in this folder are programs that a user of that release could have written. A later
release may add to what they see, but must pass them as they are. They use only documented names,
and compare with closed forms to the tolerance that was asked for.
"""

import contextlib
import io
import math
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import mesh
from PIL import Image

import scfe_dolfinx as scfe

DATA = Path(__file__).parents[1] / "data"
GMSH = Path(__file__).parents[1] / "gmsh_files"
LEFT, RIGHT = 1, 2

# These are values of (k, q) and places for the rod, and the moments of its q / k.
Y = np.array([[1.2, 0.3], [2.9, 1.0], [1.0, 0.25], [3.0, 0.6], [1.55, 0.8]])
X = np.array([[0.5, 0.5], [0.1, 0.77], [1.0, 1.0]])
MEAN, SQUARE = 0.625 * math.log(3) / 2, 0.4375 / 3
STD = math.sqrt(SQUARE - MEAN**2)
FIRST = {
    "k": 0.625**2 * (1 / 3 - math.log(3) ** 2 / 4) / STD**2,
    "q": math.log(3) ** 2 / 4 * 0.75**2 / 12 / STD**2,
}
TOTAL = {"k": 1 - FIRST["q"], "q": 1 - FIRST["k"]}

# This is the rod on [0, 2] x [0, 1]. With s = x / 2, u = q s (2 - s) / (2 k) and heat = q / k.
ROD_FILE = f"""
mesh = '{GMSH / "plate-41-text.msh"}'
coefficient = "k"
source = "q / 4"

[parameters]
k = [1, 3]
q = [0.25, 1]

[dirichlet]
left = 0

[quantities]
heat = {{ average = "3 * u" }}
"""


def box(dim=2, n=2, comm=MPI.COMM_WORLD):
    """A square or cube, with tag 2k + 1 where x_k is least and 2k + 2 where it is largest."""
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *[n] * dim)
    msh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    centres = mesh.compute_midpoints(msh, dim - 1, facets)[:, :dim]
    sides = np.stack([centres < 1e-9, centres > 1 - 1e-9], axis=2).reshape(len(facets), 2 * dim)
    return msh, mesh.meshtags(msh, dim - 1, facets, (sides.argmax(axis=1) + 1).astype(np.int32))


def rod(dim=2, conductivity=(1, 3), name="heat"):
    """A rod that is cooled at one end: u = q x (2 - x) / (2 k), and its quantity is q / k.

    Elements of degree 2 hold u, so there its relative error is the same in every norm and place.
    """
    msh, tags = box(dim)
    k, q = scfe.Parameter(msh, "k", conductivity), scfe.Parameter(msh, "q", (0.25, 1))
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}}
    quantities = {name: lambda u: 3 * u * ufl.dx}
    return scfe.Problem(msh, [k, q], coefficient=k, source=q, quantities=quantities, **data)


def ratio(y):
    y = np.asarray(y)
    return y[..., 1] / y[..., 0]


def profile(x):
    return x[:, 0] - x[:, 0] ** 2 / 2


def rod_u(y, x):
    return np.multiply.outer(ratio(y), profile(x))


def rod_errors(solution, y=Y):
    """The rod's relative energy errors, by a quasi-random rule that is good to about 2%."""
    x = scipy.stats.qmc.Halton(2, scramble=False).random(4000)
    exact = np.multiply.outer(ratio(y), np.column_stack([1 - x[:, 0], 0 * x[:, 0]]))
    squares = np.sum((solution.gradient(y, x) - exact) ** 2, axis=(1, 2))
    return np.sqrt(squares / np.sum(exact**2, axis=(1, 2)))


def command(*words):
    """Do what `python -m scfe_dolfinx` does, in this process."""
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["scfe", *map(str, words)]),
        mock.patch.object(sys, "path", list(sys.path)),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("scfe_dolfinx", run_name="__main__")
        except SystemExit as end:
            status = end.code or 0
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def is_picture(path):
    with Image.open(path) as image:
        return image.format == "PNG" and np.asarray(image.convert("L")).std() > 1
