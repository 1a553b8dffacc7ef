"""The quantities of a problem, computed from a surrogate.

Q(y, u_I(y)) is a richer polynomial than u_I when the form holds parameters or is not linear. To
interpolate its values at the collocation points would be wrong: a flux k grad u . n varies with k
even where u does not, and the grid then has no point in that direction. So each quantity gets a
sparse grid of its own. One that is separable and linear in u needs that only for its moments.
"""

import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import Comm, allreduce, collective_errors
from scfe_dolfinx.problem.factors import Factor, Factors
from scfe_dolfinx.problem.integrals import Functional, Integral
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.problem.separation import Separation
from scfe_dolfinx.solution.integrator import Integrator
from scfe_dolfinx.solution.quantity import NOISE, LinearForm, Moments, QuantityData
from scfe_dolfinx.solution.statistics import Statistics, statistics
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.adaptive import interpolate_adaptively
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import shifted
from scfe_dolfinx.sparse_grid.norms import root_mean_square
from scfe_dolfinx.sparse_grid.search import extreme_samples, typical_samples

_EXTRA_POINTS = 4000
# Moments are wanted to this multiple of the accuracy of values, as a share of the spread. A miss
# is worth a warning past the second share.
_MOMENTS, _NOTEWORTHY = 30, 0.01
_TESTS = 64  # Of each kind of sample, at which a quantity's own grid is judged.
# The degrees that quadrature may add for weights that vary in cells, by dimension.
_EXTRA_DEGREES = {2: (6, 12, 24, 48, 96), 3: (6, 12, 24)}


class Outputs(NamedTuple):
    """A surrogate that has its statistics, its quantities, and for a reduced one their source."""

    surrogate: Surrogate
    quantities: dict[str, QuantityData]
    statistics: Statistics | None


class _Prepared(NamedTuple):
    """A quantity with its quadrature, its closed form if it has one, and what went wrong so far."""

    integrator: Integrator
    linear: LinearForm | None
    faults: list[str]


def outputs(model: Model, surrogate: Surrogate, settings: Settings) -> Outputs:
    """Compute a model's quantities and, for a reduced surrogate, the statistics. Collective."""
    accuracy = settings.goal.quantity_accuracy
    prepared = {n: _prepare(model, q, surrogate, accuracy) for n, q in model.functionals.items()}
    found, sampled = None, {}
    if system := surrogate.system:
        forms = {name: own.linear for name, own in prepared.items() if own.linear}
        arguments = system, model.box, list(forms.values()), settings.nodes, settings.goal.tolerance
        comm = surrogate.basis.comm  # One rank decides, as rounding may differ between them.
        with collective_errors(comm):
            found = statistics(*arguments) if comm.rank == 0 else None
        found = _broadcast(comm, found, settings.nodes)
        surrogate = replace(
            surrogate,
            grid=found.grid,
            coefficients=system.solve(found.grid.points),
            sampled_expansion=found.expansion,
        )
        sampled = dict(zip(forms, found.moments or (), strict=False))
    quantities = {
        n: _quantity(own, surrogate, accuracy, sampled.get(n)) for n, own in prepared.items()
    }
    return Outputs(surrogate, quantities, found)


def _broadcast(comm: Comm, found: Statistics | None, nodes: str) -> Statistics:
    if found and comm.size == 1:
        return found
    indices, *rest = comm.bcast(found and (found.grid.indices, *found[1:]))
    return Statistics(SparseGrid(indices, nodes), *rest)


def _prepare(
    model: Model, functional: Functional, surrogate: Surrogate, accuracy: float
) -> _Prepared:
    faults: list[str] = []
    integrator = _resolving(functional, surrogate, accuracy, faults)
    terms = functional.separated(Separation(model.parameters, model.box, functional.fields))
    return _Prepared(
        integrator, None if terms is None else _linear(integrator, terms, surrogate), faults
    )


def _quantity(
    prepared: _Prepared, surrogate: Surrogate, accuracy: float, sampled: Moments | None
) -> QuantityData:
    """A quantity, to a relative accuracy where it cannot be exact."""
    (integrator, linear, faults), grid = prepared, surrogate.grid
    functional = integrator.functional
    if linear and (surrogate.system or not linear.factors.nonaffine):
        directions = [] if surrogate.system else functional.directions
        wider = {shifted(index, n, 1) for index in grid.blocks for n in directions}
        own = grid.enriched(sorted(wider)) if wider else grid
        at_points = linear.terms(surrogate.coefficients)
        further = grid.interpolate(at_points, own.points[len(grid) :])
        values = (np.vstack([at_points, further]) * linear.factors(own.points)).sum(axis=1)
        size, form = linear.size, linear if surrogate.system else None
    else:
        first = [shifted(grid.indices[0], n, 1) for n in functional.directions]
        form, wider_grid = linear, grid.enriched(first)
        if linear:
            own, values, size = (
                *_for_moments(linear, surrogate, wider_grid, accuracy, faults),
                linear.size,
            )
        else:
            own, values, size = _for_values(integrator, surrogate, wider_grid, accuracy, faults)
    if not np.isfinite(values).all():
        faults.append("is NaN or infinite for some parameter values")
    for fault in faults:
        warnings.warn(f"{functional.where} {fault}", RuntimeWarning, stacklevel=2)
    sentences = tuple(f"The quantity {functional.name!r} {fault}." for fault in faults)
    return QuantityData(own, values, NOISE * size, sentences, form, sampled)


def _resolving(
    functional: Functional, surrogate: Surrogate, accuracy: float, faults: list[str]
) -> Integrator:
    """The first rule that the next one confirms, tried on the first point's solution."""
    basis, box = surrogate.basis, surrogate.box
    degrees = _EXTRA_DEGREES[functional.fields.initial.dim]
    rules = [Integrator(functional, functional.integrals, box, degree) for degree in degrees]
    if not any(functional.fields.varies_in_cells(i.integrand) for i in functional.integrals):
        return rules[0]
    centre = np.zeros((1, len(box)))
    weights = surrogate.weights(centre)[:, : None if basis.shared else 1]

    def trial(rule: Integrator) -> Floats:
        own = basis.functions.get(0)
        return allreduce(basis.comm, rule(own.local, centre, weights)[:, 0] if own else np.zeros(2))

    value = trial(rules[0])[0]
    for rule, richer in itertools.pairwise(rules):
        coarse, (value, size) = value, trial(richer)
        if not abs(value - coarse) > accuracy * size:
            return rule
    faults.append("has a weight that the mesh does not resolve; refine the mesh there")
    return rules[-1]


def _linear(
    integrator: Integrator, terms: dict[Factor, list[Integral]], surrogate: Surrogate
) -> LinearForm:
    """Apply each term to each basis function, on that function's own mesh."""
    basis, factors, centre = surrogate.basis, Factors(terms), np.zeros((1, len(surrogate.box)))
    slopes, constants = np.zeros((2, len(factors), basis.width)), np.zeros((2, len(factors)))
    for first, whole in basis.functions.items():
        data, width = whole.local, whole.values.shape[1]
        for q, factor in enumerate(factors):
            integrate = replace(integrator, integrals=terms[factor])
            sums = integrate(data, centre, np.eye(width + 1, width, -1))
            slopes[:, q, first : first + width] = sums[0, 1:] - sums[0, 0], sums[1, 1:]
            constants[:, q] += sums[:, 0] * (first == 0)
    slopes, constants = allreduce(basis.comm, slopes), allreduce(basis.comm, constants)
    coefficients = surrogate.coefficients
    sizes = slopes[1].T if coefficients is None else np.abs(coefficients) @ slopes[1].T
    size = np.abs(factors(centre)[0]) @ (sizes.max(axis=0) + constants[1])
    return LinearForm(factors, slopes[0], constants[0], float(size))


def _for_moments(
    form: LinearForm, surrogate: Surrogate, grid: SparseGrid, accuracy: float, faults: list[str]
) -> tuple[SparseGrid, Floats]:
    """Enrich the grid until its interpolant matches a quantity in the mean square."""

    def function(y: Floats) -> Floats:
        return form(y, surrogate.weights(y))[:, None]

    samples = typical_samples(surrogate.box.measures, 4 * _TESTS)
    expected = function(samples)

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return root_mean_square(grid.interpolate(values, samples) - expected)

    tolerance = max(_MOMENTS * accuracy * float(expected.std()), NOISE * form.size)
    limit = 2 * len(grid) + _EXTRA_POINTS
    grid, values, miss = interpolate_adaptively(
        function, grid, grid.active, error_of, tolerance, limit
    )
    if miss > max(tolerance, _NOTEWORTHY * expected.std()):
        faults.append(
            f"has moments that may be off by {miss / expected.std():.0%} of its spread; "
            'solve with surrogate="reduced", or take them from its samples'
        )
    return grid, values[:, 0]


def _for_values(
    integrate: Integrator,
    surrogate: Surrogate,
    grid: SparseGrid,
    accuracy: float,
    faults: list[str],
) -> tuple[SparseGrid, Floats, float]:
    """Enrich the grid until its interpolant matches a quantity at each of some samples."""
    data, box = surrogate.basis.common.local, surrogate.box

    def direct(y: Floats) -> Floats:
        parts = [integrate(data, y[k], surrogate.weights(y[k])) for k in chunks(len(y), 2048)]
        return allreduce(surrogate.basis.comm, np.hstack(parts))

    samples = np.vstack([extreme_samples(len(box), _TESTS), typical_samples(box.measures, _TESTS)])
    expected, sizes = direct(samples)
    tolerance = max(accuracy * np.abs(expected).max(), NOISE * sizes.max())

    def error_of(grid: SparseGrid, values: Floats) -> float:
        return float(np.abs(grid.interpolate(values[:, 0], samples) - expected).max())

    limit = 2 * len(grid) + _EXTRA_POINTS
    grid, values, miss = interpolate_adaptively(
        lambda y: direct(y)[0][:, None], grid, grid.active, error_of, tolerance, limit
    )
    if miss > tolerance:
        faults.append(
            "is not smooth enough in the parameters, and is off by up to "
            f"{miss / np.abs(expected).max():.2%} of its largest value; state a smooth quantity, "
            "best one that is linear in u, and apply limits to its samples"
        )
    return grid, values[:, 0], float(sizes.max())
