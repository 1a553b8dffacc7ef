"""The two norms over the parameter box: the worst case, and the root mean square."""

import abc
from collections.abc import Callable, Sequence
from typing import Protocol, override

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.parameters.details import Detail
from scfe_dolfinx.parameters.maximum import climb, line_sizes, line_sweeps, maximise
from scfe_dolfinx.parameters.sampling import (
    Function,
    Weighted,
    distinct,
    extreme_samples,
    representatives,
    typical_samples,
)
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.measure import Measure
from scfe_dolfinx.sparse_grid.moments import orthonormal_coefficients

type Measures = Sequence[Measure]
type Suspects = Callable[[], Floats]
"""Gives parameter values at which an error is likely to peak. Only the worst case asks for them."""

_SEARCH_SAMPLES = 2048  # The climbs on Lagrange functions start from the best of this many.
_SWEEPS = 4  # Of those climbs: two along whole lines, and two that close in on the peak.
_MEAN_SAMPLES = 8192  # For the mean square of the Lebesgue function, which is cheap.


class OverBox[T](Protocol):
    """A function of the parameters that has its own way to each norm."""

    def maximum(self) -> T:
        """The function's largest value over the box."""

    def root_mean_square(self) -> T:
        """The function's root mean square under the distributions."""


class Norm(abc.ABC):
    """A norm over the parameters. `weights` belong to samples, and have the mean 1.

    Attributes:
        name: The value of the option `norm`.
        words: The norm's name in a sentence.
        pointwise: Whether a bound in this norm holds at each single y.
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
        """Samples on which to train a reduced model that covers some directions."""

    @abc.abstractmethod
    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        """A few samples for a function that is costly and smooth, and their weights."""

    @abc.abstractmethod
    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Samples at which to measure a true error, and those among them that `of` takes."""

    @abc.abstractmethod
    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        """The norm zeta_i of a detail. If `rough`, it need only rank the indices."""

    @abc.abstractmethod
    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        """The norm of each Lagrange function L_p, (P,)."""

    @abc.abstractmethod
    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        """Lambda_q: the norm of (sum_p |L_p|^q)^(1/q), for q = 1 or 2."""


class WorstCase(Norm):
    """The maximum over the box, which is found by search."""

    name, words, pointwise = "max", "worst case", True

    @override
    def take[T](self, function: OverBox[T]) -> T:
        return function.maximum()

    @override
    def of(self, values: Floats, weights: Floats | float = 1.0) -> float:
        return float(np.max(values))

    @override
    def reference(
        self, norms: Floats, floors: Callable[[], Floats], weights: Floats | float = 1.0
    ) -> Floats:
        """The norm of u at each sample, or its floor if that is larger."""
        return np.maximum(norms, floors())

    @override
    def emphasis(self, squares: Floats, power: int, weights: Floats | float = 1.0) -> Floats:
        """The worst samples count most, yet one that is nearly as bad is not put off."""
        return (squares / max(squares.max(), 1e-300)) ** power

    @override
    def directions(self, dimension: int, strong: list[int]) -> list[int]:
        """All directions, as the worst case sums over the weak ones too."""
        return list(range(dimension))

    @override
    def samples(self, measures: Measures, count: int) -> Floats:
        """Corners and other extreme points."""
        return extreme_samples(len(measures), count)

    @override
    def pool(
        self, measures: Measures, count: int, directions: list[int], suspects: Suspects
    ) -> Floats:
        return distinct(np.vstack([self.samples(measures, count), suspects()]))

    @override
    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        return suspects()[:count], 1.0

    @override
    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Extreme points, the worst that a run found, and the centre."""
        rows = np.vstack([self.samples(measures, 24 * effort), worst, np.zeros(len(measures))])
        return np.unique(rows, axis=0), slice(None)

    @override
    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        return detail.at_nodes(gram) if rough else detail.maximum(gram)

    @override
    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        samples = np.vstack([grid.points, extreme_samples(grid.dimension, _SEARCH_SAMPLES)])
        starts = samples[np.abs(grid.lagrange(samples)).argmax(axis=0)]
        norms = np.empty(len(grid))
        for part in chunks(len(grid), 32 * len(grid)):

            def sizes(trials: Floats, part: slice = part) -> Floats:
                count = part.stop - part.start  # Climb p is on L_p, so only a diagonal counts.
                values = grid.lagrange(trials)[:, part].reshape(count, -1, count)
                return np.abs(np.einsum("ptp->pt", values)).ravel()

            norms[part] = climb(sizes, starts[part], line_sweeps(line_sizes(grid), _SWEEPS))[1]
        return norms

    @override
    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        lebesgue = _lebesgue_function(grid, q)
        samples = extreme_samples(grid.dimension, _SEARCH_SAMPLES)
        return float(maximise(lebesgue, samples, lebesgue(samples), line_sizes(grid))[1][0])


class RootMeanSquare(Norm):
    """The L2 norm under the parameters' distributions."""

    name, words, pointwise = "l2", "root mean square", False

    @override
    def take[T](self, function: OverBox[T]) -> T:
        return function.root_mean_square()

    @override
    def of(self, values: Floats, weights: Floats | float = 1.0) -> float:
        return root_mean_square(values, weights)

    @override
    def reference(
        self, norms: Floats, floors: Callable[[], Floats], weights: Floats | float = 1.0
    ) -> Floats:
        """The root mean square of the norms, for all samples."""
        return np.full(len(norms), root_mean_square(norms, weights))

    @override
    def emphasis(self, squares: Floats, power: int, weights: Floats | float = 1.0) -> Floats:
        return np.full(len(squares), weights) / len(squares)

    @override
    def directions(self, dimension: int, strong: list[int]) -> list[int]:
        """The strong directions, as weak ones add only their squares."""
        return strong

    @override
    def samples(self, measures: Measures, count: int) -> Floats:
        """Quasi-random samples of the distributions."""
        return typical_samples(measures, count)

    @override
    def pool(
        self, measures: Measures, count: int, directions: list[int], suspects: Suspects
    ) -> Floats:
        """Samples of the distributions, with the other directions at the centre."""
        return self.samples(measures, count) * np.isin(np.arange(len(measures)), directions)

    @override
    def few(self, pool: Floats, count: int, suspects: Suspects) -> tuple[Floats, Floats | float]:
        return representatives(Weighted(pool, np.ones(len(pool))), count)

    @override
    def test_samples(self, measures: Measures, effort: int, worst: Floats) -> tuple[Floats, slice]:
        """Samples of the distributions, after four extreme points that are only shown."""
        if not measures:
            return np.zeros((1, 0)), slice(None)
        rows = extreme_samples(len(measures), 4), self.samples(measures, 64 * effort)
        return np.vstack(rows), slice(len(rows[0]), None)

    @override
    def of_detail(self, detail: Detail, gram: Floats, measures: Measures, rough: bool) -> float:
        return detail.root_mean_square(gram, measures)

    @override
    def of_lagrange_functions(self, grid: SparseGrid, measures: Measures) -> Floats:
        return np.linalg.norm(orthonormal_coefficients(grid, measures, np.eye(len(grid))), axis=0)

    @override
    def lebesgue_constant(self, grid: SparseGrid, q: int, measures: Measures) -> float:
        """Lambda_q, which is exact for q = 2. For q = 1 it is sampled."""
        if q == 2:
            return float(np.linalg.norm(self.of_lagrange_functions(grid, measures)))
        return self.of(_lebesgue_function(grid, q)(self.samples(measures, _MEAN_SAMPLES)))


NORMS: dict[str, Norm] = {norm.name: norm for norm in (WorstCase(), RootMeanSquare())}


def root_mean_square(values: Floats, weights: Floats | float = 1.0) -> float:
    """The root mean square of samples, whose weights have the mean 1."""
    return float(np.sqrt(np.mean(weights * values**2)))


def _lebesgue_function(grid: SparseGrid, q: int) -> Function:
    def lebesgue(y: Floats) -> Floats:
        parts = (grid.lagrange(y[part]) for part in chunks(len(y), len(grid)))
        return np.concatenate([np.linalg.norm(part, ord=q, axis=1) for part in parts])

    return lebesgue
