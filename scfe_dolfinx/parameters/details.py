"""The parametric estimator zeta_i in closed form, from the Gram matrix of a few fields.

For an affine a and i in the margin of I,

    Delta^i (a grad S_I U) = sum_n sum_p (y_n - p_n) H_p(y) a_n grad s_p,

over the n with i - e_n in I and the points p that i - e_n adds. The factor in direction n is the
barycentric weight of p_n times one nodal polynomial, so each line of points in that direction
collapses to one field. This module knows the polynomials; the caller integrates the fields.

A term theta(y) a_q of any other kind adds Delta^i (theta H_p) a_q grad s_p for all points p of the
indices that agree with i outside the parameters of theta, and are below i in them.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.grid import SparseGrid, kronecker
from scfe_dolfinx.sparse_grid.index_set import Index, shifted, support
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.nodes import NodeFamily, barycentric_weights, detail_operator


class Term(NamedTuple):
    """The part of a detail that comes from the points of i - e_n, and is multiplied by a_n."""

    number: int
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


class Coupling:
    """A factor theta(y) of the coefficient that is not affine.

    Args:
        directions: The parameters that it holds.
        function: Its values for rows of y.
    """

    def __init__(self, directions: list[int], function: Callable[[Floats], Floats]) -> None:
        self.directions, self._function = directions, function
        self._matrices: dict[tuple[Index, Index], Floats] = {}

    def matrix(self, grid: SparseGrid, levels: Index, lower: Index) -> Floats:
        """Within its directions, Delta^levels (theta H_p) for the points p of a lower index."""
        if (levels, lower) not in self._matrices:
            families = grid.families_of(self.directions)
            nodes = [family.nodes(level) for family, level in zip(families, levels, strict=True)]
            y = np.zeros((math.prod(map(len, nodes)), grid.dimension))
            y[:, self.directions] = list(itertools.product(*nodes))
            axes = zip(families, lower, nodes, strict=True)
            basis = kronecker(family.lagrange(k, t)[family.new(k)].T for family, k, t in axes)
            details = kronecker(map(detail_operator, families, levels))
            self._matrices[levels, lower] = details @ (self._function(y)[:, None] * basis)
        return self._matrices[levels, lower]


class CoupledTerm:
    """The part of a detail that comes from a `Coupling`, with one field for each new point."""

    def __init__(self, number: int, grid: SparseGrid, index: Index, coupling: Coupling) -> None:
        self.number, own = number, coupling.directions
        order = sorted({*own, *support(index)})
        self._axes = [order.index(n) for n in own]
        self._shape = [grid.family.width(index[n]) for n in order]
        levels, lower = tuple(index[n] for n in own), list(index)
        self.sources = []
        for choice in itertools.product(*(range(1, level + 1) for level in levels)):
            for n, level in zip(own, choice, strict=True):
                lower[n] = level
            if block := grid.blocks.get(tuple(lower)):
                shape = [grid.family.width(lower[n]) for n in order]
                self.sources.append((block.rows, shape, coupling.matrix(grid, levels, choice)))

    def collapse(self, surpluses: Floats) -> Floats:
        """The fields of this term, (points, r), from all surpluses, (P, r)."""
        first, width = list(range(len(self._axes))), surpluses.shape[1]
        fields = np.zeros((*self._shape, width))
        target = np.moveaxis(fields, self._axes, first)
        for rows, shape, matrix in self.sources if width else ():
            source = np.moveaxis(surpluses[rows].reshape(*shape, width), self._axes, first)
            target += (matrix @ source.reshape(matrix.shape[1], -1)).reshape(target.shape)
        return fields.reshape(math.prod(self._shape), width)


class Detail:
    """Delta^i (a grad S_I U) for one index of the margin.

    Its terms have the number n for y_n, and the next numbers for the couplings.
    """

    def __init__(self, grid: SparseGrid, index: Index, couplings: Sequence[Coupling] = ()) -> None:
        self._directions = support(index)
        self._families = grid.families_of(self._directions)
        self._levels = tuple(index[n] for n in self._directions)
        self.terms: list[Term | CoupledTerm] = []
        positions = []
        leading = 1
        for position, (n, level) in enumerate(zip(self._directions, self._levels, strict=True)):
            family = grid.families[n]
            if block := grid.blocks.get(shifted(index, n, -1)):
                self.terms.append(Term(n, block.rows, leading, _factors(family, level)[1]))
                positions.append(position)
            leading *= family.width(level)
        self._to_nodes = _to_nodes(self._families, self._levels, tuple(positions))
        for number, coupling in enumerate(couplings, grid.dimension):
            if (term := CoupledTerm(number, grid, index, coupling)).sources:
                self.terms.append(term)
                self._to_nodes = np.hstack([self._to_nodes, np.eye(len(self._to_nodes))])

    def at_nodes(self, gram: Floats) -> float:
        """The largest norm at the index's new points: close below the maximum, and cheap."""
        return math.sqrt(max(((self._to_nodes @ gram) * self._to_nodes).sum(axis=1).max(), 0.0))

    def root_mean_square(self, gram: Floats, measures: Sequence[Measure]) -> float:
        """The exact L2 norm over the parameters, given the Gram matrix of the terms' fields."""
        own = tuple(measures[n] for n in self._directions)
        mass = self._to_nodes.T @ _mass(self._families, self._levels, own) @ self._to_nodes
        return math.sqrt(max(float(np.vdot(mass, gram)), 0.0))

    def maximum(self, gram: Floats) -> float:
        """The maximum over the box, by coordinate ascent from the best new points."""
        lines = list(map(_line, self._families, self._levels))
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
def _to_nodes(
    families: tuple[NodeFamily, ...], levels: tuple[int, ...], positions: tuple[int, ...]
) -> Floats:
    """The map from the fields of all terms to the detail's values at the index's new points."""
    return np.hstack(
        [
            kronecker(
                _factors(family, level)[0][:, None] if k == own else np.eye(family.width(level))
                for k, (family, level) in enumerate(zip(families, levels, strict=True))
            )
            for own in positions
        ]
    )


@lru_cache(maxsize=4096)
def _mass(
    families: tuple[NodeFamily, ...], levels: tuple[int, ...], measures: tuple[Measure, ...]
) -> Floats:
    parts = map(Measure.expansion, measures, families, levels)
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
