"""Equilibrated fluxes together with what becomes of their imbalance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, numbers
from scfe_dolfinx.diffusion.flux_rules import carried, net_supply
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.raviart_thomas import FluxField
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load


class Split(NamedTuple):
    """Imbalances r = level K + r', where K is the sum of the sinks, and r' has mean zero.

    A share of r' is an oscillation, which Poincaré's inequality bounds. The sinks take the rest.

    Attributes:
        places: The `places_of` the cells or faces that have sinks, ascending.
        level: The level there, (places, K).
        share: The share there, (places, K).
    """

    places: Ints
    level: Floats
    share: Floats


def places_of(rule: Quadrature) -> Ints:
    """A number for each cell or face of a rule, which ascends with the cells."""
    cells = numbers(rule.cells, len(rule.mesh))
    return cells if rule.sides is None else cells * (rule.mesh.dim + 1) + rule.sides


@dataclass(frozen=True, eq=False)
class Balance:
    """Functions U and fluxes sigma, with one column for each row of `y`.

    Attributes:
        for_all_y: Whether the sinks count with their least values over the box.
        splits: The imbalances in cells and on faces, where those have sinks.
    """

    scheme: Scheme
    load: Load
    y: Floats
    dofmap: Ints
    U: Floats
    sigma: FluxField
    for_all_y: bool = False
    splits: tuple[Split | None, Split | None] = None, None

    @classmethod
    def joined(cls, parts: Sequence["Balance"]) -> "Balance":
        """The columns of several for one load on one mesh."""
        first = parts[0]
        if len(parts) == 1:
            return first
        in_cells, on_faces = (
            some[0] and Split(some[0].places, *(np.hstack([s[k] for s in some]) for k in (1, 2)))
            for some in zip(*(part.splits for part in parts), strict=True)
        )
        sigma = np.concatenate([part.sigma.coefficients for part in parts], axis=2)
        return replace(
            first,
            y=np.vstack([part.y for part in parts]),
            U=np.hstack([part.U for part in parts]),
            sigma=first.sigma._replace(coefficients=sigma),
            splits=(in_cells, on_faces),
        )

    @property
    def least(self) -> Columns:
        """The columns at which the coefficients weigh the imbalance."""
        return Extreme.LEAST if self.for_all_y else self.y

    def residual(self, rule: Quadrature) -> Floats:
        """The imbalance: f + div sigma - c U in cells, and g - h U - sigma . n on faces."""
        supply = net_supply(self.scheme, self.load, self.y, rule, self.U[self.dofmap[rule.cells]])
        if rule.sides is None:
            return supply + self.sigma.divergence(rule)
        outward = self.sigma.outward(rule)
        if len(self.load.inflow.inner_facets):  # There the two sides carry their sum together.
            inner = ~rule.initial.on_boundary[rule.points.facet]
            outward[inner] = carried(self.scheme, rule, supply)[inner]
        return supply - outward

    def flux(self, term: Term, rule: Quadrature, residual: Floats | None = None) -> Floats:
        """A term's equilibrated flux, the approximation of K D u, at a rule: (rows, q, m, K).

        The fluxes of all terms together balance the load, up to the oscillation. The `residual` at
        the rule may be given, if it is known.
        """
        if term.of_gradient:
            sigma, imposed = self.sigma.values(rule), self.load.imposed_flux
            return sigma + imposed.at(rule.points, self.y) if imposed else sigma
        operator, (level, share) = self.scheme.operator, self._split_at(rule)
        K = term.at(rule.points, self.least)
        taken = (1 - share) * (self.residual(rule) if residual is None else residual)
        if len(sinks := operator.sinks_at(rule)) > 1:
            # Sinks in one place divide the imbalance in proportion to their coefficients.
            total = operator.absorption(rule, self.least)
            taken *= np.divide(K, total, out=np.full_like(total, 1 / len(sinks)), where=total > 0)
        taken += share * level * K
        nodal = self.U[self.dofmap[rule.cells]]
        return term.flux(rule, self.scheme.degree, nodal, self.y) + taken[:, :, None]

    def oscillating(self, rule: Quadrature, residual: Floats | None = None) -> Floats:
        """The part of the imbalance that Poincaré's inequality bounds, (rows, q, K)."""
        operator = self.scheme.operator
        residual = self.residual(rule) if residual is None else residual
        if not operator.sinks_at(rule):
            return residual
        level, share = self._split_at(rule)
        return share * (residual - level * operator.absorption(rule, self.least))

    def _split_at(self, rule: Quadrature) -> tuple[Floats, Floats]:
        """The level and the share in the cells or on the faces of a rule, each (rows, 1, K)."""
        split = self.splits[rule.sides is not None]
        assert split
        rows = np.searchsorted(split.places, places_of(rule))
        return split.level[rows, None], split.share[rows, None]
