"""Adaptive stochastic collocation with adaptive finite elements, on FEniCSx.

Names load on first use, so that `scfe --help` and `scfe_dolfinx.sparse_grid` need no DOLFINx.
"""

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

from scfe_dolfinx import installation

if TYPE_CHECKING:
    from scfe_dolfinx import examples, plot, sparse_grid
    from scfe_dolfinx.api.checking import certify, verify
    from scfe_dolfinx.api.solution import Solution, export, load
    from scfe_dolfinx.api.solving import iterate, solve
    from scfe_dolfinx.api.verification import Verification
    from scfe_dolfinx.errors import InputError
    from scfe_dolfinx.expressions.parameter import Parameter
    from scfe_dolfinx.io.problem_file import read_problem
    from scfe_dolfinx.options.strategy import Strategy
    from scfe_dolfinx.problem.problem import Problem
    from scfe_dolfinx.problem.quantities import Flux, PointValue
    from scfe_dolfinx.problem.regions import indicator
    from scfe_dolfinx.problem.wells import well
    from scfe_dolfinx.random_fields.field import random_field
    from scfe_dolfinx.reporting.page import report
    from scfe_dolfinx.solution.history import Record

__all__ = [
    "Flux",
    "InputError",
    "Parameter",
    "PointValue",
    "Problem",
    "Record",
    "Solution",
    "Strategy",
    "Verification",
    "certify",
    "examples",
    "export",
    "indicator",
    "iterate",
    "load",
    "plot",
    "random_field",
    "read_problem",
    "report",
    "solve",
    "sparse_grid",
    "verify",
    "well",
]

_HOMES = {
    "Flux": "problem.quantities",
    "InputError": "errors",
    "Parameter": "expressions.parameter",
    "PointValue": "problem.quantities",
    "Problem": "problem.problem",
    "Record": "solution.history",
    "Solution": "api.solution",
    "Strategy": "options.strategy",
    "Verification": "api.verification",
    "certify": "api.checking",
    "export": "api.solution",
    "indicator": "problem.regions",
    "iterate": "api.solving",
    "load": "api.solution",
    "random_field": "random_fields.field",
    "read_problem": "io.problem_file",
    "report": "reporting.page",
    "solve": "api.solving",
    "verify": "api.checking",
    "well": "problem.wells",
}
_WITHOUT_DOLFINX = ("InputError", "Strategy", "sparse_grid")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.metadata.version(__name__)
    if name in __all__ and name not in _WITHOUT_DOLFINX:
        installation.check()
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
