"""The error bound on a shared mesh.

Let u_R be the Galerkin solution in the reduced basis. Then B(y)^2 = E(y)^2 + S(y)^2, where E is the
energy norm of u_R - u_I and S is the bound for u_R. E swings between the collocation points, and
costs only small dense products. For the reduced surrogate, which is u_R itself, E is zero.
"""

import math
from collections.abc import Callable

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.collocation.estimators import Bound, Focus
from scfe_dolfinx.parallel import map_rows
from scfe_dolfinx.parameters.maximum import Remembered, line_sizes, maximise
from scfe_dolfinx.parameters.mean import mean_in_rounds, upper_mean
from scfe_dolfinx.parameters.norms import root_mean_square
from scfe_dolfinx.parameters.sampling import (
    distinct,
    extreme_samples,
    lattice,
    mixture,
    resampled,
    seed_for,
)
from scfe_dolfinx.parameters.scan import estimate_warnings
from scfe_dolfinx.parameters.search import Landscape
from scfe_dolfinx.parameters.tails import TAIL_SAMPLES, Tails, Weighted
from scfe_dolfinx.reduced_basis.over_box import ROUGH, SHARP, Found, Product, doubt_about
from scfe_dolfinx.shared_mesh.state import MeshState
from scfe_dolfinx.sparse_grid.grid import SparseGrid

BASIS_SHARE = 0.3
"""The bases of solutions and fluxes may add this share of the accuracy, in squares."""

_SEARCH_SAMPLES = 2048  # E is cheap, so its search starts from the best of many samples.
_MEAN_SAMPLES = 1024  # Each costs only a reduced solve, and the fluxes are drawn from them.
_POLYNOMIAL_EFFORT = 8  # A polynomial's error is far more uneven than a reduced solution's.
_PICTURE_SAMPLES = 1024  # A result keeps so many errors for its picture.
_SHOWN_FLUXES = 4  # So many of the worst values of y show where in space the bound arises.
# The size of the directions that were left out is a guess, so it may explain only this much of S^2.
_LEFT_OUT = 0.75
_STARTS = 8  # The samples from which a quick search for E climbs.
_MOST_STARTS = 64  # A decisive search climbs from up to this many,
_SWEEP_TRIALS = 6000  # as far as one sweep of so many trials allows.
_CRITICAL = 6  # So many of the worst values of S steer the next refinements.
_CRITICAL_REDUCED = 12  # The reduced surrogate takes more, as it has no other solves to steer by.
# Where the mesh is exact, B equals the error, and rounding at a contrast of 1e4 can reach this. It
# is added, but takes at most a tenth of the tolerance.
_ROUNDING = 1e-10


class SharedBound:
    """The bound over the whole box. All methods are collective.

    Args:
        state: The mesh. A basis of fluxes is trained here, and any other basis must have been.
        grid: The sparse grid, or `None` for the reduced surrogate.
        focus: Where the bound must be good.
        basis_error: The estimated relative error of a basis that was trained beforehand.
    """

    def __init__(
        self, state: MeshState, grid: SparseGrid | None, focus: Focus, basis_error: float = 0.0
    ) -> None:
        self._state, self._grid, self._focus, self._basis_error = state, grid, focus, basis_error
        self._space = state.reduced.space
        self._model = self._space.scheme.model

    def interpolation_errors(self, y: Floats, c: Floats | None = None) -> tuple[Floats, Floats]:
        """E and the norm of the surrogate at each y; `c` is u_R there, if it is known."""
        reduced = self._state.reduced
        c = reduced.solve(y) if c is None else c
        if self._grid is None:
            return np.zeros(len(y)), reduced.solution_norms(y, c)
        interpolant = self._interpolant(y)
        return reduced.error_norms(y, c - interpolant), reduced.solution_norms(y, interpolant)

    def is_hopeless(self) -> bool:
        """Whether the mesh alone keeps the worst case from ending the run, by a basis of fluxes."""
        if math.isinf(self._focus.decisive):
            return False
        product = Product(self._relative_spatial, [self._state.bounds])
        return product.of_mesh(self._aim(0.0)) > self._focus.decisive

    def maximum(self) -> Bound:
        """The largest E and the largest S that a search finds, combined as if at one y.

        A quick search tells whether the bound may decide the run. Only then is it made thorough.
        """
        state, forcing, decisive = self._state, self._model.forcing, self._focus.decisive
        suspects = np.vstack([self._focus.critical, forcing.landmarks, self._valley()])
        summits, heights = self._summits(suspects, thorough=False)
        room = math.sqrt(max(decisive**2 - heights[0] ** 2 - self._basis_error**2, 0))
        strong, seed = self._space.scheme.operator.strong_directions, self._space.size
        starts = np.vstack([suspects, summits[:1]])
        landscape = Landscape(starts, strong, forcing.scan, seed, state.floor.bottoms)
        found = Product(self._relative_spatial, [state.bounds]).maximum(landscape, self._aim, room)
        if found.value <= room:
            summits, heights = self._summits(suspects, thorough=True)
        # A basis that was trained beforehand has peaks which so few fluxes may have missed.
        total = math.hypot(found.value, heights[0], self._basis_error)
        total += min(_ROUNDING, decisive / 10)
        norms = state.reduced.norms(suspects := np.vstack([suspects, found.y[:1]]))
        warnings = state.floor.warnings(norms, state.floor.under(suspects, norms))
        warnings += estimate_warnings(doubt_about(forcing.scan, state.bounds))
        if self._grid is None:
            critical = found.worst(_CRITICAL_REDUCED)
            step = -(-len(found.y) // _PICTURE_SAMPLES)
            shown, picture = found.y[::step], found.values[::step]
        else:
            critical = np.vstack([found.worst(_CRITICAL), summits[:3]])
            shown = summits[:_PICTURE_SAMPLES]
            picture = np.hypot(heights[:_PICTURE_SAMPLES], found.value)
        sizes = total, self._spatial(found, total), float(heights[0])
        indicators = self._indicators(found.worst(_SHOWN_FLUXES), total)
        return Bound(*sizes, shown, picture, critical, warnings, indicators, self._spent(found))

    def root_mean_square(self) -> Bound:
        """The root mean square of the bound, by sampling and with a margin for that."""
        return self._trained_mean() if self._state.bounds.cheap else self._sampled_mean()

    def _trained_mean(self) -> Bound:
        """The mean square by a basis of fluxes, at thousands of samples."""
        bounds, unit = self._state.bounds, self._norm(self._samples(self._state.reduced.norms, 1))
        found = Product(lambda y: bounds(y) / unit, [bounds]).trained_mean(self._aim)
        whole, parametric = found, 0.0
        if self._grid is not None:
            whole = Product(lambda y: self._of_surrogate(y) / unit, [bounds]).mean()
            parametric = root_mean_square(self.interpolation_errors(whole.y)[0], whole.weights)
        samples = self._samples(lambda y: self.interpolation_errors(y)[1], _POLYNOMIAL_EFFORT // 2)
        norms = self.interpolation_errors(samples.y)[1]
        norm = float(self._model.scale.nonzero(np.array(root_mean_square(norms, samples.weights))))
        total, shown = whole.value * unit / norm, slice(_PICTURE_SAMPLES)
        sizes = total, self._spatial(found, total) * unit / norm, parametric / norm
        picture = whole.y[shown], whole.values[shown] * unit / norm
        warnings = self._model.scale.warnings(norms)
        indicators = self._indicators(found.worst(_SHOWN_FLUXES), total)
        return Bound(
            *sizes, *picture, self._focus.critical, warnings, indicators, self._spent(found)
        )

    def _sampled_mean(self) -> Bound:
        """The mean square by a flux at each of a few samples, which cheap estimates choose.

        The samples are new, so the fluxes see the errors of the mesh, the basis and the data's
        empirical interpolants as they are. They also see any weak directions that the reduced model
        leaves out, which finer meshes would not remove.
        """
        state, reduced, interpolates = self._state, self._state.reduced, self._grid is not None
        y, weights = self._samples(
            lambda y: self.interpolation_errors(y)[0] if interpolates else reduced.norms(y),
            _POLYNOMIAL_EFFORT if interpolates else 1,
        )
        residuals, norms = reduced.absolute_errors(y)
        errors = np.zeros(len(y))
        if interpolates:
            errors, norms = self.interpolation_errors(y)
        norm = float(self._model.scale.nonzero(np.array(root_mean_square(norms, weights))))
        parametric = upper_mean(weights * (errors / norm) ** 2)
        shares = reduced.comm.bcast(mixture(weights * norms**2, weights * residuals**2, weights))
        first = y[resampled(shares, _SHOWN_FLUXES)[0]]
        Product(self._of_surrogate, [state.bounds]).choose_weights(first)

        def remainders(count: int, seed: int) -> Floats:
            chosen, factors = resampled(shares, count, seed)
            remainder = np.maximum(self._of_surrogate(y[chosen]) ** 2 - errors[chosen] ** 2, 0)
            return factors * weights[chosen] * remainder / norm**2

        remainder, expected = mean_in_rounds(remainders, parametric, self._focus.decisive**2)
        left_out = self._basis_error if self._grid is None else state.tail(self._grid)
        of_mesh = expected - min(left_out**2, _LEFT_OUT * expected)
        total, shown = math.sqrt(parametric + remainder), slice(_PICTURE_SAMPLES)
        sizes = total, math.sqrt(of_mesh), math.sqrt(parametric + expected - of_mesh)
        picture = y[shown], np.hypot(errors / norm, math.sqrt(remainder) * norms / norm)[shown]
        warnings = self._model.scale.warnings(norms)
        return Bound(
            *sizes, *picture, self._focus.critical, warnings, self._indicators(first, total)
        )

    def _samples(self, sizes: Callable[[Floats], Floats], effort: int) -> Weighted:
        """New samples that suit the mean square of some sizes."""
        tails = Tails.of(self._model.box.measures)
        tails = tails.following(lambda y: sizes(y) ** 2, effort * TAIL_SAMPLES)
        seed = seed_for("bound", self._space.size, self._state.reduced.size)
        return tails.samples(effort * _MEAN_SAMPLES, seed)

    def _norm(self, samples: Weighted) -> float:
        norm = root_mean_square(self._state.reduced.norms(samples.y), samples.weights)
        return float(self._model.scale.nonzero(np.array(norm)))

    def _aim(self, of_mesh: float) -> float:
        """The S to train down to, given the mesh's part."""
        focus = self._focus
        if of_mesh > focus.decisive:  # The bases need only show where the mesh is at its worst.
            return math.inf if len(focus.critical) else ROUGH * of_mesh
        enough = min(math.hypot(of_mesh, BASIS_SHARE * focus.accuracy), focus.decisive)
        return max(SHARP * of_mesh, enough, _ROUNDING)

    def _spatial(self, found: Found, total: float) -> float:
        """S, less what only a bound that may end the run would have trained away."""
        if total <= self._focus.decisive:
            return found.value
        return min(found.value, math.hypot(found.of_mesh, BASIS_SHARE * self._focus.decisive))

    def _spent(self, found: Found) -> float:
        """The part of S that is due to a basis which can grow no further."""
        excess = math.sqrt(max(found.value**2 - found.of_mesh**2, 0))
        return excess if self._state.reduced.is_full else 0.0

    def _indicators(self, y: Floats, total: float) -> Floats | None:
        """Each cell's part of the relative S^2 at rows of y, if the bound may end the run."""
        if total > self._focus.decisive:
            return None
        bounds = self._state.bounds
        if any(known := bounds.has_flux(y)):
            y = y[known]
        bounds.add_fluxes(y, own_weights=False)
        return bounds.squares(y) @ self._model.scale.nonzero(self._state.reduced.norms(y)) ** -2

    def _valley(self) -> Floats:
        """Values of y at which the loads nearly cancel: all, unless each costs a flux."""
        floor = self._state.floor
        if self._state.bounds.cheap or not len(valley := floor.valley):
            return floor.valley
        depths = self._state.reduced.norms(valley) / floor(valley)
        return valley[np.argsort(depths, kind="stable")[:_STARTS]]

    def _interpolant(self, y: Floats) -> Floats:
        """The polynomial surrogate in the reduced basis."""
        grid = self._grid
        assert grid is not None
        surpluses = self._state.interpolant(grid).surpluses
        return map_rows(self._space.comm, lambda rows: grid.expand(surpluses, rows), y)

    def _of_surrogate(self, y: Floats) -> Floats:
        """B itself."""
        return self._state.bounds(y, None if self._grid is None else self._interpolant(y))

    def _relative_spatial(self, y: Floats) -> Floats:
        state = self._state
        c = state.reduced.solve(y)
        if self._grid is None or self._model.separable:
            spatial, norms = state.bounds.of_solutions(y, c), state.reduced.galerkin_norms(y, c)
        else:  # With empirical interpolants, u_R is not the Galerkin solution that splits B.
            errors, norms = self.interpolation_errors(y, c)
            spatial = np.sqrt(np.maximum(self._of_surrogate(y) ** 2 - errors**2, 0))
        return spatial / state.floor.under(y, norms)

    def _relative_errors(self, y: Floats) -> Floats:
        errors, norms = self.interpolation_errors(y)
        return errors / self._state.floor.under(y, norms)

    def _summits(self, suspects: Floats, thorough: bool) -> tuple[Floats, Floats]:
        """Values of y and the relative E there: the largest, and then a sample of the box."""
        if self._grid is None:
            return suspects[:0], np.zeros(1)
        dimension, relative = self._grid.dimension, Remembered(self._relative_errors)
        corners = lattice(list(range(dimension)), dimension, corners_only=True)
        count = _SEARCH_SAMPLES if thorough else _SEARCH_SAMPLES // 4
        samples = np.vstack([extreme_samples(dimension, count), suspects, corners[:count]])
        samples = distinct(np.vstack([samples, self._state.floor.valley]))
        y, values = samples, (errors := relative(samples))
        lines = line_sizes(self._grid, range(dimension))
        lines = {n: max(size, self._model.forcing.scan.points(n)) for n, size in lines.items()}
        if thorough:
            starts = np.clip(_SWEEP_TRIALS // max(sum(lines.values()), 1), _STARTS, _MOST_STARTS)
            y, values = maximise(relative, y, values, lines, int(starts), sweeps=2)
        y, values = maximise(relative, y, values, lines, _STARTS, sweeps=5 if thorough else 1)
        return np.vstack([y, samples]), np.append(values, errors)
