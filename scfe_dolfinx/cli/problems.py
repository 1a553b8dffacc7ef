"""From the name on the command line to a `Problem`."""

import re
import runpy
import sys
import traceback
from pathlib import Path

from scfe_dolfinx import examples
from scfe_dolfinx.cli.arguments import BUILT_IN
from scfe_dolfinx.errors import InputError, is_lack_of_memory, unknown_name
from scfe_dolfinx.problem.problem import Problem
from scfe_dolfinx.progress import phase

_SUFFIXES = (".toml", ".py")


def is_file(name: str) -> bool:
    """Whether a name means a file, and not a built-in problem."""
    return Path(name).suffix.lower() in _SUFFIXES


def find_problem(name: str) -> Problem:
    """The built-in problem of this name, or the problem in this file. Collective."""
    if Path(name).suffix.lower() == ".py":
        with phase(f"running {name}"):
            return _from_script(Path(name))
    if is_file(name):
        from scfe_dolfinx.io.problem_file import read_problem  # Its mesh readers are slow to load.

        return read_problem(name)
    spelt = name.replace("_", "-")
    if spelt == "inclusion":
        return examples.inclusion()
    if spelt == "thermal-fin":
        return examples.thermal_fin()
    if match := re.fullmatch(r"thermal-block(?:0*([1-9][0-9]*))?", spelt):
        return examples.thermal_block(int(match[1] or 2))
    if match := re.fullmatch(r"kl0*([1-9][0-9]*)", spelt):
        return examples.karhunen_loeve(int(match[1]))
    if match := re.fullmatch(r"fourier0*([1-9][0-9]*)(-l-shape)?", spelt):
        return examples.fourier(int(match[1]), "l-shape" if match[2] else "square")
    known = ["inclusion", "kl5", "kl11", "fourier20", "fourier20-l-shape"]
    known += ["thermal-block2", "thermal-block3", "thermal-fin"]
    known += [name + suffix for suffix in _SUFFIXES if Path(name + suffix).is_file()]
    complaint = unknown_name("problem", name, known).rpartition("; choose")[0]
    raise InputError(f"{complaint}; give a .toml file, a .py file, or {BUILT_IN}")


def _from_script(path: Path) -> Problem:
    """Run a script as Python would, except for what it keeps under `__name__ == "__main__"`."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    sys.path.insert(0, str(path.resolve().parent))
    argv, sys.argv = sys.argv, [str(path)]
    try:
        names = runpy.run_path(str(path), run_name="scfe_problem")
    except (Exception, SystemExit) as error:
        if is_lack_of_memory(error):
            raise
        raise InputError(_script_error(path, error)) from error
    finally:
        sys.argv = argv
    if not isinstance(problem := names.get("problem"), Problem):
        found = f"is of type {type(problem).__name__}" if "problem" in names else "is not defined"
        raise InputError(f"{path}: `problem` {found}; set problem = scfe.Problem(...) at top level")
    return problem


def _script_error(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    if isinstance(error, InputError):
        return f"{where}: {error}"
    return f"{where}: {type(error).__name__}: {error}; run the file with Python for the traceback"
