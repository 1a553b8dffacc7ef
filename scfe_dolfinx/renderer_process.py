"""Starting and ending the process that renders pictures, without loading what `plot` needs."""

import atexit
import contextlib
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from scfe_dolfinx import child


@cache
def start() -> tuple[subprocess.Popen[bytes], Any]:
    """The renderer and its log. It takes a second to start, so it stays for later pictures."""
    log = tempfile.TemporaryFile()  # noqa: SIM115
    process = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).parent / "plot" / "renderer.py"],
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
