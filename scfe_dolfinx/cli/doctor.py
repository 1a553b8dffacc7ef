"""`scfe doctor`. Each check runs in a process of its own, since a broken library may crash."""

import argparse
import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from scfe_dolfinx import child, installation
from scfe_dolfinx.cli.failure import FAILED

_SECONDS = 120  # For one check. The first compilation of a form is the slowest.
_DOLFINX = """
from scfe_dolfinx import installation
if fault := installation.version_fault():
    raise SystemExit(fault)
import dolfinx, petsc4py.PETSc
print(f"{dolfinx.__version__}, with PETSc", ".".join(map(str, petsc4py.PETSc.Sys.getVersion())))
"""
_SCALARS = """
from scfe_dolfinx import installation
if fault := installation.scalar_fault():
    raise SystemExit(fault)
print("float64")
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
# The solution is x (1 - x) / (2 k), whose integral 1 / (12 k) has the mean ln(2) / 12.
_SOLVE = """
import mpi4py.MPI, math, ufl, scfe_dolfinx as scfe
from dolfinx import mesh
msh = mesh.create_unit_square(mpi4py.MPI.COMM_SELF, 2, 2)
k = scfe.Parameter(msh, "k", (1, 2))
ends = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] * (1 - x[0]) < 1e-9)
problem = scfe.Problem(
    msh, [k], coefficient=k, source=1.0, facet_tags=mesh.meshtags(msh, 1, ends, 1),
    dirichlet={1: 0.0}, quantities={"integral": lambda u: u * ufl.dx},
)
mean, exact = scfe.solve(problem).quantities["integral"].mean, math.log(2) / 12
if not math.isclose(mean, exact, rel_tol=0.01):
    raise SystemExit(f"a mean of {exact:.4g} came out as {mean:.4g}")
print("a small problem has its known mean")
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
_INSTALL_COMPILER = (
    "install a C compiler and Python's headers, on Debian and Ubuntu with "
    "apt-get install gcc python3-dev, or name one in CC"
)
# A conda environment brings its compiler and can hold Mesa, so it needs no system package.
_IN_CONDA = Path(sys.prefix, "conda-meta").is_dir()
_CONDA_COMPILER = (
    "activate this environment, which has its own compiler, and check CC if it is set; or "
)
_CONDA_MESA = "run conda install -c conda-forge mesalib, or "
_CHECK_SOLVER = (
    "use petsc4py 3.19 or later, built for the PETSc of DOLFINx, and let ~/.cache/fenics or "
    "XDG_CACHE_HOME be writable"
)
# Open MPI starts nothing as root, as in a container, and no more ranks than there are cores.
# Neither is a fault of the installation. The last two are for its releases 4 and 5.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Its launcher adds these, between rules, after what a rank that failed has said.
_OPEN_MPI_NOTICE = re.compile(r"^-{20,}$.*?^-{20,}$", re.MULTILINE | re.DOTALL)
# The checks import this copy of the package, also if it is not installed.
_FIND_PACKAGE = f"import sys; sys.path.append({str(Path(child.__file__).parents[1])!r})"


def main(_: argparse.Namespace) -> int:
    """Print a line for each check, and the mend for each that fails."""
    passed = [_check("DOLFINx", _DOLFINX, installation.INSTALL_DOLFINX)]
    if passed[0]:
        passed.append(_check("real scalars", _SCALARS, installation.USE_REAL))
        mend = (_CONDA_COMPILER if _IN_CONDA else "") + _INSTALL_COMPILER
        passed.append(_check("compiler", _COMPILER, mend))
    else:
        print("skipped real scalars and the compiler, which need DOLFINx")
    if all(passed):
        passed.append(_check("solve", _SOLVE, _CHECK_SOLVER))
    else:
        print("skipped the solve, which needs all of the above")
    passed.append(_check_launcher())
    installation.register_conda_mesa()
    install = (_CONDA_MESA if _IN_CONDA else "") + child.INSTALL_OPENGL
    mend = f"{install}; only pictures of meshes and fields need it"
    passed.append(_check("rendering", _RENDERING, mend))
    return 0 if all(passed) else FAILED


def _check_launcher() -> bool:
    installed = shutil.which("mpirun", path=Path(sys.executable).parent)
    launcher = shutil.which("mpirun") or installed or shutil.which("mpiexec") or "mpirun"
    mend = "put the mpirun of mpi4py's MPI library first on PATH; serial runs need none"
    if installed and installed != launcher:
        mend = f"use {installed}, or activate its environment"
    return _check("MPI launcher", _RANKS, mend, [launcher, "-n", "2"])


def _check(name: str, script: str, mend: str, launcher: Sequence[str] = ()) -> bool:
    passed, found = _outcome([*launcher, sys.executable, "-P", "-c", _FIND_PACKAGE + script])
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
            env=_OPEN_MPI | child.environment(),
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
    lines = _OPEN_MPI_NOTICE.sub("", said).strip() or said.strip("-\n")
    return process.returncode == 0, lines.rpartition("\n")[2]
