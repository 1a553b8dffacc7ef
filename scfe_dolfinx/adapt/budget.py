"""Limits on a run."""

import math
import time
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import psutil

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.options.strategy import positive
from scfe_dolfinx.parallel import Comm

_GB = 1e9
# With nothing else to limit its size, a run whose tolerance is out of reach ends at this size.
_OPEN_ENDED_GB_PER_RANK = 4


class BudgetError(Exception):
    """A run can go no further. All ranks raise it alike, and the loop ends in good order.

    Attributes:
        reason: The result's `stop_reason`.
    """

    def __init__(self, reason: str) -> None:
        self.reason = reason


@dataclass(frozen=True)
class Budget:
    """The most that one call may use. A step that would pass a limit on size is not taken."""

    max_points: float
    max_dofs: float
    max_seconds: float
    max_steps: float
    max_memory: float
    started: float = field(default_factory=time.perf_counter)

    @classmethod
    def checked(cls, comm: Comm, certified: bool, **limits: Any) -> "Budget":
        """From the user's options. Collective."""
        open_ended = certified and limits["max_dofs"] is None
        memory = _default_memory(comm, _OPEN_ENDED_GB_PER_RANK if open_ended else math.inf)
        for name, value in limits.items():
            if value is None:
                limits[name] = memory if name == "max_memory" else math.inf
            elif name in ("max_steps", "max_seconds"):
                if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
                    raise InputError(f"{name}: found {value!r}; give a number, 0 or more")
            elif value != math.inf:
                positive(name, value)
        return cls(**limits)

    def admit(self, points: int, dofs: float, memory: float) -> None:
        """Raise `BudgetError` if so many points, dofs and bytes would pass a limit."""
        sizes = {"max_points": points, "max_dofs": dofs, "max_memory": memory / _GB}
        for name, size in sizes.items():
            if size > getattr(self, name):
                raise BudgetError(name)

    def admit_step(self, comm: Comm, steps: int) -> None:
        """Likewise if the steps or the time are used up, by rank 0's clock. Collective."""
        if steps >= self.max_steps:
            raise BudgetError("max_steps")
        if comm.bcast(time.perf_counter() - self.started >= self.max_seconds):
            raise BudgetError("max_seconds")


def _default_memory(comm: Comm, most: float) -> float:
    """In GB over all ranks: half of each machine or container, up to a limit for each rank."""
    available = psutil.virtual_memory().total
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            available = min(available, int((Path("/sys/fs/cgroup") / name).read_text()))
        except (OSError, ValueError):
            continue
    machine = MPI.Get_processor_name()
    neighbours = comm.allgather(machine).count(machine)
    own = min(available / _GB / 2 / neighbours, most)
    return comm.size * min(comm.allgather(own))
