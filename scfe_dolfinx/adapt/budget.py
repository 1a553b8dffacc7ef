"""Limits on a run, and the forecast of its memory."""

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

# Peak bytes per cell while a mesh is solved on, and while its fluxes are, by dimension and degree.
# They are peaks of resident memory, measured with direct solvers.
_SOLVE_BYTES = {2: (1000, 3500, 9500), 3: (1500, 9500, 28_000)}
_FLUX_BYTES = {2: (2200, 6000, 12_000), 3: (7000, 26_000, 88_000)}
POINT_BYTES = 30_000  # The grid's and the margin's tables for one collocation point.


def working_bytes(dim: int, degree: int, cells: float, with_fluxes: bool) -> float:
    """The memory that the work on one live mesh takes."""
    return cells * (_FLUX_BYTES if with_fluxes else _SOLVE_BYTES)[dim][degree - 1]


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

    def refusal(self, points: int, dofs: float, memory: float) -> str | None:
        """The limit that a state of this size would pass, if any. The memory is in bytes."""
        sizes = {"max_points": points, "max_dofs": dofs, "max_memory": memory / _GB}
        return next((name for name, size in sizes.items() if size > getattr(self, name)), None)

    def spent(self, comm: Comm, steps: int) -> str | None:
        """The limit on steps or time that is reached, if any, by rank 0's clock. Collective."""
        if steps >= self.max_steps:
            return "max_steps"
        late = time.perf_counter() - self.started >= self.max_seconds
        return "max_seconds" if comm.bcast(late) else None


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
