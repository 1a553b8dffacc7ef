"""The bound B(y) on the energy error of reduced solutions, from a basis of fluxes or from solves.

A flux minimises a misfit that is weighted by the coefficient. With the weights of the box's centre,
one factorisation serves all y. A flux's own weights, the coefficient at its y, give a sharper
bound for the price of a factorisation each.
"""

import abc
import copy
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self, override

import numpy as np
import scipy.linalg

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.balance import Balance
from scfe_dolfinx.diffusion.majorant import Majorant
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.parallel import allreduce, map_rows
from scfe_dolfinx.parameters.sampling import distinct, row_keys
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.reduced_basis.flux_form import bound_form, load_triangles
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.reduced_basis.training import Trainer
from scfe_dolfinx.solution.bound_form import IN_SPAN, BoundForm

_BATCH = 8  # So many fluxes are computed together, as they share the work on each cell.


def majorant(
    space: Space, load: Load, y: Floats, V: Floats, U: Floats, own_weights: bool
) -> Majorant:
    """The bound for functions U, by the fluxes of solutions V at rows of y. Collective."""
    sigma = space.equilibration(y if own_weights else None).fluxes(load, y, space.dofmap, V)
    return Majorant(space.scheme, space.faces, load, y, space.dofmap, U, sigma)


def batches(count: int, own_weights: bool) -> Iterator[slice]:
    """The rows that get their fluxes together. With their own weights, each is alone."""
    size = 1 if own_weights else _BATCH
    return (slice(k, k + size) for k in range(0, count, size))


class EnergyBounds(abc.ABC):
    """B(y) for one load on one mesh, by the trainer's latest model. All methods are collective.

    Attributes:
        cheap: Whether a value takes no pass over the mesh.
        reweighted: The rows of y, as keys, that have had a flux with their own weights.
    """

    cheap: ClassVar[bool]

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.reweighted = trainer, frozenset[bytes]()
        self._squares: dict[bytes, Floats] = {}

    def fork(self, trainer: Trainer) -> Self:
        """A copy for a trainer that goes on apart from this one's."""
        other = copy.copy(self)
        other.trainer, other._squares = trainer, dict(self._squares)
        return other

    @abc.abstractmethod
    def __call__(self, y: Floats, c: Floats | None = None) -> Floats:
        """B at rows of y: for the reduced solutions, or for other coefficients in their basis."""

    def of_solutions(self, y: Floats, c: Floats) -> Floats:
        """B for the reduced solutions at rows of y, whose coefficients are known."""
        return self(y, c if self.cheap else None)

    def add_fluxes(self, y: Floats, own_weights: bool) -> None:
        """Give rows of y a flux, unless they have had as good a one."""
        known = self.reweighted if own_weights else self._squares
        y = distinct(y[[key not in known for key in row_keys(y)]])
        for part in batches(len(y), own_weights):
            found, keys = self._majorant(y[part], None, own_weights), row_keys(y[part])
            self._keep(y[part], found)
            self._squares |= zip(keys, found.squares().T, strict=True)
            if own_weights:
                self.reweighted |= set(keys)

    def squares(self, y: Floats) -> Floats:
        """Each owned cell's part of B^2, (cells, len(y)), at rows that `add_fluxes` has had."""
        return np.array([self._squares[key] for key in row_keys(y)]).T

    def has_flux(self, y: Floats) -> list[bool]:
        """For each row of y, whether `add_fluxes` has had it."""
        return [key in self._squares for key in row_keys(y)]

    @abc.abstractmethod
    def _keep(self, y: Floats, found: Majorant) -> None:
        """Let some new fluxes serve later values."""

    def _majorant(self, y: Floats, c: Floats | None, own_weights: bool) -> Majorant:
        reduced = self.trainer.reduced
        V = reduced.solutions(y)
        U = V if c is None else reduced.functions(c)
        return majorant(reduced.space, reduced.load, y, V, U, own_weights)


class FluxBasis(EnergyBounds):
    """Bounds by combinations of the fluxes so far. The operator needs zones, and the load terms.

    Attributes:
        snapshots: The parameter values of the fluxes, (n, N).
    """

    cheap = True

    def __init__(self, trainer: Trainer) -> None:
        super().__init__(trainer)
        reduced = trainer.reduced
        self.snapshots, self._fluxes = reduced.snapshots[:0], tuple[Balance, ...]()
        self._loads: list[Floats] | None = None
        self._form: tuple[ReducedModel, BoundForm] | None = None

    @property
    def form(self) -> BoundForm:
        """The bound as plain data, for the latest model and the fluxes so far."""
        reduced = self.trainer.reduced
        if self._form is None or self._form[0] is not reduced:
            if self._loads is None:
                self._loads = load_triangles(reduced.space, reduced.load)
            self._fluxes = (Balance.joined(self._fluxes),)
            self._form = reduced, bound_form(reduced, self._fluxes[0], self._loads)
        return self._form[1]

    @override
    def __call__(self, y: Floats, c: Floats | None = None) -> Floats:
        reduced, form = self.trainer.reduced, self.form
        stopping.check(reduced.comm)
        both = np.hstack([y, reduced.solve(y) if c is None else c])
        return map_rows(reduced.comm, lambda rows: form(*np.hsplit(rows, [y.shape[1]])), both)

    def unbalanced(self, y: Floats) -> Floats:
        """The fewest of some rows of y whose fluxes would let the basis balance the load at all."""
        form = self.form
        y = y[~form.balances(y)]
        weights = form.load_factors(y)
        misses = weights @ form.unbalanced / (np.abs(weights) @ form.load_sizes)[:, None]
        if not misses.size:
            return y[:0]
        R, order = scipy.linalg.qr(misses.T, mode="r", pivoting=True)
        return y[order[: np.count_nonzero(np.abs(np.diag(R)) > IN_SPAN)]]

    @override
    def _keep(self, y: Floats, found: Majorant) -> None:
        self.snapshots, self._form = np.vstack([self.snapshots, y]), None
        self._fluxes += (found.balance,)


class FluxSolves(EnergyBounds):
    """Bounds by one flux for each y, which serves any data.

    The values for reduced solutions are kept. They stay bounds while the basis grows, which only
    lowers the error of a Galerkin solution.

    Attributes:
        own_weights: Whether every new row gets its own weights.
    """

    cheap = False

    def __init__(self, trainer: Trainer) -> None:
        super().__init__(trainer)
        self.own_weights = False
        self._known: dict[bytes, float] = {}

    @override
    def fork(self, trainer: Trainer) -> Self:
        other = super().fork(trainer)
        other._known = dict(self._known)
        return other

    @override
    def __call__(self, y: Floats, c: Floats | None = None) -> Floats:
        keys = row_keys(y)
        bounds = np.array([self._known.get(key, np.nan) if c is None else np.nan for key in keys])
        own = np.array([self.own_weights or key in self.reweighted for key in keys], dtype=bool)
        for own_weights in (False, True):
            new = np.flatnonzero(np.isnan(bounds) & (own == own_weights))
            for rows in (new[part] for part in batches(len(new), own_weights)):
                found = self._majorant(y[rows], None if c is None else c[rows], own_weights)
                bounds[rows] = self._totals(found)
        if c is None:
            self._known |= zip(keys, bounds.tolist(), strict=True)
        return bounds

    @override
    def _keep(self, y: Floats, found: Majorant) -> None:
        for key, bound in zip(row_keys(y), self._totals(found).tolist(), strict=True):
            self._known[key] = min(bound, self._known.get(key, np.inf))

    def _totals(self, found: Majorant) -> Floats:
        return np.sqrt(allreduce(self.trainer.reduced.comm, found.squares().sum(axis=0)))


def add_fluxes(problems: Sequence[EnergyBounds], y: Floats, own_weights: bool) -> None:
    """Give rows of y a flux for each of some problems, which share the factorisations."""
    for part in batches(len(y), own_weights):
        for problem in problems:
            problem.add_fluxes(y[part], own_weights)


def solve_at(problems: Sequence[EnergyBounds], y: Floats, own_weights: bool) -> None:
    """Give rows of y a full solution and a flux, so that only the mesh's error is left there."""
    for problem in problems:
        problem.trainer.add_solutions(y)
    add_fluxes(problems, y, own_weights)
