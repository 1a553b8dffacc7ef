"""What child processes need: those that render, and those of `scfe doctor`."""

import contextlib
import os
import signal
from collections.abc import Iterator

INSTALL_OPENGL = (
    "install Mesa, on Debian and Ubuntu with apt-get install libegl1 libegl-mesa0 libgl1 "
    "libgl1-mesa-dri (or libosmesa6)"
)
# With variables of these names a child would take itself for a rank of the job.
_MPI_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_", "OMPI_MCA_ess", "HYDRA_CONTROL_", "MPI_LOCAL")


def environment() -> dict[str, str]:
    """This process' environment without the marks of an MPI launcher."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_MPI_PREFIXES)}


@contextlib.contextmanager
def broken_pipes_raise() -> Iterator[None]:
    """Let a write to a child that has died raise `BrokenPipeError`, as it does without PETSc.

    PETSc's handler of SIGPIPE aborts. Holding the signal back in this thread leaves the handlers
    of the user's program as they are.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
    try:
        yield
    finally:
        if signal.SIGPIPE in signal.sigpending():
            signal.sigwait({signal.SIGPIPE})
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
