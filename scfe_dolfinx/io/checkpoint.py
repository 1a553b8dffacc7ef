"""Keeping the latest state of a run in a file, at a small share of its time."""

import filecmp
import itertools
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io import saved_file
from scfe_dolfinx.parallel import Comm, collective_errors
from scfe_dolfinx.progress import phase
from scfe_dolfinx.solution.result import Result

_TIME_SHARE = 0.025  # Writing may take this share of a run's time, which no user will notice.


class Checkpoint:
    """Writes when the time spent on writing stays small. All methods are collective."""

    def __init__(self, path: str | os.PathLike[str], comm: Comm) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint: found {path!r}; give the path of a file")
        self._path, self._comm = Path(path), comm
        self._started, self._spent, self._last_duration = time.perf_counter(), 0.0, 0.0
        with collective_errors(comm):
            try:
                if self._path.is_dir():
                    raise IsADirectoryError(0, "it is a folder")
                if comm.rank == 0:
                    tempfile.TemporaryFile(dir=self._path.parent).close()
            except OSError as error:
                raise InputError(
                    f"checkpoint: cannot write {path} ({error.strerror}); "
                    "name a file in a folder that exists and is writable"
                ) from None

    def copy_straightened(self) -> Path | None:
        """Copy a result from straight cells that lies at the path, and say where the copy is."""
        path, copy = self._path, None
        with collective_errors(self._comm):
            if self._comm.rank == 0 and saved_file.is_straight(path):
                marks = (f"-straight-{k}" if k > 1 else "-straight" for k in itertools.count(1))
                copies = (path.with_stem(path.stem + mark) for mark in marks)
                copy = next(c for c in copies if not c.exists() or filecmp.cmp(c, path, False))
                shutil.copy2(path, copy)
        return self._comm.bcast(copy)

    def offer(self, collect: Callable[[], Result]) -> None:
        """Write the state, unless that would take too much of the run."""
        allowed = _TIME_SHARE * (time.perf_counter() - self._started)
        if self._comm.bcast(self._spent + 2 * self._last_duration <= allowed):
            before = time.perf_counter()
            with phase("making a checkpoint"):
                self.write(collect())
            self._last_duration = time.perf_counter() - before
            self._spent += self._last_duration

    def write(self, result: Result) -> None:
        """Write a result now."""
        with phase(f"saving {self._path.name}"):
            saved_file.write(result, self._path)
