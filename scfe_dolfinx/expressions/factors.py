"""The factors theta_q(y) of separable data, sum_q theta_q(y) g_q(x).

Code that evaluates data takes `Columns`, and gives one column of results for each. Most often they
are rows of parameter values. A reduced basis asks for the terms g_q alone, and a bound that must
serve every y asks for an extreme over the box.
"""

import enum
import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.expressions import formula
from scfe_dolfinx.expressions.formula import Formula


class Fitted(Protocol):
    """Functions of the parameters that are evaluated together: (functions, K) for rows of y."""

    @property
    def directions(self) -> frozenset[int]:
        """The parameters that they hold."""

    @property
    def serial(self) -> int:
        """What puts such sets in order."""

    def __call__(self, y: Floats) -> Floats:
        """Their values."""

    def pull_back(self, y: Floats, seeds: Floats) -> Floats:
        """The gradient (K, N) of their sum with the weights `seeds`, (functions, K)."""


@dataclass(frozen=True)
class Weight:
    """One factor of an empirical interpolation."""

    fit: Fitted
    number: int


type Factor = tuple[int | Formula | Weight, ...]
"""A product, in which n stands for y_n, and a formula for any other function of the parameters."""

ONE: Factor = ()


def product_of(*factors: Factor) -> Factor:
    """Their product, with its parts in order."""
    return tuple(sorted(itertools.chain(*factors), key=_order))


def is_monomial(factor: Factor) -> bool:
    """Whether it is a product of the y_n alone."""
    return all(isinstance(part, int) for part in factor)


def is_affine(factor: Factor) -> bool:
    """Whether it is 1 or some y_n."""
    return len(factor) < 2 and is_monomial(factor)


def directions_of(factor: Factor) -> set[int]:
    """The parameters that it holds."""
    return set().union(*map(_directions, factor))


def _directions(part: int | Formula | Weight) -> Iterable[int]:
    if isinstance(part, Weight):
        return part.fit.directions
    return [part] if isinstance(part, int) else formula.directions(part)


def _order(part: int | Formula | Weight) -> tuple[int, str]:
    if isinstance(part, Weight):
        return sys.maxsize + 1 + part.fit.serial, f"{part.number:06}"
    return (part, "") if isinstance(part, int) else (sys.maxsize, repr(part))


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
        nonaffine: All those others.
        fits: The empirical interpolations among them.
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
        """1, y_1, ..., y_N."""
        return cls([ONE], ((n,) for n in range(dimension)))

    @classmethod
    def from_json(cls, listed: list[Any], dimension: int, fits: Sequence[Any] = ()) -> "Factors":
        """From `as_json`, given the fits that it numbers. Anything else raises an error."""

        def part(value: Any) -> int | Formula | Weight:
            if isinstance(value, dict):
                fit = fits[value["fit"]]
                return Weight(fit, range(len(fit.matrix)).index(value["number"]))
            if isinstance(value, list):
                return formula.from_json(value, dimension)
            return range(dimension).index(value)

        read = [tuple(map(part, factor)) for factor in listed]
        if list(factors := cls(read)) != read:
            raise ValueError("the factors are out of order")
        return factors

    def as_json(self, fits: Sequence[Fitted]) -> list[Any]:
        """The factors as nested lists, which name each fit by its position."""
        return [
            [
                {"fit": fits.index(p.fit), "number": p.number} if isinstance(p, Weight) else p
                for p in factor
            ]
            for factor in self
        ]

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
                if isinstance(part, Weight):
                    row *= fitted[part.fit][part.number]
                elif isinstance(part, int):
                    row *= columns[part]
                else:
                    row *= formula.evaluate(part, columns.T)
        return weights.T

    def pull_back(self, y: Floats, seeds: Floats) -> Floats:
        """The gradient (K, N) of the sum of the factors with the weights `seeds`, (K, terms)."""
        gradient, fitted = np.zeros(y.shape), {fit: fit(y) for fit in self.fits}
        fitted_seeds = {fit: np.zeros_like(values) for fit, values in fitted.items()}

        def value(part: int | Formula | Weight) -> Floats:
            if isinstance(part, Weight):
                return fitted[part.fit][part.number]
            return y[:, part] if isinstance(part, int) else formula.evaluate(part, y)

        for factor, seed in zip(self, seeds.T, strict=True):
            values = list(map(value, factor)) if len(factor) > 1 else []
            for k, part in enumerate(factor):
                own = math.prod(values[:k] + values[k + 1 :], start=seed)
                if isinstance(part, Weight):
                    fitted_seeds[part.fit][part.number] += own
                elif isinstance(part, int):
                    gradient[:, part] += own
                else:
                    formula.pull_back(part, y, own, gradient)
        return sum((fit.pull_back(y, own) for fit, own in fitted_seeds.items()), gradient)
