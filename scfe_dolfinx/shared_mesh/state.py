"""What is derived on one shared mesh, and goes when that mesh is refined."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.spaces import Estimator, Focus
from scfe_dolfinx.diffusion.flux_sample import LEADING, strengths
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.norms import WorstCase
from scfe_dolfinx.parameters.search import distinct, extreme_samples, maximise, typical_samples
from scfe_dolfinx.parameters.tails import Tails
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.gram import BasisGram
from scfe_dolfinx.reduced_basis.mean_training import train_in_mean
from scfe_dolfinx.reduced_basis.model import ABOVE_DATA, EXACT, ReducedModel
from scfe_dolfinx.shared_mesh.estimators import energy_indicators
from scfe_dolfinx.shared_mesh.known_errors import KnownErrors
from scfe_dolfinx.shared_mesh.sampled_marking import sampled_estimator
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_POOL = 1024  # Parameter values on which the reduced basis is trained and the grid is judged.
_STEERING = 12  # Parameter values whose indicators mark the mesh.
_REDUCED_SHARE = 0.15  # The reduced basis may cost this share of the error that is aimed at.
# The search for the basis' largest error: its further samples, its starts, its trials along each
# direction, its most rounds, and by how much the error may pass the tolerance.
_SEARCH, _STARTS, _LINE, _ROUNDS, _OVERSHOOT = 1024, 12, 7, 4, 1.5
_LENIENT = 2  # For a quantity, whose bound holds its square, the basis may err this much more.
# Without closed forms a basis grows fast with its accuracy, and the mean square sees it as it is.
MEAN_SHARE = 0.4
_DATA_SHARE = 0.7  # Of the basis' tolerance, for the stand-ins of the data.
_TIGHTER = 0.9  # Training again pays once the tolerance has fallen by this factor.


class Pool(NamedTuple):
    """Samples y, the reduced solutions c there, and what those were computed for.

    `error` estimates the largest relative energy error of the reduced basis from above. Without
    closed forms it is, in the mean square, that mean.
    """

    y: Floats
    c: Floats
    error: float
    tolerance: float
    basis_size: int
    directions: list[int]
    critical: Floats
    weights: Floats | float = 1.0
    of_data: float = 0.0

    @property
    def shortfall(self) -> float:
        """The error of the data's stand-ins over what it may be."""
        return self.of_data / (_DATA_SHARE * self.tolerance)


class Interpolant(NamedTuple):
    """The solutions at a grid's points in the reduced basis, and their surpluses."""

    grid: SparseGrid
    coefficients: Floats
    surpluses: Floats


class Borrowed(NamedTuple):
    """The first functions of a basis, if they come from a coarser mesh.

    Attributes:
        size: How many they are, with the liftings.
        snapshots: The parameter values that they were solved for.
        directions: Those that they were trained in.
    """

    size: int
    snapshots: Floats
    directions: list[int]


class MeshState:
    """A reduced model, and values that are computed again only when its basis has grown.

    All methods are collective. A basis that has `Borrowed` functions is not trained.
    """

    def __init__(
        self, reduced: ReducedModel, settings: Settings, borrowed: Borrowed | None = None
    ) -> None:
        self.reduced, self._settings, self.borrowed = reduced, settings, borrowed
        self._model = reduced.space.scheme.model
        self.floor = Floor(reduced.forcing.scale, reduced.norms)
        self.in_mean = not (settings.norm.pointwise or self._model.has_closed_forms)
        self.known = KnownErrors()
        self._pool: Pool | None = None
        self._searched = math.inf, math.inf  # The accuracy and the result of the last search.
        self._interpolant: Interpolant | None = None
        self._gram: BasisGram | None = None
        self._strengths: Floats | None = None
        self._spatial: tuple[Floats, Floats, Estimator] | None = None

    def fork(self) -> "MeshState":
        """A copy whose basis can grow while this one's stands."""
        other = copy.copy(self)
        other.reduced, other.known = self.reduced.fork(), self.known.copy()
        other.floor = Floor(self.reduced.forcing.scale, other.reduced.norms)
        return other

    def lent(self) -> Borrowed:
        """The functions that a finer mesh can borrow."""
        reduced = self.reduced
        return self.borrowed or Borrowed(reduced.size, reduced.snapshot_rows, reduced.directions)

    def settled(self) -> "MeshState":
        """The state in which this mesh's own solutions have replaced the borrowed functions."""
        if not self.borrowed:
            return self
        old, reduced = self.reduced, self.reduced.of_snapshots()
        guess = None if old.space.direct else lambda y: old.functions(old.solve(y))
        reduced.add_solutions(self.borrowed.snapshots, guess)
        other = MeshState(reduced, self._settings)
        other._spatial, other._strengths = self._spatial, self._strengths
        return other

    def basis_error(self, accuracy: float, search: bool = True) -> float:
        """The largest relative error of the basis, after training it in all directions.

        An earlier one stands if it was for about this accuracy. Without a `search` it is that on
        the pool.
        """
        dimension, accuracy = len(self._model.box), accuracy * (1 if self.in_mean else _LENIENT)
        if self._searched[0] > accuracy:
            everywhere = list(range(dimension)), accuracy, np.empty((0, dimension)), 0.0
            if not search:
                return self.pool(Focus(*everywhere)).error
            self.search_basis_error(Focus(*everywhere))
        return self._searched[1]

    def pool(self, focus: Focus) -> Pool:
        """The samples, with the reduced solutions there once they are accurate enough."""
        reduced, norm, box, pool = self.reduced, self._settings.norm, self._model.box, self._pool
        reduced.include(norm.directions(len(box), focus.directions))
        if self.in_mean:
            return self._pool_in_mean(MEAN_SHARE * max(focus.accuracy, EXACT))
        # The norm dual to A_0 can understate an energy error by the root of that ratio.
        ratio = reduced.space.scheme.operator.least_ratio
        tolerance = _REDUCED_SHARE * max(focus.accuracy, EXACT) * np.sqrt(ratio)
        if (
            pool is None
            or tolerance < _TIGHTER * pool.tolerance
            or (pool.basis_size, pool.directions) != (reduced.size, reduced.directions)
            or not np.array_equal(pool.critical, focus.critical)
        ):

            def suspects() -> Floats:
                return np.vstack([self.floor.valley, focus.critical, reduced.forcing.landmarks])

            y = norm.pool(box.measures, _POOL, reduced.directions, suspects)
            c, errors = (
                (reduced.solve(y), np.ones(1)) if self.borrowed else reduced.train(y, tolerance)
            )
            pool = Pool(
                y,
                c,
                float(errors.max() / np.sqrt(ratio)),
                tolerance,
                reduced.size,
                reduced.directions,
                focus.critical,
                of_data=reduced.error_of_data(),
            )
        self._pool = pool
        return pool

    @property
    def trained(self) -> Pool | None:
        """The last pool, if there was one."""
        return self._pool

    def _pool_in_mean(self, tolerance: float) -> Pool:
        reduced, pool = self.reduced, self._pool
        if pool is None or tolerance < _TIGHTER * pool.tolerance:
            error, of_data = train_in_mean(reduced, tolerance)
            y, weights = Tails.of(self._model.box.measures).samples(_POOL)
            pool = Pool(y, y[:0], error, tolerance, -1, reduced.directions, y[:0], weights, of_data)
        self._pool = pool
        return pool

    def pool_solutions(self, focus: Focus) -> Pool:
        """The pool, with its reduced solutions even if its training did not need them."""
        if (pool := self.pool(focus)).basis_size != self.reduced.size:
            pool = pool._replace(c=self.reduced.solve(pool.y), basis_size=self.reduced.size)
        self._pool = pool
        return pool

    def search_basis_error(self, focus: Focus) -> None:
        """Train the basis on the pool, and for the worst case also between its samples."""
        self.pool(focus)
        if isinstance(self._settings.norm, WorstCase):
            self._train_at_peaks(focus)
        if self.reduced.includes_all:
            self._searched = focus.accuracy, self.pool(focus).error

    def _train_at_peaks(self, focus: Focus) -> None:
        reduced, dimension = self.reduced, len(self._model.box)
        lines = dict.fromkeys(range(dimension), _LINE)
        samples = distinct(extreme_samples(dimension, _SEARCH + _POOL)[_POOL:])

        def errors(y: Floats) -> Floats:
            return reduced.errors(y, self.floor)

        for _ in range(_ROUNDS):
            tolerance = self.pool(focus).tolerance
            summits, heights = maximise(errors, samples, errors(samples), lines, _STARTS, sweeps=1)
            tolerance = max(tolerance, ABOVE_DATA * self.pool(focus).of_data)
            if heights[0] <= _OVERSHOOT * tolerance or reduced.is_full:
                return
            reduced.train(np.vstack([summits, samples]), tolerance)
        self.pool(focus)

    def interpolant(self, grid: SparseGrid) -> Interpolant:
        """That on a grid. The points of an earlier one are solved again only in a larger basis."""
        known, size = self._interpolant, self.reduced.size
        if known is None or known.coefficients.shape[1] != size or known.grid is not grid:
            kept = known and known.coefficients.shape[1] == size
            old = known.coefficients if known and kept else np.empty((0, size))
            coefficients = np.vstack([old, self.reduced.solve(grid.points[len(old) :])])
            known = self._interpolant = Interpolant(
                grid, coefficients, grid.surpluses(coefficients)
            )
        return known

    def gram(self, grid: SparseGrid) -> BasisGram:
        """The Gram matrices of the basis."""
        if self._gram is None or self._gram.size != self.reduced.size:
            leading = self.interpolant(grid).coefficients[:LEADING]
            self._gram = BasisGram(self.reduced, leading, exact=self._settings.published)
        return self._gram

    def strengths(self, grid: SparseGrid) -> Floats:
        """See `Spaces`. They hardly depend on the grid, so the first one serves."""
        if self._strengths is None:
            leading = self.interpolant(grid).coefficients[:LEADING]
            self._strengths = strengths(
                self.reduced.space.scheme.operator, self.gram(grid).flux_squares(leading)
            )
        return self._strengths

    def spatial_estimator(self, focus: Focus, trained: bool = True) -> Estimator:
        """See `Spaces`. It ignores the grid, so it stands until a bound moves the focus.

        Unless the basis is to be `trained` on the pool, it gets just the solutions that are judged.
        """
        if not self._model.separable:
            return self.sampled_estimator(focus.critical)
        pool = self.pool(focus).y if trained else self._typical_samples
        pool = self._typical_samples if self.in_mean else pool
        if self._spatial is None or not np.array_equal(self._spatial[0], focus.critical):
            y, weights = self._settings.norm.few(
                pool, _STEERING, lambda: self.suspects(focus.critical)
            )
            if self.borrowed or not (trained or self._pool):
                self.reduced.add_solutions(y)
            self._spatial = focus.critical, y, self._estimate_spatial(y, weights)
        return self._spatial[2]

    def sampled_estimator(self, critical: Floats | None = None) -> Estimator:
        """That for data which are not separable. Without `critical`, any earlier one serves."""
        known = self._spatial
        if known is None or not (critical is None or np.array_equal(known[0], critical)):
            critical = self._typical_samples[:0] if critical is None else critical
            estimator = sampled_estimator(self.reduced, self._settings.norm, critical)
            known = self._spatial = critical, critical[:0], estimator
        return known[2]

    def steering_samples(self) -> Floats:
        """The parameter values at which the mesh was last judged."""
        return np.empty((0, len(self._model.box))) if self._spatial is None else self._spatial[1]

    def suspects(self, critical: Floats) -> Floats:
        """A few parameter values at which the mesh is likely to be at its worst."""
        first = (
            critical,
            extreme_samples(len(self._model.box), 2),
            self.floor.valley[1:3],
        )
        return np.vstack([*first, *self.reduced.snapshots])[:_STEERING]

    def tail(self, grid: SparseGrid) -> float:
        """The relative root mean square error from the directions that are not included."""
        tail = np.setdiff1d(np.arange(len(self._model.box)), self.reduced.directions)
        if not len(tail):
            return 0.0
        # About half of a_n grad U is a gradient, and only that part changes u.
        variances = np.mean(self._typical_samples[:, tail] ** 2, axis=0)
        return float(np.sqrt(variances @ self.strengths(grid)[tail] ** 2 / 2))

    @cached_property
    def _typical_samples(self) -> Floats:
        return typical_samples(self._model.box.measures, _POOL)

    def _estimate_spatial(self, y: Floats, weights: Floats | float) -> Estimator:
        reduced, norm = self.reduced, self._settings.norm
        c = reduced.solve(y)
        squares, norms = energy_indicators(reduced, y, c), reduced.solution_norms(y, c)
        squares /= (
            self._model.scale.nonzero(norm.reference(norms, lambda: self.floor(y), weights)) ** 2
        )
        sums = allreduce(reduced.comm, squares.sum(axis=0))
        return Estimator(norm.of(np.sqrt(sums), weights), squares @ norm.emphasis(sums, 2, weights))
