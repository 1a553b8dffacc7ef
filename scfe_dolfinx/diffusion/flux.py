"""Equilibrated fluxes: Raviart-Thomas fields that balance the load.

The flux minimises the bound, with weights that do not depend on y, so that one matrix serves all
y. It stays close to a(y) grad U in the norm of 1 / a(centre). It may leave the balance in a cell
at the price 1 / c, and that on a Robin face at the price 1 / h, where c and h are their least
values over the box. For a single y, the weights may be the values at that y. Without a
reaction, and on Neumann faces, the balance is a constraint.

The mixed system is hybridised: multipliers on the facets join the normal components, and
eliminating the cells' unknowns leaves a positive definite system for them. On a large mesh CG
solves it only roughly, and a repair removes the remaining jumps. The flux is then as well balanced
as the minimiser, and its squared bound is larger by at most the squared norm of the repair.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.multipliers import Multipliers
from scfe_dolfinx.diffusion.repair import UNBALANCED, Prices, Repair, largest
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.solver_choice import solver_choice
from scfe_dolfinx.diffusion.terms import DATA_DEGREE, FACE_DATA_DEGREE
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.fem.raviart_thomas import FluxField, basis_values, reference
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import NATURAL, Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.simplex import table_product
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.problem.load import Load

_REPAIR_SHARE = 0.03  # A repair may add this share to the squared bound, so 1.5% to the bound.
_FIRST_TOLERANCE = 8e-2  # Of CG. On well-shaped cells the repair then costs less than its share.
_AIM = 0.5  # CG goes on to this share of the tolerance that should just do, to save another round.
_MAX_ROUNDS = 10  # One or two are usual. After so many, a repair is accepted whatever it costs.
_ROUNDING = 1e-12  # An imbalance of this share of the largest flow through a face is rounding.
# Degrees that the balance adds for data that vary: more than the solve, to see what that misses.
_BALANCE_DEGREE = 6


def supply_varies(scheme: Scheme, load: Load) -> bool:
    """Whether the source or the coefficient of a sink varies within cells."""
    data = load.source, *(term.coefficient for term in scheme.operator.cell_sinks)
    return any(datum.varies_in_cells for datum in data)


def cell_rule_degree(scheme: Scheme, load: Load) -> int:
    """The degree of the rule by which fluxes balance in cells, and the bound sees the rest."""
    exact = 2 * scheme.flux_degree - 2
    if supply_varies(scheme, load):
        return max(2 * scheme.degree + _BALANCE_DEGREE, exact + 4)
    return exact if balances_plainly(scheme) else exact + 4


def face_rule(scheme: Scheme, faces: Faces, cells: slice, inner: Ints | None = None) -> Quadrature:
    """The rule by which fluxes balance on Neumann and Robin faces, and on `inner` facets."""
    return faces.quadrature(NATURAL, cells, _face_rule_degree(scheme), inner)[1]


def carried(scheme: Scheme, rule: Quadrature, inflow: Floats) -> Floats:
    """The part of an inflow on faces, (rows, q, K), that a flux's normal component holds."""
    tests, weights = _face_basis(scheme)
    weighted, inverse = _weighted_face_basis(rule, tests, weights)
    return tests @ (inverse @ (weighted @ inflow))


def balances_plainly(scheme: Scheme) -> bool:
    """Whether the balance in a cell just prescribes the plane divergence."""
    return not (scheme.operator.cell_sinks or scheme.model.initial.axisymmetric)


def net_supply(scheme: Scheme, load: Load, y: Floats, rule: Quadrature, nodal: Floats) -> Floats:
    """What a flux must carry off: f - c U in cells, and the inflow g - h U on faces."""
    supply = (load.source if rule.sides is None else load.inflow).at(rule.points, y)
    for term in scheme.operator.sinks_at(rule):
        supply = supply - term.flux(rule, scheme.degree, nodal, y)[:, :, 0]
    return supply


class Equilibration:
    """The map from solutions to fluxes on one mesh. Collective; close it after use.

    Args:
        scheme: The discretisation.
        faces: The faces of the mesh.
        owned: How many of the first cells are this rank's.
        facets: The global numbers of `faces.facets`.
        y: One row of parameter values whose weights to use, if it is to serve only that.
        vertices: The global numbers of the mesh's vertices, if several ranks share it.
    """

    def __init__(
        self,
        scheme: Scheme,
        faces: Faces,
        owned: int,
        facets: Numbering,
        y: Floats | None = None,
        vertices: Numbering | None = None,
    ) -> None:
        self._scheme, self._faces, self._owned, self._comm = scheme, faces, owned, facets.comm
        comm, degree, count = facets.comm, scheme.flux_degree, len(faces.mesh.x)
        least: Columns = Extreme.LEAST if y is None else y
        centre = scheme.operator.centre if y is None else y
        self._cells = _CellProblems(scheme, faces, owned, centre, least, comm)
        self._multipliers = Multipliers(faces, owned, facets, degree)
        self._rule = face_rule(scheme, faces, slice(owned))
        self._robin = _Compliance(scheme, self._rule, least)
        self._rule.release_geometry()
        direct = solver_choice(scheme, comm.allreduce(owned), comm.size).direct_fluxes
        self._repairable = not faces.initial.axisymmetric  # A repair keeps only a plane balance.
        self._rough = self._repairable and not direct
        vertices = vertices or Numbering(comm, np.arange(count), count)
        self._solver = self._multipliers.solver(
            self._cell_matrices(), vertices, direct, self._rough
        )

    def close(self) -> None:
        """Free the solvers."""
        self._solver.close()
        if repair := self.__dict__.pop("_repair", None):
            repair.close()

    def fluxes(self, load: Load, y: Floats, dofmap: Ints, U: Floats) -> FluxField:
        """The flux on the owned cells, for each row of `y` and column of `U`.

        Where the balance is a constraint, it holds against polynomials of one degree less. The
        load is the model's or that of one of the scheme's duals.
        """
        cells, multipliers = self._cells, self._multipliers
        sigma = np.empty((self._owned, multipliers.tables.moments.shape[1], len(y)))
        width = 2 * cells.free**2 + cells.points * self._scheme.dim * len(y)
        for part in stopping.checked(self._comm, chunks(self._owned, width)):
            sigma[part] = cells.solve(part, load, y, U.take(dofmap[part], axis=0))
        self._join(sigma, self._inflow(load, y, dofmap, U))
        return FluxField(self._scheme.flux_degree, sigma)

    @cached_property
    def _repair(self) -> Repair:
        cells, robin = self._cells, self._robin
        transfer = np.zeros((self._owned, self._scheme.dim + 1))
        transfer[robin.cells, robin.sides] = robin.transfer
        prices = Prices(cells.metric / cells.scale[:, None], cells.absorption, transfer)
        return Repair(self._multipliers, self._scheme.flux_degree, prices)

    def _cell_matrices(self) -> Iterator[tuple[slice, Floats]]:
        """Some cells at a time, and how their moments respond to the multipliers."""
        scheme, cells, robin = self._scheme, self._cells, self._robin
        table = reference(scheme.dim, scheme.flux_degree).moments[:, :, : cells.free].copy()
        size = (scheme.dim + 1) * table.shape[1]
        for part in stopping.checked(self._comm, chunks(self._owned, 4 * size * size)):
            moments = table[self._faces.arrangement[part]].reshape(-1, size, cells.free)
            local = moments @ cells.response(part, moments.transpose(0, 2, 1))
            rows = slice(*np.searchsorted(robin.cells, [part.start, part.stop]))
            by_face = local.reshape(len(local), *(scheme.dim + 1, table.shape[1]) * 2)
            sides = robin.sides[rows]
            by_face[robin.cells[rows] - part.start, sides, :, sides] += robin.matrices[rows]
            yield part, local

    def _inflow(self, load: Load, y: Floats, dofmap: Ints, U: Floats) -> Floats:
        """The moments (unknowns, K) that this rank's faces ask of the fluxes."""
        scheme, rule, multipliers = self._scheme, self._rule, self._multipliers
        assert scheme.face_data_vary or not load.inflow.varies_in_cells, "the scheme lacks a dual"
        if len(inner := load.inflow.inner_facets):
            rule = face_rule(scheme, self._faces, slice(self._owned), inner)
        assert rule.sides is not None
        supply = net_supply(scheme, load, y, rule, U.take(dofmap[rule.cells], axis=0))
        if rule.axisymmetric:
            supply = carried(scheme, rule, supply)
        tests, weights = _face_basis(scheme)
        moments = rule.sizes[:, None, None] * table_product(tests.T * weights, supply)
        inflow = np.zeros((len(multipliers.facets.numbers) * multipliers.per_facet, len(y)))
        np.add.at(inflow, multipliers.on(rule.cells, rule.sides), moments)
        return inflow

    def _respond(self, sigma: Floats, values: Floats) -> None:
        """Add to fluxes their response to the multipliers' values, (unknowns, K)."""
        cells, multipliers = self._cells, self._multipliers
        table = multipliers.tables.moments[:, : cells.free].T.copy()
        for part in chunks(self._owned, 2 * cells.free * (cells.free + 2 * sigma.shape[2])):
            forces = table_product(table, values.take(multipliers.unknowns[part], axis=0))
            sigma[part, : cells.free] -= cells.response(part, forces)

    def _join(self, sigma: Floats, inflow: Floats) -> None:
        """Remove the jumps of fluxes, in rounds that each solve for what the last has left.

        They end when that is rounding, as after Cholesky on all but extreme problems, or when its
        repair costs a small share of what they have gained. The gain lies below the least squared
        bound.
        """
        multipliers, robin = self._multipliers, self._robin
        on_robin = multipliers.on(robin.cells, robin.sides)
        jumps, first_flow = self._jumps(sigma, inflow)
        gain, unfinished = np.zeros(len(first_flow)), np.ones(len(first_flow), dtype=bool)
        tolerance = _FIRST_TOLERANCE if self._rough else 0.0
        for _ in range(_MAX_ROUNDS):
            values = self._solver.solve(jumps * unfinished, rough=tolerance)
            gain += allreduce(self._comm, np.einsum("uk,uk->k", values, jumps))
            self._respond(sigma, values)
            inflow[on_robin] += robin.matrices @ values[on_robin]
            jumps, flow = self._jumps(sigma, inflow)
            totals = self._solver.matrix.exchange.totals(jumps)
            negligible = _ROUNDING * np.maximum(first_flow, flow)
            excess = largest(self._comm, totals) / np.maximum(negligible, np.finfo(float).tiny)
            change = (
                self._repair.proposed(totals) if self._repairable and excess.max() > 1 else None
            )
            if change:
                allowed = np.maximum(_REPAIR_SHARE * gain, np.finfo(float).tiny)
                excess = np.minimum(excess, np.sqrt(change.cost) / np.sqrt(allowed))
            if not (unfinished := excess > 1).any():
                break
            tolerance = _AIM / float(excess.max())
        if change:
            self._repair.balance(change, negligible)
            lifting = multipliers.tables.lifting
            moments = change.moments.reshape(len(sigma), lifting.shape[1], sigma.shape[2])
            sigma += table_product(lifting, moments)
        elif unfinished.any():
            raise InputError(UNBALANCED)

    def _jumps(self, sigma: Floats, inflow: Floats) -> tuple[Floats, Floats]:
        """This rank's part (unknowns, K) of the jumps, and the largest moment on any face, (K,)."""
        moments = table_product(self._multipliers.tables.moments, sigma)
        jumps = self._multipliers.jumps(moments) - inflow
        jumps[self._solver.matrix.fixed] = 0
        return jumps, largest(self._comm, moments)


def _face_rule_degree(scheme: Scheme) -> int:
    """The degree of `face_rule`, which for constant data integrates a squared imbalance exactly."""
    if scheme.face_data_vary:
        return 2 * scheme.flux_degree + FACE_DATA_DEGREE
    return 2 * max(scheme.degree, scheme.flux_degree - 1) + scheme.model.initial.axisymmetric


def _face_basis(scheme: Scheme) -> tuple[Floats, Floats]:
    """The basis of the normal components at the points of `face_rule`, (q, n), and the weights."""
    X, weights = simplex.quadrature(scheme.dim - 1, _face_rule_degree(scheme))
    return simplex.shape_values(scheme.flux_degree - 1, X), weights


def _weighted_face_basis(rule: Quadrature, tests: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A face's basis times the weights, (..., n, q), and the inverse of its mass, (..., n, n).

    Both are for a face of size 1. The weights hold the revolution, so that a projection keeps the
    total. Without one, all faces share the two tables.
    """
    plain = tests.T * weights
    if not rule.axisymmetric:
        return plain, np.linalg.inv(plain @ tests)
    on_axis = rule.initial.on_axis[rule.points.facet][:, None, None]  # Nothing flows in there.
    weighted = np.where(on_axis, 0, plain * rule.initial.revolution(rule.points.x)[:, None])
    return weighted, np.linalg.inv(np.where(on_axis, plain, weighted) @ tests)


class _Compliance:
    """How far the flux leaves the balance on the faces with a sink, in response to multipliers.

    Attributes:
        cells: The cell of each such face, in rising order.
        sides: Which face of the cell it is.
        transfer: The integral of h over it.
        matrices: The map from the multiplier to the moments of the imbalance, (faces, n, n).
    """

    def __init__(self, scheme: Scheme, rule: Quadrature, least: Columns) -> None:
        assert rule.sides is not None
        tests, weights = _face_basis(scheme)
        h = (scheme.operator.absorption(rule, least)[:, :, 0] * weights).sum(axis=1)
        mass, rows = tests.T * weights @ tests, np.flatnonzero(h)
        matrices = mass @ _weighted_face_basis(rule, tests, weights)[1] @ mass
        self.cells, self.sides = np.asarray(rule.cells)[rows], rule.sides[rows]
        self.transfer = (h * rule.sizes)[rows]
        self.matrices = ((h * rule.sizes)[:, None, None] * matrices)[rows]


class _CellProblems:
    """The minimisation within each cell, as if its faces were free.

    Attributes:
        free: How many of the first basis fields respond to the multipliers. In a plain balance
            those are the ones without divergence, which makes the cells' systems much smaller.
        points: The number of quadrature points in a cell.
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
        degree = (k - 1 if self._plain else k) + scheme.degree - 1
        if model.a.varies_in_cells:
            degree += DATA_DEGREE
        self._X, weights = simplex.quadrature(dim, degree)
        self.points = len(weights)
        self._tests = (
            (basis_values(k, self._X)[:, :, :free] * weights[:, None, None]).reshape(-1, free).T
        )
        self._slopes = simplex.shape_gradients(scheme.degree, self._X).reshape(self._X.size, -1)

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

    def solve(self, cells: slice, load: Load, y: Floats, nodal: Floats) -> Floats:
        """The coefficients (cells, basis, K) for functions with these nodal values."""
        scheme, faces, free = self._scheme, self._faces, self.free
        degree = cell_rule_degree(scheme, load)
        rule = Quadrature.in_cells(faces.initial, faces.mesh, cells, degree)
        supply = net_supply(scheme, load, y, rule, nodal)
        if rule.axisymmetric:
            supply = supply * _relative_weights(rule)[:, :, None]
        volume = rule.geometry.volume[:, None, None]
        divergence = -volume * table_product(
            simplex.projection(scheme.dim, scheme.flux_degree - 1, degree), supply
        )
        target = volume * self._target(cells, rule.geometry, y, nodal)
        if load.imposed_flux:
            imposed = load.imposed_flux.at(faces.mesh.places(cells, self._X), y)
            target -= volume * self._tested(cells, rule.geometry, imposed)
        if not self._plain:
            return self._inverse(cells) @ target + self._lift[cells] @ divergence
        if load.source:
            target -= (self.metric[cells] @ self._coupling).reshape(
                len(target), free, -1
            ) @ divergence
        return np.concatenate([self._inverse(cells) @ target, divergence], axis=1)

    def _inverse(self, cells: slice) -> Floats:
        return self._halves[cells].take(self._places, axis=1)

    def _target(
        self, cells: slice, geometry: simplex.Simplices, y: Floats, nodal: Floats
    ) -> Floats:
        """The products of a(y) grad U with the free fields, in the norm of `metric`."""
        diffusion, X = self._scheme.operator.diffusion, self._X
        varies = diffusion.coefficient.varies_in_cells
        a = diffusion.at(self._faces.mesh.places(cells, X if varies else X[:1]), y)
        if tensors.is_matrix(a):
            flux = tensors.times(a, geometry.gradients(self._scheme.degree, X, nodal))
            return self._tested(cells, geometry, flux)
        if varies:
            return table_product(
                self._tests, table_product(self._slopes, nodal) * np.repeat(a, X.shape[1], axis=1)
            )
        return a * table_product(self._tests @ self._slopes, nodal)

    def _tested(self, cells: slice, geometry: simplex.Simplices, flux: Floats) -> Floats:
        """The products of a flux (cells, q, d, K) with the free fields, in that of `metric`."""
        pulled_back = self._weighted_edges(cells, geometry)[:, None] @ flux
        return table_product(
            self._tests, pulled_back.reshape(len(flux), self._X.size, flux.shape[3])
        )

    def _weighted_edges(self, cells: slice, geometry: simplex.Simplices) -> Floats:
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
