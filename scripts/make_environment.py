"""Make or update .venv, with the package in editable mode and the tools that test it.

If the interpreter that runs this script has DOLFINx 0.11, the environment borrows that
interpreter's packages and changes none of them. Otherwise it gets DOLFINx as a wheel, and every
package at the version in constraints.txt.
"""

import os
import platform
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / "bin" / "python"
CONSTRAINTS = ROOT / "constraints.txt"
# Exists only in an environment that borrows its DOLFINx.
BORROWED_CONSTRAINTS = ENVIRONMENT / "borrowed-constraints.txt"

# DOLFINx and petsc4py were compiled against these.
COMPILED_AGAINST = ("mpi4py", "numpy")
# Their verdicts change between releases, so they are pinned in every environment.
LINTERS = ("import-linter", "mypy", "ruff")


def has_dolfinx(python: Path | str) -> bool:
    """Return whether an interpreter can import DOLFINx 0.11."""
    code = "from mpi4py import MPI; import dolfinx; assert dolfinx.__version__.startswith('0.11.')"
    return subprocess.run([python, "-c", code], capture_output=True, check=False).returncode == 0


def borrow_packages() -> None:
    """Make this interpreter's packages and MPI launcher visible in the environment.

    `venv --system-site-packages` would not do: it skips a parent that is itself a virtual
    environment, as the one of the FEniCSx image is.
    """
    folders = [
        folder
        for folder in (site.getusersitepackages(), *site.getsitepackages())
        if folder in sys.path
    ]
    lines = [f"import site; site.addsitedir({folder!r})" for folder in folders]
    if library := min(Path(sys.prefix, "lib").glob("libmpi.so.*"), default=None):
        # The wheel of mpi4py would look for it in the borrower's folder.
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
    site_packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(ENVIRONMENT)}))
    (site_packages / "borrowed.pth").write_text("\n".join(lines) + "\n")
    for name in ("mpirun", "mpiexec"):
        if launcher := shutil.which(name, path=Path(sys.executable).parent):
            # Not a link: MPICH looks for its proxy beside the path that it was called by.
            wrapper = PYTHON.with_name(name)
            wrapper.write_text(f'#!/bin/sh\nexec {shlex.quote(launcher)} "$@"\n')
            wrapper.chmod(0o755)
    pins = [f"{name}=={metadata.version(name)}" for name in COMPILED_AGAINST]
    pins += [pin for pin in CONSTRAINTS.read_text().splitlines() if pin.split("==")[0] in LINTERS]
    BORROWED_CONSTRAINTS.write_text("\n".join(pins) + "\n")


def create() -> None:
    """Create the environment, or exit if there is no way to get DOLFINx into it."""
    borrow = has_dolfinx(sys.executable)
    if not borrow and (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        sys.exit(
            "The DOLFINx wheel is for Linux x86-64 only: activate an environment that has "
            "DOLFINx 0.11, or use Docker (docs/install.md)."
        )
    print(f"Making .venv from {sys.executable}{', with its DOLFINx' if borrow else ''}", flush=True)
    try:
        venv.create(ENVIRONMENT, symlinks=True, with_pip=True)
        if borrow:
            borrow_packages()
    except BaseException:
        # Half an environment would pass for a whole one next time.
        shutil.rmtree(ENVIRONMENT, ignore_errors=True)
        raise


def main() -> None:
    """Create the environment if need be, install into it and check the result."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        sys.exit(f"DOLFINx compiles forms with {compiler}, which is missing: install it or set CC.")
    if not ENVIRONMENT.exists():
        create()
    elif not PYTHON.exists():
        sys.exit(".venv has no working Python: delete that folder and try again.")

    if BORROWED_CONSTRAINTS.exists():
        target, constraints = ".[dev]", BORROWED_CONSTRAINTS
    elif has_dolfinx(PYTHON) and not any(ENVIRONMENT.glob("lib/*/*/dolfinx_solver_real-*")):
        sys.exit(".venv has a DOLFINx of its own: rename the folder, and set PYTHON to its Python.")
    else:
        target, constraints = ".[binary,dev]", CONSTRAINTS
    print(f"Installing {target}; the first time takes a minute or two", flush=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", "-c", constraints, "--editable", target]
    if subprocess.run(install, cwd=ROOT, check=False).returncode:
        sys.exit("pip failed: mend the cause above and try again.")
    if not has_dolfinx(PYTHON):
        sys.exit(
            "DOLFINx 0.11 does not import in .venv. Is another version on PYTHONPATH? To see why: "
            ".venv/bin/python -c 'import mpi4py.MPI, dolfinx; print(dolfinx)'"
        )


if __name__ == "__main__":
    main()
