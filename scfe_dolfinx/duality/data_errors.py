"""What the product of two bounds leaves out: quadrature, rounding, and what the data lose.

These errors are far smaller than the radius as a rule. They are all that is left where the dual
solution is exact, as for the flux through the only outlet.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL, Dual
from scfe_dolfinx.diffusion.flux_rules import net_supply, supply_degree
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import DATA_DEGREE, FACE_DATA_DEGREE, accumulate
from scfe_dolfinx.duality.primal_dual import PrimalDual
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.faces import DIRICHLET, NATURAL
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.parameters.sampling import sobol_sequence
from scfe_dolfinx.problem.load import Load

_MARGIN = 2  # A safety factor, as the errors are measured at only a few extreme values of y.
_SAMPLES = 256  # Under moving data, so many come within that factor of the peak.
_BATCH = 32  # So many solutions are held at once.
_ROUNDING = 4e-15  # Of each product in A(u, z), with room for the sums behind the matrix.


class DataError(NamedTuple):
    """The error of a quantity from quadrature, rounding, and data that the space cannot hold.

    Attributes:
        size: The whole of that error.
        rounding: The part that is rounding.
        indicators: Each owned cell's part of the rest.
        of_interpolants: Computes the part that better empirical interpolants of the data would
            remove, which takes a matrix for each value of y. Collective.
    """

    size: float
    rounding: float
    indicators: Floats
    of_interpolants: Callable[[], float]


class DataErrors:
    """Estimates each `DataError` by integrating the quantity again by richer rules. Collective.

    Args:
        solutions: The primal and the dual solutions.
        y: The parameter values at which to compare.
        summary: Turns the errors at those values into one number.
    """

    def __init__(
        self, solutions: PrimalDual, y: Floats, summary: Callable[[Floats], float]
    ) -> None:
        self._summary = summary
        self._solutions, self._y = solutions, y
        space, model, operator = solutions.space, solutions.model, solutions.primal.operator
        self._U = U = solutions.functions(PRIMAL, y)
        data = *model.operator_data, model.load.source, model.load.inflow
        self._quadrature_errors: Floats | None = None
        self._residuals, self._sizes = np.zeros((2, *U.shape))
        weighted = list(zip(operator.terms, operator.factors(y).T, strict=True))
        for term, weights in weighted:
            term.add_images(self._sizes, U * weights, sizes=True)
        if model.separable and not any(datum.varies_in_cells for datum in data):
            # No richer rule would differ from the matrices.
            self._residuals += solutions.primal.assembled_load.vectors @ model.load.factors(y).T
            for term, weights in weighted:
                term.add_images(self._residuals, -U * weights)
        else:
            by_cell = _residuals(space, y, U, 2 * DATA_DEGREE)
            np.add.at(self._residuals, space.dofmap[: space.mesh.owned], by_cell)
            self._quadrature_errors = by_cell - _residuals(space, y, U, DATA_DEGREE)

    def of(self, name: str) -> DataError:
        """The data error of a quantity that has a dual problem."""
        solutions, y, dual = self._solutions, self._y, self._solutions.duals.bounded[name]
        space, leading = solutions.space, solutions.functions(dual.leader, y)
        Z = dual.ratio(y) * leading + dual.forcing.level(y)
        by_rules, missed = np.zeros((2, space.mesh.owned, len(y)))
        if self._quadrature_errors is not None:
            nodal = Z[space.dofmap[: space.mesh.owned]]
            by_rules = np.abs(np.einsum("cbk,cbk->ck", self._quadrature_errors, nodal))
        if solutions.model.load.dirichlet.varies_in_cells:
            missed = self._missed(dual, leading)
        value = np.einsum("ik,ik->k", self._residuals, Z)
        squares = np.sum((Z * self._sizes) ** 2, axis=0)
        value, of_rules, miss, squares = allreduce(
            space.comm, [value, by_rules.sum(axis=0), missed.sum(axis=0), squares]
        )
        value += solutions.richer_values(name, y, self._U)
        summary, change = self._summary, abs(value - solutions.values(name, y))
        size = _MARGIN * summary(change + abs(miss)) + summary(of_rules)
        rounding, indicators = (
            _ROUNDING * summary(np.sqrt(squares)),
            (by_rules + abs(missed)).sum(1),
        )

        @cache
        def of_interpolants() -> float:
            if solutions.model.separable and name not in solutions.duals.mixed:
                return 0.0
            return _MARGIN * summary(np.minimum(change, self._interpolated(name, Z)))

        return DataError(size + rounding, rounding, indicators, of_interpolants)

    def _interpolated(self, name: str, Z: Floats) -> Floats:
        """What the empirical interpolants change in a quantity, with the same quadrature."""
        solutions, y, U = self._solutions, self._y, self._U
        products = Z * self._interpolated_residuals
        if mixed := solutions.duals.plans[name].mixed:
            slope, rest = map(self._missed_by_interpolant, mixed)
            products += slope * (U + solutions.model.level(y)) + rest
        return np.abs(allreduce(solutions.space.comm, products.sum(axis=0)))

    @cached_property
    def _interpolated_residuals(self) -> Floats:
        """What the empirical interpolants change in the residuals of the solutions, (dofs, K)."""
        space, operator = self._solutions.space, self._solutions.primal.operator
        residuals = self._missed_by_interpolant(self._solutions.model.load)
        if not space.scheme.operator.separable:
            for k, row in enumerate(self._y[:, None]):
                entries = operator.at(row) - operator.summed(operator.factors(row)[0])
                residuals[:, k] -= space.matrix(entries) @ self._U[:, k]
        return residuals

    def _missed_by_interpolant(self, load: Load) -> Floats:
        space, y = self._solutions.space, self._y
        if load.separable:
            return np.zeros_like(self._U)
        return space.loads(load, y) - space.loads(load, load.factors.terms) @ load.factors(y).T

    def _missed(self, dual: Dual, leading: Floats) -> Floats:
        """By cell, the Dirichlet values that U misses, weighted by the dual's outflow."""
        solutions, space, y = self._solutions, self._solutions.space, self._y
        degree = 2 * space.scheme.flux_degree + FACE_DATA_DEGREE + DATA_DEGREE
        cells, rule = space.faces.quadrature((DIRICHLET,), slice(space.mesh.owned), degree)
        load = solutions.duals.distinct[dual.leader].load
        equilibration = self._solutions.space.equilibration()
        inflow = dual.ratio(y) * equilibration.fluxes(load, y, space.dofmap, leading).outward(rule)
        weight = dual.forcing.load.inflow.at(rule.points, y) - inflow
        held = rule.values(space.scheme.degree, self._U[space.dofmap[cells]])
        misses = solutions.model.load.dirichlet.at(rule.points, y) - held
        result = np.zeros((space.mesh.owned, len(y)))
        accumulate(result, cells, rule.integral(weight * misses))
        return result


def across_the_box(solutions: PrimalDual) -> Iterator[DataErrors]:
    """The largest data errors at batches of samples, which are densest at the ends. Collective."""
    cube = sobol_sequence(len(solutions.model.box), solutions.space.size).random(_SAMPLES)
    for y in np.split(np.cos(np.pi * cube), _SAMPLES // _BATCH):
        yield DataErrors(solutions, y, np.max)


def _residuals(space: Space, y: Floats, U: Floats, extra: int) -> Floats:
    """l(v) - A(U, v) in each owned cell for each basis function, (cells, basis, K).

    The rules add `extra` degrees for data that vary.
    """
    scheme, faces, owned = space.scheme, space.faces, space.mesh.owned
    p, model, diffusion = scheme.degree, scheme.model, scheme.operator.diffusion

    def supplied(rule: Quadrature) -> Floats:
        supply = net_supply(scheme, model.load, y, rule, U[space.dofmap[rule.cells]])
        return simplex.shape_values(p, rule.X).swapaxes(-1, -2) @ (rule.measure[..., None] * supply)

    degree = 2 * p + faces.initial.axisymmetric
    result = np.empty((owned, space.dofmap.shape[1], len(y)))

    def width(cells: Cells) -> int:
        return diffusion.quadrature(faces, cells, p + 1, extra)[1].X.size * len(y)

    for part in faces.bends.batches(owned, width):
        in_cells = degree + supply_degree(scheme, faces, model.load, part, extra)
        rule = diffusion.quadrature(faces, part, p, extra)[1]
        flux = diffusion.flux(rule, p, U[space.dofmap[part]], y)
        result[part] = supplied(Quadrature.in_cells(faces.initial, space.record, part, in_cells))
        result[part] -= diffusion.against_basis(rule, p, rule.measure[..., None, None] * flux)
    on_faces = model.load.inflow, *(term.coefficient for term in scheme.operator.face_sinks)
    if not any(datum.varies_as_stated for datum in on_faces):
        extra = max(faces.bends.added_degree(datum, slice(owned), extra) for datum in on_faces) // 2
    cells, rule = faces.quadrature(NATURAL, slice(owned), degree + extra + FACE_DATA_DEGREE)
    accumulate(result, cells, supplied(rule))
    return result
