"""Dörfler's marking in linear time."""

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.parallel import Comm, allgather_rows, allreduce

_BINS = 4096  # With 64 for each power of two, they reach down to 2^-64 of the largest entry.
# Indicators that agree to this relative size are marked alike, so symmetric meshes stay so.
_TIE_TOLERANCE = 1e-6


def doerfler_threshold(comm: Comm, squares: Floats, theta: float) -> float:
    """The least value to mark so that the fewest entries hold a share theta of the sum.

    The entries lie spread over the ranks. A histogram finds the bin in which the share is passed,
    and only that bin is sorted. Collective.
    """
    largest = float(allreduce(comm, squares.max(initial=0.0), MPI.MAX))
    if largest == 0:
        return np.inf
    # The leading bits of a positive double grow with it, 64 steps to a power of two.
    bins = (np.float64(largest).view(np.int64) >> 46) - (squares.view(np.int64) >> 46)
    np.minimum(bins, _BINS - 1, out=bins)
    held = np.cumsum(allreduce(comm, np.bincount(bins, squares, _BINS)))
    wanted = theta * held[-1]
    last = int(np.searchsorted(held, wanted))
    candidates = np.sort(allgather_rows(comm, squares[bins == last]))[::-1]
    count = np.searchsorted(np.cumsum(candidates), wanted - (held[last - 1] if last else 0.0))
    return float(candidates[min(count, len(candidates) - 1)]) * (1 - _TIE_TOLERANCE)
