"""Nested families of nodes, and their hierarchical Lagrange polynomials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from scfe_dolfinx.arrays import Floats

DEVIATIONS = 3.0
"""In an unbounded direction, [-1, 1] stands for so many deviations of a normal variable."""


@dataclass(frozen=True)
class NodeFamily:
    """Nodes in the order in which they appear: level l holds the first `count(l)`.

    Attributes:
        name: What users call the family.
        count: The paper's m(l), with m(0) = 0 and m(1) = 1.
        nodes: The nodes of a level.
        max_level: The last level that a run may use.
        unbounded: Whether the nodes spread over the whole line.
    """

    name: str
    count: Callable[[int], int]
    nodes: Callable[[int], Floats]
    max_level: int
    unbounded: bool = False

    def new(self, level: int) -> slice:
        """The positions of the nodes that first appear at a level."""
        return slice(self.count(level - 1), self.count(level))

    def width(self, level: int) -> int:
        """How many nodes first appear at a level."""
        return self.count(level) - self.count(level - 1)

    def level_for(self, degree: int) -> int:
        """The first level that interpolates polynomials of a degree exactly."""
        return next(level for level in range(1, self.max_level) if self.count(level) > degree)

    def lagrange(self, level: int, t: Floats) -> Floats:
        """All Lagrange polynomials of a level by the barycentric formula, (m(level), len(t))."""
        distance = t - self.nodes(level)[:, None]
        if self.unbounded:  # Far out, the sum in that formula would cancel to nothing.
            gaps = self.nodes(level)[:, None] - self.nodes(level)
            others = ~np.eye(level, dtype=bool)
            return np.array(
                [
                    np.prod(distance[rest] / gap[rest, None], axis=0)
                    for gap, rest in zip(gaps, others, strict=True)
                ]
            )
        hit = np.abs(distance) < 1e-150
        terms = barycentric_weights(self, level)[:, None] / np.where(hit, 1.0, distance)
        terms = np.where(hit.any(axis=0), hit, terms)
        return terms / terms.sum(axis=0)

    def hierarchical(self, level: int, t: Floats) -> Floats:
        """For each node up to a level, its Lagrange polynomial of the level where it appears."""
        if self.count(level) == level:  # Newton's basis: one running product serves all levels.
            factors = 2 * (t - self.nodes(level)[:-1, None])
            products = np.vstack([np.ones_like(t), np.cumprod(factors, axis=0)])
            return products / _newton_scales(self, level)[:, None]
        return np.vstack([self.lagrange(k, t)[self.new(k)] for k in range(1, level + 1)])

    def hierarchical_slopes(self, level: int, t: Floats) -> Floats:
        """The derivatives of `hierarchical`."""
        if self.count(level) == level:
            slopes, product = np.zeros((level, len(t))), np.ones(len(t))
            for k, factor in enumerate(2 * (t - self.nodes(level)[:-1, None])):
                slopes[k + 1], product = slopes[k] * factor + 2 * product, product * factor
            return slopes / _newton_scales(self, level)[:, None]
        levels = range(1, level + 1)
        return np.vstack([_node_slopes(self, k)[self.new(k)] @ self.lagrange(k, t) for k in levels])


@cache
def _node_slopes(family: NodeFamily, level: int) -> Floats:
    """The derivative of each Lagrange polynomial (rows) at each node (columns)."""
    nodes, weights = family.nodes(level), barycentric_weights(family, level)
    slopes = weights[:, None] / weights / (nodes - nodes[:, None] + np.eye(len(nodes)))
    return slopes - np.diag(slopes.sum(axis=0))  # The polynomials sum to 1.


@cache
def barycentric_weights(family: NodeFamily, level: int) -> Floats:
    """The weights 1 / prod_k (x_j - x_k), scaled to at most 1. Logarithms avoid overflow."""
    nodes = family.nodes(level)
    distance = nodes[:, None] - nodes + np.eye(len(nodes))
    logarithm = -np.log(np.abs(distance)).sum(axis=1)
    return np.sign(distance).prod(axis=1) * np.exp(logarithm - logarithm.max())


@cache
def _newton_scales(family: NodeFamily, level: int) -> Floats:
    nodes = family.nodes(level)
    return np.array([np.prod(2 * (nodes[k] - nodes[:k])) for k in range(level)])


@cache
def detail_operator(family: NodeFamily, level: int) -> Floats:
    """The map from values at a level's nodes to the surpluses at its new ones, (width, m)."""
    if level == 1:
        return np.ones((1, 1))
    predicted = family.lagrange(level - 1, family.nodes(level)[family.new(level)])
    return np.hstack([-predicted.T, np.eye(family.width(level))])


def _doubling(level: int) -> int:
    return level if level < 2 else 2 ** (level - 1) + 1


@cache
def _clenshaw_curtis(level: int) -> Floats:
    if level <= 2:
        return np.array([0.0, -1.0, 1.0])[: _doubling(level)]
    intervals = 2 ** (level - 1)
    # The sine makes the nodes exactly symmetric.
    new = np.sin(np.pi * (np.arange(1, intervals, 2) / intervals - 0.5))
    return np.concatenate([_clenshaw_curtis(level - 1), new])


@cache
def _leja(level: int) -> Floats:
    """Each node maximises the product of the distances to the earlier ones."""
    if level <= 3:
        return np.array([0.0, 1.0, -1.0])[:level]
    earlier = _leja(level - 1)
    return np.append(earlier, _next_leja(earlier, np.sort(earlier), 0.0))


@cache
def _normal_leja(level: int) -> Floats:
    """Leja nodes weighted by the root of the normal density (Narayan and Jakeman)."""
    if level == 1:
        return np.zeros(1)
    earlier = _normal_leja(level - 1)
    edges = np.sort([*earlier, earlier.min() - 1, earlier.max() + 1])
    return np.append(earlier, _next_leja(earlier, edges, DEVIATIONS**2 / 4))


def _next_leja(earlier: Floats, edges: Floats, decay: float) -> float:
    """The best node between some edges, for the weight exp(-decay t^2)."""
    low, high = edges[:-1], edges[1:]
    for _ in range(52):  # In each gap the logarithmic derivative falls through zero once.
        middle = (low + high) / 2
        rising = (1 / (middle[:, None] - earlier)).sum(axis=1) > 2 * decay * middle
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    height = np.log(np.abs(low[:, None] - earlier)).sum(axis=1) - decay * low**2
    rightmost_best = np.flatnonzero(height > height.max() - 1e-9)[-1]
    return low[rightmost_best]


FAMILIES = {
    "clenshaw-curtis": NodeFamily("clenshaw-curtis", _doubling, _clenshaw_curtis, 11),
    "leja": NodeFamily("leja", int, _leja, 200),
}
# The last of these nodes lies 12 deviations out, where the density is 1e-31.
NORMAL_LEJA = NodeFamily("leja", int, _normal_leja, 42, unbounded=True)
