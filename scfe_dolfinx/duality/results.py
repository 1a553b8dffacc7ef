"""The quantities as a result keeps them: their values, their moments and their error bars."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from scfe_dolfinx.duality.sizes import Error, Size
from scfe_dolfinx.duality.solutions import Solutions
from scfe_dolfinx.problem.dual import GRADIENT
from scfe_dolfinx.solution import outputs, statistics
from scfe_dolfinx.solution.moments import moments_of
from scfe_dolfinx.solution.quantity_data import NOISE, ErrorBar, Moments, QuantityData

MOMENTS_SHARE = 0.1  # Of a tolerance, for the error of computing the mean and the deviation.
_MISS_MARGIN = 2  # An interpolant's largest miss is known only at some samples.
_CANCELLATION = 1e-13  # Of the integrands, which may be far larger than a quantity, as in kelvin.
_NAMED = 4  # A sentence lists at most this many quantities.


def quantities_of(
    solutions: Solutions,
    sizes: Mapping[str, Size],
    errors: Mapping[str, Error] | None = None,
    targets: Mapping[str, float] | None = None,
) -> dict[str, QuantityData]:
    """All quantities, with error bars if the errors of their values are known. Collective."""
    duals, settings, box = solutions.duals, solutions.settings, solutions.model.box
    known = errors or dict.fromkeys(sizes, Error(0.0, 0.0, certain=False))
    noises = {name: NOISE * size.largest + known[name].rounding for name, size in sizes.items()}
    faults = {name: [outputs.UNRESOLVED] * (not solutions.rule(name)[1]) for name in sizes}
    found: dict[str, tuple[QuantityData, float]] = {}
    if affine := solutions.outputs:
        for name, output in affine.items():
            noises[name] += _CANCELLATION * output.form.size
        blurs = np.array([max(known[name].size, noises[name]) for name in affine])
        limits = MOMENTS_SHARE * np.array([targets[n] if targets else math.inf for n in affine])
        arguments = box, settings.nodes, settings.goal.statistics_accuracy, blurs, limits
        compute = partial(moments_of, solutions.all_outputs, *arguments)
        own = statistics.on_first_rank(solutions.space.comm, compute, settings.nodes)
        for q, (name, output) in enumerate(affine.items()):
            grid, values, moments, sobol = (
                own.grid,
                own.values[:, q],
                own.moments[q],
                own.sobol_errors[q],
            )
            faults[name] += [f"has Sobol indices that may be off by {sobol:.1g}"] * bool(sobol)
            found[name] = (
                QuantityData(grid, values, noises[name], (), output, moments),
                own.errors[q],
            )
    for name in [name for name in sizes if name not in affine]:
        grid, values, size, miss = outputs.interpolated(
            partial(solutions.integrals, name),
            *(box, statistics.star(len(box), settings.nodes)),
            *(settings.goal.quantity_accuracy, faults[name]),
        )
        found[name] = QuantityData(grid, values, NOISE * size), _MISS_MARGIN * miss
    quantities = {}
    for name, functional in duals.functionals.items():
        data, error = found[name]
        if errors and duals.obstacles.get(name) == GRADIENT:
            faults[name].append(f"has only an estimate of its error, as {GRADIENT}")
        std = math.sqrt(moments_in(data, solutions).variance)
        size = known[name].size + float(error) + std * (std <= data.noise)  # That is shown as 0.
        bar = ErrorBar(size, name in duals.bounded, settings.norm.pointwise) if errors else None
        sentences = outputs.reported(functional, data.values, faults[name])
        quantities[name] = data._replace(warnings=sentences, error_bar=bar)
    return quantities


def moments_in(data: QuantityData, solutions: Solutions) -> Moments:
    """Those of one of the results."""
    return data.sampled or Moments.of(data.grid, solutions.model.box.measures, data.values)


def estimate_remarks(obstacles: Mapping[str, str]) -> list[str]:
    """One sentence for each reason why error bars are only estimates."""
    sentences = []
    for reason in dict.fromkeys(own for own in obstacles.values() if own != GRADIENT):
        names = [repr(name) for name, own in obstacles.items() if own == reason]
        listed = ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (
            len(names) > _NAMED
        )
        subject = (
            f"bars of {listed} are estimates" if names[1:] else f"bar of {listed} is an estimate"
        )
        sentences.append(f"The error {subject} and not guaranteed, as {reason}.")
    return sentences
