"""The two norms over the parameter box: the worst case, and the root mean square."""

import abc
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.parameters.sampling import representatives
from scfe_dolfinx.parameters.search import (
    ascend,
    distinct,
    extreme_samples,
    line_sizes,
    maximise,
    typical_samples,
)
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients

type Measures = Sequence[Measure]
type Suspects = Callable[[], Floats]
"""Gives parameter values at which an error is likely to peak. Only the worst case asks for them."""

_SEARCH_SAMPLES = 2048
_MEAN_SAMPLES = 8192


class OverBox[T](Protocol):
    """A function of the parameters that has its own way to each norm."""

    def maximum(self) -> T:
        """Its largest value over the box."""

    def root_mean_square(self) -> T:
        """Its root mean square under the distributions."""


class Norm(abc.ABC):
    """A norm over the parameters. `weights` belong to samples, and have the mean 1.

    Attributes:
        name: The value of the option `norm`.
        words: How a sentence calls it.
        pointwise: Whether a bound in it holds at each single y.
    """

    name: str
    words: str
    pointwise: bool

    @abc.abstractmethod
    def take[T](self, function: OverBox[T]) -> T:
        """The norm of a function that knows how to find it."""

    @abc.abstractmethod
    def of(self, values: Floats, weights: Floats | float = 1.0) -> float:
        """The norm of a function, from its sizes at samples."""

    @abc.abstractmethod
    def reference(
        self, norms: Floats, floors: Callable[[], Floats], weights: Floats | float = 1.0
    ) -> Floats:
        """What each sample's error is relative to: from the norms of u, and floors under them."""

    @abc.abstractmethod
    def emphasis(self, squares: Floats, power: int, weights: Floats | float = 1.0) -> Floats:
        """How much each sample counts in marking, given its squared error."""

    @abc.abstractmethod
    def directions(self, dimension: int, strong: list[int]) -> list[int]:
        """The directions that an estimate must cover, given those that matter most."""

    @abc.abstractmethod
    def samples(self, measures: Measures, count: int) -> Floats:
        """Samples (count, N) from which `of` estimates the norm."""

    @abc.abstractmethod
    def pool(
        self, measures: Measures, count: int, directions: list[int], suspects: Suspects
    ) -> Floats:
        """Such samples for a model that covers some directions."""

    @abc.abstractmethod
    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        """A few samples for a function that is costly and smooth, and their weights."""

    @abc.abstractmethod
    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Samples at which to measure a true error, and those among them that `of` takes."""

    @abc.abstractmethod
    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        """zeta_i. If `rough`, it need only rank the indices."""

    @abc.abstractmethod
    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        """The norm of each L_p."""

    @abc.abstractmethod
    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        """Lambda_q: the norm of (sum_p |L_p|^q)^(1/q), for q = 1 or 2."""


class WorstCase(Norm):
    """The maximum over the box, which is found by search."""

    name, words, pointwise = "max", "worst case", True

    def take[T](self, function: OverBox[T]) -> T:
        """The maximum."""
        return function.maximum()

    def of(self, values: Floats, weights: Floats | float = 1.0) -> float:
        """The largest value."""
        return float(np.max(values))

    def reference(
        self, norms: Floats, floors: Callable[[], Floats], weights: Floats | float = 1.0
    ) -> Floats:
        """Each sample's own norm, or its floor."""
        return np.maximum(norms, floors())

    def emphasis(self, squares: Floats, power: int, weights: Floats | float = 1.0) -> Floats:
        """The worst samples count most, yet one that is nearly as bad is not put off."""
        return (squares / max(squares.max(), 1e-300)) ** power

    def directions(self, dimension: int, strong: list[int]) -> list[int]:
        """All of them, as the worst case sums over the weak ones too."""
        return list(range(dimension))

    def samples(self, measures: Measures, count: int) -> Floats:
        """Corners and other extreme points."""
        return extreme_samples(len(measures), count)

    def pool(
        self, measures: Measures, count: int, directions: list[int], suspects: Suspects
    ) -> Floats:
        """Those, and the suspects."""
        return distinct(np.vstack([self.samples(measures, count), suspects()]))

    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        """The first suspects."""
        return suspects()[:count], 1.0

    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Extreme points, the worst that a run found, and the centre."""
        rows = np.vstack([self.samples(measures, 24 * effort), worst, np.zeros(len(measures))])
        return np.unique(rows, axis=0), slice(None)

    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        """By search, or if `rough` at the index's points."""
        return detail.at_nodes(gram) if rough else detail.maximum(gram)

    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        """By a search for each."""
        samples = np.vstack([grid.points, extreme_samples(grid.dimension, _SEARCH_SAMPLES)])
        starts = samples[np.abs(grid.lagrange(samples)).argmax(axis=0)]
        norms = np.empty(len(grid))
        for part in chunks(len(grid), 32 * len(grid)):

            def own(trials: Floats, part: slice = part) -> Floats:
                count, size, _ = trials.shape
                values = grid.lagrange(trials.reshape(count * size, grid.dimension))[:, part]
                return np.abs(np.einsum("ptp->pt", values.reshape(count, size, count)))

            norms[part] = ascend(own, starts[part], line_sizes(grid), sweeps=4)[1]
        return norms

    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        """By search."""
        lebesgue = _lebesgue_function(grid, q)
        samples = extreme_samples(grid.dimension, _SEARCH_SAMPLES)
        return float(maximise(lebesgue, samples, lebesgue(samples), line_sizes(grid))[1][0])


class RootMeanSquare(Norm):
    """The L2 norm under the parameters' distributions."""

    name, words, pointwise = "l2", "root mean square", False

    def take[T](self, function: OverBox[T]) -> T:
        """The root mean square."""
        return function.root_mean_square()

    def of(self, values: Floats, weights: Floats | float = 1.0) -> float:
        """The root of the weighted mean square."""
        return root_mean_square(values, weights)

    def reference(
        self, norms: Floats, floors: Callable[[], Floats], weights: Floats | float = 1.0
    ) -> Floats:
        """The root mean square of the norms, for all samples."""
        return np.full(len(norms), root_mean_square(norms, weights))

    def emphasis(self, squares: Floats, power: int, weights: Floats | float = 1.0) -> Floats:
        """By its weight."""
        return np.full(len(squares), weights) / len(squares)

    def directions(self, dimension: int, strong: list[int]) -> list[int]:
        """The strong ones, as weak ones add only their squares."""
        return strong

    def samples(self, measures: Measures, count: int) -> Floats:
        """Quasi-random samples of the distributions."""
        return typical_samples(measures, count)

    def pool(
        self, measures: Measures, count: int, directions: list[int], suspects: Suspects
    ) -> Floats:
        """Those, with the other directions at the centre."""
        return self.samples(measures, count) * np.isin(np.arange(len(measures)), directions)

    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        """Representatives of the pool."""
        return representatives(pool, count)

    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Samples of the distributions, after four extreme points that are only shown."""
        if not measures:
            return np.zeros((1, 0)), slice(None)
        rows = extreme_samples(len(measures), 4), self.samples(measures, 64 * effort)
        return np.vstack(rows), slice(len(rows[0]), None)

    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        """Exactly."""
        return detail.root_mean_square(gram, measures)

    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        """Exactly."""
        return np.linalg.norm(orthonormal_coefficients(grid, measures, np.eye(len(grid))), axis=0)

    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        """Exactly for q = 2. For q = 1 the integrand is no polynomial, so it is sampled."""
        if q == 2:
            return float(np.linalg.norm(self.of_lagrange_functions(grid, measures)))
        return self.of(_lebesgue_function(grid, q)(self.samples(measures, _MEAN_SAMPLES)))


NORMS: dict[str, Norm] = {norm.name: norm for norm in (WorstCase(), RootMeanSquare())}


def root_mean_square(values: Floats, weights: Floats | float = 1.0) -> float:
    """That of samples, with weights of the mean 1."""
    return float(np.sqrt(np.mean(weights * values**2)))


def _lebesgue_function(grid: SparseGrid, q: int) -> Callable[[Floats], Floats]:
    def lebesgue(y: Floats) -> Floats:
        parts = (grid.lagrange(y[part]) for part in chunks(len(y), len(grid)))
        return np.concatenate([np.linalg.norm(part, ord=q, axis=1) for part in parts])

    return lebesgue
