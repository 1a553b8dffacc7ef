"""The factors theta_q(y) of separable data, sum_q theta_q(y) g_q(x).

Code that evaluates data takes `Columns`, and gives one column of results for each. Most often they
are rows of parameter values. A reduced basis asks for the terms g_q alone, and a bound that must
serve every y asks for an extreme over the box.
"""

import enum
import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions.formula import Formula


class Fitted(Protocol):
    """The factors of an empirical interpolant, which are evaluated together."""

    @property
    def directions(self) -> frozenset[int]:
        """The parameters that the factors hold."""

    @property
    def serial(self) -> int:
        """A number that orders the factors of different interpolants."""

    def __call__(self, y: Floats) -> Floats:
        """The values (factors, K) for rows of y."""

    def pull_back(self, y: Floats, seeds: Floats) -> Floats:
        """The gradient (K, N) of the factors' sum with the weights `seeds`, (factors, K)."""


@dataclass(frozen=True)
class Weight:
    """One factor of an empirical interpolant."""

    fit: Fitted
    number: int


type Part = int | Formula | Weight
type Factor = tuple[Part, ...]
"""A product, in which n stands for y_n, and a formula for any other function of the parameters."""

ONE: Factor = ()


def product_of(*factors: Factor) -> Factor:
    """The product of factors, with its parts in order."""
    return tuple(sorted(itertools.chain(*factors), key=_order))


def is_monomial(factor: Factor) -> bool:
    """Whether a factor is a product of the y_n alone."""
    return all(isinstance(part, int) for part in factor)


def is_affine(factor: Factor) -> bool:
    """Whether a factor is 1 or some y_n."""
    return len(factor) < 2 and is_monomial(factor)


def directions_of(factor: Factor) -> set[int]:
    """The parameters that a factor holds."""
    return set().union(*map(_directions, factor))


def _directions(part: Part) -> Iterable[int]:
    if isinstance(part, Weight):
        return part.fit.directions
    return [part] if isinstance(part, int) else part.directions


def _values(part: Part, y: Floats, fitted: Mapping[Fitted, Floats]) -> Floats:
    if isinstance(part, Weight):
        return fitted[part.fit][part.number]
    return y[:, part] if isinstance(part, int) else part(y)


def _order(part: Part) -> tuple[int, str]:
    if isinstance(part, Weight):
        return sys.maxsize + 1 + part.fit.serial, f"{part.number:06}"
    return (part, "") if isinstance(part, int) else (sys.maxsize, part.key)


@dataclass(frozen=True)
class Terms:
    """Columns that are each one term g_q, named by its factor. `None` is a column of zeros."""

    factors: Sequence[Factor | None]

    def __len__(self) -> int:
        return len(self.factors)


class Extreme(enum.Enum):
    """One column: at each place the least or the largest value of a datum over the box."""

    LEAST = -1
    LARGEST = 1

    def __len__(self) -> int:
        return 1


type Columns = Floats | Terms | Extreme


class Factors:
    """Distinct factors: first 1, then the y_n in order, then all others.

    Attributes:
        directions: The parameters that occur.
        nonaffine: The factors other than 1 and the y_n.
        fits: The empirical interpolants that some of the factors belong to.
    """

    def __init__(self, *groups: Iterable[Factor]) -> None:
        self._factors = sorted(
            {factor for group in groups for factor in group},
            key=lambda factor: (not is_affine(factor), len(factor), [*map(_order, factor)]),
        )
        self.directions = sorted(set().union(*map(directions_of, self)))
        self.nonaffine = [factor for factor in self if not is_affine(factor)]
        self.fits = {p.fit for factor in self.nonaffine for p in factor if isinstance(p, Weight)}
        # The position of each affine factor in y, or -1 for that of a last column of ones.
        self._affine: list[Any] = [
            factor[0] if factor else -1 for factor in self if is_affine(factor)
        ]

    @classmethod
    def affine(cls, dimension: int) -> "Factors":
        """The factors 1, y_1, ..., y_N."""
        return cls([ONE], ((n,) for n in range(dimension)))

    def __len__(self) -> int:
        return len(self._factors)

    def __iter__(self) -> Iterator[Factor]:
        return iter(self._factors)

    @property
    def terms(self) -> Terms:
        """The columns that pick each factor's term in turn."""
        return Terms(self._factors)

    def __call__(self, y: Floats | Terms) -> Floats:
        """The weight of each term in each column, (K, terms)."""
        if isinstance(y, Terms):
            position = {factor: q for q, factor in enumerate(self)}
            weights = np.zeros((len(y), len(self) + 1))
            weights[np.arange(len(y)), [position.get(m, -1) for m in y.factors]] = 1  # type: ignore[arg-type]
            return weights[:, :-1]
        columns = np.vstack([y.T, np.ones(len(y))])
        weights = columns[self._affine + [-1] * len(self.nonaffine)]
        fitted = {fit: fit(y) for fit in self.fits}
        for q, factor in enumerate(self.nonaffine, len(self._affine)):
            row = weights[q]
            for part in factor:
                row *= _values(part, columns.T, fitted)
        return weights.T

    def pull_back(self, y: Floats, seeds: Floats) -> Floats:
        """The gradient (K, N) of the sum of the factors with the weights `seeds`, (K, terms)."""
        gradient, fitted = np.zeros(y.shape), {fit: fit(y) for fit in self.fits}
        fitted_seeds = {fit: np.zeros_like(values) for fit, values in fitted.items()}
        for factor, seed in zip(self, seeds.T, strict=True):
            values = [_values(part, y, fitted) for part in factor] if len(factor) > 1 else []
            for k, part in enumerate(factor):
                share = math.prod(values[:k] + values[k + 1 :], start=seed)
                if isinstance(part, Weight):
                    fitted_seeds[part.fit][part.number] += share
                elif isinstance(part, int):
                    gradient[:, part] += share
                else:
                    part.pull_back(y, share, gradient)
        return sum((fit.pull_back(y, seed) for fit, seed in fitted_seeds.items()), gradient)
