"""Meshes and problems that several test files use, and a way to start MPI jobs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh.conversion import geometry_dofmap

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def box(dim, n, size=1.0, origin=0.0, comm=MPI.COMM_WORLD):
    """A square or cube, with tag 2k + 1 where x_k is least and 2k + 2 where it is largest."""
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *[n] * dim)
    tags = side_tags(msh)
    msh.geometry.x[:, :dim] = origin + size * msh.geometry.x[:, :dim]
    return msh, tags


def side_tags(msh):
    """The tags of `box`, for any mesh of the unit square or cube."""
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(msh.topology)
    centres = mesh.compute_midpoints(msh, dim - 1, facets)[:, :dim]
    sides = np.stack([centres < 1e-9, centres > 1 - 1e-9], axis=2).reshape(len(facets), 2 * dim)
    return mesh.meshtags(msh, dim - 1, facets, (sides.argmax(axis=1) + 1).astype(np.int32))


def notched(dim, n):
    """The square or cube without the quarter x_0, x_1 < 1/2: a re-entrant corner or edge."""
    full, _ = box(dim, n, comm=MPI.COMM_SELF)
    x, cells = full.geometry.x[:, :dim], geometry_dofmap(full)
    used, cells = np.unique(cells[(x[cells].mean(1)[:, :2] > 0.5).any(1)], return_inverse=True)
    element = basix.ufl.element("Lagrange", full.basix_cell(), 1, shape=(dim,))
    return mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, dim + 1), element, x[used])


def function(msh, family, degree, values):
    result = fem.Function(fem.functionspace(msh, (family, degree)))
    result.interpolate(values)
    return result


def layers(dim=2, size=1.0, origin=0.0, unit=1.0, ranges=((1, 3), (0.5, 1), (1, 2))):
    """Two layers in series between a random head and the head 0."""
    msh, tags = box(dim, 4 if dim == 2 else 2, size, origin)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    k1, k2 = (scfe.Parameter(msh, f"k{i + 1}", unit * np.array(ranges[i])) for i in (0, 1))
    head = scfe.Parameter(msh, "head", ranges[2])
    a = ufl.conditional(x[0] < origin + size / 2, k1, k2)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)
    return scfe.Problem(
        msh,
        [k1, k2, head],
        coefficient=a,
        facet_tags=tags,
        dirichlet={LEFT: head, RIGHT: 0},
        quantities={"inflow": lambda u: a * ufl.dot(ufl.grad(u), n) * ds(LEFT)},
    )


def layers_flux(y):
    """The flux through `layers` of unit size."""
    k1, k2, head = np.asarray(y).T
    return head / (0.5 / k1 + 0.5 / k2)


def random_problem(seed, dim):
    """Contrasts up to 1e3, a rough source and mixed boundary data, all with random parts."""
    rng = np.random.default_rng(seed)
    msh, tags = box(dim, 4 if dim == 2 else 2)
    x = ufl.SpatialCoordinate(msh)
    contrast = 10 ** rng.uniform(0, 3) if seed % 3 else 1e3
    spread = rng.uniform(0.1, 0.7)
    k = scfe.Parameter(msh, "k", (contrast * (1 - spread), contrast * (1 + spread)))
    wave = scfe.Parameter(msh, "wave", (-0.4, 0.4))
    load = scfe.Parameter(msh, "load", (0.5, 2))
    stiff = function(msh, "DG", 0, lambda p: (p[0] > 0.5) & (p[1] < 0.5))
    mode = (
        ufl.sin(rng.uniform(2, 6) * x[0] + x[1])
        if seed % 2
        else function(msh, "DG", 0, lambda p: p[1] > 0.5)
    )
    sources = (
        function(msh, "DG", 0, lambda p: np.sin(997 * p[0] + 701 * p[1] + 499 * p[2])),
        ufl.sin(23 * x[0]) * ufl.cos(17 * x[1]) + 0.2,
        ((x[0] - 0.25) ** 2 + (x[1] - 0.75) ** 2) ** -0.2,
        1.0,
    )
    head = 0.05 * ufl.cos(3 * x[1]) * (load if seed % 4 == 1 else 1)
    return scfe.Problem(
        msh,
        [k, wave, load],
        coefficient=k * stiff + (1 - stiff) * (1 + wave * mode),
        source=sources[seed % 4] * (load if seed % 5 else 1),
        facet_tags=tags,
        dirichlet={LEFT: head if seed % 3 != 2 else 0},
        neumann={TOP: 0.3 * load * ufl.cos(5 * x[0])},
    )


def mostly_slow(cases, every):
    """The cases of a long sweep, of which a quick run takes only some."""
    rows = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [
        pytest.param(*row, marks=[pytest.mark.slow] * bool(k % every)) for k, row in enumerate(rows)
    ]


def command(ranks, *arguments):
    """The command line that runs Python on some ranks."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=path), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run_python(ranks, *arguments, **environment):
    """Run Python on some ranks. A hang fails the test."""
    return subprocess.run(
        command(ranks, *arguments),
        env=os.environ | {"OMP_NUM_THREADS": "1"} | environment,
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )
