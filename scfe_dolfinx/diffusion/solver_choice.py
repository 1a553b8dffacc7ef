"""Which systems of a mesh are factorised, and the memory that its work then takes.

The choice rests on the number of cells alone, so it can be made for a mesh that is yet to be built.
"""

import math
from typing import NamedTuple

from scfe_dolfinx.arrays import GB
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.fem.linear import can_factorise

# By dimension, the dofs up to which Cholesky beats multigrid, for a few solves with each matrix.
DIRECT_DOFS = {2: 1_000_000, 3: 4000}
# By dimension, the multipliers up to which Cholesky beats multigrid, for about thirty fluxes.
DIRECT_MULTIPLIERS = {2: 2_000_000, 3: 40_000}
# On flat cells multigrid takes ten times the steps or more, so Cholesky wins up to these sizes.
_DIRECT_DOFS_IF_FLAT = 300_000
_DIRECT_MULTIPLIERS_IF_FLAT = 1_500_000
_DIRECT_SHARE = 0.75  # Work with a factorisation may take this share of the run's memory.

# The tables hold measured peaks of resident memory, in bytes per cell.
_MESH_BYTES = {2: 500, 3: 800}  # By dimension.
# By dimension and whether the solver is direct, for each degree of u from 1.
_SOLVE_BYTES = {
    (2, False): (600, 2000, 5700, 12_600),
    (2, True): (700, 3200, 8900, 18_000),
    (3, False): (400, 2600, 14_000, 48_000),
    (3, True): (1500, 9500, 35_000, 100_000),
}
# By dimension and whether the solver is direct, for each degree of the fluxes from 1.
_FLUX_BYTES = {
    (2, False): (1600, 1900, 2500, 3500, 5200),
    (2, True): (1300, 2700, 5000, 8700, 13_500),
    (3, False): (2000, 4200, 10_800, 25_000),
    (3, True): (3500, 18_000, 48_000, 135_000),
}
# Past so many multipliers in 3D, a factorisation's bytes per cell grow with this power of them.
_TABULATED_MULTIPLIERS = 100_000
_FILL_EXPONENT = 1 / 6


class SolverChoice(NamedTuple):
    """The solvers of one mesh.

    Attributes:
        direct_solves: Whether the matrices for u are factorised.
        direct_fluxes: Whether the matrix for the fluxes is.
        solve_bytes: The peak memory, over the mesh's ranks, of the mesh and the solves for u.
        flux_bytes: What the fluxes add to it.
    """

    direct_solves: bool
    direct_fluxes: bool
    solve_bytes: float
    flux_bytes: float


def solver_choice(scheme: Scheme, cells: float, ranks: int) -> SolverChoice:
    """The faster solvers for a mesh on some of the run's ranks, among those that fit its memory.

    For u, a preconditioner in the user's options settles the choice.
    """
    dim, degree, flux_degree = scheme.dim, scheme.degree, scheme.flux_degree
    dofs = cells * degree**dim / math.factorial(dim)
    multipliers = cells * (dim + 1) / 2 * math.comb(flux_degree + dim - 2, dim - 1)
    most_dofs, most_multipliers = DIRECT_DOFS[dim], DIRECT_MULTIPLIERS[dim]
    if scheme.slows_multigrid:
        most_dofs = max(most_dofs, _DIRECT_DOFS_IF_FLAT)
        most_multipliers = max(most_multipliers, _DIRECT_MULTIPLIERS_IF_FLAT)
    room = _DIRECT_SHARE * scheme.max_memory * GB * ranks / scheme.ranks
    fill = max(multipliers / _TABULATED_MULTIPLIERS, 1) ** _FILL_EXPONENT if dim == 3 else 1

    def choice(solves: bool, fluxes: bool) -> SolverChoice:
        solve_bytes = _MESH_BYTES[dim] + _SOLVE_BYTES[dim, solves][degree - 1]
        flux_bytes = _FLUX_BYTES[dim, fluxes][flux_degree - 1] * (fill if fluxes else 1)
        return SolverChoice(solves, fluxes, cells * solve_bytes, cells * flux_bytes)

    def fits(solves: bool, fluxes: bool) -> bool:
        found = choice(solves, fluxes)
        return can_factorise(ranks) and found.solve_bytes + found.flux_bytes <= room

    solves = scheme.petsc_options.factorise
    if solves is None:
        solves = dofs <= most_dofs and fits(solves=True, fluxes=False)
    solves = solves and can_factorise(ranks)
    return choice(solves, multipliers <= most_multipliers and fits(solves, fluxes=True))
