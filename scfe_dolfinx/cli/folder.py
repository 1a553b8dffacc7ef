"""The folder of a run's results."""

import contextlib
import csv
import dataclasses
import io
import json
import math
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import scfe_dolfinx
from scfe_dolfinx.api.solution import Solution, load, result_of
from scfe_dolfinx.cli import written
from scfe_dolfinx.cli.written import SUMMARY
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.text import write_whole
from scfe_dolfinx.parallel import collective_errors
from scfe_dolfinx.progress import phase
from scfe_dolfinx.solution.figures import share_is_resolved, share_range, std_is_resolved
from scfe_dolfinx.solution.history import Record
from scfe_dolfinx.solution.quantity import Quantity

SOLUTION, HISTORY = "solution.npz", "history.csv"


def open_solution(name: str | Path) -> Solution:
    """The solution in a folder, or in a file. Collective."""
    path = Path(name)
    if not path.exists():
        raise InputError(f"{path}: no such folder; give one that scfe run wrote")
    if path.is_dir() and not (path / SOLUTION).exists():
        raise InputError(f"{path}: it holds no {SOLUTION}; give a folder that scfe run wrote")
    with phase(f"loading {path}"):
        return load(path / SOLUTION if path.is_dir() else path)


def folder_of(name: str) -> Path:
    """The folder of this name, or the folder that holds the file of this name."""
    return Path(name) if Path(name).is_dir() else Path(name).parent


def check_writable(folder: Path) -> None:
    """Make the folder if need be, and try to write in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"scfe")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{folder}: cannot write there ({cause}); use another folder") from None


def claim(folder: Path, reuse: bool) -> bool:
    """Check that a run may write into a folder, and say whether it had to be made. Collective."""
    comm, made = MPI.COMM_WORLD, False
    with collective_errors(comm):
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                made = not folder.exists()
            check_writable(folder)
            taken = any(map(written.may_be_replaced, folder.iterdir()))
            if not reuse and (taken or (folder / SOLUTION).exists()):
                raise InputError(
                    f"{folder}: it holds results; go on from them with --resume, replace them "
                    "with --overwrite, or name another folder with --out"
                )
    return made


def begin(folder: Path, source: str) -> None:
    """Drop what we made from an earlier solution, and note which problem is being solved.

    The earlier solution itself stays until the first checkpoint replaces it.
    """
    written.delete_all(folder)
    _write_json(folder / SUMMARY, {"problem": source, "converged": False, "stop_reason": "running"})


def finish(folder: Path, source: str, solution: Solution) -> None:
    """Write the history and the summary."""
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(field.name for field in dataclasses.fields(Record))
    writer.writerows(map(dataclasses.astuple, solution.history))
    write_whole(folder / HISTORY, table.getvalue())
    written.note(folder, [folder / HISTORY])
    quantities = {name: _figures(quantity) for name, quantity in solution.quantities.items()}
    last, result = solution.history[-1], result_of(solution)
    summary = {
        "problem": source,
        "converged": solution.converged,
        "stop_reason": solution.stop_reason,
        "surrogate": solution.surrogate,
        "warnings": solution.warnings,
        "full_solves": result.solves,
        "stored_functions": result.surrogate.basis.width,
        "points": len(solution.points),
        "dofs": solution.dofs,
        "error_bound": solution.error_bound,
        "estimate": last.estimate,
        "seconds": last.seconds,
        "ranks": MPI.COMM_WORLD.size,
        "version": scfe_dolfinx.__version__,
        "options": result.settings.as_dict(),
        "parameters": solution.parameters,
        "quantities": quantities,
    }
    _write_json(folder / SUMMARY, summary)


def problem_source(folder: Path) -> str:
    """The built-in name or the path of the problem that a run solved."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return str(json.loads((folder / SUMMARY).read_bytes())["problem"])
    raise InputError(f"{folder / SUMMARY}: it is missing or names no problem; give --problem")


def title_of(source: str) -> str:
    """A heading from a problem's name or path. It shows no more of a path than the last folder."""
    path = Path(source)
    return (path.parent.name if path.stem == "problem" else "") or path.stem


def _figures(quantity: Quantity) -> dict[str, Any]:
    first, total = quantity.sobol()
    bounded = quantity.error_bound is not None
    ranges = {name: share_range(quantity, share) for name, share in total.items()}
    unresolved = [name for name, share in total.items() if not share_is_resolved(quantity, share)]
    return {
        "mean": quantity.mean,
        "std": quantity.std,
        "error_bound": quantity.error_bound,
        "guaranteed": quantity.guaranteed,
        "std_resolved": std_is_resolved(quantity) if bounded else None,
        "sobol_first": first,
        "sobol_total": total,
        "sobol_total_range": ranges if bounded else None,
        "sobol_unresolved": unresolved if bounded else None,
        "model_error": quantity.model_error,
    }


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, json.dumps(_finite(content), indent=2, allow_nan=False) + "\n")


def _finite(value: Any) -> Any:
    """A value with `None` in place of each infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
