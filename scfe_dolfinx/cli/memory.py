"""What to advise when a run is out of memory. That depends on how far it has come."""

import resource
import sys

from mpi4py import MPI

import psutil

TO_READ = "the problem does not fit, so use a coarser mesh, or give each rank more memory"
# A forecast of memory may be half of the truth, and the growth so far already was too much.
_SHARE_OF_GROWTH = 1 / 3
_LEAST_GB = 0.001  # A budget must be positive.
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024  # Of the peak that the system reports.


def resident() -> int:
    """The bytes that this process holds now."""
    return psutil.Process().memory_info().rss


def to_start(degree: int, resumed: bool) -> str:
    """The advice before a run's first step has ended, when no budget can help."""
    if resumed:
        return "the earlier result is too large to go on from, so give it more memory"
    lower = "--degree 1 or " if degree > 1 else ""
    return f"the first solves do not fit, so use {lower}a coarser mesh, or give it more memory"


def to_go_on(before: int, max_memory: float | None) -> str:
    """The advice for a run that has grown too large from `before` bytes, under some budget."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _BYTES_PER_UNIT
    budget = max(_SHARE_OF_GROWTH * MPI.COMM_WORLD.size * (peak - before) / 1e9, _LEAST_GB)
    budget = min(budget, max_memory / 2) if max_memory else budget
    return (
        f"start again with --overwrite --max-memory {budget:.2g}, which ends in good order on a "
        "smaller result, or give it more memory and go on with --resume"
    )
