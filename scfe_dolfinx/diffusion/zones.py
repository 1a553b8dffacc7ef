"""Zones: the parts of the domain in each of which a coefficient changes with y only as a whole.

In a zone, K(x, y) = kappa(y) K(x, 0), so 1 / K is separable too. Each material is a zone. A matrix
may have one kappa for each axis of its Cholesky root, as an orthotropic one has.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.data.base import combined
from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.expressions.factors import Extreme
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.shape.frames import Frame

NO_ZONE = 0
"""The key of a cell or face on which a coefficient is zero for all y."""

SINK_FLOOR = 1e-10
"""A sink that can vanish counts as at least this share of its value at the centre.

A lower floor would leave the search for the best flux to rounding.
"""

_SAME = 1e-13  # Ratios that differ by this share are equal but for rounding.
_ROUNDED_BITS = np.uint64(10)  # A key ignores so many of a ratio's last bits.
# Many more zones than terms make a value of the bound cost far more than a reduced solve.
_ZONES_PER_TERM = 4
_FEW_ZONES = 32  # So many are cheap, however few the terms.
# Where a sink can vanish, the operator must keep this share of its energy at the centre of the box,
# so that the floor is small beside it.
_LEAST_RATIO = 1e-6


class Zoning(NamedTuple):
    """The zones of a term's coefficient in some cells or on some faces.

    Attributes:
        keys: For each row a hash of its `kappas`, which names its zone on all ranks.
        kappas: The kappa on each axis as a combination of the operator's factors, (rows, axes, Q).
        centre: K at the centre of the box, at the rule's points, as `Term.factored` gives it.
        frame: The frame that goes with it.
        holds: Whether K has this form in every row.
    """

    keys: Ints
    kappas: Floats
    centre: Floats
    frame: Frame
    holds: bool

    @classmethod
    def of(cls, operator: Operator, term: Term, rule: Quadrature) -> "Zoning":
        """The zoning at the points of a rule."""
        terms, frame = term.factored(rule.points, operator.factors.terms)
        centre, holds = (
            term.admissible(combined(terms, operator.factors(operator.centre)), rule.points),
            True,
        )
        if tensors.is_matrix(centre):
            relative = tensors.relative(terms, centre)
            ratios = np.einsum("cqiik->cqik", relative)
            off_diagonal = relative * (1 - np.eye(rule.mesh.dim))[:, :, None]
            sizes = np.abs(ratios).max(axis=2, keepdims=True)
            holds = bool(np.all(np.abs(off_diagonal) <= _SAME * sizes[:, :, None]))
            alike = np.all(
                np.abs(ratios - ratios[:, :, :1]) <= _SAME * sizes, (2, 3), keepdims=True
            )
            ratios = np.where(alike, ratios[:, :, :1], ratios)
        else:
            holds = not terms[centre[..., 0] == 0].any()
            ratios = np.divide(terms, centre, out=np.zeros(terms.shape), where=centre > 0)[
                :, :, None
            ]
        present = tensors.size(centre)[..., None] > 0
        kappas = ratios[np.arange(len(ratios)), present[:, :, 0, 0].argmax(axis=1)]
        differences = np.abs(ratios - kappas[:, None]) * present
        holds = holds and bool(np.all(differences <= _SAME * np.abs(kappas[:, None])))
        return cls(_keys(kappas), kappas, centre, frame, holds)


def sinks_can_vanish(operator: Operator) -> bool:
    """Whether some sink falls below its `SINK_FLOOR` somewhere in the box."""
    return any(
        np.any(term.sizes(Extreme.LEAST) < SINK_FLOOR * term.sizes(operator.centre))
        for term in (*operator.cell_sinks, *operator.face_sinks)
    )


def has_zones(space: Space) -> bool:
    """Whether each coefficient has a few zones, so that 1 / K is separable. Collective."""
    operator, boundary = space.scheme.operator, space.scheme.model.boundary
    if not operator.separable:
        return False
    if sinks_can_vanish(operator) and not (
        len(boundary.facets(DIRICHLET)) and operator.least_ratio >= _LEAST_RATIO
    ):
        return False
    found = _zones_on_rank(space)
    by_rank = space.comm.allgather(found)
    if any(zones is None for zones in by_rank):
        return False
    return len(set().union(*by_rank)) <= max(_ZONES_PER_TERM * len(operator.factors), _FEW_ZONES)


def _zones_on_rank(space: Space) -> set[int] | None:
    operator, zones = space.scheme.operator, set[int]()
    for term in operator.terms:
        varies = term.coefficient.varies_as_stated
        degree = space.scheme.flux_degree + 1 if varies else 1
        points = len(term.quadrature(space.faces, slice(0), degree)[1].weights)
        for part in chunks(space.mesh.owned, 8 * points * len(operator.factors)):
            rule = term.quadrature(space.faces, part, degree)[1]
            if not len(rule):
                continue
            zoning = Zoning.of(operator, term, rule)
            if not zoning.holds:
                return None
            zones.update(np.unique(zoning.keys).tolist())
    return zones


def _keys(kappas: Floats) -> Ints:
    bits = (kappas + 0.0).reshape(len(kappas), -1).view(np.uint64)  # The sum turns -0.0 into 0.0.
    rounded = (bits + (np.uint64(1) << (_ROUNDED_BITS - np.uint64(1)))) >> _ROUNDED_BITS
    multipliers = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
    return ((rounded ^ (rounded >> np.uint64(27))) * (multipliers | np.uint64(1))).sum(axis=1)
