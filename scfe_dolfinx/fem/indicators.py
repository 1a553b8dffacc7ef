"""The residual indicators of one solution, from the compiled UFL form."""

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.residuals import normal_fluxes
from scfe_dolfinx.fem.scheme import JUMP_FACETS, element
from scfe_dolfinx.fem.space import Space
from scfe_dolfinx.mesh.faces import face_points
from scfe_dolfinx.problem.boundary import INTERIOR
from scfe_dolfinx.problem.datum import with_one


class Indicators:
    """The squares eta_T^2 for a solution (dofs, 1), on a mesh that one rank holds.

    eta_T^2 = h_T^2 |f + div(a grad U)|_T^2 + sum_e h_e |[a grad U . n] / 2|_e^2, and on Neumann
    faces h_e |g - a grad U . n|_e^2.
    """

    def __init__(self, space: Space, y: Floats, U: Floats) -> None:
        scheme, forms, faces = space.scheme, space.scheme.forms, space.faces
        factors = with_one(y[None])
        a, f = (space.project(datum, factors) for datum in (scheme.model.a, scheme.model.f))
        self._mean = scheme.mean(a)[:, 0]
        Q = space.W
        if scheme.data_degree:
            Q = fem.functionspace(space.mesh.msh, element(scheme.dim, "DG", 0))
        self._weight, self._dofs = fem.Function(Q), Q.dofmap.list[:, 0]
        functions = {forms.u: fem.Function(space.V), forms.weight: self._weight}
        functions[forms.u].x.array[:] = U[:, 0]
        for symbol, values in ((forms.a, a), (forms.f, f)):
            functions[symbol] = fem.Function(space.W)
            functions[symbol].x.array[space.W.dofmap.list] = values[:, :, 0]

        other = faces.opposite.ravel()
        first = np.flatnonzero((faces.kind.ravel() == INTERIOR) & (other > np.arange(len(other))))
        pairs = np.stack(np.divmod(np.stack([first, other[first]], 1), scheme.dim + 1), axis=2)
        facets = [(JUMP_FACETS, pairs.astype(np.int32).ravel())]
        self._form = space.bind(forms.indicator, [Q], functions, interior_facet=facets)

        self._neumann = np.zeros(len(a))
        cells, face = faces.neumann(slice(None))
        if len(cells):
            rows, degree = np.arange(len(cells)), scheme.residual_degrees[1]
            fluxes = normal_fluxes(space, cells, a[cells], U[space.dofmap[cells]])[rows, face]
            misses = (fluxes - faces.boundary_values(cells, face, degree, factors))[:, :, 0]
            geometry = space.record.geometry(cells)
            sizes = (geometry.face_areas * geometry.face_diameters)[rows, face]
            np.add.at(
                self._neumann, cells, sizes * (misses**2 @ face_points(scheme.dim, degree)[1])
            )

    def published(self) -> Floats:
        """The indicators as defined."""
        return self._weighted(np.ones(len(self._mean)))

    def energy(self) -> Floats:
        """Those for the energy norm: each term over the mean of a, on a face the larger one."""
        return self._weighted(1 / self._mean)

    def _weighted(self, weight: Floats) -> Floats:
        self._weight.x.array[self._dofs] = weight
        squares = fem.assemble_vector(self._form).array[self._dofs] + weight * self._neumann
        return np.maximum(squares, 0)
