"""The parametric estimator zeta_i in closed form, from the Gram matrix of a few fields.

For an affine a and i in the margin of I,

    Delta^i (a grad S_I U) = sum_n sum_p (y_n - p_n) H_p(y) a_n grad s_p,

over the n with i - e_n in I and the points p that i - e_n adds. The factor in direction n is the
barycentric weight of p_n times one nodal polynomial, so each line of points in that direction
collapses to one field. This module knows the polynomials; the caller integrates the fields.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.grid import SparseGrid, kronecker
from scfe_dolfinx.sparse_grid.index_set import Index, shifted, support
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.nodes import NodeFamily, barycentric_weights


class Term(NamedTuple):
    """The part of a detail that comes from the points of i - e_n, and is multiplied by a_n."""

    direction: int
    rows: slice
    leading: int
    weights: Floats

    def collapse(self, surpluses: Floats) -> Floats:
        """The fields of this term, (fields, r), from all surpluses, (P, r)."""
        width = surpluses.shape[1]
        if len(self.weights) == 1:
            return self.weights[0] * surpluses[self.rows]
        lines = self.weights @ surpluses[self.rows].reshape(self.leading, len(self.weights), -1)
        return lines.reshape((self.rows.stop - self.rows.start) // len(self.weights), width)


class Detail:
    """Delta^i (a grad S_I U) for one index of the margin."""

    def __init__(self, grid: SparseGrid, index: Index) -> None:
        self._family = family = grid.family
        self._directions = support(index)
        self._levels = tuple(index[n] for n in self._directions)
        self.terms: list[Term] = []
        positions = []
        leading = 1
        for position, (n, level) in enumerate(zip(self._directions, self._levels, strict=True)):
            if block := grid.blocks.get(shifted(index, n, -1)):
                self.terms.append(Term(n, block.rows, leading, _factors(family, level)[1]))
                positions.append(position)
            leading *= family.width(level)
        self._to_nodes = _to_nodes(family, self._levels, tuple(positions))

    def at_nodes(self, gram: Floats) -> float:
        """The largest norm at the index's new points: close below the maximum, and cheap."""
        return math.sqrt(max(((self._to_nodes @ gram) * self._to_nodes).sum(axis=1).max(), 0.0))

    def root_mean_square(self, gram: Floats, measures: Sequence[Measure]) -> float:
        """The exact L2 norm over the parameters, given the Gram matrix of the terms' fields."""
        own = tuple(measures[n] for n in self._directions)
        mass = self._to_nodes.T @ _mass(self._family, self._levels, own) @ self._to_nodes
        return math.sqrt(max(float(np.vdot(mass, gram)), 0.0))

    def maximum(self, gram: Floats) -> float:
        """The maximum over the box, by coordinate ascent from the best new points."""
        lines = [_line(self._family, level) for level in self._levels]
        if all(line.shape[0] == line.shape[1] for line in lines):
            return self.at_nodes(gram)
        eigenvalues, vectors = np.linalg.eigh(gram)
        values = self._to_nodes @ (vectors * np.sqrt(np.maximum(eigenvalues, 0)))
        shape = [line.shape[1] for line in lines]
        starts = np.unravel_index(np.argsort(-(values**2).sum(axis=1))[:6], shape)
        factors = [np.eye(width)[start] for width, start in zip(shape, starts, strict=True)]
        tensor = values.reshape(*shape, -1)
        best = 0.0
        while True:
            earlier = best
            for k in np.argsort(shape)[::-1]:
                others = np.ones((len(starts[0]), 1))
                for factor in factors[:k] + factors[k + 1 :]:
                    others = (others[:, :, None] * factor[:, None, :]).reshape(len(others), -1)
                along = others @ np.moveaxis(tensor, k, 0).reshape(shape[k], others.shape[1], -1)
                squares = ((lines[k] @ np.einsum("asr,bsr->sab", along, along)) * lines[k]).sum(2)
                factors[k] = lines[k][squares.argmax(axis=1)]
                best = squares.max()
            if best <= earlier * 1.002 or len(shape) == 1:
                return math.sqrt(best)


@cache
def _factors(family: NodeFamily, level: int) -> tuple[Floats, Floats]:
    """The u and v with (q - p) h_p(q) = u_q v_p, for q new at a level and p at the one before."""
    q = family.nodes(level)[family.new(level)]
    weights = barycentric_weights(family, level - 1)
    k = int(np.abs(weights).argmax())
    u = (q - family.nodes(level)[k]) * family.lagrange(level - 1, q)[k] / weights[k]
    return u, weights[family.new(level - 1)]


@lru_cache(maxsize=8192)
def _to_nodes(family: NodeFamily, levels: tuple[int, ...], positions: tuple[int, ...]) -> Floats:
    """The map from the fields of all terms to the detail's values at the index's new points."""
    return np.hstack(
        [
            kronecker(
                _factors(family, level)[0][:, None] if k == own else np.eye(family.width(level))
                for k, level in enumerate(levels)
            )
            for own in positions
        ]
    )


@lru_cache(maxsize=4096)
def _mass(family: NodeFamily, levels: tuple[int, ...], measures: tuple[Measure, ...]) -> Floats:
    parts = (m.expansion(family, level) for m, level in zip(measures, levels, strict=True))
    return kronecker(part.T @ part for part in parts)


@cache
def _line(family: NodeFamily, level: int) -> Floats:
    """The new polynomials of a level where a norm of their combinations can peak, (n, width).

    A lone Leja polynomial peaks at its node, and y (alpha + beta y) at an end of the interval.
    """
    if level == 2 or family.width(level) == 1:
        return np.eye(family.width(level))
    t = np.cos(np.linspace(0, np.pi, 32 * family.count(level)))
    return family.lagrange(level, t)[family.new(level)].T
