"""The residual indicators of one solution, from the compiled UFL form."""

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
from dolfinx import fem

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.fem.forms import JUMP_FACETS, element
from scfe_dolfinx.fem.operator import accumulate
from scfe_dolfinx.fem.residuals import (
    boundary_inflow,
    local_stiffness,
    normal_components,
    normal_fluxes,
)
from scfe_dolfinx.fem.space import Space, assign
from scfe_dolfinx.mesh.faces import INTERIOR, NEUMANN, ROBIN
from scfe_dolfinx.problem.load import Load


class Indicators:
    """The squares eta_T^2 for a solution (dofs, 1) at y (1, N), on a mesh that one rank holds.

    eta_T^2 = h_T^2 |f + div(a grad U) - c U|_T^2 + sum_e h_e |[a grad U . n] / 2|_e^2, and on
    Neumann and Robin faces h_e |inflow - a grad U . n|_e^2.
    """

    def __init__(self, space: Space, load: Load, y: Floats, U: Floats) -> None:
        self._space, scheme, faces = space, space.scheme, space.faces
        forms, model = scheme.forms, scheme.model
        self._a = a = space.project(model.a, y)
        self._c = space.project(model.c, y) if model.c else None
        data = {forms.a: a, forms.c: self._c, forms.f: space.project(load.source, y)}
        functions = {s: space.function(s, v[..., 0]) for s, v in data.items() if v is not None}
        self._divisor = functions[forms.divisor] = space.function(forms.divisor)
        functions[forms.u] = fem.Function(space.V)
        functions[forms.u].x.array[:] = U[:, 0]

        other = faces.opposite.ravel()
        first = np.flatnonzero((faces.kind.ravel() == INTERIOR) & (other > np.arange(len(other))))
        pairs = np.stack(np.divmod(np.stack([first, other[first]], 1), scheme.dim + 1), axis=2)
        facets = [(JUMP_FACETS, pairs.astype(np.int32).ravel())]
        Q = space.function_space(element(scheme.dim, "DG", 0))
        self._form = space.bind(forms.indicator, [Q], functions, interior_facet=facets)
        self._dofs = Q.dofmap.list[:, 0]

        self._rule = None
        if np.any((faces.kind == NEUMANN) | (faces.kind == ROBIN)):
            cells, rule = faces.quadrature(
                (NEUMANN, ROBIN), slice(None), scheme.residual_degrees[1]
            )
            self._rule, self._at = rule, (np.arange(len(cells)), rule.sides)
            nodal = U[space.dofmap[cells]]
            fluxes = normal_fluxes(space, cells, rule.geometry, a[cells], nodal)[self._at]
            inflow, self._transfer = boundary_inflow(scheme, load, rule, nodal, y, y)
            sizes = rule.sizes * rule.geometry.face_diameters[self._at]
            self._misses = sizes * ((fluxes - inflow)[:, :, 0] ** 2 @ rule.weights)

    def published(self) -> Floats:
        """The indicators as defined."""
        initial, record = self._space.scheme.model.initial, self._space.record
        weight = (
            initial.revolution(record.centroids()) if initial.axisymmetric else np.ones(len(record))
        )
        return self._divided(tensors.isotropic(weight[:, None, None], self._a), robin=False)

    def energy(self) -> Floats:
        """Those for the energy norm: each term over the operator's local stiffness."""
        scheme, geometry = self._space.scheme, self._space.record.geometry(slice(None))
        return self._divided(local_stiffness(scheme, geometry, self._a, self._c), robin=True)

    def _divided(self, divisor: Floats, robin: bool) -> Floats:
        assign(self._divisor, divisor[..., 0])
        squares = fem.assemble_vector(self._form).array[self._dofs]
        if (rule := self._rule) is not None:
            across = normal_components(divisor[rule.cells], rule.geometry)[self._at]
            accumulate(squares, rule.cells, self._misses / (across + robin * self._transfer)[:, 0])
        return np.maximum(squares, 0)
