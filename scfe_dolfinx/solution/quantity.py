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
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import transform
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients

# Variations below this share of a quantity's integrands are rounding or the solver's tolerance.
NOISE = 1e-9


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


class Moments(NamedTuple):
    """A quantity's mean and variance, and each parameter's first and total Sobol index."""

    mean: float
    variance: float
    first: Floats
    total: Floats


class QuantityData(NamedTuple):
    """A quantity's values at the points of its own grid.

    Attributes:
        noise: The size below which variations are noise.
        warnings: What went wrong in computing it, as sentences. A file keeps them in its result.
        form: What gives its values at any y, if the grid does not hold it exactly.
        sampled: Its moments, if sampling gave them in place of the grid.
    """

    grid: SparseGrid
    values: Floats
    noise: float
    warnings: tuple[str, ...] = ()
    form: LinearForm | None = None
    sampled: Moments | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A quantity of the surrogate as a function of y. Call it with one `y`, or with rows of them.

    Every rank has all of it, so nothing here is collective.
    """

    _data: QuantityData
    _surrogate: Surrogate

    def __call__(self, y: npt.ArrayLike) -> Floats | float:
        """The values at parameters in the user's units: a float, or an array (n,)."""
        rows, single = self._box.rows(y)
        values = np.empty(len(rows))
        for part in chunks(len(rows), self._width):
            values[part] = self._at(self._box.reference(rows[part])[0])
        return float(values[0]) if single else values

    def __repr__(self) -> str:
        return f"<Quantity with mean {self.mean:.6g} and standard deviation {self.std:.3g}>"

    @property
    def mean(self) -> float:
        """The mean under the parameters' distributions."""
        return float(self._moments.mean)

    @property
    def variance(self) -> float:
        """The variance, which is never negative."""
        return float(self._moments.variance)

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance)

    def sobol(self) -> Sobol:
        """The first and total Sobol indices. All are 0 if the quantity varies only by rounding."""
        first = total = np.zeros(len(self._box))
        if self.std > self._data.noise:
            first, total = self._moments.first, self._moments.total
        names = self._box.names
        return Sobol(*(dict(zip(names, s.tolist(), strict=True)) for s in (first, total)))

    def sample(self, n: int, seed: int | None = 0) -> Floats:
        """The values at n independent draws of the parameters."""
        if not isinstance(n, Integral) or n < 1:
            raise InputError(f"n: found {n!r}; give a whole number of samples, 1 or more")
        rng, values = np.random.default_rng(seed), np.empty(n)
        for part in chunks(n, self._width):
            draws = rng.random((part.stop - part.start, len(self._box)))
            values[part] = self._at(transform(self._box.measures, draws))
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

    @property
    def _box(self) -> Box:
        return self._surrogate.box

    @property
    def _width(self) -> int:
        """About how many numbers one value takes while it is computed."""
        return 8 * len(self._box) + (self._surrogate.basis.width if self._data.form else 0)

    @cached_property
    def _surpluses(self) -> Floats:
        return self._data.grid.surpluses(self._data.values)

    @cached_property
    def _moments(self) -> Moments:
        grid, values = self._data.grid, self._data.values
        if self._data.sampled:
            return self._data.sampled
        expansion = orthonormal_coefficients(grid, self._box.measures, values)
        variance, depends = np.sum(expansion[1:] ** 2), grid.node_numbers > 0
        shares = np.append(0, expansion[1:] ** 2) / max(variance, np.finfo(float).tiny)
        first = (shares * (depends.sum(axis=1) == 1)) @ depends
        return Moments(expansion[0], variance, first, shares @ depends)

    def _at(self, y: Floats) -> Floats:
        if self._data.form:
            return self._data.form(y, self._surrogate.weights(y))
        return self._data.grid.expand(self._surpluses, y)
