"""What `solve` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.quantity import Quantity
from scfe_dolfinx.solution.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a solution remembers of its run, to go on from it and to explain its error.

    Attributes:
        options: The options that shape the result: rtol, eps, meshes, degree, norm, nodes and
            the strategy's fields.
        fingerprint: That of the problem.
        steering: What the steering had learnt, as numbers by name.
        samples: Reference parameter values at which the error was estimated, (n, N).
        errors: The estimated relative energy error at each.
    """

    options: Mapping[str, Any]
    fingerprint: Mapping[str, Floats]
    steering: Mapping[str, float]
    samples: Floats
    errors: Floats

    def check(self, model: Model, names: tuple[str, ...], argument: str) -> None:
        """Refuse a problem other than the one that was solved."""
        differing = None if names == model.box.names else "list of parameters"
        for name, own in self.fingerprint.items():
            other = model.fingerprint[name]
            if differing is None and not (
                own.shape == other.shape
                and np.all(np.abs(own - other) <= 1e-11 * own[1] + 1e-14 * _floor(name, own))
            ):
                differing = name
        if differing:
            raise InputError(
                f"{argument}: it belongs to a different problem (the {differing} differs); "
                "use the problem that it was computed for, or solve afresh"
            )


def _floor(name: str, fingerprint: Floats) -> float:
    """A term of a datum may be rounding beside the others. Each range stands for itself."""
    return 0.0 if "parameter" in name else fingerprint[1].max(initial=0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A surrogate u(x, y) with its statistics. It needs neither the problem nor a live mesh.

    Parameter values are in the user's units. Under MPI the methods are collective, and give every
    rank the same arrays.

    Attributes:
        converged: Whether the tolerance was reached.
        stop_reason: "tolerance", the name of a budget, or another reason listed in docs/api.md.
        error_bound: The bound on the relative energy error that was compared with `rtol`;
            `None` in an `eps` run, and in a checkpoint written between two bounds.
        dofs: The degrees of freedom, summed over the points.
        history: A record for each time that the estimators were computed.
        quantities: The problem's quantities, by name.
        margin: zeta_i by multi-index.
        eta: The residual estimator eta_y of each point.
    """

    converged: bool
    stop_reason: str
    error_bound: float | None
    dofs: int
    history: tuple[Record, ...]
    quantities: Mapping[str, Quantity]
    margin: Mapping[tuple[int, ...], float]
    eta: Floats
    _surrogate: Surrogate
    _provenance: Provenance

    def __repr__(self) -> str:
        bound = "" if self.error_bound is None else f", error bound {self.error_bound:.3g}"
        size = f"{len(self._surrogate.grid)} points, {self.dofs} dofs"
        return f"<Solution: {size}{bound}, stopped by {self.stop_reason}>"

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter by name, in the order of the columns of `y`."""
        box = self._surrogate.box
        return {
            name: (lo, hi) for name, (lo, hi) in zip(box.names, box.bounds.tolist(), strict=True)
        }

    @property
    def points(self) -> Floats:
        """The collocation points, (points, N), in the order added."""
        return self._surrogate.box.physical(self._surrogate.grid.points)

    @property
    def indices(self) -> Ints:
        """The multi-indices, (indices, N), counted from 1, in the order added."""
        return np.array(self._surrogate.grid.indices, dtype=np.int64)

    def evaluate(self, y: npt.ArrayLike, x: npt.ArrayLike) -> Floats:
        """U at parameters (n, N) and places (m, d): (n, m). A single `y` drops the first axis."""
        return self._sampled(y, x, gradient=False)[..., 0]

    def gradient(self, y: npt.ArrayLike, x: npt.ArrayLike) -> Floats:
        """The gradient in x, likewise: (n, m, d)."""
        return self._sampled(y, x, gradient=True)

    def function(self, y: npt.ArrayLike) -> fem.Function:
        """U for one vector of parameter values.

        With per-point meshes it is interpolated on a mesh that is as fine as each of them.
        """
        surrogate = self._surrogate
        rows, _ = surrogate.box.reference(y)
        if len(rows) != 1:
            raise InputError(f"y: found {len(rows)} rows; a function takes one")
        weights = surrogate.weights(rows)[0]
        return surrogate.function("u", surrogate.basis.degree, lambda basis: basis @ weights)

    def mean(self) -> fem.Function:
        """The mean of u under the parameters' distributions, on the mesh of `function`."""
        surrogate = self._surrogate
        weights = surrogate.expansion[0]
        return surrogate.function("mean", surrogate.basis.degree, lambda basis: basis @ weights)

    def variance(self) -> fem.Function:
        """The variance of u. It has twice the degree, which holds this sum of squares exactly."""
        surrogate = self._surrogate
        factor = surrogate.expansion[1:]
        if len(factor) > factor.shape[1] > 0:
            factor = np.linalg.qr(factor, mode="r")
        return surrogate.function(
            "variance", 2 * surrogate.basis.degree, lambda basis: ((basis @ factor.T) ** 2).sum(-1)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, whole or not at all, that `load` opens on any number of ranks."""
        from scfe_dolfinx.io.saved_file import save  # The reader there builds Solutions.

        save(self, path)

    def _sampled(self, y: npt.ArrayLike, x: npt.ArrayLike, gradient: bool) -> Floats:
        surrogate = self._surrogate
        rows, single = surrogate.box.reference(y)
        places = _places(x, surrogate.basis.extent.shape[1])
        width, components = surrogate.basis.width, places.shape[1] if gradient else 1
        result = np.empty((len(rows), len(places), components))
        for some in chunks(len(places), width // 32):
            basis = surrogate.basis.sample(places[some], gradient)
            for part in chunks(len(rows), len(surrogate.grid)):
                result[part, some] = np.tensordot(surrogate.weights(rows[part]), basis, (1, 2))
        return result[0] if single else result


def _places(x: npt.ArrayLike, dim: int) -> Floats:
    try:
        places = np.atleast_2d(np.asarray(x, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"x: give numbers, in an array of shape (m, {dim})") from None
    if places.ndim == 2 and places.shape[1] == 3 and not places[:, dim:].any():
        places = places[:, :dim]  # DOLFINx pads points in the plane with a zero.
    if places.ndim != 2 or places.shape[1] != dim:
        raise InputError(f"x: found the shape {places.shape}; give the shape (m, {dim})")
    if not np.isfinite(places).all():
        raise InputError("x: it holds NaN or infinity; give points in the domain")
    return places
