"""The reduced basis on one shared mesh, and all that is derived from it."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import LEADING_POINTS, Focus, SpatialError
from scfe_dolfinx.diffusion.flux_sample import strengths
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.sampling import extreme_samples, typical_samples
from scfe_dolfinx.problem.scale import Floor
from scfe_dolfinx.reduced_basis.energy_bounds import EnergyBounds, FluxBasis, FluxSolves
from scfe_dolfinx.reduced_basis.gram import BasisGram
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.reduced_basis.pool import POOL_SIZE, Pool, train_at_peaks, train_on_pool
from scfe_dolfinx.reduced_basis.training import Trainer
from scfe_dolfinx.shared_mesh.residuals import energy_indicators
from scfe_dolfinx.shared_mesh.sampled_marking import sampled_estimator
from scfe_dolfinx.sparse_grid.grid import SparseGrid

_MARKING_SAMPLES = 12  # The parameter values whose indicators mark the mesh.
_LENIENT = 2  # For a quantity, whose bound holds its square, the basis may err this much more.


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
        directions: The parameters that they were trained in.
    """

    size: int
    snapshots: Floats
    directions: list[int]


class _Judged(NamedTuple):
    """The estimate of a mesh's error, the samples of y behind it, and the focus that chose them."""

    critical: Floats
    y: Floats
    error: SpatialError


class MeshState:
    """The latest reduced model on a mesh, and values that stand until its basis grows.

    Only the methods called `train...` and `solve...` add to the basis. All methods are collective.

    Attributes:
        borrowed: What the basis has from a coarser mesh. Such a basis is never trained.
        in_mean: Whether the basis is trained for the mean square, on ever new samples.
        pool: What the last training left.
    """

    def __init__(
        self, trainer: Trainer, settings: Settings, borrowed: Borrowed | None = None
    ) -> None:
        self.trainer, self._settings, self.borrowed = trainer, settings, borrowed
        self._model = trainer.reduced.space.scheme.model
        self.floor = Floor(trainer.reduced.forcing.scale, trainer.latest_norms)
        self.in_mean = not (settings.norm.pointwise or self._model.has_closed_forms)
        self.pool: Pool | None = None
        # The accuracy of the last thorough training in all directions, and the error that it left.
        self._thorough_accuracy = self._thorough_error = math.inf
        self._interpolant: Interpolant | None = None
        self._gram: BasisGram | None = None
        self._strengths: Floats | None = None
        self._judged: _Judged | None = None

    @property
    def reduced(self) -> ReducedModel:
        """The latest model."""
        return self.trainer.reduced

    @cached_property
    def bounds(self) -> EnergyBounds:
        """The bound on the energy error of the reduced solutions, as a function of y."""
        kind = FluxBasis if self.reduced.operator.admits_flux_bases else FluxSolves
        return kind(self.trainer)

    @property
    def marking_samples(self) -> Floats:
        """The parameter values at which the mesh was last judged, (n, N)."""
        return self._judged.y if self._judged else self._no_rows

    def fork(self) -> "MeshState":
        """A copy whose basis can grow while this one's stands."""
        other = copy.copy(self)
        other.trainer = self.trainer.fork()
        if "bounds" in vars(self):
            other.bounds = self.bounds.fork(other.trainer)
        other.floor = Floor(self.reduced.forcing.scale, other.trainer.latest_norms)
        return other

    def lent(self) -> Borrowed:
        """The functions that a finer mesh can borrow."""
        reduced = self.reduced
        return self.borrowed or Borrowed(reduced.size, reduced.snapshots, reduced.directions)

    def settled(self) -> "MeshState":
        """The state in which this mesh's own solutions have replaced any borrowed functions."""
        if not self.borrowed:
            return self
        old, trainer = self.reduced, self.trainer.from_snapshots()
        guess = None if old.space.direct else old.solutions
        trainer.add_solutions(self.borrowed.snapshots, guess)
        other = MeshState(trainer, self._settings)
        other._judged, other._strengths = self._judged, self._strengths
        if self.bounds.cheap:  # A flux stays in equilibrium, whatever the basis of solutions.
            other.bounds = self.bounds.fork(trainer)
        return other

    def train(self, focus: Focus) -> Pool:
        """Train the basis on a pool of samples, unless the last training still suffices."""
        norm, frozen = self._settings.norm, self.borrowed is not None
        self.trainer.include(norm.directions(len(self._model.box), focus.directions))
        aim = norm, focus.accuracy, focus.critical
        self.pool = train_on_pool(self.trainer, self.pool, self.floor, *aim, frozen=frozen)
        return self.pool

    def train_and_solve(self, focus: Focus) -> Pool:
        """Train the basis on the pool, and give the pool with all its reduced solutions."""
        self.pool = self.train(focus).solved_by(self.reduced)
        return self.pool

    def train_thoroughly(self, focus: Focus) -> Pool:
        """Train the basis on the pool, and for the worst case also between its samples."""
        pool = self.train(focus)
        if self._settings.norm.pointwise:
            pool = train_at_peaks(self.trainer, self.floor, lambda: self.train(focus))
        if self.reduced.includes_all:
            self._thorough_accuracy, self._thorough_error = focus.accuracy, pool.error
        return pool

    def train_for_quantity(self, accuracy: float, thoroughly: bool = True) -> float:
        """Train the basis in all directions, and give its largest relative error."""
        if not self.in_mean:
            accuracy *= _LENIENT
        if self._thorough_accuracy <= accuracy:
            return self._thorough_error
        focus = Focus(list(range(len(self._model.box))), accuracy, self._no_rows, 0.0)
        return (self.train_thoroughly(focus) if thoroughly else self.train(focus)).error

    def solve_and_estimate(self, critical: Floats | None, pool: Pool | None) -> SpatialError:
        """The residual estimator of the mesh, which stands until the `critical` values move.

        Args:
            critical: The values of y that the last bound found, or `None` if any will do.
            pool: The samples that the basis is trained on, if it is. Otherwise, or if the basis is
                borrowed, it first gets the solutions at the values that are judged.
        """
        judged, norm = self._judged, self._settings.norm
        if judged and (critical is None or np.array_equal(judged.critical, critical)):
            return judged.error
        watched = self._no_rows if critical is None else critical
        if self._model.separable:
            samples = pool.y if pool and not self.in_mean else self._typical_samples
            y, weights = norm.few(samples, _MARKING_SAMPLES, lambda: self.suspects(watched))
            if self.borrowed or not self.pool:
                self.trainer.add_solutions(y)
            self._judged = _Judged(watched, y, self._estimate(y, weights))
        else:
            error = sampled_estimator(self.trainer, norm, watched)
            self._judged = _Judged(watched, self._no_rows, error)
        return self._judged.error

    def interpolant(self, grid: SparseGrid) -> Interpolant:
        """The reduced solutions at a grid's points. Earlier ones serve while the basis stands."""
        known, size = self._interpolant, self.reduced.size
        if known and known.coefficients.shape[1] != size:
            known = None
        if known is None or known.grid is not grid:
            old = known.coefficients if known else np.empty((0, size))
            coefficients = np.vstack([old, self.reduced.solve(grid.points[len(old) :])])
            known = Interpolant(grid, coefficients, grid.surpluses(coefficients))
        self._interpolant = known
        return known

    def gram(self, grid: SparseGrid) -> BasisGram:
        """The Gram matrices of the basis."""
        if self._gram is None or self._gram.size != self.reduced.size:
            leading = self.interpolant(grid).coefficients[:LEADING_POINTS]
            self._gram = BasisGram(self.reduced, leading, exact=self._settings.published)
        return self._gram

    def strengths(self, grid: SparseGrid) -> Floats:
        """The size of each a_n grad U beside a_0 grad U. The first grid's serve for later ones."""
        if self._strengths is None:
            leading = self.interpolant(grid).coefficients[:LEADING_POINTS]
            squares = self.gram(grid).flux_squares(leading)
            self._strengths = strengths(self.reduced.space.scheme.operator, squares)
        return self._strengths

    def suspects(self, critical: Floats) -> Floats:
        """A few parameter values at which the mesh is likely to be at its worst."""
        corners, valley = extreme_samples(len(self._model.box), 2), self.floor.valley[1:3]
        return np.vstack([critical, corners, valley, self.reduced.snapshots])[:_MARKING_SAMPLES]

    def tail(self, grid: SparseGrid) -> float:
        """The relative root mean square error from the directions that are not included."""
        tail = np.setdiff1d(np.arange(len(self._model.box)), self.reduced.directions)
        if not len(tail):
            return 0.0
        # About half of a_n grad U is a gradient, and only that part changes u.
        variances = np.mean(self._typical_samples[:, tail] ** 2, axis=0)
        return float(np.sqrt(variances @ self.strengths(grid)[tail] ** 2 / 2))

    @property
    def _no_rows(self) -> Floats:
        return np.empty((0, len(self._model.box)))

    @cached_property
    def _typical_samples(self) -> Floats:
        return typical_samples(self._model.box.measures, POOL_SIZE)

    def _estimate(self, y: Floats, weights: Floats | float) -> SpatialError:
        reduced, norm = self.reduced, self._settings.norm
        c = reduced.solve(y)
        squares, norms = energy_indicators(reduced, y, c), reduced.solution_norms(y, c)
        references = norm.reference(norms, lambda: self.floor(y), weights)
        squares /= self._model.scale.nonzero(references) ** 2
        sums = allreduce(reduced.comm, squares.sum(axis=0))
        indicators = squares @ norm.emphasis(sums, 2, weights)
        return SpatialError(norm.of(np.sqrt(sums), weights), indicators)
