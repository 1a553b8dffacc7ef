"""The quantities as a result keeps them: their values, their moments and their error bars."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.diffusion.duals import GRADIENT
from scfe_dolfinx.duality.sizes import CANCELLATION, Error, Size
from scfe_dolfinx.duality.primal_dual import Solutions
from scfe_dolfinx.errors import abridged
from scfe_dolfinx.quantities import at_surrogate as outputs
from scfe_dolfinx.quantities.grids import interpolated
from scfe_dolfinx.solution.quantity_data import NOISE, ErrorBar, Moments, QuantityData
from scfe_dolfinx.statistics import coefficients as statistics
from scfe_dolfinx.statistics.moments import moments_of

MOMENTS_SHARE = 0.1  # Of a tolerance, for the error of computing the mean and the deviation.
_OF_THE_REST = 0.8  # Of what the other errors leave of it, where they may take more.
_MISS_MARGIN = 2  # An interpolant's largest miss is known only at some samples.
_ENOUGH = 0.25  # Without closed forms, of the accuracy of the statistics, for such a miss.
_NAMED = 4  # A sentence lists at most this many quantities.
_UNKNOWN = Error(0.0, 0.0, certain=False)


class _Computed(NamedTuple):
    """A quantity, what its statistics add to its errors, and what went wrong with them."""

    data: QuantityData
    error: float
    sobol_error: float
    faults: list[str]


def quantities_of(
    solutions: Solutions,
    sizes: Mapping[str, Size],
    errors: Mapping[str, Error],
    targets: Mapping[str, float],
) -> dict[str, QuantityData]:
    """All quantities, with error bars for those whose values have known errors. Collective."""
    duals, pointwise = solutions.duals, solutions.settings.norm.pointwise
    affine, quantities = dict(_affine(solutions, sizes, errors, targets)), {}
    for name, functional in duals.functionals.items():
        data, error, sobol_error, faults = affine.get(name) or _nonlinear(
            solutions,
            name,
            sizes[name],
            _room(solutions, targets.get(name, math.inf), errors.get(name, _UNKNOWN)),
        )
        if not (resolved := solutions.rule(name)[1]):
            faults.append(outputs.UNRESOLVED)
        if name in errors:
            if duals.obstacles.get(name) == GRADIENT:
                faults.append(f"has only an estimate of its error, as {GRADIENT}")
            assert data.sampled
            std = math.sqrt(data.sampled.variance)
            size = errors[name].size + error + std * (std <= data.noise)  # That is shown as 0.
            bar = ErrorBar(size, name in duals.bounded and resolved, pointwise, sobol_error)
            data = data._replace(error_bar=bar)
        quantities[name] = data._replace(warnings=outputs.reported(functional, data.values, faults))
    return quantities


def estimate_remarks(obstacles: Mapping[str, str]) -> list[str]:
    """One sentence for each reason why error bars are only estimates."""
    sentences = []
    for reason in dict.fromkeys(own for own in obstacles.values() if own != GRADIENT):
        names = [name for name, own in obstacles.items() if own == reason]
        listed = abridged(names, _NAMED)
        subject = "bars of {} are estimates" if names[1:] else "bar of {} is an estimate"
        sentences.append(f"The error {subject.format(listed)} and not guaranteed, as {reason}.")
    return sentences


def _affine(
    solutions: Solutions,
    sizes: Mapping[str, Size],
    errors: Mapping[str, Error],
    targets: Mapping[str, float],
) -> Iterator[tuple[str, _Computed]]:
    """Those that the reduced systems give, with their moments from one grid."""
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
    limits = np.array(
        [
            _room(solutions, targets.get(name, math.inf), errors.get(name, _UNKNOWN))
            for name in affine
        ]
    )
    box, cost = solutions.model.box, sum(own.reduced.system.cost for own in solutions.states)
    found = statistics.on_first_rank(
        solutions.space.comm,
        lambda function: moments_of(function, box, settings.nodes, accuracy, blurs, limits, cost),
        solutions.all_outputs,
        box.star(settings.nodes),
    )
    for q, (name, output) in enumerate(affine.items()):
        data = QuantityData(found.grid, found.values[:, q], noises[q], (), output, found.moments[q])
        sobol = float(found.sobol_errors[q])
        faults = [f"has Sobol indices that may be off by {sobol:.1g}"] * (sobol > accuracy)
        yield name, _Computed(data, float(found.errors[q]), sobol, faults)


def _room(solutions: Solutions, target: float, error: Error) -> float:
    """What the moments may add to an error. Without closed forms they are the dearest part."""
    left = 0.0 if solutions.model.has_closed_forms else _OF_THE_REST * (target - error.size)
    return max(MOMENTS_SHARE * target, left)


def _nonlinear(solutions: Solutions, name: str, known: Size, room: float) -> _Computed:
    """One that needs the mesh for each value, as its interpolant on a grid of its own."""
    settings, box, faults = solutions.settings, solutions.model.box, list[str]()
    first = box.star(settings.nodes, range(len(box)))
    accuracy = room / max(known.largest if box.bounded else known.rms, 1e-300) / _MISS_MARGIN
    goal, closed = settings.goal, solutions.model.has_closed_forms
    accuracy = min(
        accuracy, goal.quantity_accuracy if closed else _ENOUGH * goal.statistics_accuracy
    )
    direct = partial(solutions.integrals, name)
    grid, values, size, miss = interpolated(direct, box, first, accuracy, faults)
    data = QuantityData(grid, values, NOISE * size, sampled=Moments.of(grid, box.measures, values))
    return _Computed(data, _MISS_MARGIN * miss, 0.0, faults)
