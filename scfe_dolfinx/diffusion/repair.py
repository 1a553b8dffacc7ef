"""Removing the jumps that an early stop of CG, or rounding, leaves in a balanced flux.

The two sides of a facet divide its jump between them. That gives each cell a net outflow, which a
two-point flux between the cells carries off to where it may leave: through Dirichlet faces, and at
their prices through Robin faces and into a reaction. Fields of the reference cell then lift these
changes of the normal components into the cells.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.multipliers import Multipliers
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.fem.linear import LinearSolver
from scfe_dolfinx.fem.matrix import Matrix, Pattern
from scfe_dolfinx.fem.multigrid import Multigrid
from scfe_dolfinx.fem.numbering import Exchange, Numbering
from scfe_dolfinx.fem.raviart_thomas import reference
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.mesh.simplex import table_product
from scfe_dolfinx.parallel import Comm, allreduce

_COST_TOLERANCE = 3e-2  # A two-point solve this rough shows the cost of a repair.
_PASS_TOLERANCE = 1e-10  # One two-point solve goes no further, as rounding would spoil the rest.
_NORM_MARGIN = (
    10  # CG measures another norm than the largest imbalance, so it aims this much lower.
)
_MAX_PASSES = 10  # Two are usual. At a contrast of 1e12, each still gains a few digits.
UNBALANCED = (
    "the problem is singular to rounding, so no flux balances its load and its error has no bound; "
    "lower the contrast of the coefficient, raise a faint h or reaction, or avoid very flat cells"
)


class Prices(NamedTuple):
    """What a change of the flux adds to the squared bound, in each owned cell.

    Attributes:
        metric: The weights (cells, d * d) of the reference mass matrices in the norm of 1 / a.
        absorption: The integral of c. A net outflow costs its square over that.
        transfer: The integral of h on each face, (cells, d + 1), which prices its outflow likewise.
    """

    metric: Floats
    absorption: Floats
    transfer: Floats


class Change(NamedTuple):
    """A change of K fluxes that removes their jumps.

    Attributes:
        moments: The change of the normal components, (cells, d + 1, n, K).
        absorbed: The net inflow that the reaction takes in each cell, (cells, K).
        cost: About its squared norm over all ranks, (K,).
    """

    moments: Floats
    absorbed: Floats
    cost: Floats


class Repair:
    """Finds changes of fluxes on one mesh. All methods are collective; close it after use."""

    def __init__(self, multipliers: Multipliers, degree: int, prices: Prices) -> None:
        self._multipliers, self._prices, self._comm = multipliers, prices, multipliers.facets.comm
        faces, owned, tables = multipliers.faces, multipliers.owned, multipliers.tables
        dim = faces.mesh.dim
        mass = tables.lifting.T @ reference(dim, degree).mass @ tables.lifting
        self._mass = mass.reshape(-1, mass.shape[2])
        uniform = np.kron(np.eye(dim + 1), tables.uniform)
        own = 1 / (prices.metric @ np.einsum("fa,mab,fb->mf", uniform, mass, uniform))
        cells, self._neighbours, other = _across(multipliers, own)
        inner = self._neighbours != np.arange(owned)[:, None]
        outlet = faces.kind[:owned] == DIRICHLET
        inner &= ~outlet
        self._share = np.where(outlet, 0, own / (own + other))
        # Conductances in series, written so that both sides of a facet get the same bits.
        beyond = np.where(inner, other, prices.transfer)
        series = np.where(outlet, own, own * beyond / (own + beyond))
        self._inner, self._outer = series * inner, series * ~inner
        starts = np.minimum(np.arange(len(cells.numbers) + 1), owned) * (dim + 2)
        columns = np.column_stack([np.arange(owned), self._neighbours])
        matrix = Matrix.of_rows(cells, starts[:0], Pattern(starts, columns.ravel()))
        self._solver = LinearSolver(
            matrix, dim, False, _PASS_TOLERANCE, None, Multigrid(aggressive=True)
        )
        entries = np.column_stack([series.sum(axis=1) + prices.absorption, -self._inner])
        self._solver.set_matrix(entries.ravel())

    def close(self) -> None:
        """Free the solver."""
        self._solver.close()

    def proposed(self, jumps: Floats) -> Change:
        """The change for jumps (unknowns, K) that are summed over the ranks, roughly in balance."""
        owned, sides = self._share.shape
        shape = owned, sides, self._multipliers.per_facet, jumps.shape[1]
        moments = jumps.take(self._multipliers.unknowns, axis=0).reshape(shape)
        moments *= -self._share[:, :, None, None]
        change = Change(moments, np.zeros((owned, shape[3])), np.zeros(shape[3]))
        outflows = self._carry_off(change, self._imbalance(change), _COST_TOLERANCE)
        metric, absorption, transfer = self._prices
        cost = _priced(change.absorbed, absorption) + _priced(outflows, transfer)
        for part in chunks(owned, len(self._mass) * shape[3]):
            flat = moments[part].reshape(-1, sides * shape[2], shape[3])
            products = table_product(self._mass, flat).reshape(len(flat), metric.shape[1], -1)
            weighted = (metric[part, None] @ products).reshape(flat.shape)
            cost += np.einsum("cak,cak->k", weighted, flat)
        return change._replace(cost=allreduce(self._comm, cost))

    def balance(self, change: Change, negligible: Floats) -> None:
        """Go on with a change until no cell's imbalance passes what is negligible, (K,)."""
        for _ in range(_MAX_PASSES):
            imbalance = self._imbalance(change)
            left = largest(self._comm, imbalance)
            if not (unfinished := left > negligible).any():
                return
            tolerance = np.min(negligible[unfinished] / left[unfinished]) / _NORM_MARGIN
            self._carry_off(change, imbalance * unfinished, float(tolerance))
        raise InputError(UNBALANCED)

    def _imbalance(self, change: Change) -> Floats:
        return np.einsum("cfnk->ck", change.moments) + change.absorbed

    def _carry_off(self, change: Change, imbalance: Floats, tolerance: float) -> Floats:
        """Add a two-point flux to a change, and give its outflows (cells, d + 1, K)."""
        rhs = np.zeros((len(self._solver.matrix.numbering.numbers), imbalance.shape[1]))
        rhs[: len(imbalance)] = -imbalance
        potential = self._solver.solve(rhs, rough=tolerance)
        inside = potential[: len(imbalance), None]
        outflows = self._inner[:, :, None] * (inside - potential.take(self._neighbours, axis=0))
        outflows += self._outer[:, :, None] * inside
        for node, weight in enumerate(self._multipliers.tables.uniform):
            change.moments[:, :, node] += weight * outflows
        change.absorbed[:] += self._prices.absorption[:, None] * inside[:, 0]
        return outflows


def largest(comm: Comm, values: Floats) -> Floats:
    """The largest size in each column of the ranks' values (..., K). Collective."""
    # NumPy is slow to reduce along a long axis that is followed by a short one.
    sizes = [np.abs(column).max(initial=0) for column in np.moveaxis(values, -1, 0)]
    return allreduce(comm, sizes, MPI.MAX)


def _across(multipliers: Multipliers, values: Floats) -> tuple[Numbering, Ints, Floats]:
    """What lies across each face of the owned cells, which all have values (cells, d + 1).

    Returns:
        A numbering of the owned cells and their neighbours, the neighbour across each face or else
        the cell itself, and the neighbour's value on that facet or else zero.
    """
    comm, owned = multipliers.facets.comm, multipliers.owned
    facets, count = multipliers.faces.facets[:owned], len(multipliers.facets.numbers)
    exchange = Exchange(multipliers.facets)

    def summed(by_face: Floats) -> Floats:
        sums = np.bincount(facets.ravel(), by_face.ravel(), count).astype(float)
        return exchange.totals(sums[:, None])[:, 0][facets]

    first = comm.scan(owned) - owned
    own = np.broadcast_to(first + np.arange(owned)[:, None], facets.shape)
    other = summed(own + 1.0).astype(np.int64) - own - 2  # It is -1 on the boundary.
    # Each side has a sum to itself, since a difference would lose the smaller value's digits.
    lower = own < other
    beyond = np.where(lower, summed(values * ~lower), summed(values * lower))
    exchange.close()
    neighbours = np.where(other < 0, own, other) - first
    foreign = (neighbours < 0) | (neighbours >= owned)
    ghosts, places = np.unique(other[foreign], return_inverse=True)
    neighbours[foreign] = owned + places
    numbering = Numbering(comm, np.append(first + np.arange(owned), ghosts), owned)
    return numbering, neighbours.astype(np.int32), beyond


def _priced(flows: Floats, conductances: Floats) -> Floats:
    """The sum (K,) of squared flows (..., K) over their conductances, where those are not zero."""
    open_ = conductances > 0
    return (1 / conductances[open_]) @ flows[open_] ** 2
