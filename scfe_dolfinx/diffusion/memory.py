"""The forecast of a run's memory."""

from scfe_dolfinx.diffusion.scheme import Scheme

# Peak bytes per cell while a mesh is solved on, and while its fluxes are, by dimension and degree.
# They are peaks of resident memory, measured with direct solvers; past degree 3, extrapolated.
_SOLVE_BYTES = {2: (1000, 3500, 9500), 3: (1500, 9500, 28_000)}
_FLUX_BYTES = {2: (2200, 6000, 12_000, 21_000, 33_000), 3: (7000, 26_000, 88_000, 230_000)}
POINT_BYTES = 30_000  # The grid's and the margin's tables for one collocation point.


def working_bytes(scheme: Scheme, cells: float, with_fluxes: bool) -> float:
    """The memory that the work on one live mesh takes."""
    if with_fluxes:
        return cells * _FLUX_BYTES[scheme.dim][scheme.flux_degree - 1]
    return cells * _SOLVE_BYTES[scheme.dim][scheme.degree - 1]
