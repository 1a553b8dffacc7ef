"""One function for each picture: PyVista renders meshes and fields, Matplotlib draws curves.

Each returns a Matplotlib `Figure`, and with a `path` the first rank also writes it. Under MPI they
are collective. OpenGL runs in a child process, so where it is missing the pictures of meshes and
fields raise `RenderError` in place of crashing.
"""

from scfe_dolfinx.plot.canvas import save
from scfe_dolfinx.plot.curves import (
    convergence,
    dofs_per_point,
    effectivity,
    estimator_and_error,
    zeta,
)
from scfe_dolfinx.plot.fields import density, error_in_space, gallery, mean, show, std
from scfe_dolfinx.plot.parameters import error_over_parameters, index_set
from scfe_dolfinx.plot.quantities import histogram, sobol
from scfe_dolfinx.plot.rendering import RenderError

__all__ = [
    "RenderError",
    "convergence",
    "density",
    "dofs_per_point",
    "effectivity",
    "error_in_space",
    "error_over_parameters",
    "estimator_and_error",
    "gallery",
    "histogram",
    "index_set",
    "mean",
    "save",
    "show",
    "sobol",
    "std",
    "zeta",
]
