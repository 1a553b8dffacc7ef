"""The residual indicators of one solution, from the compiled UFL form."""

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.faces import face_points
from scfe_dolfinx.fem.residuals import normal_fluxes
from scfe_dolfinx.fem.scheme import JUMP_FACETS, element
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.problem.affine import with_one
from scfe_dolfinx.problem.boundary import INTERIOR


def indicators(space: Space, y: Floats, U: Floats, energy: bool = False) -> Floats:
    """The squares eta_T^2 for a solution (dofs, 1), on a mesh that one rank holds.

    eta_T^2 = h_T^2 |f + div(a grad U)|_T^2 + sum_e h_e |[a grad U . n] / 2|_e^2, and on Neumann
    faces h_e |g - a grad U . n|_e^2. With `energy`, the terms are divided by the mean of a.
    """
    scheme, forms, faces = space.scheme, space.scheme.forms, space.faces
    factors = with_one(y[None])
    a = space.project(scheme.model.a, factors)
    weight = 1 / scheme.mean(a) if energy else np.ones((len(a), 1))
    Q = space.W
    if scheme.data_degree:
        Q = fem.functionspace(space.mesh.msh, element(scheme.dim, "DG", 0))
    functions = {forms.u: fem.Function(space.V)}
    functions[forms.u].x.array[:] = U[:, 0]
    given = (
        (forms.a, space.W, a[:, :, 0]),
        (forms.f, space.W, space.project(scheme.model.f, factors)[:, :, 0]),
        (forms.weight, Q, weight),
    )
    for symbol, V, values in given:
        functions[symbol] = fem.Function(V)
        functions[symbol].x.array[V.dofmap.list] = values

    opposite = faces.opposite.ravel()
    first = np.flatnonzero((faces.kind.ravel() == INTERIOR) & (opposite > np.arange(len(opposite))))
    sides = np.stack(
        [*np.divmod(first, scheme.dim + 1), *np.divmod(opposite[first], scheme.dim + 1)]
    )
    pairs = [(JUMP_FACETS, sides.T.astype(np.int32).ravel())]
    form = space.bind(forms.indicator, [Q], functions, interior_facet=pairs)
    squares = fem.assemble_vector(form).array[Q.dofmap.list[:, 0]]

    cells, face = faces.neumann(slice(None))
    if len(cells):
        rows, degree = np.arange(len(cells)), scheme.residual_degrees[1]
        fluxes = normal_fluxes(space, cells, a[cells], U[space.dofmap[cells]])[rows, face]
        misses = (fluxes - faces.boundary_values(cells, face, degree, factors))[:, :, 0]
        geometry = space.record.geometry(cells)
        sizes = (geometry.face_areas * geometry.face_diameters)[rows, face] * weight[cells, 0]
        np.add.at(squares, cells, sizes * (misses**2 @ face_points(scheme.dim, degree)[1]))
    return np.maximum(squares, 0)
