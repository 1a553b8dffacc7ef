"""The child process that holds OpenGL. Without OpenGL, VTK crashes the process that it runs in."""

import pickle
import resource
import signal
import time
from collections.abc import Callable
from typing import Any

from scfe_dolfinx import child
from scfe_dolfinx.parallel import Comm, collective_errors
from scfe_dolfinx.renderer_process import start, stop


class RenderError(RuntimeError):
    """PyVista cannot draw here. The message says what to install."""


def request(task: str, *arguments: Any) -> Any:
    """Call the function `task` of `renderer.py` in the child process, and return its result."""
    process, log = start()
    assert process.stdin and process.stdout  # noqa: PT018
    try:
        with child.broken_pipes_raise():
            pickle.dump((task, arguments), process.stdin)
            process.stdin.flush()
        return pickle.load(process.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        status = process.wait()
        log.seek(0)
        last = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        stop()
        if "ModuleNotFoundError" in last:
            raise RenderError(f"{last}; install it with pip install pyvista") from None
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            raise RenderError(
                f"PyVista cannot render here, and may be out of memory under the limit of "
                f"{limit / 1e9:.2g} GB on its addresses; lift that (ulimit -v), or else "
                f"{child.INSTALL_OPENGL}"
            ) from None
        cause = last if status >= 0 else f"{signal.strsignal(-status)}, as without OpenGL"
        raise RenderError(f"PyVista cannot render here ({cause}); {child.INSTALL_OPENGL}") from None
    except BaseException:
        stop()  # The pending answer would be mistaken for the answer to the next request.
        raise


def on_first_rank[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run work on the first rank, and give all ranks its result or its failure. Collective.

    The others sleep meanwhile: in a plain barrier they would spin on the cores that it needs.
    """
    result = None
    with collective_errors(comm):
        try:
            if comm.rank == 0:
                result = work()
        finally:
            arrived = comm.Ibarrier()
            while not arrived.Test():
                time.sleep(0.01)
    return comm.bcast(result)
