"""Loads the MPI library first, which the DOLFINx wheel needs whichever test file comes first."""

import mpi4py.MPI  # noqa: F401
