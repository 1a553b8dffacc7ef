"""Distributions of reference values, as plain data, and polynomials orthonormal under them."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import override

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS, NodeFamily

_PANEL_POINTS = 8  # Gauss points on each panel. Saved files hold this many weights for each.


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
        density[density.sum(axis=1) <= 0] = gauss
        mass = np.maximum(np.diff(np.concatenate([[0.0], cdf(edges[1:-1]), [1.0]])), 0)
        return cls(edges, density / density.sum(axis=1, keepdims=True) * mass[:, None])

    def __reduce__(self) -> str | tuple[type, tuple[Floats, Floats]]:
        """`UNIFORM` is known by its identity, so it stays itself."""
        return "UNIFORM" if self is UNIFORM else (Measure, (self.edges, self.weights))

    def quantile(self, probability: Floats) -> Floats:
        """The inverse distribution function, linear within each panel."""
        if not len(self.weights):
            return 2 * probability - 1
        cumulative = np.concatenate([[0.0], np.cumsum(self.weights.sum(axis=1))])
        return np.interp(probability, cumulative, self.edges)

    def defensive_quantile(self, probability: Floats, share: float) -> tuple[Floats, Floats]:
        """The quantiles of a mixture with the uniform measure, and the weights that undo it."""
        if not (share and len(self.weights)):
            return self.quantile(probability), np.ones(len(probability))
        masses = self.weights.sum(axis=1)
        mixed = (1 - share) * masses + share * np.diff(self.edges) / 2
        cumulative = np.concatenate([[0.0], np.cumsum(mixed)])
        panels = np.searchsorted(cumulative, probability, side="right").clip(1, len(mixed)) - 1
        return np.interp(probability, cumulative, self.edges), (masses / mixed)[panels]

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
