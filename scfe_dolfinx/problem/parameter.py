"""An uncertain number that can stand in a UFL expression."""

import math
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import scipy.stats
from dolfinx import fem, mesh

from scfe_dolfinx.errors import InputError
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


def reference_measure(parameter: Parameter) -> Measure:
    """The parameter's distribution, mapped to [-1, 1]."""
    frozen = parameter.distribution
    if not hasattr(frozen, "dist") or frozen.dist.name == "uniform":
        return UNIFORM
    low, high = parameter.bounds
    centre, radius = (low + high) / 2, (high - low) / 2
    return Measure.from_functions(
        lambda t: frozen.pdf(centre + radius * t),
        lambda t: frozen.cdf(centre + radius * t),
        lambda p: (frozen.ppf(p) - centre) / radius,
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
