"""A scalar output as a function of the parameters, with its statistics and its error bar."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.mean import fewest_hits, least_probability
from scfe_dolfinx.solution.chaos import Chaos, chaos_of
from scfe_dolfinx.solution.figures import (
    HEADINGS,
    Summary,
    html_table,
    model_caution,
    rounded_up,
    std_is_resolved,
)
from scfe_dolfinx.solution.quantity_data import Moments, Output, QuantityData
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.measure import transform

# The probabilities that Chebyshev's inequality may set aside, of which the best one counts.
_SET_ASIDE = np.geomspace(1e-8, 0.5, 60)
_CHAOS_ACCURACY = 1e-5  # The error that a chaos expansion aims at, as a share of the deviation.
_CHAOS_WARNING = 1e-3  # A smaller error, as a share of the deviation, needs no warning.
_NO_BARS = (
    "this solution has no error bounds for its quantities; solve with qtol or rtol, going on from "
    "it as start"
)
_ONLY_IN_MEAN = (
    "error_at: this result holds only the error's root mean square, which a single y can pass; "
    'with bounded ranges, solve with norm="max", going on from this solution as start'
)


class Sobol(NamedTuple):
    """Shares of the variance by parameter name: due to it alone, and with all its interactions."""

    first: dict[str, float]
    total: dict[str, float]


class _Sampled(NamedTuple):
    value: float
    standard_error: float


class Estimate(_Sampled):
    """A figure from sampling, which unpacks into its value and its standard error.

    Attributes:
        low: The least that the true figure can be, given the quantity's error bound and a
            binomial limit as sure as three standard errors. `None` without an error bound.
        high: The most that the true figure can be, or `None` where `low` is.
    """

    low: float | None = None
    high: float | None = None

    def _within(self, low: float, high: float) -> "Estimate":
        self.low, self.high = float(low), float(high)
        return self

    def __repr__(self) -> str:
        ends = "" if self.low is None else f", low={self.low!r}, high={self.high!r}"
        return f"Estimate(value={self.value!r}, standard_error={self.standard_error!r}{ends})"


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A quantity as a function of y. Call it with one `y`, or with rows of them.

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

    def gradient(self, y: npt.ArrayLike) -> Floats:
        """The derivatives by the parameters, in the user's units: an array (N,), or (n, N).

        They are exact for the surrogate. The error bar does not cover them.
        """
        rows, single = self._box.rows(y)
        gradients = np.empty(rows.shape)
        for part in chunks(len(rows), 16 * self._width + len(self._data.grid)):
            reference = self._box.reference(rows[part])[0]
            gradients[part] = self._gradient_at(reference) / self._box.slopes(reference)
        return gradients[0] if single else gradients

    def chaos(self) -> Chaos:
        """The expansion in the orthonormal polynomials of the distributions.

        Where the quantity is no polynomial, the expansion is cut off. It warns if its error is
        then above both the error bar and a thousandth of the standard deviation.
        """
        chaos = self._chaos
        if chaos.error > max(self.error_bound or 0, _CHAOS_WARNING * self.std, self._data.noise):
            warnings.warn(
                f"chaos: {len(chaos.coefficients):,} terms leave an error of {chaos.error:.2g}, "
                f"beside a standard deviation of {self.std:.2g}; call the quantity itself, or "
                "solve with narrower ranges or fewer parameters",
                RuntimeWarning,
                stacklevel=2,
            )
        return chaos

    def __reduce__(self) -> tuple[type, tuple[QuantityData, Surrogate]]:
        """Leave out the spatial functions, which are large and may lie on other ranks."""
        basis = replace(self._surrogate.basis, comm=MPI.COMM_SELF, functions={})
        return Quantity, (self._data, replace(self._surrogate, basis=basis))

    def __repr__(self) -> str:
        moments = f"mean {self.mean:.6g} and standard deviation {self.std:.3g}"
        if not std_is_resolved(self):
            moments += " (not resolved)"
        parts = [moments]
        if self.error_bound is not None:
            kind = "at most" if self.guaranteed else "about"
            parts.append(f"off by {kind} {rounded_up(self.error_bound)}")
        if caution := model_caution(self):
            parts.append(caution)
        return f"<Quantity with {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return html_table(zip(HEADINGS, Summary.of(self), strict=True))

    @property
    def mean(self) -> float:
        """The mean under the parameters' distributions."""
        return float(self._moments.mean)

    @property
    def variance(self) -> float:
        """The variance, which is never negative. It is 0 if the quantity varies by rounding."""
        variance = float(self._moments.variance)
        return 0.0 if variance <= self._data.noise**2 else variance

    @property
    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance)

    @property
    def error_bound(self) -> float | None:
        """The absolute error in the run's norm over the parameters, and that of `mean` and `std`.

        It is `None` in an `eps` run, in a state between two bounds, and in an old file.
        """
        return self._data.error_bar.size if self._data.error_bar else None

    @property
    def guaranteed(self) -> bool:
        """Whether `error_bound` is a bound, and not only an estimate."""
        return bool(self._data.error_bar and self._data.error_bar.guaranteed)

    @property
    def model_error(self) -> float | None:
        """The estimated absolute effect of what `error_bound` does not cover.

        The causes are straight sides that stand for curves, and the modes that a random field
        lacks. It is `None` where there is neither, and in an old file. It is infinite where the run
        could not estimate it, as in a checkpoint.
        """
        return self._data.model_error

    def error_at(self, y: npt.ArrayLike) -> Floats | float:
        """The error bar at one `y` or at rows of them, which needs no search and suits both norms.

        It is `error_bound` where the result holds nothing sharper. With `norm="l2"` that holds
        only in the mean, so there is a warning then.
        """
        if (bar := self._data.error_bar) is None:
            raise InputError(f"error_at: {_NO_BARS}")
        rows, single = self._box.reference(y)
        errors, radius, output = np.full(len(rows), np.inf), self._data.radius, self._data.form
        if radius and isinstance(output, Output):
            for part in chunks(len(rows), self._width):
                errors[part] = radius(rows[part], output)
        if not bar.pointwise and np.isinf(errors).any():
            warnings.warn(_ONLY_IN_MEAN, RuntimeWarning, stacklevel=2)
        errors[np.isinf(errors)] = bar.size
        return float(errors[0]) if single else errors

    def interval(self, y: npt.ArrayLike) -> tuple[Floats, Floats] | tuple[float, float]:
        """`(low, high)` around the true value at one `y`, or two arrays for rows of them."""
        if (bar := self._data.error_bar) is None:
            raise InputError(f"interval: {_NO_BARS}")
        if not bar.pointwise:
            raise InputError(
                'interval: with norm="l2" the bound holds in the mean, and not at a single y; '
                'solve with norm="max", going on from this solution as start'
            )
        values = self(y)
        return values - bar.size, values + bar.size  # type: ignore[return-value]

    def sobol(self) -> Sobol:
        """The first and total Sobol indices. All are 0 if the quantity varies only by rounding."""
        first = total = np.zeros(len(self._box))
        if self.std > 0:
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
        samples = np.sort(self.sample(n, seed))
        spread = math.sqrt(probability * (1 - probability) / n)
        levels = probability + spread * np.array([-1, 0, 1])
        if not 0 < levels[0] < levels[2] < 1:
            raise InputError(f"n: {n} samples do not reach the probability {probability}; raise n")
        low, value, high = np.quantile(samples, levels)
        estimate = Estimate(float(value), float(high - low) / 2)
        if not self._data.error_bar:
            return estimate

        ranked, reach = np.concatenate([[-np.inf], samples, [np.inf]]), list(self._error_levels())
        return estimate._within(
            max(ranked[fewest_hits(probability - aside, n)] - shift for shift, aside in reach),
            min(ranked[~fewest_hits(1 - probability - aside, n)] + shift for shift, aside in reach),
        )

    def exceedance(self, limit: float, n: int = 100_000, seed: int | None = 0) -> Estimate:
        """The probability of a value above a limit, from n samples.

        If no sample passes the limit, or all do, the standard error is still about 1 / n.
        """
        if not isinstance(limit, Real) or math.isnan(limit):
            raise InputError(f"limit: found {limit!r}; give a number")
        samples = self.sample(n, seed)

        def hits(limit: float) -> int:
            return int(np.count_nonzero(samples > limit))

        smoothed = (hits(limit) + 1) / (n + 2)
        estimate = Estimate(hits(limit) / n, math.sqrt(smoothed * (1 - smoothed) / n))
        if not self._data.error_bar:
            return estimate
        low, high = 0.0, 1.0
        for shift, aside in self._error_levels():
            low = max(low, least_probability(hits(limit + shift), n) - aside)
            high = min(high, 1 - least_probability(n - hits(limit - shift), n) + aside)
        return estimate._within(low, high)

    def _error_levels(self) -> Iterator[tuple[float, float]]:
        """Distances from the true value, each with a bound on the probability of a larger error."""
        bar = self._data.error_bar
        assert bar
        if bar.pointwise:
            yield bar.size, 0.0
        else:
            yield from zip(bar.size / np.sqrt(_SET_ASIDE), _SET_ASIDE, strict=True)

    @property
    def _box(self) -> Box:
        return self._surrogate.box

    @property
    def _width(self) -> int:
        """About how many numbers one value takes while it is computed."""
        form = self._data.form
        width = 8 * len(self._box)
        if form is None:
            return width
        return width + (form.width if isinstance(form, Output) else self._surrogate.basis.width)

    @cached_property
    def _surpluses(self) -> Floats:
        return self._data.grid.surpluses(self._data.values)

    @cached_property
    def _moments(self) -> Moments:
        data = self._data
        return data.sampled or Moments.of(data.grid, self._box.measures, data.values)

    @cached_property
    def _chaos(self) -> Chaos:
        def function(y: Floats) -> Floats:
            return np.concatenate([self._at(y[part]) for part in chunks(len(y), self._width)])

        tolerance = max(_CHAOS_ACCURACY * self.std, self._data.noise)
        return chaos_of(function, self._box, self._data.grid, tolerance)

    def _gradient_at(self, y: Floats) -> Floats:
        form, surrogate = self._data.form, self._surrogate
        if form is None:
            return self._data.grid.pull_back(y, np.outer(self._surpluses, np.ones(len(y))))
        if isinstance(form, Output):
            return form.gradient(y)
        weights = surrogate.weights(y)
        gradient, seeds = form.gradients(y, weights)
        return gradient + surrogate.pull_back(y, weights, seeds)

    def _at(self, y: Floats) -> Floats:
        form = self._data.form
        if form is None:
            return self._data.grid.expand(self._surpluses, y)
        return form(y) if isinstance(form, Output) else form(y, self._surrogate.weights(y))
