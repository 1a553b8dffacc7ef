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
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.parameters.maximum import along, climb
from scfe_dolfinx.parameters.sampling import Function
from scfe_dolfinx.sparse_grid.grid import SparseGrid, kronecker
from scfe_dolfinx.sparse_grid.index_set import Index, shifted, support
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.nodes import NodeFamily, barycentric_weights, detail_operator

_STARTS = 6  # The search for a detail's maximum climbs from this many of the index's points.
_MIN_GAIN = 0.002  # Of the squared norm in a sweep, so zeta_i is found to about 0.1%.
_POINTS_PER_NODE = 32  # On a line of that search. A peak between two is missed by about 0.1%.


class AffinePart(NamedTuple):
    """The part of a detail that comes from the points of i - e_n, and is multiplied by a_n.

    Attributes:
        number: The direction n.
        rows: The numbers of those points.
        leading: How many combinations of nodes they have in the directions before n.
        weights: The barycentric weights of their nodes in direction n.
    """

    number: int
    rows: slice
    leading: int
    weights: Floats

    def collapse(self, surpluses: Floats) -> Floats:
        """The fields of this part, (fields, r), from all surpluses, (P, r)."""
        width = surpluses.shape[1]
        if len(self.weights) == 1:
            return self.weights[0] * surpluses[self.rows]
        lines = self.weights @ surpluses[self.rows].reshape(self.leading, len(self.weights), -1)
        return lines.reshape((self.rows.stop - self.rows.start) // len(self.weights), width)


class Coupling:
    """A factor theta(y) of the coefficient that is not affine.

    Args:
        directions: The parameters on which the factor depends.
        function: The factor's values for rows of y.
    """

    def __init__(self, directions: list[int], function: Function) -> None:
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


class CoupledPart:
    """The part of a detail that comes from a `Coupling`, with one field for each new point."""

    def __init__(self, number: int, grid: SparseGrid, index: Index, coupling: Coupling) -> None:
        self.number, coupled = number, coupling.directions
        order = sorted({*coupled, *support(index)})
        self._axes = [order.index(n) for n in coupled]
        self._shape = [grid.family.width(index[n]) for n in order]
        levels, lower = tuple(index[n] for n in coupled), list(index)
        self.sources = []
        for choice in itertools.product(*(range(1, level + 1) for level in levels)):
            for n, level in zip(coupled, choice, strict=True):
                lower[n] = level
            if block := grid.blocks.get(tuple(lower)):
                shape = [grid.family.width(lower[n]) for n in order]
                self.sources.append((block.rows, shape, coupling.matrix(grid, levels, choice)))

    def collapse(self, surpluses: Floats) -> Floats:
        """The fields of this part, (points, r), from all surpluses, (P, r)."""
        first, width = list(range(len(self._axes))), surpluses.shape[1]
        fields = np.zeros((*self._shape, width))
        target = np.moveaxis(fields, self._axes, first)
        for rows, shape, matrix in self.sources if width else ():
            source = np.moveaxis(surpluses[rows].reshape(*shape, width), self._axes, first)
            target += (matrix @ source.reshape(matrix.shape[1], -1)).reshape(target.shape)
        return fields.reshape(math.prod(self._shape), width)


class Detail:
    """Delta^i (a grad S_I U) for one index of the margin.

    Attributes:
        parts: One for each term of the coefficient that contributes. A part has the number n for
            y_n, and the numbers from N on for the couplings.
    """

    def __init__(self, grid: SparseGrid, index: Index, couplings: Sequence[Coupling] = ()) -> None:
        self._directions = support(index)
        self._families = grid.families_of(self._directions)
        self._levels = tuple(index[n] for n in self._directions)
        self.parts: list[AffinePart | CoupledPart] = []
        positions = []
        leading = 1
        for position, (n, level) in enumerate(zip(self._directions, self._levels, strict=True)):
            family = grid.families[n]
            if block := grid.blocks.get(shifted(index, n, -1)):
                self.parts.append(AffinePart(n, block.rows, leading, _factors(family, level)[1]))
                positions.append(position)
            leading *= family.width(level)
        self._to_nodes = _to_nodes(self._families, self._levels, tuple(positions))
        for number, coupling in enumerate(couplings, grid.dimension):
            if (part := CoupledPart(number, grid, index, coupling)).sources:
                self.parts.append(part)
                self._to_nodes = np.hstack([self._to_nodes, np.eye(len(self._to_nodes))])

    def at_nodes(self, gram: Floats) -> float:
        """The largest norm at the index's new points: close below the maximum, and cheap."""
        return math.sqrt(max(((self._to_nodes @ gram) * self._to_nodes).sum(axis=1).max(), 0.0))

    def root_mean_square(self, gram: Floats, measures: Sequence[Measure]) -> float:
        """The exact L2 norm over the parameters, given the Gram matrix of the parts' fields."""
        marginals = tuple(measures[n] for n in self._directions)
        mass = self._to_nodes.T @ _mass(self._families, self._levels, marginals) @ self._to_nodes
        return math.sqrt(max(float(np.vdot(mass, gram)), 0.0))

    def maximum(self, gram: Floats) -> float:
        """The largest norm over the box, by climbing from the best of the index's new points."""
        lines = list(map(_line, self._families, self._levels))
        shape = [line.table.shape[1] for line in lines]
        if [len(line.table) for line in lines] == shape:
            return self.at_nodes(gram)
        eigenvalues, vectors = np.linalg.eigh(gram)
        values = self._to_nodes @ (vectors * np.sqrt(np.maximum(eigenvalues, 0)))
        best = np.argsort(-(values**2).sum(axis=1))[:_STARTS]
        starts: Ints = np.transpose(np.unravel_index(best, shape))
        squares = partial(_squares_on_lines, values.reshape(*shape, -1), lines, len(starts))
        moving = [k for k in np.argsort(shape)[::-1].tolist() if shape[k] > 1]
        sweep = [along([k], lambda k, _: lines[k].trials) for k in moving]
        sweeps = itertools.repeat(sweep) if len(sweep) > 1 else [sweep]
        zeros = np.zeros(len(starts))  # As heights, they keep the first sweep from being the last.
        heights = climb(squares, starts, sweeps, heights=zeros, min_gain=_MIN_GAIN)[1]
        return math.sqrt(heights.max())


class _Line(NamedTuple):
    """The new polynomials of a level at some points. A climb's coordinate is a row of the table.

    Attributes:
        table: The polynomials' values, (points, width). The first points are the new nodes.
        trials: The last rows, among which a norm of their combinations is sought.
    """

    table: Floats
    trials: Ints


def _squares_on_lines(tensor: Floats, lines: list[_Line], climbs: int, trials: Ints) -> Floats:
    """The squared length of a polynomial at the trials of a move along one direction, (n,).

    `tensor` has its vectors at the nodes, (nodes, ..., nodes, length). Each climb's other
    directions are summed once for its whole line.
    """
    count = len(trials) // climbs
    k, others = (trials[0] != trials[1]).argmax(), np.ones((climbs, 1))
    for n, line in enumerate(lines):
        if n != k and len(line.table) > 1:
            others = (others[:, :, None] * line.table[trials[::count, n], None]).reshape(climbs, -1)
    at_nodes = others @ np.moveaxis(tensor, k, 0).reshape(tensor.shape[k], others.shape[1], -1)
    table = lines[k].table[-count:]
    return np.einsum(
        "stb,tb->st", table @ np.einsum("asr,bsr->sab", at_nodes, at_nodes), table
    ).ravel()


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
    """The map from the fields of all parts to the detail's values at the index's new points."""
    return np.hstack(
        [
            kronecker(
                _factors(family, level)[0][:, None]
                if k == position
                else np.eye(family.width(level))
                for k, (family, level) in enumerate(zip(families, levels, strict=True))
            )
            for position in positions
        ]
    )


@lru_cache(maxsize=4096)
def _mass(
    families: tuple[NodeFamily, ...], levels: tuple[int, ...], measures: tuple[Measure, ...]
) -> Floats:
    parts = map(Measure.expansion, measures, families, levels)
    return kronecker(part.T @ part for part in parts)


@cache
def _line(family: NodeFamily, level: int) -> _Line:
    """The points of one direction at which to seek the maximum of a detail.

    The new nodes suffice for a lone Leja polynomial, which peaks at its node, and for
    y (alpha + beta y), which peaks at an end of the interval.
    """
    width = family.width(level)
    if level == 2 or width == 1:
        return _Line(np.eye(width), np.arange(width))
    t = np.cos(np.linspace(0, np.pi, _POINTS_PER_NODE * family.count(level)))
    table = np.vstack([np.eye(width), family.lagrange(level, t)[family.new(level)].T])
    return _Line(table, np.arange(width, len(table)))
