"""How coarsely the coordinates of a mesh were rounded, as their digits show."""

import math
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats

_SAMPLED_POINTS = 2000  # So many do not all have few digits by chance.
_SINGLE = float(np.finfo(np.float32).eps)
_DOUBLE = 16 * float(np.finfo(np.float64).eps)  # This allows for the generator's arithmetic.
# By the number of significant digits, the relative step. Nine are single precision as text.
_STEPS = {6: 1e-5, 7: 1e-6, 9: _SINGLE}
# A fixed number of decimals gives the largest coordinate so many digits. Fewer are exact values.
_FIXED_DIGITS = range(5, 10)


class Rounding(NamedTuple):
    """The step between the coordinates that a file can hold, as a length and as a share."""

    absolute: float
    relative: float

    @classmethod
    def of(cls, x: Floats) -> "Rounding":
        """The coarsest rounding that points (n, d) fit."""
        values = np.abs(x[:: len(x) // _SAMPLED_POINTS + 1]).ravel()
        if not (values := values[np.isfinite(values) & (values > np.finfo(np.float32).tiny)]).size:
            return cls(0.0, _DOUBLE)
        powers = 10 ** np.floor(np.log10(values) + 1)
        fitting = [step for digits, step in _STEPS.items() if _whole(values / powers * 10**digits)]
        if np.array_equal(np.frexp(values)[0].astype(np.float32), np.frexp(values)[0]):
            fitting.append(_SINGLE)
        steps = (powers.max() / math.pow(10, digits) for digits in _FIXED_DIGITS)
        absolute = next((step for step in steps if _whole(values / step)), 0.0)
        return cls(absolute, max(fitting, default=_DOUBLE))

    def near(self, x: Floats) -> Floats:
        """The step at each set of points (sets, n, d)."""
        return np.maximum(self.absolute, self.relative * np.abs(x).max(axis=(1, 2)))


def _whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) <= _DOUBLE * values))
