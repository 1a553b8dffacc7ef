"""What errors are relative to, also where u is constant and its energy norm is zero."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.problem import samples
from scfe_dolfinx.problem.boundary import Boundary
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.datum import Datum, FacetDatum
from scfe_dolfinx.problem.factors import ONE, Factors
from scfe_dolfinx.problem.load import Level, Load
from scfe_dolfinx.sparse_grid.search import extreme_samples, valley_samples

# A u that varies by less than this share of its level counts as constant, and data that fall to
# this share of their size as zero.
_CONSTANT = 1e-7
# Taking the level out of a datum leaves up to this share of the level behind as rounding.
_ROUNDING = 1e-13
_VALLEY_SAMPLES = 128
_STARTS = 8  # Of the search for a zero of data that are not affine.


@dataclass(frozen=True, eq=False)
class Scale:
    """The floors under the norm of u."""

    box: Box
    boundary: Boundary
    c: Datum
    level: Level
    load: Load
    a_min: float

    def floored(self, norms: Floats, typical: float) -> Floats:
        """Energy norms of u, kept away from zero.

        If u is constant somewhere in the box, they count as at least `typical`.
        """
        return np.maximum(norms, max(self.rounding_energy, typical * self.can_vanish, 1e-150))

    @cached_property
    def rounding_energy(self) -> float:
        """The energy norm of a u that varies so little beside its level that it is constant."""
        initial = self.boundary.initial
        size, weight = np.ptp(initial.x, axis=0).max(), initial.revolution(initial.x).mean()
        unit = np.sqrt(self.a_min * weight) * size ** (initial.dim / 2 - 1)
        return float(_CONSTANT * self._magnitude * unit)

    @cached_property
    def can_vanish(self) -> bool:
        """Whether the data cancel somewhere in the box, where a relative error means nothing."""
        load, factors = self.load, self._factors
        if not factors.directions:
            return False
        reaction = np.abs(samples.in_cells(self.c, self.c.factors.terms)).max(initial=0.0)
        parts = [(samples.flat(samples.in_cells(load.source, factors.terms)), reaction)]
        for data, unit in ((self.boundary.neumann, 0), (load.dirichlet, 1), (load.ambient, 1)):
            parts.append((self._on_facets(data, factors), unit))
        rows = [
            np.linalg.qr(values, mode="r") / np.linalg.norm(values)
            for values, unit in parts
            if np.abs(values).max(initial=0.0) > _ROUNDING * unit * self._magnitude
        ]
        return not rows or _least_norm(np.vstack(rows), factors, len(self.box)) < _CONSTANT

    def cancellation_samples(self, norms: Callable[[Floats], Floats]) -> Floats:
        """Parameter values at which the data come closest to cancelling, if errors peak there."""
        in_operator = {*self.c.factors.directions, *self.boundary.h.factors.directions}
        directions = [n for n in self._factors.directions if n not in in_operator]
        if self.can_vanish or not directions:
            return np.empty((0, len(self.box)))
        return valley_samples(lambda y: norms(y) ** 2, len(self.box), directions, _VALLEY_SAMPLES)

    @cached_property
    def _factors(self) -> Factors:
        """Those of the data that drive u. The reaction's are among them for any level."""
        load = self.load
        data = load.source, load.dirichlet, load.ambient, self.boundary.neumann, self.level, self.c
        return Factors([ONE], *(datum.factors for datum in data))

    @cached_property
    def _magnitude(self) -> float:
        """The largest value of the level and of the Dirichlet data."""
        data = self.boundary.dirichlet
        values = np.abs(self._on_facets(data, data.factors)).sum(axis=1)
        return float(values.max(initial=np.abs(self.level.terms).sum()))

    @staticmethod
    def _on_facets(data: FacetDatum, factors: Factors) -> Floats:
        return samples.flat(samples.on_facets(data, data.facets, factors.terms))


def _least_norm(R: Floats, factors: Factors, dimension: int) -> float:
    """The least norm of R theta(y) over the box, where theta_0 = 1."""
    if factors.degree == 1:
        fits = [scipy.optimize.lsq_linear(R[:, 1:], -R[:, 0], bounds=(-1, 1), method="bvls")]
    else:
        fits = [
            scipy.optimize.least_squares(
                lambda y: R @ factors(y[None])[0],
                start,
                bounds=(-1, 1),
                method="dogbox",
                gtol=1e-15,
            )
            for start in extreme_samples(dimension, _STARTS) / 2
        ]
    return min(float(np.linalg.norm(fit.fun)) for fit in fits)
