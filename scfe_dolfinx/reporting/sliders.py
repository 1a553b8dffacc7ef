"""The parameters and the quantities as data for `templates/surrogate.js`.

The page solves the same reduced systems as `Quantity` does. Where those are too large for it, or
hold a function that browsers lack, it interpolates, and says by how much that misses.
"""

import base64
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.empirical import FittedFactors
from scfe_dolfinx.expressions.factors import ONE, Factors
from scfe_dolfinx.expressions.formula import Number, PhysicalValue
from scfe_dolfinx.expressions.program import Operation, Program
from scfe_dolfinx.expressions.table import Combination
from scfe_dolfinx.io.archive import Array
from scfe_dolfinx.io.saved_factors import stored_factors
from scfe_dolfinx.io.saved_fits import fits_in, stored_operation
from scfe_dolfinx.io.saved_quantities import all_factors
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.parameters.families import families
from scfe_dolfinx.parameters.fit import Fit
from scfe_dolfinx.parameters.norms import NORMS
from scfe_dolfinx.parameters.unbounded import REACH
from scfe_dolfinx.solution.figures import model_caution, rounded_up, shown
from scfe_dolfinx.solution.quantity_data import Output, QuantityData
from scfe_dolfinx.solution.reduced_system import ReducedSystem
from scfe_dolfinx.solution.result import Result
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

_MOST_BYTES = 3_500_000  # With its pictures, the page then still fits into any e-mail.
_NOT_IN_BROWSERS = re.compile('"(Erf|Bessel[IJKY])"')
_TEST_SAMPLES = 512  # An interpolant's miss is measured at this many values of y.


def sliders_of(solution: Solution) -> dict[str, Any]:
    """The controls, the first values, and the data for the script."""
    result = result_of(solution)
    box, data = result.surrogate.box, _Export(result, exact=True).data
    text = json.dumps(data)
    if not (exact := len(text) <= _MOST_BYTES and not _NOT_IN_BROWSERS.search(text)):
        data = _Export(result, exact=False).data
    start = box.medians
    stems = {name: stem for stem, names in families(box).items() for name in names}
    groups: dict[str | None, list[dict[str, Any]]] = {None: []}
    for n, name in enumerate(box.names):
        groups.setdefault(stems.get(name), []).append({"number": n, "name": name})
    outputs = [
        {
            "name": name,
            "value": shown(float(quantity(start)), quantity.error_bound, 6),
            "error": quantity.error_bound,
            "caution": model_caution(quantity),
            "miss": None if exact else _miss(solution, name),
        }
        for name, quantity in solution.quantities.items()
    ]
    data["parameters"] = [_parameter(box, n, start[n]) for n in range(len(box))]
    return {"groups": groups, "outputs": outputs, "data": data}


def _parameter(box: Box, n: int, start: float) -> dict[str, Any]:
    low, high = box.likely[n].tolist()
    entry = {"low": low, "high": high, "start": start, "logarithmic": box.logarithmic[n]}
    if (unbounded := box.unbounded[n]) and not unbounded.is_affine:
        spline = {
            "cubics": unbounded.cubics.tolist(),
            "reach": REACH / DEVIATIONS,
            "scale": DEVIATIONS,
        }
        entry["normal"] = {"side": unbounded.side, "end": unbounded.end, **spline}
    return entry


def _miss(solution: Solution, name: str) -> str | None:
    """The largest distance found between a quantity and the interpolant on its own grid."""
    result = result_of(solution)
    box, data = result.surrogate.box, result.quantities[name]
    if data.form is None:
        return None
    quantity = solution.quantities[name]
    fit = Fit(lambda y: np.asarray(quantity(box.physical(y))), box, NORMS["max"], _TEST_SAMPLES)
    return rounded_up(float(fit.errors(lambda y: data.grid.interpolate(data.values, y))[0]))


class _Export:
    """The quantities as nested plain data, in which shared systems and grids stand once."""

    def __init__(self, result: Result, exact: bool) -> None:
        self._surrogate, self._exact = result.surrogate, exact
        self._fits = fits_in(all_factors(result.surrogate, result.quantities)) if exact else []
        self._systems: dict[ReducedSystem, int] = {}
        self._grids: dict[tuple[Any, ...], tuple[int, SparseGrid]] = {}
        quantities = list(map(self._quantity, result.quantities.values()))
        self.data: dict[str, Any] = {
            "quantities": quantities,
            "systems": list(map(self._system, self._systems)),
            "grids": [_grid(grid) for _, grid in self._grids.values()],
            "fits": list(map(_fit, self._fits)),
        }

    def _quantity(self, data: QuantityData) -> dict[str, Any]:
        form, surrogate = data.form, self._surrogate
        if form is None or not self._exact:
            return self._polynomial(Factors([ONE]), data.grid, data.values[:, None])
        if not isinstance(form, Output):
            if not surrogate.system:
                values = form.terms(surrogate.coefficients)
                return self._polynomial(form.factors, surrogate.grid, values)
            form = Output(surrogate.system, form)
        entry = {
            "factors": _factors(form.form.factors, self._fits),
            "system": self._systems.setdefault(form.system, len(self._systems)),
            "slopes": _packed(form.form.slopes),
            "constants": _packed(form.form.constants),
        }
        if correction := form.correction:
            dual = self._systems.setdefault(correction.dual, len(self._systems))
            entry |= {
                "dual": dual,
                "matrices": _packed(correction.matrices),
                "loads": _packed(correction.loads),
            }
        return entry

    def _polynomial(self, factors: Factors, grid: SparseGrid, values: Floats) -> dict[str, Any]:
        """The sum of each factor times the interpolant of one column of values."""
        number, _ = self._grids.setdefault(tuple(grid.indices), (len(self._grids), grid))
        surpluses = _packed(grid.surpluses(values))
        return {"factors": _factors(factors, self._fits), "grid": number, "surpluses": surpluses}

    def _system(self, system: ReducedSystem) -> dict[str, Any]:
        return {
            "operator": _factors(system.factors, self._fits),
            "load": _factors(system.load_factors, self._fits),
            "liftings": _factors(system.lifting_factors, self._fits),
            "size": system.loads.shape[1],
            "triangles": _packed(system.matrices[:, *np.tril_indices(system.loads.shape[1])]),
            "loads": _packed(system.loads),
        }


def _factors(factors: Factors, fits: Sequence[FittedFactors] = ()) -> list[list[Any]]:
    return stored_factors(factors, fits, of_formula=_steps)


def _fit(fit: FittedFactors) -> dict[str, Any]:
    pieces = [{"places": at.tolist(), "steps": _steps(program)} for at, program in fit.table.pieces]
    return {"size": fit.table.size, "matrix": _packed(fit.matrix), "pieces": pieces}


def _steps(program: Program) -> list[dict[str, Any]]:
    steps: list[dict[str, Any]] = []
    for step in program.steps:
        match step:
            case Operation():
                steps.append(stored_operation(step))
            case Number(value):
                steps.append({"number": value})
            case PhysicalValue(n):
                steps.append({"parameter": n})
            case Combination(factors, terms):
                steps.append({"factors": _factors(factors), "terms": _packed(terms)})
    return steps


def _grid(grid: SparseGrid) -> dict[str, Any]:
    """The nodes and the size of each level by direction, and for each point its nonzero nodes."""
    axes = {
        str(n): {
            "nodes": grid.families[n].nodes(grid.levels[n]).tolist(),
            "counts": [grid.family.count(level + 1) for level in range(grid.levels[n])],
        }
        for n in grid.active
    }
    points = [[[int(n), int(row[n])] for n in np.flatnonzero(row)] for row in grid.node_numbers]
    return {"axes": axes, "points": points}


def _packed(array: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(array, "<f8").tobytes()).decode()
