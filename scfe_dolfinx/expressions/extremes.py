"""The extremes over the box of separable data, sum_q theta_q(y) g_q, at many places at once."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.expressions.factors import Factor, Factors, directions_of, is_monomial
from scfe_dolfinx.parameters.maximum import maximise
from scfe_dolfinx.parameters.sampling import lattice

_LINE_SIZE = 17  # Trials along a line, in the climb that sharpens the extremes of one factor.
_SWEEPS = 12  # They take that climb to about 1e-6 in y.
_MAX_ENUMERATED = 32  # Up to this many candidates for the least eigenvalue are all tried.
# With more candidates, each round picks the worst y for a direction in space, which has a closed
# form, and then the worst direction for that y.
_ALTERNATING_ROUNDS = 3


class _Group(NamedTuple):
    """Factors that share parameters, and their values (S, factors) at candidates y (S, N)."""

    columns: list[int]
    directions: list[int]
    y: Floats
    values: Floats


class Extremes:
    """Finds the least and the largest value of data with some factors.

    A sum over groups of factors with no parameter in common is least where each group is. For a
    group of one factor, that is at one of its two extremes. A larger group is sampled on a lattice
    that holds the corners, which is exact for products of different parameters.

    Terms have the shape of `scfe_dolfinx.tensors`, with one column for each factor.
    """

    def __init__(self, factors: Factors) -> None:
        self._dimension = dimension = max(factors.directions, default=-1) + 1
        self._centre = factors(np.zeros((1, dimension)))[0]
        self._groups = [self._group(list(factors), columns) for columns in _connected(factors)]
        singles = [group for group in self._groups if len(group.columns) == 1]
        self._coupled = [group for group in self._groups if len(group.columns) > 1]
        self._ends = np.tile(self._centre, (2, 1))
        for group in singles:
            self._ends[:, group.columns] = group.values

    def least_eigenvalue(self, terms: Floats) -> tuple[Floats, Floats]:
        """The least value or eigenvalue (rows, q) over the box, and the factors that give it.

        For matrices with many factors it is found by a search, which is exact if they have common
        axes.
        """
        if not tensors.is_matrix(terms):
            theta = self._lowest(terms)
            return np.einsum("cqt,cqt->cq", terms, theta), theta
        if math.prod(len(group.y) for group in self._groups) <= _MAX_ENUMERATED:
            candidates = self._all_candidates()
            least = np.array([np.linalg.eigvalsh(terms @ theta)[..., 0] for theta in candidates])
            return least.min(axis=0), candidates[least.argmin(axis=0)]
        lowest, along = np.full(terms.shape[:2], np.inf), np.zeros(terms[:, :, 0, 0].shape)
        softest = np.linalg.eigh(terms @ self._centre)[1][..., 0]
        for direction in (softest, *_directions(terms.shape[2])):
            trial = _along(terms, np.broadcast_to(direction, softest.shape))
            value = np.einsum("cqt,cqt->cq", trial, self._lowest(trial))
            along = np.where((value < lowest)[..., None], trial, along)
            lowest = np.fmin(value, lowest)
        for _ in range(_ALTERNATING_ROUNDS):
            theta = self._lowest(along)
            values, vectors = np.linalg.eigh(np.einsum("cqijt,cqt->cqij", terms, theta))
            along = _along(terms, vectors[..., 0])
        return values[..., 0], theta

    def bound(self, terms: Floats, sign: int) -> Floats:
        """A value below (sign -1) or above (sign 1) the datum for all y, as one column.

        For matrices it is a multiple of that at the centre, which must be positive definite.
        """
        if not tensors.is_matrix(terms):
            return -sign * self.least_eigenvalue(-sign * terms)[0][..., None]
        centre = (terms @ self._centre)[..., None]
        ratio = -sign * self.least_eigenvalue(-sign * tensors.relative(terms, centre))[0]
        return ratio[:, :, None, None, None] * centre

    def parameters(self, theta: Floats, matters: Floats) -> dict[int, float]:
        """The y_n, by direction, of one result of `least_eigenvalue`, for factors that matter."""
        found: dict[int, float] = {}
        for group in self._groups:
            if matters[group.columns].any():
                y = group.y[np.abs(group.values - theta[group.columns]).sum(axis=1).argmin()]
                found |= {n: float(y[n]) for n in group.directions}
        return dict(sorted(found.items()))

    def _lowest(self, weights: Floats) -> Floats:
        """The factors (..., T) for which their sum with these weights is least."""
        theta = np.where(weights > 0, *self._ends)
        flat = theta.reshape(math.prod(theta.shape[:-1]), theta.shape[-1])
        for group in self._coupled:
            rows = weights[..., group.columns].reshape(len(flat), -1)
            for part in chunks(len(rows), len(group.y)):
                least = (rows[part] @ group.values.T).argmin(axis=1)
                flat[part, group.columns] = group.values[least]
        return flat.reshape(theta.shape)

    def _all_candidates(self) -> Floats:
        choices = list(itertools.product(*(group.values for group in self._groups)))
        candidates = np.tile(self._centre, (len(choices), 1))
        for k, group in enumerate(self._groups):
            candidates[:, group.columns] = [choice[k] for choice in choices]
        return candidates

    def _group(self, factors: list[Factor], columns: list[int]) -> _Group:
        members = Factors(factors[q] for q in columns)
        multilinear = all(is_monomial(m) and len(set(m)) == len(m) for m in members)
        y = lattice(members.directions, self._dimension, corners_only=multilinear)
        values = members(y)
        if len(columns) > 1:
            return _Group(columns, members.directions, y, values)
        ends = y[[values.argmin(), values.argmax()]]
        if not multilinear:
            ends = np.array([_sharpened(members, y, sign) for sign in (-1, 1)])
        return _Group(columns, members.directions, ends, members(ends))


def inner_extremes(factors: Factors, dimension: int) -> Floats:
    """Values of y, off the corners, near which some factor is least or largest."""
    found = [np.empty((0, dimension))]
    for single in (Factors([factor]) for factor in factors.nonaffine):
        y = lattice(single.directions, dimension)
        values = single(y)[:, 0]
        corners = np.all(np.abs(y[:, single.directions]) == 1, axis=1)
        for sign in (-1, 1):
            if np.max(sign * values) > np.max(sign * values[corners]):
                found.append(_sharpened(single, y, sign)[None])
    return np.unique(np.vstack(found), axis=0)


def _sharpened(factor: Factors, y: Floats, sign: int) -> Floats:
    """Where one factor is least (sign -1) or largest, from the best of some values of y."""

    def height(rows: Floats) -> Floats:
        return sign * factor(rows)[:, 0]

    lines = dict.fromkeys(factor.directions, _LINE_SIZE)
    return maximise(height, y, height(y), lines, starts=2, sweeps=_SWEEPS)[0][0]


def _connected(factors: Factors) -> list[list[int]]:
    """The positions of the factors in groups, of which no two share a parameter."""
    groups: list[tuple[set[int], list[int]]] = []
    for q, factor in enumerate(factors):
        if directions := directions_of(factor):
            linked = [group for group in groups if group[0] & directions]
            groups = [group for group in groups if not group[0] & directions]
            members = sorted([q, *(k for _, columns in linked for k in columns)])
            groups.append((directions.union(*(shared for shared, _ in linked)), members))
    return [members for _, members in groups]


def _along(terms: Floats, direction: Floats) -> Floats:
    return np.einsum("cqi,cqijt,cqj->cqt", direction, terms, direction)


@cache
def _directions(dim: int) -> Floats:
    """Unit vectors through a small lattice, one of each opposite pair."""
    steps = [step for step in itertools.product(range(-2, 3), repeat=dim) if step > (0,) * dim]
    vectors = np.array([step for step in steps if np.gcd.reduce(step) == 1], dtype=float)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
