"""The errors of all quantities on one mesh: at a few values of y, and over the whole box."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.basis_errors import train_for_estimates
from scfe_dolfinx.duality.data_errors import DataError, DataErrors
from scfe_dolfinx.duality.estimates import Estimates
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.radii import EnergyBounds, Radii
from scfe_dolfinx.duality.sizes import Error, Size, sizes_of, typical
from scfe_dolfinx.duality.watch import Sampler, Watch, distinct_rows, importance_sampler
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.mean import mean_in_rounds, upper_mean
from scfe_dolfinx.parameters.sampling import mixture, representatives, resampled, typical_samples
from scfe_dolfinx.parameters.tails import Weighted

_WATCHED_ROWS = 6  # The values of y that get fluxes in each step, for the worst case.
_MEAN_ROWS = 16  # A mean needs fluxes at more values of y than the worst case does.
_MEASURED_ROWS = 8  # The values of y at which a search measures estimates and data errors.
_STEERING_ROWS = 3  # Between two searches, fewer values of y are enough to steer by.
# An empirical interpolant's error is not smooth in y, so it needs more rows by this factor.
_INTERPOLANT_ROWS_FACTOR = 4
_INTERPOLANT_SHARE = 0.25  # The share of a tolerance for the error of the empirical interpolants.
_CERTAIN_SHARE = 0.25  # An error of which the mesh causes this share falls with refinement.
# On a mesh that must grow anyway, an error below this share of its target is not searched for.
_SEARCHED_SHARE = 0.15
_COARSEST_BASIS = 0.1  # No basis has a larger relative error, however loose the targets are.
# Where the error moves with y, the watched values show only a part of its path. Their indicators
# then have this weight beside the residual estimator's.
_WATCHED_WEIGHT = 0.25

type Targets = Mapping[str, float]


class ErrorBars:
    """Bounds for the quantities with a dual, and estimates for the others.

    All methods are collective.

    Args:
        solutions: The mesh and its bases.
        watch: The last mesh's watch, or else the values of y with the largest energy errors.

    Attributes:
        watch: The values of y that stand for the box on this mesh.
        cut_short: Whether the last search ended early, so that its errors may be too small.
    """

    def __init__(self, solutions: PrimalDual, watch: Watch | Floats) -> None:
        self._solutions, self._duals = solutions, solutions.duals
        self._norm, self._goal = solutions.settings.norm, solutions.settings.goal
        self._radii, self._estimates = Radii(solutions), Estimates(solutions)
        self._bounds: dict[int, EnergyBounds] = {}  # By problem, at the watched values.
        self._data_errors: dict[str, DataError] = {}
        self._estimate_indicators = np.zeros(solutions.space.mesh.owned)
        self._in_mean = solutions.states[PRIMAL].in_mean
        self._sampler: Sampler | None = None  # For a basis that is trained in the mean.
        if not isinstance(watch, Watch):
            box = solutions.model.box
            if self._in_mean:
                y = typical_samples(box.measures, _MEASURED_ROWS)
            else:
                y = distinct_rows([watch[:2], box.extremes(2)], _WATCHED_ROWS)
            solutions.solve_at(y)
            watch = Watch(y, 1.0, y[:0], self._sizes())
        self.watch, self.cut_short = watch, False

    def watched(self, targets: Targets) -> dict[str, Error]:
        """The errors of some quantities at the watched values, where all is solved in full."""
        names, watch = [name for name in self._duals.bounded if name in targets], self.watch
        self._need_fluxes(names, marking=True)
        radii = {name: self._norm.of(self._radius(name), watch.weights) for name in names}
        errors = self._with_data_errors(radii, radii, _STEERING_ROWS)
        if len(watch.estimated) and any(name in targets for name in self._duals.estimated):
            errors |= self._estimated(targets, 0.0)
        return errors

    def over_box(self, targets: Targets, thorough: bool) -> dict[str, Error]:
        """Train the bases, give all errors for all y, and move the watch to the worst values.

        Unless they must be `thorough`, the searches end once one error is past its target.
        """
        solutions, errors = self._solutions, dict[str, Error]()
        self._need_fluxes(self._duals.bounded, marking=False)
        accuracies = self._accuracies(targets)
        # A dual's error meets that of u at an angle, which leaves more room than its peaks need.
        basis_errors = [
            state.train_for_quantity(accuracies[k], thoroughly=k == PRIMAL)
            for k, state in enumerate(solutions.states)
        ]
        self.watch = self.watch._replace(sizes=self._sizes())
        if self._in_mean:
            self._draw_watch()
        if self._duals.estimated:
            self.watch = self.watch._replace(
                estimated=self._probe_rows(self._duals.estimated, _MEASURED_ROWS)
            )
            of_basis = train_for_estimates(
                solutions, self._estimates, accuracies[PRIMAL], targets, self._sampler
            )
            errors = self._estimated(targets, of_basis)
        if not self._duals.bounded:
            return errors
        if self._in_mean:
            radii = self._sampled_radii(targets, thorough)
            return errors | self._with_data_errors(radii, radii, _MEASURED_ROWS)
        of_mesh = {name: float(self._radius(name).max()) for name in self._duals.bounded}
        if self._norm.pointwise:
            failed = any(error.size > targets[name] for name, error in errors.items())
            radii = self._maxima(basis_errors, targets, thorough, failed)
        else:
            radii = self._root_mean_squares(basis_errors)
        return errors | self._with_data_errors(radii, of_mesh, _MEASURED_ROWS)

    def indicators(self, ratios: Mapping[str, float]) -> Floats:
        """What to mark by, for quantities whose errors are these multiples of their targets."""
        names = [name for name in self._duals.bounded if name in ratios]
        self._need_fluxes(names, marking=True)
        indicators = self._normalised(self._estimate_indicators) * sum(
            ratios[name] ** 2 for name in self._duals.estimated if name in ratios
        )
        for name in names:
            radii, data = self._radius(name), self._data_errors[name]
            leader = self._duals.bounded[name].leader
            emphasis = self._norm.emphasis(radii**2, 1, self.watch.weights) * radii**2
            shares = [self._bounds[position].shares for position in (PRIMAL, leader)]
            cells = self._normalised(np.add(*shares) @ emphasis) * radii.max()
            cells += self._normalised(data.indicators) * data.size
            indicators += self._normalised(cells) * ratios[name] ** 2
        if not self._solutions.model.separable:
            estimator = self._solutions.states[PRIMAL].solve_and_estimate(None, None)
            if estimator.moves:
                watched = _WATCHED_WEIGHT * self._normalised(indicators)
                return self._normalised(estimator.indicators) + watched
        return indicators

    def shortfall(self, targets: Targets) -> float:
        """The largest ratio of the empirical interpolants' error to its share of some targets."""
        known = [name for name in targets if name in self._data_errors]
        ratios = [
            self._data_errors[name].of_interpolants / (_INTERPOLANT_SHARE * targets[name])
            for name in known
        ]
        pools = (state.pool for state in self._solutions.states if targets)
        return max([*ratios, *(pool.shortfall for pool in pools if pool)], default=0.0)

    def is_spent(self, shortfall: float) -> bool:
        """Whether a basis is full, or the empirical interpolants are far too poor at best."""
        states = self._solutions.states
        full = any(
            state.reduced.is_full and state.pool and state.pool.error > 2 * state.pool.tolerance
            for state in states
        )
        far_off = _INTERPOLANT_SHARE * shortfall > 1 - _INTERPOLANT_SHARE
        return full or (far_off and self._solutions.interpolants_exhausted)

    def _sizes(self) -> dict[str, Size]:
        sizes = sizes_of(self._solutions)
        for name, scale in zip(self._estimates.names, self._estimates.scales(), strict=True):
            sizes[name] = sizes[name]._replace(scale=float(scale))
        return sizes

    def _need_fluxes(self, names: Collection[str], marking: bool) -> None:
        """Solve in full at the watched values, and bound u and the duals of some quantities."""
        needed = {k for name in names for k in (PRIMAL, self._duals.bounded[name].leader)}
        known = {k for k, bounds in self._bounds.items() if not marking or bounds.shares.shape[1]}
        if not needed or needed - known:
            self._solutions.solve_at(self.watch.y)
            self._bounds |= self._radii.energy_bounds(self.watch.y, sorted(needed - known), marking)

    def _radius(self, name: str, basis_errors: Sequence[float] | None = None) -> Floats:
        """A quantity's radius at each watched value, with the bases' errors if they are given."""
        dual = self._duals.bounded[name]
        radius = np.abs(dual.ratio(self.watch.y))
        for position in (PRIMAL, dual.leader):
            bounds, norms, _ = self._bounds[position]
            radius *= np.hypot(bounds, basis_errors[position] * norms) if basis_errors else bounds
        return radius

    def _with_data_errors(
        self, radii: Mapping[str, float], of_mesh: Mapping[str, float], rows: int
    ) -> dict[str, Error]:
        """Each radius plus the data errors at some `rows` of y. `of_mesh` is the mesh's part."""
        if not radii:
            return {}
        exact = self._solutions.model.separable and not self._duals.mixed
        errors, y = {}, self._probe_rows(radii, rows if exact else _INTERPOLANT_ROWS_FACTOR * rows)
        measured = DataErrors(self._solutions, y, self._summary)
        for name, radius in radii.items():
            size, data = self.watch.sizes[name], measured.of(name)
            self._data_errors[name], rounding = data, size.rounding
            total = radius + data.size + rounding
            errors[name] = Error(
                total, data.rounding + rounding, certain=of_mesh[name] > _CERTAIN_SHARE * total
            )
        return errors

    def _accuracies(self, targets: Targets) -> list[float]:
        """For each basis, the relative error that would be as large as that of the mesh."""
        tolerance, norm, bounds = self._goal.tolerance, self._norm, self._bounds
        accuracies = [_COARSEST_BASIS] * len(self._solutions.states)
        if self._duals.estimated:
            accuracies[PRIMAL] = min(tolerance, _COARSEST_BASIS)
        for name, dual in self._duals.bounded.items():
            scale, radius = self.watch.sizes[name].scale, norm.of(self._radius(name))
            if not scale > 0:
                continue
            loose = max(radius, targets[name])
            tight = max(radius, min(targets[name], tolerance**2 * scale))
            for trained, other in ((PRIMAL, dual.leader), (dual.leader, PRIMAL)):
                levers = dual.ratio(self.watch.y) * bounds[trained].norms * bounds[other].bounds
                lever = max(norm.of(np.abs(levers)), 1e-150)
                best, enough = (min(t / lever, math.sqrt(t / scale)) for t in (tight, loose))
                if trained == PRIMAL:  # Training it again pays only if a tolerance asks for that.
                    best = max(best, min(enough, tolerance))
                accuracies[trained] = min(accuracies[trained], best)
        return accuracies

    def _maxima(
        self, basis_errors: Sequence[float], targets: Targets, thorough: bool, failed: bool
    ) -> dict[str, float]:
        """The largest radii over the box. `failed` tells that some estimate misses its target."""
        watch, bounded, worst = self.watch, self._duals.bounded, {}
        radii = {name: float(self._radius(name, basis_errors).max()) for name in bounded}

        def some_radius_fails() -> bool:
            return any(radius > targets[name] for name, radius in radii.items())

        for name in sorted(bounded, key=lambda name: bounded[name].leader):
            failed = failed or some_radius_fails()
            hopeless = math.inf if thorough else 0.0 if failed else targets[name]
            if hopeless or radii[name] > _SEARCHED_SHARE * targets[name]:
                starts = np.vstack([watch.y, watch.sizes[name].peaks])
                radii[name], worst[name] = self._radii.largest(
                    bounded[name], basis_errors, starts, hopeless
                )
        self.cut_short = not thorough and (failed or some_radius_fails())
        ranking = sorted(worst, key=lambda name: -radii[name] / targets[name])
        failing = [name for name in ranking if radii[name] > targets[name] / 2] or ranking
        rows = [worst[name][k : k + 1] for k in range(_WATCHED_ROWS) for name in failing]
        self.watch, self._bounds = (
            watch._replace(y=distinct_rows([*rows, watch.y[:2]], _WATCHED_ROWS)),
            {},
        )
        return radii

    def _root_mean_squares(self, basis_errors: Sequence[float]) -> dict[str, float]:
        """The radii's root mean squares from above, by sampling where |u| |z| is large."""
        products = [self.watch.sizes[name].products ** 2 for name in self._duals.bounded]
        importance = np.sum([p / max(p.sum(), 1e-300) for p in products], axis=0)
        y, weights = typical(self._solutions)
        if np.all(weights == 1):
            y, weights = representatives(y, _MEAN_ROWS, importance)
        else:
            shares = mixture(weights, *(weights * p for p in products))
            chosen, factors = resampled(self._solutions.space.comm.bcast(shares), _MEAN_ROWS)
            y, weights = y[chosen], factors * weights[chosen]
        self.watch = self.watch._replace(y=y, weights=weights)
        self._bounds = self._radii.energy_bounds(y, range(len(basis_errors)), marking=False)
        squares = {name: self._radius(name, basis_errors) ** 2 for name in self._duals.bounded}
        return {name: math.sqrt(upper_mean(weights * s)) for name, s in squares.items()}

    def _draw_watch(self) -> None:
        """Watch new values, which no basis has seen, where the errors are likely to be large."""
        self._sampler = importance_sampler(self._solutions)
        y, weights = self._sampler(_MEAN_ROWS, 0)
        self.watch, self._bounds = self.watch._replace(y=y, weights=weights), {}

    def _sampled_radii(self, targets: Targets, thorough: bool) -> dict[str, float]:
        """The root mean squares of the radii at new samples, which include the bases' errors."""
        positions, watch, radii = range(len(self._solutions.states)), self.watch, {}
        self._radii.choose_weights(watch.y)
        rounds: dict[int, tuple[Weighted, dict[int, EnergyBounds]]] = {}

        def squares(name: str, count: int, seed: int) -> Floats:
            if seed not in rounds:
                assert self._sampler
                samples = self._sampler(count, seed)
                rounds[seed] = (
                    samples,
                    self._radii.energy_bounds(samples.y, positions, marking=False),
                )
            (y, weights), bounds = rounds[seed]
            dual = self._duals.bounded[name]
            radius = dual.ratio(y) * bounds[PRIMAL].bounds * bounds[dual.leader].bounds
            return weights * radius**2

        for name in self._duals.bounded:
            decisive = math.inf if thorough else targets[name] ** 2
            radii[name] = math.sqrt(mean_in_rounds(partial(squares, name), 0.0, decisive).upper)
        self._bounds = self._radii.energy_bounds(watch.y, positions, marking=False)
        return radii

    def _summary(self, sizes: Floats) -> float:
        """The norm over the parameters of sizes that were measured at `_probe_rows`."""
        if not self._in_mean:
            return float(sizes.max())
        weights = np.broadcast_to(self.watch.weights, len(self.watch.y))[: len(sizes)]
        return self._norm.of(sizes, weights)

    def _probe_rows(self, names: Collection[str], count: int) -> Floats:
        """The values of y at which to measure some quantities' estimates or data errors."""
        if self._in_mean:
            return self.watch.y[:count]
        return self.watch.extreme_rows(names, count, self._solutions.model.box)

    def _estimated(self, targets: Targets, of_basis: Floats | float) -> dict[str, Error]:
        """The errors of the quantities without a bound. The watch keeps their worst values of y."""
        watch, names = self.watch, self._estimates.names
        tolerances = np.array([targets.get(name, math.inf) for name in names])
        of_mesh, self._estimate_indicators = self._estimates.of_mesh(watch.estimated, tolerances)
        errors, totals = {}, np.array([self._summary(sizes) for sizes in of_mesh]) + of_basis
        for name, total in zip(names, totals.tolist(), strict=True):
            rounding = watch.sizes[name].rounding
            errors[name] = Error(total + rounding, rounding, certain=False)
        worst = np.argsort(-(of_mesh / tolerances[:, None]).max(axis=0), kind="stable")
        worst = np.arange(len(worst)) if self._in_mean else worst
        self.watch = watch._replace(estimated=watch.estimated[worst[:_STEERING_ROWS]])
        return errors

    def _normalised(self, cells: Floats) -> Floats:
        return cells / max(float(allreduce(self._solutions.space.comm, cells.sum())), 1e-300)
