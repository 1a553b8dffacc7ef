"""An uncertain number that can stand in a UFL expression."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import scipy.stats
from dolfinx import fem, mesh

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.box import Box, to_physical, to_reference
from scfe_dolfinx.sparse_grid.measure import UNIFORM, Measure


class Parameter(fem.Constant):
    """An uncertain scalar. As a `dolfinx.fem.Constant`, it holds the middle of its range.

    Args:
        msh: The mesh of the problem.
        name: What results and messages call it.
        distribution: `(low, high)` for a uniform distribution, or a frozen continuous
            `scipy.stats` distribution with bounded support.

    Attributes:
        name: As given.
        distribution: As given.
        bounds: The range, `(low, high)`.
    """

    def __init__(self, msh: mesh.Mesh, name: str, distribution: Any) -> None:
        if not isinstance(msh, mesh.Mesh):
            raise InputError(f"msh: found {type(msh).__name__}; write Parameter(msh, name, range)")
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"name: found {name!r}; give the parameter a name, such as 'k'")
        self.name = name
        self.distribution = distribution
        self.bounds = _bounds(f"parameter {name!r}", distribution)
        super().__init__(msh, np.float64(sum(self.bounds) / 2))

    def __str__(self) -> str:
        return self.name


def box_of(parameters: Sequence[Parameter], logarithmic: Collection[int] = ()) -> Box:
    """The box of some parameters, with the logarithm of those at some positions."""
    flags = tuple(n in logarithmic for n in range(len(parameters)))
    return Box(
        tuple(parameter.name for parameter in parameters),
        np.array([parameter.bounds for parameter in parameters]).reshape(-1, 2),
        tuple(map(_reference_measure, parameters, flags)),
        flags,
    )


def _reference_measure(parameter: Parameter, logarithmic: bool) -> Measure:
    """The parameter's distribution, mapped to [-1, 1]."""
    frozen, (low, high) = parameter.distribution, parameter.bounds
    name = frozen.dist.name if hasattr(frozen, "dist") else "uniform"
    if not logarithmic and name == "uniform":
        return UNIFORM
    if name == "uniform":
        frozen = scipy.stats.uniform(low, high - low)
    mapping, probes = (low, high, logarithmic), np.linspace(-1, 1, 9)
    if name == "loguniform" and np.allclose(
        frozen.cdf(to_physical(probes, *mapping)), (probes + 1) / 2, 0, 1e-12
    ):
        return UNIFORM

    def density(t: Floats) -> Floats:  # Up to a constant factor.
        values = to_physical(t, *mapping)
        return frozen.pdf(values) * (values if logarithmic else 1)

    return Measure.from_functions(
        density,
        lambda t: frozen.cdf(to_physical(t, *mapping)),
        lambda p: to_reference(frozen.ppf(p), *mapping),
    )


def _bounds(where: str, distribution: Any) -> tuple[float, float]:
    kind = getattr(distribution, "dist", None)
    if isinstance(kind, scipy.stats.rv_discrete):
        raise InputError(f"{where}: {kind.name} is discrete; use a continuous distribution")
    if isinstance(kind, scipy.stats.rv_continuous):
        ends = np.asarray(distribution.support(), dtype=float)
        if ends.shape != (2,) or np.isnan(ends).any():
            raise InputError(f"{where}: {kind.name} has invalid arguments; check them")
        if np.isinf(ends).any():
            raise InputError(
                f"{where}: {kind.name} is unbounded, on ({ends[0]:g}, {ends[1]:g}); truncate it, "
                "as in scipy.stats.truncnorm(-3, 3, loc=mean, scale=std), "
                "or use beta or loguniform"
            )
        distribution = ends
    try:
        low, high = map(float, [] if isinstance(distribution, str) else distribution)
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: found {distribution!r}; give a range (low, high), or a frozen "
            "distribution such as scipy.stats.beta(2, 5)"
        ) from None
    if not math.isfinite(high - low):
        raise InputError(f"{where}: the range ({low:g}, {high:g}) is unbounded or NaN; bound it")
    if low > high:
        raise InputError(
            f"{where}: the range ({low:g}, {high:g}) is reversed; write ({high:g}, {low:g})"
        )
    if low == high:
        raise InputError(f"{where}: the range ({low:g}, {high:g}) is empty; use a plain number")
    return low, high
