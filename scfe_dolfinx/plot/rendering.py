"""The child process that holds OpenGL. Without OpenGL, VTK crashes the process that it runs in."""

import atexit
import contextlib
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from scfe_dolfinx import child
from scfe_dolfinx.parallel import Comm, collective_errors


class RenderError(RuntimeError):
    """PyVista cannot draw here. The message says what to install."""


@cache
def start() -> tuple[subprocess.Popen[bytes], Any]:
    """The renderer and its log. It takes a second to start, so it stays for later pictures."""
    log = tempfile.TemporaryFile()  # noqa: SIM115
    process = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("renderer.py")],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=child.environment(),
        process_group=0,  # Ctrl-C is for the parent to handle.
    )
    return process, log


@atexit.register
def stop() -> None:
    """End the renderer, if there is one."""
    if start.cache_info().currsize:
        process, log = start()
        start.cache_clear()
        process.kill()
        with contextlib.suppress(BrokenPipeError), child.broken_pipes_raise(), log, process:
            pass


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
