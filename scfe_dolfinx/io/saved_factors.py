"""Factors and the formulas in them as JSON. docs/file-format.md describes the layout."""

from collections.abc import Callable, Sequence
from typing import Any

from scfe_dolfinx.data.empirical import FittedFactors
from scfe_dolfinx.expressions.factors import Factors, Part, Weight
from scfe_dolfinx.expressions.formula import PARAMETER, Formula, Number, PhysicalValue
from scfe_dolfinx.expressions.operations import OPERATIONS
from scfe_dolfinx.io.archive import DamagedError
from scfe_dolfinx.parameters.unbounded import FromNormal

_KINDS = {kind.__name__: kind for kind in OPERATIONS}


def _as_nested_lists(formula: Formula) -> Any:
    def of_input(step: Number | PhysicalValue) -> Any:
        return step.value if isinstance(step, Number) else [PARAMETER, step.n, *step.mapping]

    return formula.run(of_input, lambda kind, *operands: [kind.__name__, *operands])[-1]


def stored_factors(
    factors: Factors,
    fits: Sequence[Any] = (),
    of_formula: Callable[[Formula], Any] = _as_nested_lists,
) -> list[list[Any]]:
    """Each factor as the list of its parts, which name a fit by its position in `fits`."""

    def stored(part: Part) -> Any:
        if isinstance(part, Weight):
            return {"fit": fits.index(part.fit), "number": part.number}
        return of_formula(part) if isinstance(part, Formula) else part

    return [list(map(stored, factor)) for factor in factors]


def read_factors(listed: list[Any], N: int, fits: Sequence[FittedFactors] = ()) -> Factors:
    """The factors of N parameters that `stored_factors` listed. Anything else raises an error."""

    def part(value: Any) -> Part:
        if isinstance(value, dict):
            fit = fits[value["fit"]]
            return Weight(fit, range(len(fit.matrix)).index(value["number"]))
        return _read_formula(value, N) if isinstance(value, list) else range(N).index(value)

    read = [tuple(map(part, factor)) for factor in listed]
    if list(factors := Factors(read)) != read:
        raise DamagedError("the factors are out of order")
    return factors


def read_kind(name: str, operands: Sequence[Any]) -> type:
    """The operation that a file names, which must take so many operands."""
    if len(operands) != OPERATIONS[_KINDS[name]].arity:
        raise DamagedError(f"{name} has the wrong number of operands")
    return _KINDS[name]


def _read_formula(value: Any, N: int) -> Formula:
    if not isinstance(value, list):
        return Formula.number(float(value))
    name, *operands = value
    if name != PARAMETER:
        return Formula.applied(read_kind(name, operands), *[_read_formula(o, N) for o in operands])
    n, *mapping = operands
    if n not in range(N):
        raise DamagedError(f"a formula names the parameter {n!r}")
    if len(mapping) == 1:
        return Formula.parameter(int(n), FromNormal.from_json(*mapping))
    low, high, logarithmic = mapping
    return Formula.parameter(int(n), float(low), float(high), bool(logarithmic))
