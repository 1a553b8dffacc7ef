"""Interval arithmetic on arrays: the rules that the table of operations refers to.

Each rule takes an operation's function and an interval for each operand, and returns an interval
that holds all its values. Rounding is not directed, since no decision turns on the last digit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Floats

type Interval = tuple[Floats, Floats]
type Function = Callable[..., Any]
type Rule = Callable[..., Interval]


def holds_zero(interval: Interval) -> Any:
    """Whether each interval holds zero."""
    return (interval[0] <= 0) & (interval[1] >= 0)


def unbounded_if_nan(interval: Interval) -> Interval:
    """An interval with an infinite end in place of each NaN."""
    return np.fmax(interval[0], -np.inf), np.fmin(interval[1], np.inf)


def monotone(function: Function, *parts: Interval) -> Interval:
    """Enclose a function of one or two arguments that is monotone in each."""
    first, *rest = parts
    values = (
        [function(a, b) for a in first for b in rest[0]] if rest else list(map(function, first))
    )
    return np.min(values, axis=0).astype(float), np.max(values, axis=0).astype(float)


def monotone_on(low: float, high: float) -> Rule:
    """The rule for a monotone function with this domain, which an interval may overstep."""
    return lambda function, x: monotone(function, (x[0].clip(low, high), x[1].clip(low, high)))


def even(function: Function, x: Interval) -> Interval:
    """Enclose a function that is monotone in |x|."""
    return monotone(function, _magnitude(x))


def addition(_: Function, left: Interval, right: Interval) -> Interval:
    """Enclose a sum."""
    return left[0] + right[0], left[1] + right[1]


def product(_: Function, left: Interval, right: Interval) -> Interval:
    """Enclose a product, in which zero times infinity is zero."""
    return monotone(lambda a, b: np.where((a == 0) | (b == 0), 0, a * b), left, right)


def quotient(_: Function, left: Interval, right: Interval) -> Interval:
    """Enclose a quotient, which is unbounded where the divisor may vanish."""
    return product(_, left, _unbounded_where(holds_zero(right), monotone(np.reciprocal, right)))


def power(function: Function, base: Interval, exponent: Interval) -> Interval:
    """Enclose a power. A negative base counts only with a whole exponent."""
    whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    odd = whole & (exponent[0] % 2 == 1)
    low, high = np.where(odd, base, np.where(whole, _magnitude(base), np.maximum(base, 0)))
    pole = odd & (exponent[0] < 0) & holds_zero(base)
    return _unbounded_where(pole, monotone(function, (low, high), exponent))


def wave(crest: float) -> Rule:
    """The rule for a sine that takes the value 1 at this angle."""

    def rule(function: Function, angle: Interval) -> Interval:
        low, high = monotone(function, angle)
        top, bottom = (_passes(angle, crest + shift, 2 * np.pi) for shift in (0, np.pi))
        return np.where(bottom, -1, low), np.where(top, 1, high)

    return rule


def tangent(function: Function, angle: Interval) -> Interval:
    """Enclose tan, which is monotone between its poles."""
    return _unbounded_where(_passes(angle, np.pi / 2, np.pi), monotone(function, angle))


def polar_angle(function: Function, y: Interval, x: Interval) -> Interval:
    """Enclose atan2(y, x), which counts as unbounded on the half line where it jumps."""
    return _unbounded_where(holds_zero(y) & (x[0] <= 0), monotone(function, y, x))


def oscillating(function: Function, order: Interval, x: Interval) -> Interval:
    """Enclose Bessel's J or Y, whose slopes are below 1 once they have turned."""
    low, high = monotone(function, order, x)
    reach = np.minimum(x[1] - x[0], 1)
    return low - reach, high + reach


def branches(_: Function, holds: Interval, true: Interval, false: Interval) -> Interval:
    """Enclose a conditional by the branches that it may take."""
    low, high = (np.where(end, true, false) for end in holds)
    return np.minimum(low[0], high[0]), np.maximum(low[1], high[1])


def equality(function: Function, left: Interval, right: Interval) -> Interval:
    """Enclose the truth value of == or !=."""
    same = (left[0] == right[1]) & (left[1] == right[0])
    apart = (left[1] < right[0]) | (right[1] < left[0])
    equal = same.astype(float), (~apart).astype(float)
    return monotone(lambda end: function(end, True), equal)


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _unbounded_where(condition: Any, interval: Interval) -> Interval:
    return np.where(condition, -np.inf, interval[0]), np.where(condition, np.inf, interval[1])


def _passes(interval: Interval, phase: float, period: float) -> Any:
    """Whether an interval holds the phase plus some multiple of the period."""
    return ~(np.floor((interval[1] - phase) / period) < np.ceil((interval[0] - phase) / period))
