"""Staying within MPI's supply of communicators.

MPICH has about two thousand. A DOLFINx mesh takes four and a function space two, and DOLFINx
crashes if it gets none. So whatever a user may keep in numbers holds its mesh only for a while.
"""

import contextlib
import gc
from collections import defaultdict
from collections.abc import Callable
from weakref import WeakMethod

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.parallel import Comm, allreduce, persistent

# So many solutions and problems hold a mesh at one time. They take about a sixth of the supply.
HELD_MESHES = 32
# With this many to spare, a run has room for its meshes, spaces and solvers.
_SPARE_COMMUNICATORS = 100

_HOLDERS: dict[int, list[WeakMethod[Callable[[], None]]]] = defaultdict(list)


def hold_for_a_while(comm: Comm, release: Callable[[], None]) -> None:
    """Note that an object holds a mesh, and make the earliest such objects drop theirs. Collective.

    Args:
        comm: The ranks of the mesh. They all release the same objects.
        release: The object's method that drops the mesh. The note does not keep the object alive.
    """
    _release(persistent(comm), HELD_MESHES - 1).append(WeakMethod(release))


def check_spare_communicators(comm: Comm) -> None:
    """Make sure that there are communicators for more meshes, or refuse. Collective."""
    comm = persistent(comm)
    if _all_have_spare(comm):
        return
    gc.collect()
    if _all_have_spare(comm):
        return
    _release(comm, 0)
    gc.collect()
    if not _all_have_spare(comm):
        raise InputError(
            "too many DOLFINx meshes are alive, and MPI has no communicators for more; keep fewer "
            "meshes, Functions and Problems built in Python: in place of solution.mean(), keep "
            "the solution, or a copy of the function's x.array"
        )


def _release(comm: Comm, kept: int) -> list[WeakMethod[Callable[[], None]]]:
    """Make all holders but the latest `kept` drop their meshes, and return those that remain."""
    holders = _HOLDERS[id(comm)]
    # The ranks may collect their garbage at different times.
    alive = np.flatnonzero(allreduce(comm, [holder() is not None for holder in holders]))
    excess = max(len(alive) - kept, 0)
    for position in alive[:excess]:
        if release := holders[position]():
            release()
    holders[:] = [holders[position] for position in alive[excess:]]
    return holders


def _all_have_spare(comm: Comm) -> bool:
    """Whether all ranks have communicators to spare. MPI cannot say, so take some and free them."""
    taken: list[Comm] = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < _SPARE_COMMUNICATORS:
            taken.append(MPI.COMM_SELF.Dup())
    for copy in taken:
        copy.Free()
    return comm.allreduce(len(taken) == _SPARE_COMMUNICATORS, MPI.LAND)
