"""A release beside the present code: git exports it, and processes of their own import it."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

RELEASES = {"0.1": "4da1d6d", "0.2": "9521779"}
ROOT = Path(__file__).resolve().parent.parent


@contextmanager
def exported(release: str) -> Iterator[Path]:
    """Give a temporary folder that holds the package of a release."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASES[release], "scfe_dolfinx"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def launcher(ranks: int) -> list[str]:
    """The words before a command that run it on some ranks, with the mpirun beside this Python."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return [shutil.which("mpirun", path=path) or "mpirun", "-n", str(ranks)] if ranks > 1 else []


def python_output(*arguments: str | Path, package: Path | None = None, ranks: int = 1) -> str:
    """Run Python with one thread, and with the package of a folder or else the installed one."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if package:
        environment["PYTHONPATH"] = str(package)
    # A package in the working directory would come before both, so the directory is empty.
    with tempfile.TemporaryDirectory() as empty:
        command = [*launcher(ranks), sys.executable, *arguments]
        return subprocess.check_output(command, env=environment, cwd=empty, text=True)
