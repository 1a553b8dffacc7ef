"""The problems within the cells that hybridisation eliminates from the system for a flux."""

from functools import cache
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.diffusion.flux_rules import balances_plainly, cell_rule_degree, net_supply
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.terms import DATA_DEGREE
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.fem.raviart_thomas import basis_values, reference
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.simplex import table_product
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.shape.frames import STRAIGHT


class CellProblems:
    """The minimisation within each cell, as if its faces were free.

    Attributes:
        free: How many of the first basis fields respond to the multipliers. In a plain balance
            those are the ones without divergence, which makes the cells' systems much smaller.
        metric: The weights (cells, d * d) of the reference mass matrices in the norm of the fields.
        scale: What that norm's square is divided by in each cell: about a |T|.
        absorption: The integral of the sinks' coefficients over each cell, without any revolution.
    """

    def __init__(
        self, scheme: Scheme, faces: Faces, owned: int, centre: Floats, least: Columns, comm: Comm
    ) -> None:
        self._scheme, self._faces, self._plain = scheme, faces, balances_plainly(scheme)
        model, dim, k = scheme.model, scheme.dim, scheme.flux_degree
        self._reference = tables = reference(dim, k)
        size = len(tables.change)
        self.free = free = tables.free if self._plain else size
        mass = tables.mass[:, :free, :free].reshape(dim * dim, -1)
        self._coupling = tables.mass[:, :free, free:].reshape(dim * dim, -1)
        self._exact_degree = (k - 1 if self._plain else k) + scheme.degree - 1

        # The cells' symmetric inverses are much of the memory, so only their upper halves are kept.
        upper, self._places = np.triu_indices(free), np.empty((free, free), dtype=np.intp)
        self._places[upper] = self._places.T[upper] = np.arange(len(upper[0]))
        self._halves, self.scale = np.empty((owned, len(upper[0]))), np.empty(owned)
        self.metric, self.absorption = np.empty((owned, dim * dim)), np.zeros(owned)
        self._lift = np.empty((0 if self._plain else owned, size, size - tables.free))
        self._shape_inverse = np.empty((owned if model.a.shape else 0, dim, dim))
        for part in stopping.checked(comm, chunks(owned, 4 * free * size)):
            geometry = faces.mesh.geometry(part)
            weight = model.initial.revolution(geometry.vertices.mean(axis=1))
            mean = scheme.projection.mean(scheme.projection(model.a, faces.mesh, part, centre))
            a = tensors.size(mean)[:, 0, 0]
            if model.a.shape:
                self._shape_inverse[part] = a[:, None, None] * tensors.inverse(mean)[:, 0, ..., 0]
            self.scale[part] = a * geometry.volume / weight**2
            metric = self._weighted_edges(part, geometry) @ geometry.edges.transpose(0, 2, 1)
            self.metric[part] = metric.reshape(-1, dim * dim)
            inverse = _symmetric_inverse((self.metric[part] @ mass).reshape(-1, free, free))
            if not self._plain:
                self._constrain(part, inverse, a / weight, least)
            self._halves[part] = inverse[:, *upper]

    def response(self, cells: slice, forces: Floats) -> Floats:
        """How the free coefficients follow forces (cells, free, K) on them."""
        return self.scale[cells, None, None] * (self._inverse(cells) @ forces)

    def width(self, cells: Cells, columns: int) -> int:
        """About the numbers that `solve` takes for each of some cells."""
        return 2 * self.free**2 + self._target_rule(cells).X.size * columns

    def solve(self, cells: Cells, load: Load, y: Floats, nodal: Floats) -> Floats:
        """The coefficients (cells, basis, K) for functions with these nodal values."""
        scheme, faces, free = self._scheme, self._faces, self.free
        degree = cell_rule_degree(scheme, faces, load, cells)
        rule = Quadrature.in_cells(faces.initial, faces.mesh, cells, degree)
        supply = net_supply(scheme, load, y, rule, nodal)
        if rule.axisymmetric:
            supply = supply * _relative_weights(rule)[:, :, None]
        volume = rule.geometry.volume[:, None, None]
        divergence = -volume * table_product(
            simplex.projection(scheme.dim, scheme.flux_degree - 1, degree), supply
        )
        target = volume * self._target(cells, rule.geometry, load, y, nodal)
        if not self._plain:
            return self._inverse(cells) @ target + self._lift[cells] @ divergence
        if load.source:
            target -= (self.metric[cells] @ self._coupling).reshape(
                len(target), free, -1
            ) @ divergence
        return np.concatenate([self._inverse(cells) @ target, divergence], axis=1)

    def _inverse(self, cells: Cells) -> Floats:
        return self._halves[cells].take(self._places, axis=1)

    def _target_rule(self, cells: Cells) -> "_TargetRule":
        scheme = self._scheme
        added = self._faces.bends.added_degree(scheme.model.a, cells, DATA_DEGREE)
        arguments = scheme.dim, scheme.degree, scheme.flux_degree, self.free
        return _target_rule(*arguments, self._exact_degree + added)

    def _target(
        self, cells: Cells, geometry: simplex.Simplices, load: Load, y: Floats, nodal: Floats
    ) -> Floats:
        """The products of a(y) grad U less an imposed flux with the free fields, by `metric`."""
        faces, diffusion = self._faces, self._scheme.operator.diffusion
        (X, tests, slopes), varies = (
            self._target_rule(cells),
            faces.bends.varies(diffusion.coefficient, cells),
        )

        def tested(flux: Floats) -> Floats:
            pulled_back = self._weighted_edges(cells, geometry)[:, None] @ flux
            return table_product(tests, pulled_back.reshape(len(flux), X.size, flux.shape[3]))

        a, frame = diffusion.factored(faces.mesh.places(cells, X if varies else X[:1]), y)
        if tensors.is_matrix(a) or frame is not STRAIGHT:
            gradient = frame.gradient(geometry.gradients(self._scheme.degree, X, nodal))
            target = tested(frame.straight_flux(tensors.times(a, gradient)))
        elif a.shape[1] > 1:
            weighted = table_product(slopes, nodal) * np.repeat(a, X.shape[1], axis=1)
            target = table_product(tests, weighted)
        else:
            target = a * table_product(tests @ slopes, nodal)
        if load.imposed_flux:
            target -= tested(load.imposed_flux.at(faces.mesh.places(cells, X), y))
        return target

    def _weighted_edges(self, cells: Cells, geometry: simplex.Simplices) -> Floats:
        edges = geometry.edges
        return edges @ self._shape_inverse[cells] if len(self._shape_inverse) else edges

    def _constrain(self, cells: slice, inverse: Floats, a: Floats, least: Columns) -> None:
        """Eliminate the balance from the upper half of `inverse`.

        A sink makes the balance a penalty, and axisymmetry weights it.
        """
        scheme, faces, k = self._scheme, self._faces, self._scheme.flux_degree
        rule = Quadrature.in_cells(faces.initial, faces.mesh, cells, 2 * k + 2)
        table = simplex.shape_values(k - 1, rule.X)
        count = table.shape[1]
        divergence = np.eye(self.free)[None, -count:]
        if rule.axisymmetric:
            radial = np.einsum("ci,qib->cqb", rule.geometry.edges[:, :, 0], basis_values(k, rule.X))
            radial /= rule.geometry.vertices[:, :, 0].mean(axis=1)[:, None, None]
            values = _relative_weights(rule)[:, :, None] * (table @ divergence) + radial
            divergence = simplex.projection(scheme.dim, k - 1, 2 * k + 2) @ values
        fields = inverse @ divergence.transpose(0, 2, 1)
        c = (scheme.operator.absorption(rule, least)[..., 0] * rule.weights).sum(axis=1)
        self.absorption[cells] = c * rule.sizes
        penalty = (c / a)[:, None, None] * np.linalg.inv(table.T * rule.weights @ table)
        schur_inverse = _symmetric_inverse(divergence @ fields + penalty)
        self._lift[cells] = fields @ schur_inverse
        inverse -= self._lift[cells] @ fields.transpose(0, 2, 1)
        if not rule.axisymmetric:
            # The same for the divergence, in a form that is exact in a cell without a sink.
            slack = schur_inverse @ penalty
            self._lift[cells, -count:] = np.eye(count) - slack.transpose(0, 2, 1)
            inverse[:, :, -count:] = fields @ slack


class _TargetRule(NamedTuple):
    """A rule's points, the free fields times its weights, and the gradients of the basis of U."""

    X: Floats
    tests: Floats
    slopes: Floats


@cache
def _target_rule(dim: int, degree: int, flux_degree: int, free: int, rule: int) -> _TargetRule:
    X, weights = simplex.quadrature(dim, rule)
    tests = (basis_values(flux_degree, X)[:, :, :free] * weights[:, None, None]).reshape(-1, free).T
    return _TargetRule(X, tests, simplex.shape_gradients(degree, X).reshape(X.size, -1))


def _symmetric_inverse(matrices: Floats) -> Floats:
    """The inverses of symmetric matrices, (cells, n, n).

    On a flat cell rounding leaves LAPACK's inverse far from symmetric. Either half alone would be a
    much worse inverse than the mean of the two.
    """
    inverse = np.linalg.inv(matrices)
    return (inverse + inverse.swapaxes(1, 2)) / 2


def _relative_weights(rule: Quadrature) -> Floats:
    """The weight of the revolution at a rule's points over its mean in the cell, (cells, q)."""
    return rule.measure / rule.weights / rule.measure.sum(axis=1, keepdims=True)
