"""The built-in problems. Parameters are uniform on [-1, 1], and u = 0 on the boundary.

Each has one quantity, "integral": the integral of u over the domain.
"""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.mesh.initial import simplex_mesh
from scfe_dolfinx.problem.parameter import Parameter
from scfe_dolfinx.problem.problem import Problem
from scfe_dolfinx.problem.regions import indicator

__all__ = ["fourier", "inclusion", "karhunen_loeve"]


def inclusion() -> Problem:
    """Eight square inclusions of falling strength around a heated ninth.

    This is the second example of Feischl and Scaglioni. The inclusions are numbered along x_1
    first, from the lower left.
    """
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    position, offset = np.divmod(16 * mesh.compute_midpoints(msh, 2, cells)[:, :2], 5)
    squares = np.where((offset > 1).all(axis=1), position @ [1, 3], -1).astype(np.int32)
    tags = mesh.meshtags(msh, 2, cells, squares)
    regions = [indicator(msh, tags, tag) for tag in range(9)]
    heated = regions.pop(4)
    strengths = (1, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02, 0.01)
    modes = [strength * region for strength, region in zip(strengths, regions, strict=True)]
    return _problem(msh, 1.1, modes, 100 * heated)


def karhunen_loeve(n: int) -> Problem:
    """The first n terms of a field with Gaussian covariance in x_1, of correlation length 1/2.

    This is the first example of Feischl and Scaglioni, with the modes that have the covariance
    they state. As they print them, the coefficient turns negative.
    """
    _check_count(n)
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    x, length = ufl.SpatialCoordinate(msh), 0.5
    scale = math.sqrt(math.sqrt(math.pi) * length) / 3
    modes = [scale / math.sqrt(2)]
    for m in range(2, n + 1):
        frequency = m // 2 * math.pi
        wave = ufl.cos if m % 2 else ufl.sin
        modes.append(scale * math.exp(-((frequency * length) ** 2) / 8) * wave(frequency * x[0]))
    return _problem(msh, 1.0, modes, 1.0)


def fourier(n: int, domain: str = "square") -> Problem:
    """The n planar Fourier modes of Eigel, Gittelson, Schwab and Zander, which fall like m^-2.

    Args:
        n: The number of modes.
        domain: "square" for (0, 1)^2, or "l-shape" for (-1, 1)^2 without (-1, 0]^2.
    """
    _check_count(n)
    if domain not in ("square", "l-shape"):
        raise InputError(f"domain: {unknown_name('domain', domain, ['square', 'l-shape'])}")
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16) if domain == "square" else _l_shape(8)
    x = ufl.SpatialCoordinate(msh)
    frequencies = ((b, k - b) for k in itertools.count(1) for b in range(k + 1))
    modes = [
        0.547 / m**2 * (ufl.cos(2 * math.pi * b1 * x[0]) * ufl.cos(2 * math.pi * b2 * x[1]))
        for m, (b1, b2) in zip(range(1, n + 1), frequencies, strict=False)
    ]
    return _problem(msh, 1.0, modes, 1.0)


def _problem(msh: mesh.Mesh, mean: float, modes: Sequence[Any], source: Any) -> Problem:
    y = [Parameter(msh, f"y{n + 1}", (-1, 1)) for n in range(len(modes))]
    terms = [mean, *(y_n * mode for y_n, mode in zip(y, modes, strict=True))]
    while len(terms) > 1:  # UFL recurses through a sum, so a long one must be a balanced tree.
        terms = [sum(pair) for pair in itertools.batched(terms, 2)]
    return Problem(
        msh,
        y,
        coefficient=terms[0],
        source=source,
        quantities={"integral": lambda u: u * ufl.dx},
    )


def _check_count(n: int) -> None:
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"n: found {n!r}; give a number of modes of 1 or more")


def _l_shape(per_unit: int) -> mesh.Mesh:
    size = 2 * per_unit + 1
    x = np.indices((size, size)).reshape(2, -1).T / per_unit - 1
    corners = np.flatnonzero((x < 1).all(axis=1) & (x >= 0).any(axis=1))
    cells = (corners[:, None] + [0, size, size + 1, 0, 1, size + 1]).reshape(-1, 3)
    used, compact = np.unique(cells.astype(int), return_inverse=True)
    mine = slice(None) if MPI.COMM_WORLD.rank == 0 else slice(0)
    return simplex_mesh(MPI.COMM_WORLD, compact.reshape(-1, 3)[mine], x[used][mine])
