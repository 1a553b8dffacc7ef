"""Prepares MPI for all tests, whichever test file comes first."""

import os

import mpi4py.MPI  # noqa: F401  (loads the MPI library, which the DOLFINx wheel needs first)

# Open MPI starts nothing as root, as in a container, and no more ranks than there are cores.
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
# Releases 4 and 5 name the second permission differently.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
# All ranks share this machine, and without a network Open MPI's TCP transport prints complaints.
os.environ.setdefault("OMPI_MCA_btl", "^tcp")
