"""A scalar output as a function of the parameters, and its statistics."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.factors import Factors
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import transform
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients


class Sobol(NamedTuple):
    """Shares of the variance by parameter name: due to it alone, and with all its interactions."""

    first: dict[str, float]
    total: dict[str, float]


class Estimate(NamedTuple):
    """A figure from sampling, and its standard error. The surrogate's error is not in it."""

    value: float
    standard_error: float


class LinearForm(NamedTuple):
    """Q = sum_q theta_q(y) (constants_q + slopes_q . w) for the function with the basis weights w.

    Attributes:
        size: That of the integrands, which tells rounding from variation.
    """

    factors: Factors
    slopes: Floats
    constants: Floats
    size: float

    def terms(self, weights: Floats | None) -> Floats:
        """The brackets, (n, terms), for rows of weights; `None` stands for each function alone."""
        return (self.slopes.T if weights is None else weights @ self.slopes.T) + self.constants

    def __call__(self, y: Floats, weights: Floats) -> Floats:
        """Q for rows of y and of weights."""
        return (self.factors(y) * self.terms(weights)).sum(axis=1)


class QuantityData(NamedTuple):
    """A quantity's values at the points of its own grid.

    Attributes:
        noise: Variations below this size are rounding or the solver's tolerance.
        warnings: What went wrong in computing it, as sentences. A file keeps them in its result.
    """

    grid: SparseGrid
    values: Floats
    noise: float
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """Q(y, u_I(y)) as a polynomial in y. Call it with one `y`, or with rows of them.

    Every rank has all of it, so nothing here is collective.
    """

    _box: Box
    _data: QuantityData

    def __call__(self, y: npt.ArrayLike) -> Floats | float:
        """The values at parameters in the user's units: a float, or an array (n,)."""
        rows, single = self._box.rows(y)
        values = np.empty(len(rows))
        for part in chunks(len(rows), 8 * len(self._box)):
            values[part] = self._data.grid.expand(
                self._surpluses, self._box.reference(rows[part])[0]
            )
        return float(values[0]) if single else values

    def __repr__(self) -> str:
        return f"<Quantity with mean {self.mean:.6g} and standard deviation {self.std:.3g}>"

    @property
    def mean(self) -> float:
        """The mean under the parameters' distributions, without sampling."""
        return float(self._expansion[0])

    @property
    def variance(self) -> float:
        """The variance, likewise. It is a sum of squares."""
        return float(np.sum(self._expansion[1:] ** 2))

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance)

    def sobol(self) -> Sobol:
        """The first and total Sobol indices. All are 0 if the quantity varies only by rounding."""
        first = total = np.zeros(len(self._box))
        if self.std > self._data.noise:
            shares, depends = self._expansion**2 / self.variance, self._data.grid.node_numbers > 0
            first, total = (shares * (depends.sum(axis=1) == 1)) @ depends, shares @ depends
        names = self._box.names
        return Sobol(*(dict(zip(names, s.tolist(), strict=True)) for s in (first, total)))

    def sample(self, n: int, seed: int | None = 0) -> Floats:
        """The values at n independent draws of the parameters."""
        if not isinstance(n, Integral) or n < 1:
            raise InputError(f"n: found {n!r}; give a whole number of samples, 1 or more")
        rng, values = np.random.default_rng(seed), np.empty(n)
        for part in chunks(n, 8 * len(self._box)):
            draws = rng.random((part.stop - part.start, len(self._box)))
            values[part] = self._data.grid.expand(
                self._surpluses, transform(self._box.measures, draws)
            )
        return values

    def quantile(self, probability: float, n: int = 100_000, seed: int | None = 0) -> Estimate:
        """The value that is not exceeded with a probability, from n samples.

        The standard error is half the distance between the quantiles one binomial standard
        deviation to either side.
        """
        if not isinstance(probability, Real) or not 0 < probability < 1:
            raise InputError(f"probability: found {probability!r}; give a number between 0 and 1")
        samples = self.sample(n, seed)
        spread = math.sqrt(probability * (1 - probability) / n)
        levels = probability + spread * np.array([-1, 0, 1])
        if not 0 < levels[0] < levels[2] < 1:
            raise InputError(f"n: {n} samples do not reach the probability {probability}; raise n")
        low, value, high = np.quantile(samples, levels)
        return Estimate(float(value), float(high - low) / 2)

    def exceedance(self, limit: float, n: int = 100_000, seed: int | None = 0) -> Estimate:
        """The probability of a value above a limit, from n samples.

        If no sample passes the limit, or all do, the standard error is still about 1 / n.
        """
        if not isinstance(limit, Real) or math.isnan(limit):
            raise InputError(f"limit: found {limit!r}; give a number")
        count = np.count_nonzero(self.sample(n, seed) > limit)
        smoothed = (count + 1) / (n + 2)
        return Estimate(float(count / n), math.sqrt(smoothed * (1 - smoothed) / n))

    @cached_property
    def _surpluses(self) -> Floats:
        return self._data.grid.surpluses(self._data.values)

    @cached_property
    def _expansion(self) -> Floats:
        return orthonormal_coefficients(self._data.grid, self._box.measures, self._data.values)
