"""Which builds of DOLFINx the package works with. It is checked at first use."""

import os
import sys
from functools import cache
from pathlib import Path

# The releases whose source was compared with our calls. pyproject.toml has the same bounds.
_RELEASES = ("0.10", "0.11", "0.12")

INSTALL_DOLFINX = (
    f"activate an environment with DOLFINx {_RELEASES[0]} to {_RELEASES[-1]} and petsc4py; "
    "in a clone of scfe_dolfinx, make env or conda env create -f environment.yml makes one"
)
USE_REAL = (
    "use a real, double-precision build of PETSc and DOLFINx; with conda, install "
    '"petsc=*=real*"; in the FEniCSx image, run source dolfinx-real-mode'
)
# Where Linux systems register their drivers of EGL, through which VTK renders without a display.
_SYSTEM_EGL_DRIVERS = ("/etc/glvnd/egl_vendor.d", "/usr/share/glvnd/egl_vendor.d")


class InstallationError(ImportError):
    """DOLFINx is there, but not one that will do. The one-line message says how to fix that."""


@cache
def check() -> None:
    """Start MPI and DOLFINx, and refuse a build that would fail later with an obscure error."""
    register_conda_mesa()
    for fault, fix in ((version_fault, INSTALL_DOLFINX), (scalar_fault, USE_REAL)):
        if found := fault():
            raise InstallationError(f"{found}; {fix}")


def register_conda_mesa() -> None:
    """Let this process and its children render with the Mesa of a conda environment, if any.

    conda-forge's `mesalib` registers its driver in a folder that conda-forge's EGL does not
    search, so VTK would crash on a system without Mesa. The system's drivers still come first,
    and a list of folders that the user has set stays as it is.
    """
    drivers = Path(sys.base_prefix, "share", "glvnd", "egl_vendor.d")
    if drivers.is_dir() and Path(sys.base_prefix, "conda-meta").is_dir():
        folders = os.pathsep.join([*_SYSTEM_EGL_DRIVERS, str(drivers)])
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", folders)


def version_fault() -> str | None:
    """What is wrong with the version of DOLFINx, if anything."""
    import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

    import dolfinx

    if ".".join(dolfinx.__version__.split(".")[:2]) in _RELEASES:
        return None
    return f"DOLFINx {dolfinx.__version__} is not supported"


def scalar_fault() -> str | None:
    """What is wrong with the scalars that DOLFINx was built for, if anything."""
    import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

    import dolfinx
    import numpy as np

    scalar = np.dtype(dolfinx.default_scalar_type)
    return None if scalar == np.float64 else f"DOLFINx has {scalar} scalars, not float64"
