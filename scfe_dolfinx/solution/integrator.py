"""Integrating a quantity's form for many functions at once, on a mesh that is plain data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ufl.classes import Grad

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.evaluation import Evaluation, leaf, nodes
from scfe_dolfinx.problem.integrals import Functional, Integral


@dataclass(frozen=True)
class Integrator:
    """Integrals of a quantity with a quadrature, which adds `extra_degree` where weights vary."""

    functional: Functional
    integrals: Sequence[Integral]
    box: Box
    extra_degree: int

    def __call__(self, data: FunctionData, y: Floats, weights: Floats) -> Floats:
        """The integrals of the integrands and of their sizes on a mesh, (2, K).

        u is each row of `weights` times the functions; `y` has a row for each, or for all.
        """
        functional, physical = self.functional, self.box.physical(y)
        given = {parameter: physical[:, n] for n, parameter in functional.parameters.items()}
        sums, u = np.zeros((2, len(weights))), functional.u
        for integral in self.integrals:
            leaves = [leaf(current) for current in nodes(integral.integrand)]
            with_gradient = any(terminal is u and gradient for terminal, _, gradient in leaves)
            for rule in self._rules(integral, data, len(weights)):
                nodal = data.values[data.dofmap[rule.cells]] @ weights.T
                given[u] = rule.values(data.degree, nodal)
                if with_gradient:
                    given[Grad(u)] = rule.gradients(data.degree, nodal).swapaxes(2, 3)
                values = Evaluation(functional.fields, rule.points, given)(integral.integrand)
                measure = (
                    rule.sizes[:, None] * rule.weights if integral.along_axis else rule.measure
                )
                values = np.broadcast_to(values, (*measure.shape, len(weights)))
                sums += [np.tensordot(measure, v, 2) for v in (values, np.abs(values))]
        return sums

    def _rules(self, integral: Integral, data: FunctionData, columns: int) -> Iterator[Quadrature]:
        """Rules that together cover an integral's region."""
        mesh, dim, fields = data.mesh, data.mesh.dim, self.functional.fields
        initial = fields.initial
        degree = int(min(self.functional.degree_in_u, 4)) * data.degree + initial.axisymmetric
        degree += self.extra_degree * fields.varies_in_cells(integral.integrand)
        X, weights = simplex.quadrature(dim - integral.on_facets, degree)
        width = len(X) * dim * max(columns, 8)
        if not integral.on_facets:
            inside = np.flatnonzero(integral.region[mesh.ancestor])
            for part in chunks(len(inside), width):
                yield Quadrature(initial, mesh, inside[part], X, weights)
            return
        facets = initial.facets_under(mesh.ancestor, mesh.masks)
        for side, vertices in enumerate(simplex.face_vertices(dim)):
            inside = np.flatnonzero(np.append(integral.region, False)[facets[:, side]])
            for part in chunks(len(inside), width):
                cells, points = inside[part], simplex.on_faces(X, vertices)
                yield Quadrature(initial, mesh, cells, points, weights, np.full(len(cells), side))
