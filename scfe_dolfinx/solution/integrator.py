"""Integrating a quantity's form for many functions at once, on a mesh that is plain data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ufl.classes import Grad

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.record import FunctionData
from scfe_dolfinx.problem.boundary import facets_under
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.integrals import Functional, Integral
from scfe_dolfinx.problem.pointwise import Evaluation, QuadraturePoints, leaf, nodes


@dataclass(frozen=True)
class Integrator:
    """A quantity with a quadrature, which adds `extra_degree` for weights that vary in cells."""

    functional: Functional
    box: Box
    extra_degree: int

    def __call__(self, data: FunctionData, y: Floats, weights: Floats) -> Floats:
        """The integrals of the integrands and of their sizes on a mesh, (2, K).

        u is each row of `weights` times the functions; `y` has a row for each, or for all.
        """
        functional, physical = self.functional, self.box.physical(y)
        given = {parameter: physical[:, n] for n, parameter in functional.parameters.items()}
        sums, u = np.zeros((2, len(weights))), functional.u
        for integral in functional.integrals:
            leaves = [leaf(current) for current in nodes(integral.integrand)]
            with_gradient = any(terminal is u and gradient for terminal, _, gradient in leaves)
            for cells, X, measure, normal in self._rules(integral, data, len(weights)):
                geometry = data.mesh.geometry(cells)
                nodal = data.values[data.dofmap[cells]] @ weights.T
                given[u] = simplex.shape_values(data.degree, X) @ nodal
                if with_gradient:
                    given[Grad(u)] = geometry.gradients(data.degree, X, nodal).swapaxes(2, 3)
                places = QuadraturePoints(data.mesh.ancestor[cells], geometry.place(X), normal)
                values = Evaluation(functional.fields, places, given)(integral.integrand)
                values = np.broadcast_to(values, (*measure.shape, len(weights)))
                sums += [np.tensordot(measure, v, 2) for v in (values, np.abs(values))]
        return sums

    def _rules(
        self, integral: Integral, data: FunctionData, columns: int
    ) -> Iterator[tuple[Ints, Floats, Floats, Floats | None]]:
        """Cells, reference points, weights (cells, q) and normals that cover a region."""
        mesh, dim, fields = data.mesh, data.mesh.dim, self.functional.fields
        degree = int(min(self.functional.degree_in_u, 4)) * data.degree
        degree += self.extra_degree * fields.varies_in_cells(integral.integrand)
        X, weights = simplex.quadrature(dim - integral.on_facets, degree)
        width = len(X) * dim * max(columns, 8)
        if not integral.on_facets:
            inside = np.flatnonzero(integral.region[mesh.ancestor])
            for part in chunks(len(inside), width):
                yield inside[part], X, mesh.geometry(inside[part]).volume[:, None] * weights, None
            return
        facets = facets_under(fields.initial, mesh.ancestor, mesh.masks)
        for face, vertices in enumerate(simplex.face_vertices(dim)):
            inside = np.flatnonzero(np.append(integral.region, False)[facets[:, face]])
            for part in chunks(len(inside), width):
                geometry = mesh.geometry(inside[part])
                measure = geometry.face_areas[:, face, None] * weights
                points = simplex.on_faces(X, vertices)
                yield inside[part], points, measure, geometry.normals[:, face]
