"""Names for the two kinds of array, and slices for working through long ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

type Floats = npt.NDArray[np.float64]
type Ints = npt.NDArray[Any]  # Of any width, signed or not.

# Temporaries of this many numbers stay in cache, yet NumPy's cost per call no longer counts.
_NUMBERS_PER_CHUNK = 2**19


def chunks(length: int, width: int) -> Iterator[slice]:
    """Cut `range(length)` into slices, for work that takes `width` numbers per item."""
    step = max(_NUMBERS_PER_CHUNK // max(width, 1), 32)
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))
