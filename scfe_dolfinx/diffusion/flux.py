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

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.flux_cells import CellProblems
from scfe_dolfinx.diffusion.flux_rules import (
    carried,
    face_basis,
    face_rule,
    net_supply,
    weighted_face_basis,
)
from scfe_dolfinx.diffusion.multipliers import Multipliers
from scfe_dolfinx.diffusion.repair import UNBALANCED, Prices, Repair, largest
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.solver_choice import solver_choice
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.fem.raviart_thomas import FluxField, reference
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.simplex import table_product
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.load import Load

_REPAIR_SHARE = 0.03  # A repair may add this share to the squared bound, so 1.5% to the bound.
_FIRST_TOLERANCE = 8e-2  # Of CG. On well-shaped cells the repair then costs less than its share.
_AIM = 0.5  # CG goes on to this share of the tolerance that should just do, to save another round.
_MAX_ROUNDS = 10  # One or two are usual. After so many, a repair is accepted whatever it costs.
_ROUNDING = 1e-12  # An imbalance of this share of the largest flow through a face is rounding.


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
        self._cells = CellProblems(scheme, faces, owned, centre, least, comm)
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
        batches = self._faces.bends.batches(self._owned, lambda some: cells.width(some, len(y)))
        for part in stopping.checked(self._comm, batches):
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
        tests, weights = face_basis(scheme)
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
        tests, weights = face_basis(scheme)
        h = (scheme.operator.absorption(rule, least)[:, :, 0] * weights).sum(axis=1)
        mass, rows = tests.T * weights @ tests, np.flatnonzero(h)
        matrices = mass @ weighted_face_basis(rule, tests, weights)[1] @ mass
        self.cells, self.sides = np.asarray(rule.cells)[rows], rule.sides[rows]
        self.transfer = (h * rule.sizes)[rows]
        self.matrices = ((h * rule.sizes)[:, None, None] * matrices)[rows]
