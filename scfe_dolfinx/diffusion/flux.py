"""Equilibrated fluxes: Raviart-Thomas fields that balance the load.

The flux minimises the bound, with weights that do not depend on y, so that one matrix serves all
y. It stays close to a(y) grad U in the norm of 1 / a(centre). It may leave the balance in a cell
at the price 1 / c, and that on a Robin face at the price 1 / h, where c and h are their least
values over the box. For a single y, the weights may be the values at that y. Without a
reaction, and on Neumann faces, the balance is a constraint.

The mixed system is hybridised: multipliers on the facets join the normal components, and
eliminating the cells' unknowns leaves a positive definite system for them.
"""

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.terms import DATA_DEGREE, FACE_DATA_DEGREE
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.linear import LinearSolver, Numbering
from scfe_dolfinx.fem.raviart_thomas import FluxField, basis_values, reference
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, NATURAL, Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.problem.load import Load

# By dimension, the number of multipliers up to which Cholesky beats multigrid. A bound takes
# dozens of solves with one matrix, on which multigrid is slow.
DIRECT_MULTIPLIERS = {2: 2_000_000, 3: 1_500_000}
_TOLERANCE = 1e-10  # Of multigrid. The bound takes the normal components to be continuous.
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
    degree = 2 * scheme.flux_degree + FACE_DATA_DEGREE
    return faces.quadrature(NATURAL, cells, degree, inner)[1]


def carried(scheme: Scheme, rule: Quadrature, inflow: Floats) -> Floats:
    """The part of an inflow on faces, (rows, q, K), that a flux's normal component holds."""
    tests, projection = _face_projection(scheme, rule)[:2]
    return tests @ (projection @ inflow)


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
    """

    def __init__(
        self, scheme: Scheme, faces: Faces, owned: int, facets: Numbering, y: Floats | None = None
    ) -> None:
        self._scheme, self._faces, self._owned, self._comm = scheme, faces, owned, facets.comm
        least: Columns = Extreme.LEAST if y is None else y
        centre = scheme.operator.centre if y is None else y
        self._cells = cells = _CellProblems(scheme, faces, owned, centre, least, facets.comm)
        self._reference = reference(scheme.dim, scheme.flux_degree)
        per_facet = self._reference.moments.shape[1]
        offsets, size = np.arange(per_facet, dtype=np.int32), (scheme.dim + 1) * per_facet
        self._unknowns = (faces.facets[:owned, :, None] * per_facet + offsets).reshape(owned, size)
        entries = np.empty((owned, size, size))
        for part in stopping.checked(self._comm, chunks(owned, size * size)):
            moments = self._moments(part)[:, :, : cells.free]
            entries[part] = moments @ cells.response(part, moments.transpose(0, 2, 1))
        self._least, rule = least, face_rule(scheme, faces, slice(owned))
        assert rule.sides is not None
        to_moments, compliance = _face_problems(scheme, rule, least)
        self._boundary = rule, to_moments
        block = rule.sides[:, None] * per_facet + offsets
        face_cells = np.asarray(rule.cells)[:, None]
        entries[face_cells[:, :, None], block[:, :, None], block[:, None, :]] += compliance
        numbers = (facets.numbers[:, None] * per_facet + offsets).ravel()
        fixed = (faces.facets[faces.kind == DIRICHLET][:, None] * per_facet + offsets).ravel()
        self._count = len(numbers)
        direct = facets.comm.allreduce(facets.owned) * per_facet <= DIRECT_MULTIPLIERS[scheme.dim]
        self._solver = LinearSolver(
            Numbering(facets.comm, numbers, facets.owned * per_facet),
            np.repeat(self._unknowns, size, axis=1).ravel(),
            np.tile(self._unknowns, size).ravel(),
            fixed,
            scheme.dim,
            direct,
            _TOLERANCE,
        )
        self._solver.set_matrix(entries.ravel())

    def close(self) -> None:
        """Free the factorisation."""
        self._solver.close()

    def fluxes(self, load: Load, y: Floats, dofmap: Ints, U: Floats) -> FluxField:
        """The flux on the owned cells, for each row of `y` and column of `U`.

        Where the balance is a constraint, it holds against polynomials of one degree less.
        """
        cells = self._cells
        sigma = np.empty((self._owned, self._reference.change.shape[1], len(y)))
        jumps = np.zeros((self._count, len(y)))
        width = cells.points * self._scheme.dim * max(len(y), 8)
        for part in stopping.checked(self._comm, chunks(self._owned, width)):
            sigma[part] = cells.solve(part, load, y, U[dofmap[part]])
            moments = self._moments(part) @ sigma[part]
            for column, rows in zip(
                moments.transpose(1, 0, 2), self._unknowns[part].T, strict=True
            ):
                np.add.at(jumps, rows, column)
        rule, to_moments = self._boundary
        if len(inner := load.inflow.inner_facets):
            rule = face_rule(self._scheme, self._faces, slice(self._owned), inner)
            to_moments = _face_problems(self._scheme, rule, self._least)[0]
        inflow = net_supply(self._scheme, load, y, rule, U[dofmap[rule.cells]])
        by_face = self._unknowns.reshape(self._owned, self._scheme.dim + 1, to_moments.shape[1])
        np.subtract.at(jumps, by_face[rule.cells, rule.sides], to_moments @ inflow)
        multipliers = self._solver.solve(jumps)
        for part in chunks(self._owned, sigma.shape[1] * max(len(y), 16)):
            moments = self._moments(part)[:, :, : cells.free].transpose(0, 2, 1)
            forces = moments @ multipliers[self._unknowns[part]]
            sigma[part, : cells.free] -= cells.response(part, forces)
        return FluxField(self._scheme.flux_degree, sigma)

    def _moments(self, cells: slice) -> Floats:
        moments = self._reference.moments[self._faces.arrangement[cells]]
        return moments.reshape(len(moments), -1, moments.shape[-1])


def _face_projection(scheme: Scheme, rule: Quadrature) -> tuple[Floats, Floats, Floats, Floats]:
    """The polynomials on a face, the projection on them, and their plain and weighted mass.

    The projection has the weight of the revolution, so that the totals agree.
    """
    degree = 2 * scheme.flux_degree + FACE_DATA_DEGREE
    tests = simplex.shape_values(
        scheme.flux_degree - 1, simplex.quadrature(scheme.dim - 1, degree)[0]
    )
    plain = rule.sizes[:, None, None] * (tests.T * rule.weights @ tests)
    on_axis = rule.initial.on_axis[rule.points.facet][:, None, None]  # Nothing flows in there.
    weighted_tests = np.where(on_axis, 0, tests.T * rule.measure[:, None])
    weighted = np.where(on_axis, plain, weighted_tests @ tests)
    return tests, np.linalg.solve(weighted, weighted_tests), plain, weighted


def _face_problems(scheme: Scheme, rule: Quadrature, least: Columns) -> tuple[Floats, Floats]:
    """On each face, the map from an inflow to the flux's moments, and the sinks' compliance."""
    _, projection, plain, weighted = _face_projection(scheme, rule)
    h = (scheme.operator.absorption(rule, least)[:, :, 0] * rule.weights).sum(axis=1)
    return plain @ projection, h[:, None, None] * (plain @ np.linalg.solve(weighted, plain))


class _CellProblems:
    """The minimisation within each cell, as if its faces were free.

    Attributes:
        free: How many of the first basis fields respond to the multipliers. In a plain balance
            those are the ones without divergence, which makes the cells' systems much smaller.
        points: The number of quadrature points in a cell.
    """

    def __init__(
        self, scheme: Scheme, faces: Faces, owned: int, centre: Floats, least: Columns, comm: Comm
    ) -> None:
        self._scheme, self._faces, self._plain = scheme, faces, balances_plainly(scheme)
        model, dim, k = scheme.model, scheme.dim, scheme.flux_degree
        self._reference = tables = reference(dim, k)
        size = len(tables.change)
        self.free = free = tables.free if self._plain else size
        self._mass_table = tables.mass[:, :free].reshape(dim * dim, -1)
        degree = (k - 1 if self._plain else k) + scheme.degree - 1
        if model.a.varies_in_cells:
            degree += DATA_DEGREE
        self._X, weights = simplex.quadrature(dim, degree)
        self.points = len(weights)
        self._tests = (
            (basis_values(k, self._X)[:, :, :free] * weights[:, None, None]).reshape(-1, free).T
        )
        self._slopes = simplex.shape_gradients(scheme.degree, self._X).reshape(self._X.size, -1)

        self._inverse, self._scale = np.empty((owned, free, free)), np.empty(owned)
        self._lift = np.empty((0 if self._plain else owned, size, size - tables.free))
        self._shape_inverse = np.empty((owned if model.a.shape else 0, dim, dim))
        for part in stopping.checked(comm, chunks(owned, 4 * free * size)):
            geometry = faces.mesh.geometry(part)
            weight = model.initial.revolution(geometry.vertices.mean(axis=1))
            mean = scheme.projection.mean(scheme.projection(model.a, faces.mesh, part, centre))
            a = tensors.size(mean)[:, 0, 0]
            if model.a.shape:
                self._shape_inverse[part] = a[:, None, None] * tensors.inverse(mean)[:, 0, ..., 0]
            self._scale[part] = a * geometry.volume / weight**2
            self._inverse[part] = np.linalg.inv(self._mass(part, geometry)[:, :, :free])
            if not self._plain:
                self._constrain(part, a / weight, least)

    def response(self, cells: slice, forces: Floats) -> Floats:
        """How the free coefficients follow forces (cells, free, K) on them."""
        return self._scale[cells, None, None] * (self._inverse[cells] @ forces)

    def solve(self, cells: slice, load: Load, y: Floats, nodal: Floats) -> Floats:
        """The coefficients (cells, basis, K) for functions with these nodal values."""
        scheme, faces, free = self._scheme, self._faces, self.free
        degree = cell_rule_degree(scheme, load)
        rule = Quadrature.in_cells(faces.initial, faces.mesh, cells, degree)
        supply = net_supply(scheme, load, y, rule, nodal)
        if rule.axisymmetric:
            supply = supply * _relative_weights(rule)[:, :, None]
        volume = rule.geometry.volume[:, None, None]
        divergence = -volume * (
            simplex.projection(scheme.dim, scheme.flux_degree - 1, degree) @ supply
        )
        target = volume * self._target(cells, rule.geometry, y, nodal)
        if load.imposed_flux:
            imposed = load.imposed_flux.at(faces.mesh.places(cells, self._X), y)
            target -= volume * self._tested(cells, rule.geometry, imposed)
        if not self._plain:
            return self._inverse[cells] @ target + self._lift[cells] @ divergence
        target -= self._mass(cells, rule.geometry)[:, :, free:] @ divergence
        return np.concatenate([self._inverse[cells] @ target, divergence], axis=1)

    def _target(
        self, cells: slice, geometry: simplex.Simplices, y: Floats, nodal: Floats
    ) -> Floats:
        """The products of a(y) grad U with the free fields, in the metric of `_mass`."""
        diffusion, X = self._scheme.operator.diffusion, self._X
        varies = diffusion.coefficient.varies_in_cells
        a = diffusion.at(self._faces.mesh.places(cells, X if varies else X[:1]), y)
        if tensors.is_matrix(a):
            flux = tensors.times(a, geometry.gradients(self._scheme.degree, X, nodal))
            return self._tested(cells, geometry, flux)
        if varies:
            return self._tests @ ((self._slopes @ nodal) * np.repeat(a, X.shape[1], axis=1))
        return a * (self._tests @ self._slopes @ nodal)

    def _tested(self, cells: slice, geometry: simplex.Simplices, flux: Floats) -> Floats:
        """The products of a flux (cells, q, d, K) with the free fields, in `_mass`'s metric."""
        pulled_back = self._weighted_edges(cells, geometry)[:, None] @ flux
        return self._tests @ pulled_back.reshape(len(flux), self._X.size, flux.shape[3])

    def _weighted_edges(self, cells: slice, geometry: simplex.Simplices) -> Floats:
        edges = geometry.edges
        return edges @ self._shape_inverse[cells] if len(self._shape_inverse) else edges

    def _mass(self, cells: slice, geometry: simplex.Simplices) -> Floats:
        """The products of the free fields with all, weighted by the anisotropy of 1 / a."""
        weighted = self._weighted_edges(cells, geometry)
        metric = (weighted @ geometry.edges.transpose(0, 2, 1)).reshape(-1, geometry.dim**2)
        return (metric @ self._mass_table).reshape(len(metric), self.free, -1)

    def _constrain(self, cells: slice, a: Floats, least: Columns) -> None:
        """Eliminate the balance, which a sink makes a penalty and axisymmetry weights."""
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
        fields = self._inverse[cells] @ divergence.transpose(0, 2, 1)
        schur = divergence @ fields
        c = (scheme.operator.absorption(rule, least)[..., 0] * rule.weights).sum(axis=1)
        schur += (c / a)[:, None, None] * np.linalg.inv(table.T * rule.weights @ table)
        self._lift[cells] = fields @ np.linalg.inv(schur)
        self._inverse[cells] -= self._lift[cells] @ fields.transpose(0, 2, 1)


def _relative_weights(rule: Quadrature) -> Floats:
    """The weight of the revolution at a rule's points over its mean in the cell, (cells, q)."""
    return rule.measure / rule.weights / rule.measure.sum(axis=1, keepdims=True)
