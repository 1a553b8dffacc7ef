"""The operations that data may hold, each with its value, derivatives, enclosure and text.

A further operation needs a row here, and a line in `reporting/templates/surrogate.js`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from ufl import classes as node

from scfe_dolfinx.expressions import intervals
from scfe_dolfinx.expressions.intervals import Interval

# How tightly each kind of text binds its operands, from the loosest.
COMPARISON, SUM, PRODUCT, POWER, ATOM = range(5)


class Rules(NamedTuple):
    """Everything that is known about one operation.

    Attributes:
        text: The name of the function, or the sign between the operands.
        value: Computes it on arrays.
        partials: Gives the derivative by each operand, from the result and the operands. At a kink
            they are one-sided. A condition has none.
        enclosure: The rule of interval arithmetic.
        binding: How tightly its sign binds, or `ATOM` for a function.
        commutative: Whether a formula may sort its operands. Saved files depend on this.
    """

    text: str
    value: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] | None = None
    enclosure: intervals.Rule = intervals.monotone
    binding: int = ATOM
    commutative: bool = False

    @property
    def arity(self) -> int:
        """The number of operands."""
        return 3 if self.value is np.where else self.value.nin  # type: ignore[attr-defined]

    def enclosed(self, *parts: Interval) -> Interval:
        """An interval that holds the values for all operands in some intervals."""
        return intervals.unbounded_if_nan(self.enclosure(self.value, *parts))

    def pull_back(self, seed: Any, result: Any, *operands: Any) -> list[Any]:
        """The seed times each partial derivative. Zero beats the NaN of a branch not taken."""
        with np.errstate(all="ignore"):
            partials = self.partials(result, *operands) if self.partials else [0] * len(operands)
            return [np.where((seed == 0) | (slope == 0), 0.0, seed * slope) for slope in partials]


_ON_POSITIVE = intervals.monotone_on(0, np.inf)
_ON_UNIT = intervals.monotone_on(-1, 1)

OPERATIONS: dict[type, Rules] = {
    node.Sum: Rules(
        " + ", np.add, lambda r, a, b: (1.0, 1.0), intervals.addition, SUM, commutative=True
    ),
    node.Product: Rules(
        " * ", np.multiply, lambda r, a, b: (b, a), intervals.product, PRODUCT, commutative=True
    ),
    node.Division: Rules(
        " / ", np.divide, lambda r, a, b: (np.divide(1, b), -r / b), intervals.quotient, PRODUCT
    ),
    node.Power: Rules(
        "^",
        np.power,
        lambda r, a, b: (b * np.power(a, b - 1), special.xlogy(r, a)),
        intervals.power,
        POWER,
    ),
    node.Abs: Rules("abs", np.abs, lambda r, a: (np.where(a < 0, -1.0, 1.0),), intervals.even),
    node.Sqrt: Rules("sqrt", np.sqrt, lambda r, a: (0.5 / r,), _ON_POSITIVE),
    node.Exp: Rules("exp", np.exp, lambda r, a: (r,)),
    node.Ln: Rules("ln", np.log, lambda r, a: (1 / a,), _ON_POSITIVE),
    node.Sin: Rules("sin", np.sin, lambda r, a: (np.cos(a),), intervals.wave(np.pi / 2)),
    node.Cos: Rules("cos", np.cos, lambda r, a: (-np.sin(a),), intervals.wave(0)),
    node.Tan: Rules("tan", np.tan, lambda r, a: (1 + r**2,), intervals.tangent),
    node.Sinh: Rules("sinh", np.sinh, lambda r, a: (np.cosh(a),)),
    node.Cosh: Rules("cosh", np.cosh, lambda r, a: (np.sinh(a),), intervals.even),
    node.Tanh: Rules("tanh", np.tanh, lambda r, a: (1 - r**2,)),
    node.Asin: Rules("asin", np.arcsin, lambda r, a: (1 / np.sqrt(1 - a**2),), _ON_UNIT),
    node.Acos: Rules("acos", np.arccos, lambda r, a: (-1 / np.sqrt(1 - a**2),), _ON_UNIT),
    node.Atan: Rules("atan", np.arctan, lambda r, a: (1 / (1 + a**2),)),
    node.Atan2: Rules(
        "atan2",
        np.arctan2,
        lambda r, a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)),
        intervals.polar_angle,
    ),
    node.Erf: Rules("erf", special.erf, lambda r, a: (2 / np.sqrt(np.pi) * np.exp(-(a**2)),)),
    # The order of a Bessel function is a constant.
    node.BesselJ: Rules(
        "besselj", special.jv, lambda r, nu, a: (0.0, special.jvp(nu, a)), intervals.oscillating
    ),
    node.BesselY: Rules(
        "bessely", special.yv, lambda r, nu, a: (0.0, special.yvp(nu, a)), intervals.oscillating
    ),
    node.BesselI: Rules("besseli", special.iv, lambda r, nu, a: (0.0, special.ivp(nu, a))),
    node.BesselK: Rules("besselk", special.kv, lambda r, nu, a: (0.0, special.kvp(nu, a))),
    node.MinValue: Rules("min", np.minimum, lambda r, a, b: (a <= b, a > b), commutative=True),
    node.MaxValue: Rules("max", np.maximum, lambda r, a, b: (a >= b, a < b), commutative=True),
    node.Conditional: Rules(
        "conditional", np.where, lambda r, c, a, b: (0.0, c != 0, c == 0), intervals.branches
    ),
    node.LT: Rules(" < ", np.less, binding=COMPARISON),
    node.GT: Rules(" > ", np.greater, binding=COMPARISON),
    node.LE: Rules(" <= ", np.less_equal, binding=COMPARISON),
    node.GE: Rules(" >= ", np.greater_equal, binding=COMPARISON),
    node.EQ: Rules(" = ", np.equal, enclosure=intervals.equality, binding=COMPARISON),
    node.NE: Rules(" != ", np.not_equal, enclosure=intervals.equality, binding=COMPARISON),
    node.AndCondition: Rules("and", np.logical_and),
    node.OrCondition: Rules("or", np.logical_or),
    node.NotCondition: Rules("not", np.logical_not),
}
