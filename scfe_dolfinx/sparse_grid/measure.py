"""Distributions of reference values, as plain data, and polynomials orthonormal under them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import override

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS, NodeFamily

_PANEL_POINTS = 8  # Gauss points on each panel. Saved files hold this many weights for each.
# Differences of a distribution function lose a smaller probability in rounding, near 1.
_LEAST_DIFFERENCE = 1e-10
# Within this probability of an end, the density may fall by half across a panel, so those panels
# are cut into steps. Saved fingerprints hold the quantiles from 0.05 to 0.95, which must not move.
_STEPPED_TAIL = 0.04
_DENSITY_STEP = 0.03  # The density changes by about this share across a step.
_MAX_STEPS = 32  # Enough for that where the density falls to a third.


@dataclass(frozen=True, eq=False)
class Measure:
    """A distribution on [-1, 1]: uniform, or a composite Gauss rule with its density.

    Attributes:
        edges: The ends of the panels.
        weights: The probability of each Gauss point, (panels, 8); empty if uniform.
    """

    edges: Floats = field(default_factory=lambda: np.array([-1.0, 1.0]))
    weights: Floats = field(default_factory=lambda: np.empty((0, _PANEL_POINTS)))
    _expansions: dict[tuple[NodeFamily, int], Floats] = field(default_factory=dict, repr=False)

    @classmethod
    def from_functions(
        cls,
        pdf: Callable[[Floats], Floats],
        cdf: Callable[[Floats], Floats],
        ppf: Callable[[Floats], Floats],
        jumps: Floats | tuple[float, ...] = (),
    ) -> "Measure":
        """Discretise a distribution. Every panel gets its exact probability.

        The panels follow the zeros of high-degree polynomials, the quantiles (for a narrow
        density), a geometric grading towards the ends (for a singular one), and its known jumps.
        """
        tails = 0.5 ** np.arange(7, 44)
        with warnings.catch_warnings():  # An edge need not be an exact quantile.
            warnings.simplefilter("ignore", RuntimeWarning)
            quantiles = ppf(np.concatenate([tails, np.arange(1, 128) / 128, 1 - tails]))
        quantiles = quantiles[np.isfinite(quantiles)]
        edges = np.concatenate([np.cos(np.pi * np.arange(513) / 512), tails - 1, 1 - tails, jumps])
        edges = np.unique(np.round(np.concatenate([edges, np.clip(quantiles, -1, 1)]), 13))
        points, gauss = _panel_rule(edges)
        density = np.nan_to_num(pdf(points), posinf=0.0) * gauss
        mass = np.maximum(np.diff(np.concatenate([[0.0], cdf(edges[1:-1]), [1.0]])), 0)
        integrals = density.sum(axis=1) * np.diff(edges)
        sound = (mass > _LEAST_DIFFERENCE) & (integrals > 0)
        if sound.any():
            unit = np.median(mass[sound] / integrals[sound])
            mass = np.where(mass > _LEAST_DIFFERENCE, mass, unit * integrals)
        density[density.sum(axis=1) <= 0] = gauss
        return cls(edges, density / density.sum(axis=1, keepdims=True) * mass[:, None])

    def __reduce__(self) -> str | tuple[type, tuple[Floats, Floats]]:
        """`UNIFORM` is known by its identity, so it stays itself."""
        return "UNIFORM" if self is UNIFORM else (Measure, (self.edges, self.weights))

    @cached_property
    def histogram(self) -> tuple[Floats, Floats]:
        """The ends of bins in which the density is nearly constant, and their probabilities."""
        if not len(self.weights):
            return self.edges, np.ones(1)
        masses, (points, gauss) = self.weights.sum(axis=1), _panel_rule(np.array([-1.0, 1.0]))
        density, below = self.weights / gauss, np.cumsum(masses)
        change = np.ptp(density, axis=1) / np.maximum(density.mean(axis=1), np.finfo(float).tiny)
        in_tail = (below < _STEPPED_TAIL) | (below - masses > 1 - _STEPPED_TAIL)
        counts = np.clip(np.ceil(in_tail * change / _DENSITY_STEP), 1, _MAX_STEPS).astype(int)
        panels = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(panels)) - (np.cumsum(counts) - counts)[panels]
        starts, middles = steps / counts[panels], (2 * steps + 1) / counts[panels] - 1
        polynomials = np.polynomial.legendre.legfit(points[0], density.T, _PANEL_POINTS - 1)
        heights = np.polynomial.legendre.legval(middles, polynomials[:, panels], tensor=False)
        heights = np.maximum(heights, density.min(axis=1)[panels] / 2) + np.finfo(float).tiny
        edges = np.append(self.edges[panels] + starts * np.diff(self.edges)[panels], self.edges[-1])
        return edges, masses[panels] * (heights / np.bincount(panels, heights)[panels])

    def quantile(self, probability: Floats) -> Floats:
        """The inverse distribution function, linear within each bin of the `histogram`."""
        if not len(self.weights):
            return 2 * probability - 1
        edges, masses = self.histogram
        return np.interp(probability, np.append(0.0, np.cumsum(masses)), edges)

    def rule(self, degree: int) -> tuple[Floats, Floats]:
        """Points and weights that integrate the product of two polynomials of a degree."""
        if len(self.weights):
            return _panel_rule(self.edges)[0].ravel(), self.weights.ravel()
        points, weights = scipy.special.roots_legendre(degree + 1)
        return points, weights / 2

    def expansion(self, family: NodeFamily, level: int) -> Floats:
        """The new hierarchical polynomials of a level in the orthonormal ones, (m, width)."""
        if (family, level) not in self._expansions:
            degree = family.count(level) - 1
            points, weights = self.rule(degree)
            # Not `Orthonormal`: at high levels its recurrence is far slower than one factorisation.
            root = np.sqrt(weights)[:, None]
            orthonormal, r = np.linalg.qr(root * self._polynomials(points, degree))
            orthonormal *= np.where(np.diag(r) < 0, -1, 1)
            values = family.lagrange(level, points)[family.new(level)]
            self._expansions[family, level] = orthonormal.T @ (root * values.T)
        return self._expansions[family, level]

    def _polynomials(self, points: Floats, degree: int) -> Floats:
        """A basis of rising degrees that is close enough to orthogonal."""
        return np.polynomial.chebyshev.chebvander(points, degree).astype(float)


class _Normal(Measure):
    """The normal distribution on the whole line, of which [-1, 1] holds three deviations."""

    @override
    def __reduce__(self) -> str:
        return "NORMAL"

    @override
    def quantile(self, probability: Floats) -> Floats:
        least = np.finfo(float).epsneg
        return scipy.special.ndtri(np.clip(probability, least, 1 - least)) / DEVIATIONS

    @override
    def rule(self, degree: int) -> tuple[Floats, Floats]:
        points, weights = scipy.special.roots_hermitenorm(degree + 1)
        return points / DEVIATIONS, weights / weights.sum()

    @override
    def _polynomials(self, points: Floats, degree: int) -> Floats:
        return np.polynomial.hermite_e.hermevander(DEVIATIONS * points, degree).astype(float)


UNIFORM, NORMAL = Measure(), _Normal()


def _panel_rule(edges: Floats) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(_PANEL_POINTS)
    return edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2, weights


def transform(measures: Sequence[Measure], probabilities: Floats) -> Floats:
    """Turn uniform samples of the unit cube, (n, N), into samples of a product measure."""
    y = np.empty_like(probabilities)
    for measure in dict.fromkeys(measures):
        columns = [n for n, other in enumerate(measures) if other is measure]
        y[:, columns] = measure.quantile(probabilities[:, columns])
    return y
