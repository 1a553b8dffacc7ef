"""The cells' parts of the constant-free bound on the energy error (docs/error-bound.md)."""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.flux import (
    balances_plainly,
    carried,
    cell_rule_degree,
    face_rule,
    net_supply,
)
from scfe_dolfinx.diffusion.operator import DATA_DEGREE, Term, accumulate
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.raviart_thomas import FluxField
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.problem.load import Load

# The least value of a coefficient in a cell is taken on a lattice with this many divisions, which
# keeps this share of the cell away from its faces.
_LATTICE, _INSET = 4, 1e-6
_LIFTING_DEGREE = 2  # How much richer than U the function is that takes the boundary values.
# Where c or h is this faint beside the diffusion in a cell, the flux balances as if it were zero.
# The mean imbalance is then rounding, which must not be divided by it.
_FAINT = 1e-14


class _Split(NamedTuple):
    """An imbalance r = level K + r', where K is c or h, and r' has the mean zero.

    A share of r' is an oscillation, which Poincaré's inequality bounds. The rest of r stays with K.
    """

    level: Floats
    share: Floats


def oscillates(scheme: Scheme, load: Load) -> bool:
    """Whether fluxes leave an imbalance within the cells."""
    return load.source.varies_in_cells or not balances_plainly(scheme)


class Majorant:
    """The bound for functions U and fluxes sigma, with one column for each row of `y`.

    B^2 is the sum over the owned cells of (sqrt(defect) + oscillation)^2 + imbalance + lifting.

    Args:
        scheme: The discretisation.
        faces: The faces of the mesh.
        load: The right-hand side.
        y: The parameter values.
        dofmap: The dofs of each cell.
        U: The functions.
        sigma: Fluxes that `Equilibration` made for this load.
        for_all_y: Whether the oscillation and the lifting must hold with any other y's operator.

    Attributes:
        defect: The squared norm of sigma - a grad U, weighted by 1 / a.
        oscillation: The imbalance that Poincaré's inequality bounds, not squared.
        face_oscillation: Its part from Neumann and Robin faces.
        imbalance: The rest of the imbalance, squared and weighted by 1 / c or 1 / h.
        lifting: The energy of the boundary values that U misses.
        energy: The squared norm of U.
    """

    def __init__(
        self,
        scheme: Scheme,
        faces: Faces,
        load: Load,
        y: Floats,
        dofmap: Ints,
        U: Floats,
        sigma: FluxField,
        for_all_y: bool = False,
    ) -> None:
        self._scheme, self._faces, self._load, self._y = scheme, faces, load, y
        self._dofmap, self._U, self._sigma = dofmap, U, sigma
        self._least: Columns = Extreme.LEAST if for_all_y else y
        owned, dim = len(sigma.coefficients), scheme.dim
        self.defect, self.oscillation, self.imbalance, self.energy = np.zeros((4, owned, len(y)))
        self._in_cells = _Split(*np.zeros((2, owned, len(y))))
        self._on_faces = _Split(
            *np.zeros((2, owned * bool(scheme.operator.robin), dim + 1, len(y)))
        )
        self._measure_defect()
        if oscillates(scheme, load):
            degree = cell_rule_degree(scheme, load)
            for part in chunks(owned, len(simplex.quadrature(dim, degree)[1]) * max(len(y), 8)):
                self._balance_cells(Quadrature.in_cells(faces.initial, faces.mesh, part, degree))
        in_cells = self.oscillation.copy()
        if load.inflow.varies_in_cells or scheme.operator.robin:
            self._balance_faces(face_rule(scheme, faces, owned, load.inflow.inner_facets))
        self.face_oscillation = self.oscillation - in_cells
        largest: Columns = Extreme.LARGEST if for_all_y else y
        self.lifting = liftings(scheme, faces, load, y, dofmap, U, largest)[:owned]

    def squares(self) -> Floats:
        """Each cell's part of B^2, (cells, K)."""
        return (np.sqrt(self.defect) + self.oscillation) ** 2 + self.imbalance + self.lifting

    def flux(self, term: Term, rule: Quadrature) -> Floats:
        """What stands for K D u in a term, at a rule's points: (rows, q, m, K).

        With these for all terms, the load is in equilibrium up to the oscillation.
        """
        if term.of_gradient:
            return self._sigma.values(rule)
        at = (rule.cells, rule.sides) if term.on_faces else rule.cells
        level, share = (
            part[at][:, None] for part in (self._on_faces if term.on_faces else self._in_cells)
        )
        residual = self._residual(rule)
        kept = (1 - share) * residual + share * level * term.at(rule.points, self._least)
        U = rule.values(self._scheme.degree, self._U[self._dofmap[rule.cells]])
        return (term.at(rule.points, self._y) * U + kept)[:, :, None]

    def oscillating(self, rule: Quadrature) -> Floats:
        """The part of the imbalance in cells that `oscillation` bounds, (rows, q, K)."""
        level, share = (part[rule.cells][:, None] for part in self._in_cells)
        residual, reaction = self._residual(rule), self._scheme.operator.reaction
        if reaction:
            residual = residual - level * reaction.at(rule.points, self._least)
        return share * residual

    def _measure_defect(self) -> None:
        scheme, faces, y = self._scheme, self._faces, self._y
        operator, p, imposed = scheme.operator, scheme.degree, self._load.imposed_flux
        extra = DATA_DEGREE // 2 if imposed and imposed.varies_in_cells else 0
        size = simplex.quadrature(scheme.dim, 2 * scheme.flux_degree + 2)[0].size
        for part in chunks(len(self.defect), 2 * size * max(len(y), 4)):
            nodal = self._U[self._dofmap[part]]
            for term in operator.terms:
                # The fluxes have one degree more than the gradients.
                degree = scheme.flux_degree + 1 + extra if term.of_gradient else p
                rows, rule = term.quadrature(faces, part, degree)
                field = term.field(rule, p, nodal[rows])
                if term.of_gradient:
                    a = term.at(rule.points, y)
                    misfit = self._sigma.values(rule) - tensors.times(a, field)
                    if imposed:
                        misfit += imposed.at(rule.points, y)
                    self.defect[part] = rule.integral(term.misfit_density(a, misfit))
                    density = tensors.quadratic(a, field)
                else:
                    density = operator.energy_density(term, rule.points, field, y, self._load)
                accumulate(self.energy[part], rows, rule.integral(density))

    def _residual(self, rule: Quadrature) -> Floats:
        """The imbalance: f + div sigma - c U in cells, and g - h U - sigma . n on faces."""
        nodal = self._U[self._dofmap[rule.cells]]
        supply = net_supply(self._scheme, self._load, self._y, rule, nodal)
        if rule.sides is None:
            return supply + self._sigma.divergence(rule)
        outward = self._sigma.outward(rule)
        if len(self._load.inflow.inner_facets):  # There the two sides carry their sum together.
            inner = ~rule.initial.on_boundary[rule.points.facet]
            outward[inner] = carried(self._scheme, rule, supply)[inner]
        return supply - outward

    def _balance_cells(self, rule: Quadrature) -> None:
        reaction, least = self._scheme.operator.reaction, None
        if reaction:
            least = _least(reaction, rule.mesh, rule.cells, self._least)[:, 0]
        constant = diameters(self._scheme, rule.mesh, rule.cells, self._least) / np.pi
        split = self._balance(rule, self._residual(rule), slice(None), reaction, constant, least)
        self._in_cells.level[rule.cells], self._in_cells.share[rule.cells] = split

    def _balance_faces(self, rule: Quadrature) -> None:
        """By the trace identity on a simplex, to which the weight r adds one dimension."""
        dim, robin = self._scheme.dim, self._scheme.operator.robin
        factor = (dim + rule.axisymmetric) / (dim * np.pi**2) + 2 / (dim * np.pi)
        trace = np.sqrt(factor * rule.sizes / rule.geometry.volume)[:, None] * diameters(
            self._scheme, rule.mesh, rule.cells, self._least
        )
        least = robin.at(rule.points, self._least).min(axis=1) if robin else None
        residual = self._residual(rule)
        for side in range(dim + 1):  # One at a time, as a cell's faces share its defect.
            rows = np.flatnonzero(rule.sides == side)
            split = self._balance(rule, residual, rows, robin, trace, least)
            if robin:
                at = np.asarray(rule.cells)[rows], side
                self._on_faces.level[at], self._on_faces.share[at] = split

    def _balance(
        self,
        rule: Quadrature,
        residual: Floats,
        rows: Ints | slice,
        term: Term | None,
        constant: Floats,
        least: Floats | None,
    ) -> _Split:
        """Add the imbalance in some rows of a rule to the bound, split so that it adds least.

        `constant` is that of Poincaré's inequality, and `least` the least value of the term's K.
        """
        cells = rule.cells if isinstance(rule.cells, slice) else rule.cells[rows]
        level = np.zeros((len(rule), len(self._y)))
        if term:
            K = term.at(rule.points, self._least)
            total, capacity = rule.integral(residual), rule.integral(K)
            felt = capacity * constant**2 > _FAINT * rule.measure.sum(axis=1, keepdims=True)
            np.divide(total, capacity, out=level, where=felt)
            residual = residual - level[:, None] * K
            self.imbalance[cells] += (level * total)[rows]
        size = np.sqrt(rule.integral(residual**2))[rows]
        by_gradient, share = constant[rows] * size, np.ones_like(size)
        if least is not None:
            # Minimise (D + s P)^2 + (1 - s)^2 Q^2, where P = constant size, Q^2 = size^2 / least.
            D, ratio = (
                np.sqrt(self.defect[cells]) + self.oscillation[cells],
                (constant * least)[rows],
            )
            share = 1 - ratio * (by_gradient + D) / np.maximum(
                size * (1 + ratio * constant[rows]), 1e-150
            )
            share = np.maximum(share, 0)
            rest = ((1 - share) * size) ** 2
            self.imbalance[cells] += np.divide(rest, least[rows], out=rest, where=rest > 0)
        self.oscillation[cells] += share * by_gradient
        return _Split(level[rows], share)


def diameters(scheme: Scheme, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
    """The diameters (cells, K) in the metric of the largest 1 / a on each cell.

    Poincaré's constant in the energy norm is that over pi, also with the weight r.
    """
    least, geometry = _least(scheme.operator.diffusion, mesh, cells, y), mesh.geometry(cells)
    if not tensors.is_matrix(least):
        return geometry.diameter[:, None] / np.sqrt(least[:, 0])
    edges = geometry.all_edges()[..., None]
    return np.sqrt(tensors.quadratic(tensors.inverse(least), edges).max(axis=1))


def _least(term: Term, mesh: MeshRecord, cells: Ints | slice, y: Columns) -> Floats:
    """A value below a term's coefficient in each cell, as that at one point."""
    varies = term.coefficient.varies_in_cells
    X = (
        simplex.lattice(mesh.dim, _LATTICE, _INSET)
        if varies
        else simplex.quadrature(mesh.dim, 0)[0]
    )
    return tensors.below_all(term.at(mesh.places(cells, X), y))


def boundary_oscillations(space: Space, load: Load, y: Floats) -> Floats:
    """The squared flux, (owned cells, K), of the Dirichlet values that the space cannot hold.

    The paper has no such term, as its u is zero on the boundary. Its estimators need it for others.
    """
    scheme, owned = space.scheme, space.mesh.owned
    values = space.boundary_values(load, y)
    energy = liftings(scheme, space.faces, load, y, space.dofmap, values, y)[:owned]
    near = np.flatnonzero(energy.any(axis=1))
    centres = space.record.places(near, simplex.quadrature(scheme.dim, 0)[0])
    energy[near] *= tensors.size(scheme.operator.diffusion.at(centres, y))[:, 0]
    return energy


def liftings(
    scheme: Scheme, faces: Faces, load: Load, y: Floats, dofmap: Ints, U: Floats, weights: Columns
) -> Floats:
    """The squared energy, (cells, K), of a function with the boundary values that U misses.

    It is the Lagrange function of a higher degree that has them at its nodes on the Dirichlet
    boundary and is zero at all others. The energy is that of the operator for `weights`.
    """
    energy = np.zeros((len(faces.mesh), len(y)))
    if not load.dirichlet.varies_in_cells:
        return energy
    richer = scheme.degree + _LIFTING_DEGREE
    cells, nodes, points = scheme.model.boundary.dirichlet_nodes(faces.mesh, richer)
    g = load.dirichlet.at(points, y)[:, 0]
    table = simplex.shape_values(scheme.degree, simplex.lagrange(scheme.dim, richer).points)
    near, rows = np.unique(cells, return_inverse=True)
    for part in chunks(len(near), 2 * scheme.dim * len(table) * max(len(y), 8)):
        own = slice(*np.searchsorted(rows, [part.start, part.stop]))
        at = rows[own] - part.start, nodes[own]
        values = table @ U[dofmap[near[part]]]
        misses = np.zeros_like(values)
        misses[at] = g[own] - values[at]
        arguments = faces, near[part], richer, misses, weights
        energy[near[part]] = scheme.operator.energies(*arguments, extra=0)
    return energy
