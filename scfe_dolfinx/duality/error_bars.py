"""The errors of all quantities on one mesh: at a few values of y, and over the whole box."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality import aims
from scfe_dolfinx.duality.basis_errors import train_for_estimates
from scfe_dolfinx.duality.data_errors import DataError, DataErrors, across_the_box
from scfe_dolfinx.duality.estimates import Estimates
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.radii import Measured, Radii, measured
from scfe_dolfinx.duality.sizes import Error, Size, sizes_of
from scfe_dolfinx.duality.watch import (
    MEAN_ROWS,
    WATCHED_ROWS,
    Sampler,
    Watch,
    distinct_rows,
    importance_sampler,
)
from scfe_dolfinx.errors import abridged
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.mean import mean_in_rounds
from scfe_dolfinx.parameters.sampling import typical_samples
from scfe_dolfinx.progress import phase
from scfe_dolfinx.reduced_basis.over_box import Found
from scfe_dolfinx.solution.quantity_data import Radius

_MEASURED_ROWS = 8  # The values of y at which a search measures estimates and data errors.
_STEERING_ROWS = 3  # Between two searches, fewer values of y are enough to steer by.
# An empirical interpolant's error is not smooth in y, so it needs more rows by this factor.
_INTERPOLANT_ROWS_FACTOR = 4
# Under moving data, a data error of this share of the radius is measured at many more values of y.
_SCANNED_SHARE = 0.05
_INTERPOLANT_SHARE = 0.25  # The share of a tolerance for the error of the empirical interpolants.
_CERTAIN_SHARE = 0.25  # An error of which the mesh causes this share falls with refinement.
# On a mesh that must grow anyway, an error below this share of its target is not searched for.
_SEARCHED_SHARE = 0.15
_MAX_NAMES = 3  # More would not fit a line of progress.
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
        cheap: Whether there are bases of fluxes, so that a search costs little and trains them.
        cut_short: Whether the last search ended early, so that its errors may be too small.
    """

    def __init__(self, solutions: PrimalDual, watch: Watch | Floats) -> None:
        self._solutions, self._duals = solutions, solutions.duals
        self._norm, self._goal = solutions.settings.norm, solutions.settings.goal
        self._estimates, self.cheap = Estimates(solutions), solutions.states[PRIMAL].bounds.cheap
        self._bounds: dict[int, Measured] = {}  # By problem, at the watched values.
        self._data_errors: dict[str, DataError] = {}
        self._estimate_indicators = np.zeros(solutions.space.mesh.owned)
        self._in_mean = solutions.states[PRIMAL].in_mean
        self._beyond_bases = False  # Whether training has left a radius too large.
        self._sampler: Sampler | None = None  # For a mean whose values each cost a solve.
        if not isinstance(watch, Watch):
            box = solutions.model.box
            if self._in_mean:
                y = typical_samples(box.measures, _MEASURED_ROWS)
            else:
                y = distinct_rows([watch[:2], box.extremes(2)], WATCHED_ROWS)
            # A basis of fluxes finds the values of y that it needs by itself.
            solutions.solve_at(solutions.space.scheme.operator.centre if self._trains_itself else y)
            watch = Watch(y, 1.0, y[:0], self._sizes())
        self.watch, self.cut_short = watch, False

    def watched(self, targets: Targets) -> dict[str, Error]:
        """The errors of some quantities at the watched values, where all is solved in full."""
        names, watch = [name for name in self._duals.bounded if name in targets], self.watch
        self._need_fluxes(names)
        radii = {name: self._norm.of(self._radius(name), watch.weights) for name in names}
        self._measure_data_errors(radii, _STEERING_ROWS)
        errors = self._totals(radii, radii)
        if len(watch.estimated) and any(name in targets for name in self._duals.estimated):
            with self._estimating():
                errors |= self._estimated(targets, 0.0)
        return errors

    def over_box(self, targets: Targets, thorough: bool) -> dict[str, Error]:
        """Train the bases, give all errors for all y, and move the watch to the worst values.

        Unless they must be `thorough`, the searches end once one error is past its target.
        """
        solutions, bounded = self._solutions, self._duals.bounded
        accuracies, basis_errors = self._accuracies(targets), []
        for k, state in enumerate(solutions.states):
            # A dual's error meets that of u at an angle, so its peaks need no search.
            if not self.cheap or (k == PRIMAL and self._duals.estimated):
                with phase("training the reduced basis"):
                    basis_errors.append(state.train_for_quantity(accuracies[k], k == PRIMAL))
        if basis_errors:
            self.watch = self.watch._replace(sizes=self._sizes())
        if self._in_mean and self._duals.estimated:
            self._draw_watch()
        errors = self._trained_estimates(accuracies[PRIMAL], targets)
        if not bounded:
            return errors
        if self._norm.pointwise or self.cheap:
            failed = any(error.size > targets[name] for name, error in errors.items())
            radii, of_mesh = self._searched(basis_errors, targets, thorough, failed)
        else:
            radii = of_mesh = self._sampled_radii(targets, thorough)
        self._measure_data_errors(radii, _MEASURED_ROWS)
        if self._norm.pointwise and not self.cut_short:
            self._scan_data_errors(radii)
        return errors | self._totals(radii, of_mesh)

    def radius(self, name: str) -> Radius | None:
        """A quantity's error at each y as plain data, if that needs no mesh."""
        if name not in self._duals.bounded:
            return None
        size = self.watch.sizes[name]
        rest = self._data_errors[name].size + size.rounding
        # A mean of data errors holds for values of the typical size, and not in the tails.
        reach = size.largest if self._norm.pointwise else size.rms
        return Radii(self._solutions, self._duals.bounded[name]).as_data(rest, reach)

    def doubts(self) -> dict[str, str]:
        """By name, why the search over the box cannot vouch for a quantity's bound."""
        bounded = self._duals.bounded if self._norm.pointwise else {}
        doubts = {name: Radii(self._solutions, dual).doubt() for name, dual in bounded.items()}
        return {name: doubt for name, doubt in doubts.items() if doubt}

    def indicators(self, ratios: Mapping[str, float]) -> Floats:
        """What to mark by, for quantities whose errors are these multiples of their targets."""
        names = [name for name in self._duals.bounded if name in ratios]
        self._need_fluxes(names)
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
            self._data_errors[name].of_interpolants() / (_INTERPOLANT_SHARE * targets[name])
            for name in known
        ]
        pools = (state.pool for state in self._solutions.states if targets)
        return max([*ratios, *(pool.shortfall for pool in pools if pool)], default=0.0)

    def is_spent(self, shortfall: float) -> bool:
        """Whether a basis is full, or the empirical interpolants are far too poor at best."""
        states = self._solutions.states
        full = any(
            self._beyond_bases or (state.pool and state.pool.error > 2 * state.pool.tolerance)
            for state in states
            if state.reduced.is_full
        )
        far_off = _INTERPOLANT_SHARE * shortfall > 1 - _INTERPOLANT_SHARE
        return full or (far_off and self._solutions.interpolants_exhausted)

    def _sizes(self) -> dict[str, Size]:
        sizes = sizes_of(self._solutions)
        for name, scale in zip(self._estimates.names, self._estimates.scales(), strict=True):
            sizes[name] = sizes[name]._replace(scale=float(scale))
        return sizes

    @property
    def _trains_itself(self) -> bool:
        """Whether the search on the bounds is all the training that the bases need."""
        return self.cheap and not self._duals.estimated

    def _need_fluxes(self, names: Collection[str]) -> None:
        """Solve in full at the watched values, and bound u and the duals of some quantities."""
        needed = {k for name in names for k in (PRIMAL, self._duals.bounded[name].leader)}
        if not needed:
            self._solutions.solve_at(self.watch.y)
            return
        with phase(f"bounding the error of {abridged(list(names), _MAX_NAMES)}"):
            self._bounds |= measured(self._solutions, self.watch.y, needed - set(self._bounds))

    def _radius(self, name: str) -> Floats:
        """A quantity's radius at each watched value."""
        dual = self._duals.bounded[name]
        of_u, of_dual = (self._bounds[k].bounds for k in (PRIMAL, dual.leader))
        return np.abs(dual.ratio(self.watch.y)) * of_u * of_dual

    def _estimating(self) -> AbstractContextManager[None]:
        return phase(f"estimating the error of {abridged(self._estimates.names, _MAX_NAMES)}")

    def _trained_estimates(self, accuracy: float, targets: Targets) -> dict[str, Error]:
        """The errors of the quantities without a bound, once the basis is good enough for them."""
        if not (names := self._duals.estimated):
            return {}
        with self._estimating():
            self.watch = self.watch._replace(estimated=self._probe_rows(names, _MEASURED_ROWS))
            arguments = self._solutions, self._estimates, accuracy, targets, self._sampler
            return self._estimated(targets, train_for_estimates(*arguments))

    def _measure_data_errors(self, names: Collection[str], rows: int) -> None:
        """Measure some quantities' data errors at a few values of y."""
        if names:
            exact = self._solutions.model.separable and not self._duals.mixed
            y = self._probe_rows(names, rows if exact else _INTERPOLANT_ROWS_FACTOR * rows)
            errors = DataErrors(self._solutions, y, self._summary)
            self._data_errors |= {name: errors.of(name) for name in names}

    def _scan_data_errors(self, radii: Mapping[str, float]) -> None:
        """Measure data errors all over the box, where they matter and swing with moving data."""
        solutions, known = self._solutions, self._data_errors
        names = [
            name
            for name, radius in radii.items()
            if known[name].size - known[name].rounding > _SCANNED_SHARE * radius
            and Radii(solutions, self._duals.bounded[name]).scan.moves
        ]
        for errors in across_the_box(solutions) if names else ():
            known |= {n: max(known[n], errors.of(n), key=lambda e: e.size) for n in names}

    def _totals(self, radii: Mapping[str, float], of_mesh: Mapping[str, float]) -> dict[str, Error]:
        """Each radius plus the data errors. `of_mesh` is the mesh's part of it."""
        errors = {}
        for name, radius in radii.items():
            data, rounding = self._data_errors[name], self.watch.sizes[name].rounding
            total = radius + data.size + rounding
            certain = of_mesh[name] > _CERTAIN_SHARE * total
            errors[name] = Error(total, data.rounding + rounding, certain)
        return errors

    def _accuracies(self, targets: Targets) -> list[float]:
        """For each basis that is trained beforehand, the relative error to aim at."""
        radii = {}
        if not self.cheap:
            self._need_fluxes(self._duals.bounded)
            radii = {name: self._norm.of(self._radius(name)) for name in self._duals.bounded}
        return aims.accuracies(self._solutions, self.watch, self._bounds, radii, targets)

    def _searched(
        self, basis_errors: Sequence[float], targets: Targets, thorough: bool, failed: bool
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The radii over the box, and the mesh's parts of them. This moves the watch.

        `failed` tells that some estimate misses its target.
        """
        watch, bounded, found = self.watch, self._duals.bounded, dict[str, Found]()
        radii = {name: float(self._radius(name).max()) for name in bounded if not self.cheap}
        failed = failed or any(radius > targets[name] for name, radius in radii.items())
        for name in sorted(bounded, key=lambda name: bounded[name].leader):
            hopeless = math.inf if thorough else 0.0 if failed else targets[name]
            if not hopeless and radii.get(name, math.inf) <= _SEARCHED_SHARE * targets[name]:
                continue
            radius = Radii(self._solutions, bounded[name], None if self.cheap else basis_errors)
            aim = partial(aims.radius, self._solutions, watch.sizes[name], targets[name], failed)
            with phase(f"bounding the error of {name}"):
                if self._norm.pointwise:
                    landscape = radius.landscape(np.vstack([watch.y, watch.sizes[name].peaks]))
                    found[name] = radius.product.maximum(landscape, aim, hopeless)
                else:
                    found[name] = radius.product.trained_mean(aim)
            radii[name] = found[name].value
            failed = failed or radii[name] > targets[name]
        self.cut_short = failed and not thorough and self._norm.pointwise
        self._beyond_bases = self.cheap and any(
            each.value > targets[name] > each.of_mesh for name, each in found.items()
        )
        if self.cheap:
            watch = watch._replace(sizes=self._sizes())
        comm = self._solutions.space.comm
        self.watch, self._bounds = watch.moved(found, targets, self._norm, comm), {}
        return radii, radii | {name: each.of_mesh for name, each in found.items()}

    def _draw_watch(self) -> None:
        """Watch new values, which no basis has seen, where the errors are likely to be large."""
        self._sampler = importance_sampler(self._solutions)
        y, weights = self._sampler(MEAN_ROWS, 0)
        self.watch, self._bounds = self.watch._replace(y=y, weights=weights), {}

    def _sampled_radii(self, targets: Targets, thorough: bool) -> dict[str, float]:
        """The root mean squares of the radii at new samples, which include the bases' errors."""
        self._draw_watch()
        radii, sampler = {}, self._sampler
        assert sampler

        def squares(radius: Radii, count: int, seed: int) -> Floats:
            y, weights = sampler(count, seed)
            return weights * radius(y) ** 2

        for name, dual in self._duals.bounded.items():
            radius = Radii(self._solutions, dual)
            decisive = math.inf if thorough else targets[name] ** 2
            with phase(f"bounding the error of {name}"):
                radius.product.choose_weights(self.watch.y)
                mean = mean_in_rounds(partial(squares, radius), 0.0, decisive)
            radii[name] = math.sqrt(mean.upper)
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
