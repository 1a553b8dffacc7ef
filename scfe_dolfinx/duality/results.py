"""The quantities as a result keeps them: their values, their moments and their error bars."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.duality.sizes import CANCELLATION, Error, Size
from scfe_dolfinx.errors import abridged
from scfe_dolfinx.parameters.extrapolation import beyond_the_edges
from scfe_dolfinx.problem.functional import Obstacle
from scfe_dolfinx.quantities.at_surrogate import UNRESOLVED, reported
from scfe_dolfinx.quantities.grids import interpolated
from scfe_dolfinx.solution.quantity_data import NOISE, ErrorBar, Moments, QuantityData
from scfe_dolfinx.statistics import coefficients as statistics
from scfe_dolfinx.statistics.moments import moments_of

MOMENTS_SHARE = 0.1  # The share of a tolerance for the error of computing mean and deviation.
# Without closed forms the moments are the dearest part, so they may take this share of what the
# other errors leave of a tolerance.
_LEFTOVER_SHARE = 0.8
_MISS_MARGIN = 2  # A safety factor, as an interpolant's largest miss is known only at some samples.
# Without closed forms the statistics are inexact, so an interpolant may miss by this share of their
# accuracy.
_MISS_SHARE = 0.25
_TAIL_SAMPLES = 16  # Few for a form that needs the mesh, of which only the growth matters.
_MAX_NAMES = 4  # A sentence that lists more quantities is hard to read.
_LEAST_SAMPLED = 1e-8  # Keeps a bar finite if all of a deviation is extrapolated.
_UNKNOWN = Error(0.0, 0.0, certain=False)


class _Computed(NamedTuple):
    """A quantity, what its statistics add to its errors, and what went wrong with them.

    Attributes:
        extrapolated: The share of its variance that lies beyond all samples.
        tail: The parameter in whose tail most of that share lies.
    """

    data: QuantityData
    error: float
    sobol_error: float
    faults: list[str]
    extrapolated: float
    tail: str


def quantities_of(
    solutions: PrimalDual,
    sizes: Mapping[str, Size],
    errors: Mapping[str, Error],
    targets: Mapping[str, float],
) -> dict[str, QuantityData]:
    """All quantities, with error bars for those whose values have known errors. Collective."""
    pointwise = solutions.settings.norm.pointwise
    rooms = {
        name: _room(solutions, targets.get(name, math.inf), errors.get(name, _UNKNOWN))
        for name in solutions.duals.plans
    }
    affine, quantities = dict(_affine(solutions, sizes, errors, rooms)), {}
    for name, plan in solutions.duals.plans.items():
        computed = affine.get(name) or _nonlinear(solutions, name, sizes[name], rooms[name])
        data, faults, resolved = computed.data, computed.faults, solutions.evaluators[name].resolved
        if not resolved:
            faults.append(UNRESOLVED)
        if name in errors:
            if plan.obstacle and plan.obstacle.avoidable:
                faults.append(f"has only an estimate of its error, as {plan.obstacle.reason}")
            assert data.sampled
            std, sampled = math.sqrt(data.sampled.variance), math.sqrt(1 - computed.extrapolated)
            # The errors of the values are taken to grow in the tail as the values do.
            size = errors[name].size / max(sampled, _LEAST_SAMPLED) + computed.error
            if std <= data.noise:  # Such a deviation is reported as 0.
                size += std
            if guessed := (1 - sampled) * std > size:
                faults.append(
                    f"has only an estimate of its error, as {computed.extrapolated:.1%} of its "
                    f"variance is extrapolated to values of {computed.tail!r} too rare to be "
                    "sampled; truncate the distribution to the values that can occur"
                )
            guaranteed = resolved and not plan.obstacle and not guessed
            bar = ErrorBar(float(size), guaranteed, pointwise, computed.sobol_error)
            data = data._replace(error_bar=bar)
        quantities[name] = data._replace(warnings=reported(plan.functional, data.values, faults))
    return quantities


def estimate_remarks(obstacles: Mapping[str, Obstacle]) -> list[str]:
    """One sentence for each unavoidable reason why error bars are only estimates."""
    by_reason: dict[str, list[str]] = {}
    for name, obstacle in obstacles.items():
        if not obstacle.avoidable:
            by_reason.setdefault(obstacle.reason, []).append(name)
    sentences = []
    for reason, names in by_reason.items():
        listed = abridged(names, _MAX_NAMES)
        subject = "bars of {} are estimates" if names[1:] else "bar of {} is an estimate"
        sentences.append(f"The error {subject.format(listed)} and not guaranteed, as {reason}.")
    return sentences


def _affine(
    solutions: PrimalDual,
    sizes: Mapping[str, Size],
    errors: Mapping[str, Error],
    rooms: Mapping[str, float],
) -> Iterator[tuple[str, _Computed]]:
    """The quantities that are affine in u, with their moments from one grid."""
    settings, affine = solutions.settings, solutions.outputs
    if not affine:
        return
    known = [errors.get(name, _UNKNOWN) for name in affine]
    accuracy = settings.goal.statistics_accuracy
    noises = [
        NOISE * sizes[name].largest + max(CANCELLATION * output.form.size, error.rounding)
        for (name, output), error in zip(affine.items(), known, strict=True)
    ]
    blurs = np.maximum(noises, [error.size for error in known])
    limits = np.array([rooms[name] for name in affine])
    box, cost = solutions.model.box, sum(state.reduced.system.cost for state in solutions.states)
    arguments = box, settings.nodes, accuracy, blurs, limits, cost, list(map(_subject, affine))
    found = statistics.on_first_rank(
        solutions.space.comm,
        lambda function: moments_of(function, *arguments),
        solutions.all_outputs,
        box.star(settings.nodes),
    )
    shares = found.beyond.shares(np.array([moments.variance for moments in found.moments]))
    for q, (name, output) in enumerate(affine.items()):
        data = QuantityData(found.grid, found.values[:, q], noises[q], (), output, found.moments[q])
        sobol = float(found.sobol_errors[q])
        faults = [f"has Sobol indices that may be off by {sobol:.1g}"] if sobol > accuracy else []
        tail = float(shares[q]), found.beyond.causes[q]
        yield name, _Computed(data, float(found.errors[q]), sobol, faults, *tail)


def _subject(name: str) -> str:
    return f"the quantity {name!r}"


def _room(solutions: PrimalDual, target: float, error: Error) -> float:
    """What computing a quantity's moments may add to its error."""
    left = 0.0 if solutions.model.has_closed_forms else _LEFTOVER_SHARE * (target - error.size)
    return max(MOMENTS_SHARE * target, left)


def _nonlinear(solutions: PrimalDual, name: str, known: Size, room: float) -> _Computed:
    """A quantity that needs the mesh for each value, as an interpolant on a separate grid."""
    settings, box, faults = solutions.settings, solutions.model.box, list[str]()
    first = box.star(settings.nodes, range(len(box)))
    accuracy = room / max(known.largest if box.bounded else known.rms, 1e-300) / _MISS_MARGIN
    goal, closed = settings.goal, solutions.model.has_closed_forms
    accuracy = min(
        accuracy, goal.quantity_accuracy if closed else _MISS_SHARE * goal.statistics_accuracy
    )
    direct = partial(solutions.form_values, name)
    grid, values, size, miss = interpolated(direct, box, first, accuracy, faults)
    data = QuantityData(grid, values, NOISE * size, sampled=Moments.of(grid, box.measures, values))
    arguments = box, [_subject(name)], np.array([data.noise]), _TAIL_SAMPLES
    beyond = beyond_the_edges(lambda y: direct(y)[:1].T, *arguments, np.array([known.rms**2]))
    # A polynomial follows no tail beyond its edge, so all that lies there is an error.
    of_tails = math.sqrt(max(beyond.second[0], 0) + beyond.second_error[0])
    return _Computed(data, math.hypot(_MISS_MARGIN * miss, of_tails), 0.0, faults, 0.0, "")
