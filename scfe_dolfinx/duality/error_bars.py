"""The errors of all quantities on one mesh: at a few values of y, and over the whole box."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL
from scfe_dolfinx.duality.data_errors import DataError, DataErrors
from scfe_dolfinx.duality.estimates import SAFETY, Estimates
from scfe_dolfinx.duality.radii import Factor, Radii
from scfe_dolfinx.duality.sizes import Error, Size, sizes_of, typical
from scfe_dolfinx.duality.primal_dual import Solutions
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.sampling import (
    mean_in_rounds,
    mixture,
    representatives,
    resampled,
    seed_for,
    upper_mean,
)
from scfe_dolfinx.parameters.search import typical_samples
from scfe_dolfinx.parameters.tails import Tails, Weighted
from scfe_dolfinx.reduced_basis.pool import MEAN_SHARE
from scfe_dolfinx.shared_mesh.spatial_search import as_array, as_rows

_WATCHED, _MEAN_FLUXES = 6, 16  # The values of y that get fluxes in each step, by the norm.
# Estimates and data errors are measured at so many values of y, and steer by the second number.
_MEASURED, _STEERING = 8, 3
_CANDIDATES = 1024  # The samples that those of a mean are drawn from.
_BASIS_TRIALS = 10  # The values of y at which an estimate measures the error of the basis.
_BASIS_SHARE, _BASIS_ROUNDS = 0.25, 3  # Of a tolerance, and how often training may go on for it.
_CERTAIN = 0.25  # An error of which the mesh causes this share is sure to fall with refinement.
_SUSPECT = 0.15  # Of its target. A smaller error is not searched on a mesh that must grow anyway.
_COARSEST_BASIS = 0.1
_OF_WATCH = 0.25  # Its weight in the marking where the error moves.
# A stand-in's error is not smooth in y, so it is measured at this many times as many values.
_FOR_STAND_INS = 4
_STAND_IN_SHARE = 0.25  # Of a tolerance.
_SAMPLED_BASIS_SHARE, _SAMPLED_TRIALS = 0.5, 24  # The same for a basis that is trained in the mean.

type Targets = Mapping[str, float]


class Watch(NamedTuple):
    """The values of y that stand for the box between two searches, and what the last one found.

    Attributes:
        y: Those for the fluxes.
        weights: Theirs, in a mean.
        estimated: Those for the estimates. Without closed forms, a mean takes the first of `y`.
    """

    y: Floats
    weights: Floats | float
    estimated: Floats
    sizes: dict[str, Size]


class ErrorBars:
    """Bounds for the quantities with a dual, and estimates for the others.

    All methods are collective.

    Args:
        solutions: The mesh and its bases.
        watch: That of the last mesh, or else the values of y at which the energy error is largest.

    Attributes:
        watch: That of this mesh.
        cut_short: Whether the last search ended early, so that its errors may be too small.
    """

    def __init__(self, solutions: Solutions, watch: Watch | Floats) -> None:
        self._solutions, self._duals = solutions, solutions.duals
        self._norm, self._goal = solutions.settings.norm, solutions.settings.goal
        self._radii, self._estimates = Radii(solutions), Estimates(solutions)
        self._factors: dict[int, Factor] = {}  # By problem, at the watched values.
        self._data: dict[str, DataError] = {}
        self._of_estimates = np.zeros(solutions.space.mesh.owned)
        self._in_mean = solutions.states[PRIMAL].in_mean
        if not isinstance(watch, Watch):
            y = _distinct([watch[:2], solutions.model.box.extremes(2)], _WATCHED)
            y = typical_samples(solutions.model.box.measures, _MEASURED) if self._in_mean else y
            solutions.solve_at(y)
            watch = Watch(y, 1.0, y[:0], self._sizes())
        self.watch, self.cut_short = watch, False

    def watched(self, targets: Targets) -> dict[str, Error]:
        """The errors of some quantities at the watched values, where all is solved in full."""
        names, watch = [name for name in self._duals.bounded if name in targets], self.watch
        self._need_fluxes(names, marking=True)
        radii = {name: self._norm.of(self._radius(name), watch.weights) for name in names}
        errors = self._with_data_errors(radii, radii, _STEERING)
        if len(watch.estimated) and any(name in targets for name in self._duals.obstacles):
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
        solutions.outdate()
        self.watch = self.watch._replace(sizes=self._sizes())
        if self._in_mean:
            self._draw_watch()
        if self._duals.obstacles:
            self.watch = self.watch._replace(
                estimated=self._telling(self._duals.obstacles, _MEASURED)
            )
            errors = self._estimated(targets, self._of_basis(accuracies[PRIMAL], targets))
        if not self._duals.bounded:
            return errors
        if self._in_mean:
            radii = self._sampled_radii(targets, thorough)
            return errors | self._with_data_errors(radii, radii, _MEASURED)
        of_mesh = {name: float(self._radius(name).max()) for name in self._duals.bounded}
        if self._norm.pointwise:
            failed = any(error.size > targets[name] for name, error in errors.items())
            radii = self._maxima(basis_errors, targets, thorough, failed)
        else:
            radii = self._root_mean_squares(basis_errors)
        return errors | self._with_data_errors(radii, of_mesh, _MEASURED)

    def indicators(self, ratios: Mapping[str, float]) -> Floats:
        """What to mark by, for quantities whose errors are these multiples of their targets."""
        names = [name for name in self._duals.bounded if name in ratios]
        self._need_fluxes(names, marking=True)
        indicators = self._normalised(self._of_estimates) * sum(
            ratios[name] ** 2 for name in self._duals.obstacles if name in ratios
        )
        for name in names:
            radii, data = self._radius(name), self._data[name]
            leader = self._duals.bounded[name].leader
            emphasis = self._norm.emphasis(radii**2, 1, self.watch.weights) * radii**2
            shares = [self._factors[position].shares for position in (PRIMAL, leader)]
            own = self._normalised(np.add(*shares) @ emphasis) * radii.max()
            own += self._normalised(data.indicators) * data.size
            indicators += self._normalised(own) * ratios[name] ** 2
        if not self._solutions.model.separable:
            estimator = self._solutions.states[PRIMAL].solve_and_estimate(None, None)
            if estimator.moves:  # The watched values show only a part of the path.
                return self._normalised(estimator.indicators) + _OF_WATCH * self._normalised(
                    indicators
                )
        return indicators

    def shortfall(self, targets: Targets) -> float:
        """The largest error that the data's stand-ins give some quantities, over what it may be."""
        known = [name for name in targets if name in self._data]
        ratios = [
            self._data[name].of_interpolants / (_STAND_IN_SHARE * targets[name]) for name in known
        ]
        pools = (state.pool for state in self._solutions.states if targets)
        return max([*ratios, *(pool.shortfall for pool in pools if pool)], default=0.0)

    def is_spent(self, shortfall: float) -> bool:
        """Whether a basis is full, or the stand-ins can be no better and far too poor."""
        states = self._solutions.states
        full = any(
            own.reduced.is_full and own.pool and own.pool.error > 2 * own.pool.tolerance
            for own in states
        )
        far_off = _STAND_IN_SHARE * shortfall > 1 - _STAND_IN_SHARE
        return full or (far_off and self._solutions.interpolants_exhausted)

    def _sizes(self) -> dict[str, Size]:
        sizes = sizes_of(self._solutions)
        for name, scale in zip(self._estimates.names, self._estimates.scales(), strict=True):
            sizes[name] = sizes[name]._replace(scale=float(scale))
        return sizes

    def _need_fluxes(self, names: Collection[str], marking: bool) -> None:
        """Solve in full at the watched values, and bound u and the duals of some quantities."""
        needed = {k for name in names for k in (PRIMAL, self._duals.bounded[name].leader)}
        known = {k for k, own in self._factors.items() if not marking or own.shares.shape[1]}
        if not needed or needed - known:
            self._solutions.solve_at(self.watch.y)
            self._factors |= self._radii.factors(self.watch.y, sorted(needed - known), marking)

    def _radius(self, name: str, basis_errors: Sequence[float] | None = None) -> Floats:
        """At each watched value."""
        dual = self._duals.bounded[name]
        radius = np.abs(dual.ratio(self.watch.y))
        for position in (PRIMAL, dual.leader):
            bounds, norms, _ = self._factors[position]
            radius *= np.hypot(bounds, basis_errors[position] * norms) if basis_errors else bounds
        return radius

    def _with_data_errors(
        self, radii: Mapping[str, float], of_mesh: Mapping[str, float], rows: int
    ) -> dict[str, Error]:
        """The errors from the radii, of which the mesh is known to cause some part."""
        if not radii:
            return {}
        exact = self._solutions.model.separable and not self._duals.mixed
        errors, y = {}, self._telling(radii, rows if exact else _FOR_STAND_INS * rows)
        measured = DataErrors(self._solutions, y, self._summary)
        for name, radius in radii.items():
            size, data = self.watch.sizes[name], measured.of(name)
            self._data[name], rounding = data, size.rounding
            total = radius + data.size + rounding
            errors[name] = Error(
                total, data.rounding + rounding, certain=of_mesh[name] > _CERTAIN * total
            )
        return errors

    def _accuracies(self, targets: Targets) -> list[float]:
        """For each basis, the relative error that would be as large as that of the mesh."""
        tolerance, norm, factors = self._goal.tolerance, self._norm, self._factors
        accuracies = [_COARSEST_BASIS] * len(self._solutions.states)
        if self._duals.obstacles:
            accuracies[PRIMAL] = min(tolerance, _COARSEST_BASIS)
        for name, dual in self._duals.bounded.items():
            scale, radius = self.watch.sizes[name].scale, norm.of(self._radius(name))
            if not scale > 0:
                continue
            loose = max(radius, targets[name])
            tight = max(radius, min(targets[name], tolerance**2 * scale))
            for own, other in ((PRIMAL, dual.leader), (dual.leader, PRIMAL)):
                levers = dual.ratio(self.watch.y) * factors[own].norms * factors[other].bounds
                lever = max(norm.of(np.abs(levers)), 1e-150)
                best, enough = (min(t / lever, math.sqrt(t / scale)) for t in (tight, loose))
                if own == PRIMAL:  # Training it again pays only if a tolerance asks for that.
                    best = max(best, min(enough, tolerance))
                accuracies[own] = min(accuracies[own], best)
        return accuracies

    def _maxima(
        self, basis_errors: Sequence[float], targets: Targets, thorough: bool, failed: bool
    ) -> dict[str, float]:
        watch, bounded, worst = self.watch, self._duals.bounded, {}
        radii = {name: float(self._radius(name, basis_errors).max()) for name in bounded}
        for name in sorted(bounded, key=lambda name: bounded[name].leader):
            failed |= any(radius > targets[other] for other, radius in radii.items())
            hopeless = math.inf if thorough else 0.0 if failed else targets[name]
            if hopeless or radii[name] > _SUSPECT * targets[name]:
                starts = np.vstack([watch.y, watch.sizes[name].peaks])
                radii[name], worst[name] = self._radii.largest(
                    bounded[name], basis_errors, starts, hopeless
                )
        self.cut_short = not thorough and (failed or any(radii[n] > targets[n] for n in radii))
        ranking = sorted(worst, key=lambda name: -radii[name] / targets[name])
        failing = [name for name in ranking if radii[name] > targets[name] / 2] or ranking
        rows = [worst[name][k : k + 1] for k in range(_WATCHED) for name in failing]
        self.watch, self._factors = watch._replace(y=_distinct([*rows, watch.y[:2]], _WATCHED)), {}
        return radii

    def _root_mean_squares(self, basis_errors: Sequence[float]) -> dict[str, float]:
        """By sampling where |u| |z| is large, with three standard errors added."""
        products = [self.watch.sizes[name].products ** 2 for name in self._duals.bounded]
        importance = np.sum([own / max(own.sum(), 1e-300) for own in products], axis=0)
        y, weights = representatives(typical(self._solutions).y, _MEAN_FLUXES, importance)
        self.watch = self.watch._replace(y=y, weights=weights)
        self._factors = self._radii.factors(y, range(len(basis_errors)), marking=False)
        squares = {name: self._radius(name, basis_errors) ** 2 for name in self._duals.bounded}
        return {name: math.sqrt(upper_mean(weights * own)) for name, own in squares.items()}

    def _draw_watch(self) -> None:
        """Watch new values, which no basis has seen, where the errors are likely to be large."""
        self._drawn = self._sampler()
        y, weights = self._drawn(_MEAN_FLUXES, 0)
        self.watch, self._factors = self.watch._replace(y=y, weights=weights), {}

    def _sampler(self) -> Callable[[int, int], Weighted]:
        """What draws from new samples by the products |u| |z|, or else by the quantities."""
        solutions, states = self._solutions, self._solutions.states

        def importance(y: Floats) -> list[Floats]:
            norms = [state.reduced.norms(y) for state in states]
            duals = self._duals.bounded.values()
            sizes = [dual.ratio(y) * norms[PRIMAL] * norms[dual.leader] for dual in duals]
            sizes += [
                solutions.values(n, y) for n in self._duals.obstacles if n in solutions.outputs
            ]
            return [own**2 for own in sizes]

        tails = Tails.of(solutions.model.box.measures)
        seed = seed_for("error bars", solutions.space.size, *(s.reduced.size for s in states))
        y, weights = tails.samples(_CANDIDATES, seed)
        shares = mixture(weights, *(weights * own for own in importance(y)))
        shares = solutions.space.comm.bcast(shares)

        def drawn(count: int, seed: int) -> Weighted:
            chosen, factors = resampled(shares, count, seed)
            return Weighted(y[chosen], factors * weights[chosen])

        return drawn

    def _sampled_radii(self, targets: Targets, thorough: bool) -> dict[str, float]:
        """From fluxes at new samples, which see the errors of the bases as they are."""
        positions, watch, radii = range(len(self._solutions.states)), self.watch, {}
        self._radii.choose_weights(watch.y)
        rounds: dict[int, tuple[Weighted, dict[int, Factor]]] = {}

        def squares(name: str, count: int, seed: int) -> Floats:
            if seed not in rounds:
                samples = self._drawn(count, seed)
                rounds[seed] = samples, self._radii.factors(samples.y, positions, marking=False)
            (y, weights), factors = rounds[seed]
            dual = self._duals.bounded[name]
            return (
                weights
                * (dual.ratio(y) * factors[PRIMAL].bounds * factors[dual.leader].bounds) ** 2
            )

        for name in self._duals.bounded:
            decisive = math.inf if thorough else targets[name] ** 2
            radii[name] = math.sqrt(mean_in_rounds(partial(squares, name), 0.0, decisive).upper)
        self._factors = self._radii.factors(watch.y, positions, marking=False)
        return radii

    def _summary(self, sizes: Floats) -> float:
        """One size from those at the `_telling` values."""
        if not self._in_mean:
            return float(sizes.max())
        weights = np.broadcast_to(self.watch.weights, len(self.watch.y))[: len(sizes)]
        return self._norm.of(sizes, weights)

    def _telling(self, names: Collection[str], count: int) -> Floats:
        """Values of y at which the most of some quantities are extreme, and the watched ones."""
        if self._in_mean:
            return self.watch.y[:count]
        extremes = np.vstack([self.watch.sizes[name].extremes for name in names])
        common = [row for row, _ in Counter(as_rows(extremes)).most_common(count - count // 3)]
        others = self._solutions.model.box.extremes(count)
        return _distinct([as_array(common), self.watch.y[: count // 2], others], count)

    def _of_basis(self, accuracy: float, targets: Targets) -> Floats:
        """The basis' part of the estimates, after training it until that part is small."""
        solutions, state = self._solutions, self._solutions.states[PRIMAL]
        share = _SAMPLED_BASIS_SHARE if self._in_mean else _BASIS_SHARE
        allowed = share * np.array([targets[name] for name in self._estimates.names])
        for remaining in reversed(range(_BASIS_ROUNDS)):
            errors = (
                self._sampled_basis_errors(remaining) if self._in_mean else self._basis_errors()
            )
            if not (remaining and (excess := np.max(errors / allowed)) > 1):
                break
            if self._in_mean:  # Each further function is dear, so aim just below.
                accuracy = min(accuracy, state.train_for_quantity(accuracy) / MEAN_SHARE) / (
                    1.2 * excess
                )
            else:
                accuracy = min(accuracy, 2 * state.train_for_quantity(accuracy)) / (2 * excess)
            state.train_for_quantity(accuracy)
            solutions.outdate()
        return errors

    def _basis_errors(self) -> Floats:
        """The largest ones among the values of y that the residuals point to."""
        state, usual = self._solutions.states[PRIMAL], typical(self._solutions).y
        y = np.vstack([self._solutions.model.box.extremes(len(usual)), usual])
        sizes = state.reduced.errors(y, state.floor) * state.reduced.norms(y)
        # A residual changes u most where the operator is soft.
        rankings = np.argsort([-sizes, -sizes / state.reduced.system.softness(y)], axis=1)
        rows = _distinct([y[rankings.T.ravel()]], _BASIS_TRIALS)
        return SAFETY * self._estimates.of_basis(rows).max(axis=1)

    def _sampled_basis_errors(self, seed: int) -> Floats:
        """Their root mean squares, with three standard errors."""
        y, weights = self._drawn(_SAMPLED_TRIALS, seed + 1)
        return np.sqrt([upper_mean(weights * own**2) for own in self._estimates.of_basis(y)])

    def _estimated(self, targets: Targets, of_basis: Floats | float) -> dict[str, Error]:
        """The estimates. The watch keeps their worst values of y."""
        watch, names = self.watch, self._estimates.names
        tolerances = np.array([targets.get(name, math.inf) for name in names])
        of_mesh, self._of_estimates = self._estimates.of_mesh(watch.estimated, tolerances)
        errors, totals = {}, np.array([self._summary(own) for own in of_mesh]) + of_basis
        for name, total in zip(names, totals.tolist(), strict=True):
            rounding = watch.sizes[name].rounding
            errors[name] = Error(total + rounding, rounding, certain=False)
        worst = np.argsort(-(of_mesh / tolerances[:, None]).max(axis=0), kind="stable")
        worst = np.arange(len(worst)) if self._in_mean else worst
        self.watch = watch._replace(estimated=watch.estimated[worst[:_STEERING]])
        return errors

    def _normalised(self, cells: Floats) -> Floats:
        return cells / max(float(allreduce(self._solutions.space.comm, cells.sum())), 1e-300)


def _distinct(parts: Sequence[Floats], count: int) -> Floats:
    return as_array(list(dict.fromkeys(as_rows(np.vstack(parts))))[:count])
