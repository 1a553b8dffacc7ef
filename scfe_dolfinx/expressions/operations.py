"""The chain rule for the operations that data may hold.

A *pull-back* takes weights on a function's results, called seeds, to the gradient of the weighted
sum. That is reverse-mode differentiation, whose cost does not grow with the number of parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# By name, the derivatives by each operand, from the result r and the operands. At a kink they are
# those of one side. Conditions have none, and the order of a Bessel function is a constant.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Sum": lambda r, a, b: (1.0, 1.0),
    "Product": lambda r, a, b: (b, a),
    "Division": lambda r, a, b: (np.divide(1, b), -r / b),
    "Power": lambda r, a, b: (b * np.power(a, b - 1), special.xlogy(r, a)),
    "Abs": lambda r, a: (np.where(a < 0, -1.0, 1.0),),
    "Sqrt": lambda r, a: (0.5 / r,),
    "Exp": lambda r, a: (r,),
    "Ln": lambda r, a: (1 / a,),
    "Sin": lambda r, a: (np.cos(a),),
    "Cos": lambda r, a: (-np.sin(a),),
    "Tan": lambda r, a: (1 + r**2,),
    "Sinh": lambda r, a: (np.cosh(a),),
    "Cosh": lambda r, a: (np.sinh(a),),
    "Tanh": lambda r, a: (1 - r**2,),
    "Asin": lambda r, a: (1 / np.sqrt(1 - a**2),),
    "Acos": lambda r, a: (-1 / np.sqrt(1 - a**2),),
    "Atan": lambda r, a: (1 / (1 + a**2),),
    "Atan2": lambda r, a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)),
    "Erf": lambda r, a: (2 / np.sqrt(np.pi) * np.exp(-(a**2)),),
    "BesselJ": lambda r, nu, a: (0.0, special.jvp(nu, a)),
    "BesselY": lambda r, nu, a: (0.0, special.yvp(nu, a)),
    "BesselI": lambda r, nu, a: (0.0, special.ivp(nu, a)),
    "BesselK": lambda r, nu, a: (0.0, special.kvp(nu, a)),
    "MinValue": lambda r, a, b: (a <= b, a > b),
    "MaxValue": lambda r, a, b: (a >= b, a < b),
    "Conditional": lambda r, holds, a, b: (0.0, holds != 0, holds == 0),
}


def pulled_back(name: str, seed: Any, result: Any, *operands: Any) -> list[Any]:
    """The seed of each operand of an operation. A branch that is not taken may be NaN."""
    with np.errstate(all="ignore"):
        partials = _PARTIALS[name](result, *operands) if name in _PARTIALS else [0] * len(operands)
        return [np.where((seed == 0) | (partial == 0), 0.0, seed * partial) for partial in partials]
