"""The built-in problems, whose parameters are uniform.

All but the thermal fin have u = 0 on the boundary, and the quantity "integral", which is that of u.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.expressions.parameter import Parameter, check_count
from scfe_dolfinx.expressions.trees import balanced_sum
from scfe_dolfinx.mesh.conversion import geometry_dofmap, simplex_mesh
from scfe_dolfinx.problem.problem import Problem
from scfe_dolfinx.problem.regions import indicator

__all__ = ["fourier", "inclusion", "karhunen_loeve", "thermal_block", "thermal_fin"]

_INTEGRAL = {"integral": lambda u: u * ufl.dx}


def inclusion() -> Problem:
    """Eight square inclusions of falling strength around a heated ninth.

    This is the second example of Feischl and Scaglioni. The inclusions are numbered along x_1
    first, from the lower left.
    """
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)

    def square(x: Floats) -> Floats:
        position, offset = np.divmod(16 * x, 5)
        return np.where((offset > 1).all(axis=1), position @ [1, 3], -1)

    regions = _regions(msh, square, 9)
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
    if domain == "square":
        msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    else:
        msh = _squares((-1, -1), (16, 16), 1 / 8, lambda x: (x > 0).any(axis=1))
    x = ufl.SpatialCoordinate(msh)
    frequencies = ((b, k - b) for k in itertools.count(1) for b in range(k + 1))
    modes = [
        0.547 / m**2 * (ufl.cos(2 * math.pi * b1 * x[0]) * ufl.cos(2 * math.pi * b2 * x[1]))
        for m, (b1, b2) in zip(range(1, n + 1), frequencies, strict=False)
    ]
    return _problem(msh, 1.0, modes, 1.0)


def thermal_block(n: int = 2, bounds: tuple[float, float] = (0.1, 1.0)) -> Problem:
    """The heated unit square in n x n blocks, each with a conductivity of its own.

    Args:
        n: The number of blocks along each side. They are numbered along x_1 first.
        bounds: The range of each conductivity.
    """
    _check_count(n, "blocks along a side", power=2)
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4 * n, 4 * n)
    blocks = _regions(msh, lambda x: np.floor(n * x) @ [1, n], n * n)
    k = [Parameter(msh, f"k{block + 1}", bounds) for block in range(n * n)]
    a = balanced_sum([k_n * block for k_n, block in zip(k, blocks, strict=True)])
    return Problem(msh, k, coefficient=a, source=1.0, quantities=_INTEGRAL)


def thermal_fin() -> Problem:
    """A post with four pairs of fins, heated at its root and cooled by convection elsewhere.

    The fins have the conductivities k1 to k4 in [0.1, 10] from the root upwards, the post has 1,
    and h lies in [0.01, 1]. The quantity "root" is the integral of u over the root.
    """

    def part(x: Floats) -> Floats:  # 0 for the post, 1 to 4 for the fins, and -1 outside.
        return np.where(abs(x[:, 0]) < 0.5, 0, np.where(x[:, 1] % 1 > 0.75, np.ceil(x[:, 1]), -1))

    msh = _squares((-3, 0), (24, 16), 0.25, lambda x: part(x) >= 0)
    post, *fins = _regions(msh, part, 5)
    k = [Parameter(msh, f"k{fin + 1}", (0.1, 10)) for fin in range(4)]
    h = Parameter(msh, "h", (0.01, 1))
    msh.topology.create_connectivity(1, 2)
    facets, root, cooled = mesh.exterior_facet_indices(msh.topology), 1, 2
    at_root = mesh.compute_midpoints(msh, 1, facets)[:, 1] == 0
    return Problem(
        msh,
        [*k, h],
        coefficient=post + sum(k_n * fin for k_n, fin in zip(k, fins, strict=True)),
        facet_tags=mesh.meshtags(msh, 1, facets, np.where(at_root, root, cooled).astype(np.int32)),
        neumann={root: 1.0},
        robin={cooled: (h, 0.0)},
        quantities={"root": lambda u: u * ufl.ds(root)},
    )


def _problem(msh: mesh.Mesh, mean: float, modes: Sequence[Any], source: Any) -> Problem:
    y = [Parameter(msh, f"y{n + 1}", (-1, 1)) for n in range(len(modes))]
    a = balanced_sum([mean, *(y_n * mode for y_n, mode in zip(y, modes, strict=True))])
    return Problem(msh, y, coefficient=a, source=source, quantities=_INTEGRAL)


def _regions(msh: mesh.Mesh, number: Callable[[Floats], Floats], count: int) -> list[Any]:
    """The indicators of the regions 0 to count - 1, given the region of each cell's midpoint."""
    cells = np.arange(len(geometry_dofmap(msh)), dtype=np.int32)
    numbers = number(mesh.compute_midpoints(msh, 2, cells)[:, :2]).astype(np.int32)
    tags = mesh.meshtags(msh, 2, cells, numbers)
    return [indicator(msh, tags, tag) for tag in range(count)]


def _check_count(n: int, what: str = "modes", power: int = 1) -> None:
    """Refuse a bad n, of an example with n^power parameters."""
    if not isinstance(n, Integral) or n < 1:
        raise InputError(f"n: found {n!r}; give a number of {what} of 1 or more")
    check_count(int(n) ** power, "n")


def _squares(
    origin: tuple[float, float], shape: tuple[int, int], side: float, kept: Callable[[Floats], Any]
) -> mesh.Mesh:
    """The halves of those squares of a grid whose midpoints are kept."""
    size = shape[1] + 1
    nodes = np.indices((shape[0] + 1, size)).reshape(2, -1).T
    x = origin + side * nodes
    corners = np.flatnonzero((nodes < shape).all(axis=1) & kept(x + side / 2))
    cells = (corners[:, None] + [0, size, size + 1, 0, 1, size + 1]).reshape(-1, 3)
    used, compact = np.unique(cells.astype(int), return_inverse=True)
    rows = slice(None) if MPI.COMM_WORLD.rank == 0 else slice(0)
    return simplex_mesh(MPI.COMM_WORLD, compact.reshape(-1, 3)[rows], x[used][rows])
