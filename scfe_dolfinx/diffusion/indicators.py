"""The residual indicators of solutions: the paper's, and those for the energy norm."""

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.flux_rules import net_supply
from scfe_dolfinx.diffusion.forms import JUMP_FACETS
from scfe_dolfinx.diffusion.majorant import liftings
from scfe_dolfinx.diffusion.patch import OVERSTATEMENT
from scfe_dolfinx.diffusion.residuals import patch_of, residuals
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import accumulate
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh.faces import INTERIOR, NATURAL
from scfe_dolfinx.problem.load import Load


def published_indicators(space: Space, load: Load, y: Floats, U: Floats) -> Floats:
    """The squares eta_T^2 for a solution (dofs, 1) at y (1, N), on a mesh that one rank holds.

    eta_T^2 = h_T^2 |f + div(a grad U) - c U|_T^2 + sum_e h_e |[a grad U . n] / 2|_e^2, and on
    Neumann and Robin faces h_e |inflow - a grad U . n|_e^2. They come from the compiled UFL form.
    """
    scheme, faces = space.scheme, space.faces
    forms, operator = scheme.forms, scheme.operator
    weight = faces.initial.revolution(space.record.centroids())
    data = {forms.f: space.project(load.source, y), forms.divisor: weight[:, None, None]}
    for symbol, term in zip(forms.coefficients, operator.cell_terms, strict=True):
        data[symbol] = space.project(term.coefficient, y)
    functions = {symbol: space.function(symbol, nodal[..., 0]) for symbol, nodal in data.items()}
    functions[forms.u] = fem.Function(space.V)
    functions[forms.u].x.array[:] = U[:, 0]

    other = faces.opposite.ravel()
    first = np.flatnonzero((faces.kind.ravel() == INTERIOR) & (other > np.arange(len(other))))
    pairs = np.stack(np.divmod(np.stack([first, other[first]], 1), scheme.dim + 1), axis=2)
    facets = [(JUMP_FACETS, pairs.astype(np.int32).ravel())]
    Q = space.function_space(element(scheme.dim, "DG", 0))
    form = space.bind(forms.indicator, [Q], functions, interior_facet=facets)
    squares = fem.assemble_vector(form).array[Q.dofmap.list[:, 0]]

    cells, rule = faces.quadrature(NATURAL, slice(None), scheme.residual_degrees[1])
    if len(cells):
        at, patch = (np.arange(len(cells)), rule.sides), patch_of(space, U, cells, len(cells))
        a = space.project(operator.diffusion.coefficient, y)
        fluxes = operator.diffusion.normal_fluxes(patch, a[cells])[at]
        inflow = net_supply(scheme, load, y, rule, patch.nodal)
        inflow = inflow * faces.initial.revolution(rule.points.x)[:, :, None]
        sizes = rule.sizes * rule.geometry.face_diameters[at] / weight[cells]
        accumulate(squares, cells, sizes * ((fluxes - inflow)[:, :, 0] ** 2 @ rule.weights))
    return np.maximum(squares, 0)


def indicators_of(space: Space, load: Load, y: Floats, U: Floats) -> Floats:
    """The squared indicators for the energy norm, (owned cells, K), of functions (dofs, K)."""
    squares = np.empty((space.mesh.owned, len(y)))
    for part in residuals(space, load, U, y, y):
        squares[part.cells] = part.energy_indicators()
    return squares + weighted_liftings(space, load, y, U)


def weighted_liftings(space: Space, load: Load, y: Floats, U: Floats) -> Floats:
    """The part of `indicators_of` that is due to the Dirichlet values which U misses."""
    misses = liftings(space.scheme, space.faces, load, y, space.dofmap, U, y)
    return OVERSTATEMENT * misses[: space.mesh.owned]
