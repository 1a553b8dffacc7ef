"""The user's PETSc options, and which of them PETSc has read."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for PETSc)

from petsc4py import PETSc

from scfe_dolfinx.parallel import Comm

PREFIX = "scfe_"


class PetscOptions:
    """The options of all solvers of a run. One that only a large mesh reads counts as used.

    Attributes:
        given: The options, without a leading dash.
    """

    def __init__(self, given: Mapping[str, Any] | None = None) -> None:
        self.given = {key.lstrip("-"): value for key, value in (given or {}).items()}
        self._used: set[str] = set()

    @property
    def factorise(self) -> bool | None:
        """Whether the options choose a direct solver, or `None` if they leave that open."""
        chosen = self.given.get("pc_type")
        return chosen in ("lu", "cholesky") if chosen else None

    @property
    def shape_preconditioner(self) -> bool:
        """Whether the options choose a preconditioner, or tune GAMG, which they then get."""
        return any(key.startswith(("pc_type", "pc_gamg", "pc_mg", "mg_")) for key in self.given)

    @contextlib.contextmanager
    def offered(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Keep the options in PETSc's database under `PREFIX` for a while, over some defaults."""
        database, settings = PETSc.Options(PREFIX), {**defaults, **self.given}
        for key, value in settings.items():
            database[key] = value
        try:
            yield
        finally:
            # An old petsc4py cannot say what was read, and then none is reported.
            used = getattr(PETSc.Options(), "used", lambda name: True)
            self._used.update(key for key in self.given if used(PREFIX + key))
            for key in settings:
                del database[key]

    def warnings(self, comm: Comm) -> list[str]:
        """A sentence on the options that no solver has read so far, if any. Collective."""
        used = set().union(*comm.allgather(self._used))
        unused = ", ".join(repr(key) for key in self.given if key not in used)
        sentence = (
            f"petsc_options: PETSc never used {unused}; check the spelling, and that each option "
            "belongs to the chosen ksp_type and pc_type."
        )
        return [sentence] if unused else []
