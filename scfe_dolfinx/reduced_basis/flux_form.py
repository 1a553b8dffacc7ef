"""From the fluxes of some snapshots to the bound at every y, as a small dense form.

A combination of equilibrated fluxes, with what the sinks take and what oscillates, balances the
same combination of their loads. So it is in equilibrium at y if that is the load at y.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scfe_dolfinx import stopping, tensors
from scfe_dolfinx.arrays import Floats, Ints, numbers
from scfe_dolfinx.diffusion.balance import Balance
from scfe_dolfinx.diffusion.flux_rules import cell_rule, face_rule
from scfe_dolfinx.diffusion.majorant import (
    defect_rule,
    missed_values,
    oscillates,
    oscillates_on_faces,
    poincare_constants,
)
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import Term
from scfe_dolfinx.diffusion.zones import NO_ZONE, SINK_FLOOR, Zoning, sinks_can_vanish
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.faces import ROBIN
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.reduced_basis.triangles import Triangles
from scfe_dolfinx.solution.bound_form import IN_SPAN, BoundForm, Part

# A combination of fluxes that cancels to this share is mostly their rounding, which is not in
# equilibrium.
_DEPENDENT = 1e-10
_ALL_AXES = -1


class _Block(NamedTuple):
    """What names a block of the form on all ranks.

    Attributes:
        part: How it enters the bound.
        zone: The key of the coefficient's zone.
        oscillates: Whether its cells have an oscillation. The defect of the others meets none.
        axis: The axis of the coefficient that it stands for, or `_ALL_AXES`.
    """

    part: Part
    zone: int
    oscillates: bool
    axis: int


def load_triangles(space: Space, load: Load) -> list[Floats]:
    """For each datum of a load, R with |R phi| its L2 norm for the factors phi. Collective."""
    scheme, faces, triangles = space.scheme, space.faces, Triangles[int]()
    terms = load.factors.terms

    def width(cells: Cells) -> int:
        return 2 * cell_rule(scheme, faces, load, cells).X.size * len(terms)

    for k, datum in enumerate([load.source, load.imposed_flux, load.inflow]):
        for part in faces.bends.batches(space.mesh.owned, width) if datum else ():
            assert datum
            if datum is load.inflow:
                rule = face_rule(scheme, faces, part, load.inflow.inner_facets)
            elif faces.bends.varies(datum, part):
                rule = cell_rule(scheme, faces, load, part)
            else:
                rule = Quadrature.in_cells(faces.initial, faces.mesh, part, 0)
            triangles.add(k, _weighted(datum.at(rule.points, terms), np.sqrt(rule.measure)))
    return [triangle for _, triangle in sorted(triangles.gathered(space.comm).items())]


def bound_form(reduced: ReducedModel, balance: Balance, loads: list[Floats]) -> BoundForm:
    """The form for a model's basis and some fluxes. Collective.

    Args:
        reduced: The model, on a space that `has_zones`, with a separable load.
        balance: The fluxes.
        loads: The `load_triangles`.
    """
    rows, y = _Rows(reduced, balance), balance.y
    triangles = sorted(rows.triangles.gathered(reduced.comm).items())
    kappas = {
        key: kappa for part in reduced.comm.allgather(rows.kappas) for key, kappa in part.items()
    }
    zones = {
        name: k
        for k, name in enumerate(dict.fromkeys((b.zone, b.oscillates) for b, _ in triangles))
    }
    blocks = np.array([(len(R), b.part, zones[b.zone, b.oscillates]) for b, R in triangles])
    choices = np.zeros(
        (len(blocks), max(map(len, kappas.values())), len(reduced.space.scheme.operator.factors))
    )
    for row, (block, _) in zip(choices, triangles, strict=True):
        row[:] = kappas[block.zone][slice(None) if block.axis == _ALL_AXES else block.axis]
    fluxes, functions = np.hsplit(np.vstack([R for _, R in triangles]), [len(y)])
    factors = reduced.load.factors
    change, *of_load = _coordinates(fluxes, factors(y), loads)
    floors, operator = np.zeros(len(blocks)), reduced.space.scheme.operator
    if sinks_can_vanish(operator):
        # The floor bounds the error in an energy that is larger by no more than this factor.
        floors[blocks[:, 1] == Part.SQUARE] = SINK_FLOOR
        excess = np.sqrt(1 + SINK_FLOOR / operator.least_ratio)
        fluxes, functions = excess * fluxes, excess * functions
    arrays = choices, floors, blocks, fluxes @ change, np.ascontiguousarray(functions)
    return BoundForm(reduced.space.scheme.operator.factors, *arrays, factors, *of_load)


def _coordinates(fluxes: Floats, weights: Floats, loads: list[Floats]) -> tuple[Floats, ...]:
    """Combinations of the fluxes: first those that balance the load, then ones that balance zero.

    Args:
        fluxes: The fluxes as columns, in the norm of the centre.
        weights: The load's factors at their snapshots.
        loads: The `load_triangles`.

    Returns:
        The combinations as columns, and the last three fields of a `BoundForm`.
    """
    # The data have different units, so each counts relative to its largest size at the snapshots.
    sizes = [np.linalg.norm(R, axis=0) for R in loads]
    units = [np.max(np.abs(weights) @ size) or size.sum() or 1.0 for size in sizes]
    scaled = (R / unit for R, unit in zip(loads, units, strict=True))
    terms = np.vstack([np.zeros(weights.shape[1]), *scaled])
    load_sizes, norms = np.linalg.norm(terms, axis=0), np.linalg.norm(fluxes, axis=0)
    # A flux that is far smaller than its load's terms may be mere rounding, so it is not scaled up.
    if (gross := np.abs(weights) @ load_sizes).any():
        norms = np.maximum(norms, gross / gross.max() * norms.max())
    norms[norms == 0] = 1
    spanned, lengths, combinations = np.linalg.svd(terms @ weights.T / norms)
    # A load that cancels to rounding spans nothing, and what is left out must pass as balanced.
    least = IN_SPAN / 100 * np.max(gross / norms)
    rank = np.count_nonzero(lengths > least)
    combinations = combinations.T / norms[:, None]
    fixed, free = combinations[:, :rank] / lengths[:rank], combinations[:, rank:]
    directions, lengths, turn = np.linalg.svd(fluxes @ free, full_matrices=False)
    kept = lengths > _DEPENDENT
    free = free @ turn[kept].T / lengths[kept]
    fixed -= free @ (directions[:, kept].T @ (fluxes @ fixed))
    balance, unbalanced = np.hsplit(terms.T @ spanned, [rank])
    return np.hstack([fixed, free]), balance, unbalanced, load_sizes


class _Rows:
    """The fluxes and the basis functions at all quadrature points of this rank, by block.

    Attributes:
        triangles: The rows, with a column for each flux and then one for each function.
        kappas: For each zone, those of `Zoning`.
    """

    def __init__(self, reduced: ReducedModel, balance: Balance) -> None:
        self._space, self._scheme, self._load = reduced.space, reduced.space.scheme, reduced.load
        self._balance, self._basis, self._count = balance, reduced.functions(), len(balance.y)
        self.triangles, self.kappas = Triangles[_Block](), dict[int, Floats]()
        space = self._space

        def width(cells: Cells) -> int:
            size = defect_rule(self._scheme, space.faces, self._load, cells).X.size
            return size * max(self._count + reduced.size, 16)

        for part in stopping.checked(
            space.comm, space.faces.bends.batches(space.mesh.owned, width)
        ):
            self._add_cells(part)
        self._add_liftings(reduced)

    def _add_cells(self, cells: Cells) -> None:
        scheme, faces, load, operator = (
            self._scheme,
            self._space.faces,
            self._load,
            self._scheme.operator,
        )
        imbalances = list(self._imbalances(cells))
        rule = defect_rule(scheme, faces, load, cells)
        pieces = np.zeros(len(rule))  # How many oscillations each cell adds up.
        for _, rows, counted in imbalances:
            np.add.at(pieces, rows, counted)
        zoning = self._add_term(operator.diffusion, rule, Part.DEFECT, pieces > 0)
        for rule, rows, counted in imbalances:
            residual = self._balance.residual(rule)
            for term in operator.sinks_at(rule):
                self._add_term(term, rule, Part.SQUARE, np.zeros(len(rule), dtype=bool), residual)
            # The square of a sum of n norms is at most n times the sum of their squares.
            constants = poincare_constants(scheme, rule, operator.centre)
            weights = constants * np.sqrt(pieces[rows, None] * rule.measure)
            values = self._padded(_weighted(self._balance.oscillating(rule, residual), weights), 0)
            for zone in np.unique(zoning.keys[rows[counted]]).tolist():
                chosen = counted & (zoning.keys[rows] == zone)
                self.triangles.add(_Block(Part.OSCILLATION, zone, True, _ALL_AXES), values[chosen])

    def _imbalances(self, cells: Cells) -> Iterator[tuple[Quadrature, Ints, Ints]]:
        """The rules with an imbalance, the place of each row's cell, and whether it oscillates."""
        scheme, faces, load = self._scheme, self._space.faces, self._load
        if oscillates(scheme, faces, load, cells):
            rule = cell_rule(scheme, faces, load, cells)
            yield rule, np.arange(len(rule)), np.ones(len(rule), dtype=bool)
        if oscillates_on_faces(scheme, load):
            rule = face_rule(scheme, faces, cells, load.inflow.inner_facets)
            if len(rule):
                robin = faces.kind[rule.cells, rule.sides] == ROBIN
                rows = np.searchsorted(numbers(cells, len(faces.mesh)), np.asarray(rule.cells))
                yield rule, rows, robin | load.inflow.varies_in_cells

    def _add_term(
        self,
        term: Term,
        rule: Quadrature,
        part: Part,
        oscillating: Ints,
        residual: Floats | None = None,
    ) -> Zoning:
        zoning = Zoning.of(self._scheme.operator, term, rule)
        field = term.field(rule, self._scheme.degree, self._basis[self._space.dofmap[rule.cells]])
        flux = zoning.frame.flux(self._balance.flux(term, rule, residual))
        of_basis = tensors.times(zoning.centre, zoning.frame.gradient(field))
        values = np.concatenate([flux, of_basis], axis=3)
        self._add(rule, zoning, values, part, oscillating)
        return zoning

    def _add_liftings(self, reduced: ReducedModel) -> None:
        """Add the functions that have the boundary values which the liftings miss."""
        space, operator = self._space, self._scheme.operator
        terms, liftings = (
            reduced.assembled_load.lifting_factors.terms,
            self._basis[:, : reduced.lifted],
        )
        arguments = self._scheme, space.faces, self._load, terms, space.dofmap, liftings
        for near, degree, misses in missed_values(*arguments):
            owned = near < space.mesh.owned
            for term in operator.terms if owned.any() else ():
                rows, rule = term.quadrature(space.faces, near[owned], degree, extra=0)
                if len(rule):
                    zoning = Zoning.of(operator, term, rule)
                    field = zoning.frame.gradient(term.field(rule, degree, misses[owned][rows]))
                    values = self._padded(tensors.times(zoning.centre, field), self._count)
                    self._add(rule, zoning, values, Part.SQUARE, np.zeros(len(rule), dtype=bool))

    def _add(
        self, rule: Quadrature, zoning: Zoning, fluxes: Floats, part: Part, oscillating: Ints
    ) -> None:
        """Add fluxes (rows, q, m, columns) at a rule, in the norm of 1 / K at the centre."""
        K = zoning.centre
        if tensors.is_matrix(K):
            whitening = np.linalg.inv(tensors.root(K)[..., 0])
            fluxes = (whitening * np.sqrt(rule.measure)[..., None, None]) @ fluxes
        else:
            # The roots come first, since the inverse of a narrow spot's flank can overflow.
            roots, weights = np.sqrt(np.maximum(K[..., 0], 0)), np.zeros_like(rule.measure)
            np.divide(np.sqrt(rule.measure), roots, out=weights, where=roots > 0)
            fluxes *= weights[..., None, None]
        names = 2 * np.unique(zoning.keys, return_inverse=True)[1] + oscillating
        for name, first in zip(*np.unique(names, return_index=True), strict=True):
            zone, kappas = int(zoning.keys[first]), zoning.kappas[first]
            if zone == NO_ZONE:
                continue
            self.kappas.setdefault(zone, kappas)
            chosen = fluxes if np.all(names == name) else fluxes[names == name]
            for axis in [_ALL_AXES] if np.all(kappas == kappas[0]) else range(len(kappas)):
                block = _Block(part, zone, bool(oscillating[first]), axis)
                self.triangles.add(block, chosen if axis == _ALL_AXES else chosen[:, :, axis])

    def _padded(self, values: Floats, start: int) -> Floats:
        """Values in some of the columns, from `start` on, with zeros in the others."""
        padded = np.zeros((*values.shape[:-1], self._count + self._basis.shape[1]))
        padded[..., start : start + values.shape[-1]] = values
        return padded


def _weighted(values: Floats, weights: Floats) -> Floats:
    """Values (rows, q, ...) times weights (rows, q)."""
    return values * weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
