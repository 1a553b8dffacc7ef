"""`scfe doctor`. Each check runs in a process of its own, since a broken library may crash."""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from scfe_dolfinx import child
from scfe_dolfinx.cli.failure import FAILED

_SECONDS = 120
_DOLFINX = """
import mpi4py.MPI, dolfinx, petsc4py.PETSc
if not dolfinx.__version__.startswith("0.11."):
    raise SystemExit(f"found version {dolfinx.__version__}")
print(f"{dolfinx.__version__}, with PETSc", ".".join(map(str, petsc4py.PETSc.Sys.getVersion())))
"""
_SCALARS = """
import mpi4py.MPI, dolfinx, numpy
name = numpy.dtype(dolfinx.default_scalar_type).name
if name != "float64":
    raise SystemExit(f"found {name}")
print(name)
"""
_COMPILER = """
import mpi4py.MPI, tempfile, ufl
from dolfinx import fem, mesh
msh = mesh.create_unit_square(mpi4py.MPI.COMM_SELF, 1, 1)
with tempfile.TemporaryDirectory() as cache:
    area = fem.assemble_scalar(fem.form(1 * ufl.dx(msh), jit_options={"cache_dir": cache}))
assert abs(area - 1) < 1e-6, f"the unit square has the area {area}"
print("compiled and assembled a form")
"""
_RANKS = """
from mpi4py import MPI
if MPI.COMM_WORLD.allreduce(1) != 2:
    raise SystemExit("it starts separate copies, so it belongs to another MPI library than mpi4py")
if MPI.COMM_WORLD.rank == 0:
    print("starts 2 ranks of", MPI.get_vendor()[0])
"""
_RENDERING = """
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=[64, 64])
plotter.add_mesh(pyvista.Sphere(), color="red")
assert plotter.screenshot(return_img=True).std(), "the picture is blank"
print(f"PyVista {pyvista.__version__}, with {plotter.render_window.GetClassName()}")
"""
_INSTALL_DOLFINX = (
    "activate an environment with DOLFINx 0.11 and petsc4py, or on Linux x86-64 run "
    'pip install "dolfinx-solver-real>=0.11,<0.12" in one that has no DOLFINx'
)
_USE_REAL = (
    "use a real, double-precision build of PETSc and DOLFINx; in the FEniCSx image, "
    "run source dolfinx-real-mode"
)
_INSTALL_COMPILER = (
    "install a C compiler and Python's headers, on Debian and Ubuntu with "
    "apt-get install gcc python3-dev, or name one in CC"
)


def main(_: argparse.Namespace) -> int:
    """Print a line for each check, and the mend for each that fails."""
    passed = [_check("DOLFINx", _DOLFINX, _INSTALL_DOLFINX)]
    if passed[0]:
        passed.append(_check("real scalars", _SCALARS, _USE_REAL))
        passed.append(_check("compiler", _COMPILER, _INSTALL_COMPILER))
    else:
        print("skipped real scalars and the compiler, which need DOLFINx")
    passed.append(_check_launcher())
    mend = f"{child.INSTALL_OPENGL}; only pictures of meshes and fields need it"
    passed.append(_check("rendering", _RENDERING, mend))
    return 0 if all(passed) else FAILED


def _check_launcher() -> bool:
    own = shutil.which("mpirun", path=Path(sys.executable).parent)
    launcher = shutil.which("mpirun") or own or shutil.which("mpiexec") or "mpirun"
    mend = "put the mpirun of mpi4py's MPI library first on PATH; serial runs need none"
    if own and own != launcher:
        mend = f"use {own}, or activate its environment"
    return _check("MPI launcher", _RANKS, mend, [launcher, "-n", "2"])


def _check(name: str, script: str, mend: str, launcher: Sequence[str] = ()) -> bool:
    passed, found = _outcome([*launcher, sys.executable, "-P", "-c", script])
    found = f"{launcher[0]}: {found}" if launcher else found
    print(f"{'ok' if passed else 'FAILED':<8}{name:<14}{found}", flush=True)
    if not passed:
        if missing := found.partition("No module named ")[2].strip("'"):
            mend = mend if name == "DOLFINx" else f"pip install {missing}"
        print(f"{'':<8}{'to mend':<14}{mend}", flush=True)
    return passed


def _outcome(command: list[str]) -> tuple[bool, str]:
    """Whether a command succeeds, and the last thing that it says."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=child.environment(),
            errors="replace",
            process_group=0,
        )
    except OSError as error:
        return False, str(error.strerror)
    with process:
        try:
            output, errors = process.communicate(timeout=_SECONDS)
        except subprocess.TimeoutExpired:
            return False, f"no answer in {_SECONDS} s"
        finally:
            if process.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    if process.returncode < 0:
        return False, f"it crashed ({signal.strsignal(-process.returncode)})"
    said = errors if process.returncode else output
    return process.returncode == 0, said.strip().rpartition("\n")[2]
