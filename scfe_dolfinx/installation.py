"""Which builds of DOLFINx the package works with. It is checked at first use."""

from functools import cache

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


class InstallationError(ImportError):
    """DOLFINx is there, but not one that will do. The one-line message says how to fix that."""


@cache
def check() -> None:
    """Start MPI and DOLFINx, and refuse a build that would fail later with an obscure error."""
    for fault, fix in ((version_fault, INSTALL_DOLFINX), (scalar_fault, USE_REAL)):
        if found := fault():
            raise InstallationError(f"{found}; {fix}")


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
