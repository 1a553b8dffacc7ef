"""An unbounded parameter as a function of a standard normal variable z, as plain data."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.sparse_grid.nodes import DEVIATIONS

REACH = 8.0  # Quantiles are tabulated up to this z, which leaves a probability of 1e-15.
_KNOTS = 257  # The size of the table: 16 steps to a standard deviation.
_STRAIGHT = 1e-9  # A table within this share of its range from a line is that line.
_NEWTON_STEPS = 3  # They take the inverse of the broken line through the table to rounding.


class FromNormal(NamedTuple):
    """s(z), or end + side exp(s(z)) if one end of the range is finite. The reference y is z / 3.

    Attributes:
        side: 1 if the values lie above `end`, -1 if below, and 0 if they fill the whole line.
        end: The finite end of the range, or 0 if it has none.
        knots: Values of the spline s at even steps in z. A normal and a lognormal have just two.
    """

    side: int
    end: float
    knots: tuple[float, ...]

    @classmethod
    def tabulated(cls, support: tuple[float, float], lower: Any, upper: Any) -> "FromNormal":
        """Tabulate the map from the inverses of the distribution function and its complement."""
        side = int(np.isfinite(support[0])) - int(np.isfinite(support[1]))
        end, z = support[side < 0] if side else 0.0, _steps(_KNOTS)
        tails = scipy.special.ndtr(-np.abs(z))
        with np.errstate(all="ignore"):
            values = np.where(z < 0, lower(tails), upper(tails))
            lost = np.abs(values - end) < np.sqrt(np.finfo(float).eps) * abs(end)
            values = np.where(lost, np.nan, np.log(side * (values - end))) if side else values
        sound = np.isfinite(values)
        if np.count_nonzero(sound) < _KNOTS // 2:
            raise ValueError("its quantiles are lost in rounding")
        line = scipy.interpolate.make_interp_spline(z[sound], values[sound], k=1)(z)
        centre, slope = line[_KNOTS // 2], np.diff(np.interp([-0.5, 0.5], z, line))[0]
        if np.abs(line - centre - slope * z).max() <= _STRAIGHT * np.ptp(line):
            line = centre + slope * _steps(2)
        return cls(side, float(end), tuple(line.tolist()))

    @classmethod
    def from_json(cls, listed: Any) -> "FromNormal":
        """Rebuild the map from its fields as JSON gives them back. Other input raises an error."""
        side, end, knots = listed
        read = cls((0, 1, -1)[side], float(end), tuple(map(float, knots)))
        _spline(read.knots)
        return read

    @property
    def is_exact(self) -> bool:
        """Whether the parameter is normal or lognormal, so that the map holds past `REACH` too."""
        return len(self.knots) == 2

    @property
    def is_affine(self) -> bool:
        """Whether the map is affine, so that the parameter is normal."""
        return not self.side and self.is_exact

    @property
    def support(self) -> tuple[float, float]:
        """The ends of the parameter's range."""
        return self.end if self.side > 0 else -np.inf, self.end if self.side < 0 else np.inf

    @property
    def cubics(self) -> Floats:
        """The spline on each step, (steps, 4), by falling powers of the distance from its start."""
        return _spline(self.knots).c.T

    def physical(self, y: Floats) -> Floats:
        """Map reference values to the user's units."""
        z, spline = DEVIATIONS * y, _spline(self.knots)
        inside = np.clip(z, -REACH, REACH)
        s = spline(inside) + spline(inside, 1) * (z - inside)
        with np.errstate(over="ignore"):
            return self.end + self.side * np.exp(s) if self.side else s

    def slope(self, y: Floats) -> Floats:
        """The derivative of `physical`."""
        slope = DEVIATIONS * _spline(self.knots)(np.clip(DEVIATIONS * y, -REACH, REACH), 1)
        return slope * (self.physical(y) - self.end) if self.side else slope

    def reference(self, values: Floats) -> Floats:
        """Map values inside the range to reference values, as the inverse of `physical`."""
        s = np.log(self.side * (values - self.end)) if self.side else values
        spline, sign = _spline(self.knots), self.side or 1
        z = np.interp(sign * s, sign * np.array(self.knots), _steps(len(self.knots)))
        for _ in range(_NEWTON_STEPS):
            inside = np.clip(z, -REACH, REACH)
            z = inside + (s - spline(inside)) / spline(inside, 1)
        return z / DEVIATIONS


def _steps(count: int) -> Floats:
    return np.linspace(-REACH, REACH, count)


@cache
def _spline(knots: tuple[float, ...]) -> scipy.interpolate.CubicSpline:
    return scipy.interpolate.CubicSpline(_steps(len(knots)), knots)
