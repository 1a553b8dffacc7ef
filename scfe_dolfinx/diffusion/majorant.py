"""The cells' parts of the constant-free bound on the energy error (docs/error-bound.md)."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.diffusion.balance import Balance, Split, places_of
from scfe_dolfinx.diffusion.flux_rules import (
    balances_plainly,
    cell_rule,
    face_rule,
)
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import DATA_DEGREE
from scfe_dolfinx.expressions.factors import Columns, Extreme
from scfe_dolfinx.fem.raviart_thomas import FluxField
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.faces import Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load

_LIFTING_DEGREE = 2  # How much richer than U the function is that takes the boundary values.
# Where c or h is this faint beside the diffusion in a cell, the flux balances as if it were zero.
# The mean imbalance is then rounding, which must not be divided by it.
_FAINT = 1e-14
_FACE_WIDTH = 16  # About the numbers that the boundary faces take for each cell of the mesh.


def oscillates(scheme: Scheme, faces: Faces, load: Load, cells: Cells = slice(None)) -> bool:
    """Whether fluxes leave an imbalance within some cells."""
    return faces.bends.varies(load.source, cells) or not balances_plainly(scheme)


def oscillates_on_faces(scheme: Scheme, load: Load) -> bool:
    """Whether fluxes leave an imbalance on Neumann or Robin faces."""
    return load.inflow.varies_in_cells or bool(scheme.operator.face_sinks)


def poincare_constants(scheme: Scheme, rule: Quadrature, y: Columns) -> Floats:
    """For the cells or faces of a rule, C with |v - mean v| <= C |v|_a on the cell: (rows, K)."""
    diameters, dim = scheme.operator.diffusion.diameters(rule.mesh, rule.cells, y), scheme.dim
    if rule.sides is None:
        return diameters / np.pi
    # From the trace identity on a simplex, to which the weight r adds one dimension.
    factor = (dim + rule.axisymmetric) / (dim * np.pi**2) + 2 / (dim * np.pi)
    return np.sqrt(factor * rule.sizes / rule.geometry.volume)[:, None] * diameters


def defect_rule(scheme: Scheme, faces: Faces, load: Load, cells: Cells) -> Quadrature:
    """The rule for the square of sigma - a grad U."""
    # Only a divergence that varies in a cell needs the highest degree of a Raviart-Thomas field.
    varies = oscillates(scheme, faces, load, cells)
    degree = scheme.flux_degree if varies else max(scheme.flux_degree - 1, 1)
    if load.imposed_flux:
        degree += faces.bends.added_degree(load.imposed_flux, cells, DATA_DEGREE // 2)
    # A flux has the degree of the gradient of a function of one degree more.
    return scheme.operator.diffusion.quadrature(faces, cells, degree + 1)[1]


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
        balance: The functions and the fluxes, with the best split of their imbalance.
        defect: The squared norm of sigma - a grad U, weighted by 1 / a.
        oscillation: The imbalance that Poincaré's inequality bounds, not squared.
        face_oscillation: The part of `oscillation` from Neumann and Robin faces.
        imbalance: The imbalance that the sinks take, squared and weighted by 1 / c or 1 / h.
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
        self._scheme, self._faces = scheme, faces
        self.balance = Balance(scheme, load, y, dofmap, U, sigma, for_all_y)
        owned, operator = len(sigma.coefficients), scheme.operator
        self.defect, self.oscillation, self.imbalance, self.energy = np.zeros((4, owned, len(y)))
        self._measure_defect()
        in_cells = on_faces = None

        def width(cells: Cells) -> int:
            return len(cell_rule(scheme, faces, load, cells).weights) * max(len(y), 8)

        if oscillates(scheme, faces, load):
            batches = faces.bends.batches(owned, width)
            uneven = (cells for cells in batches if oscillates(scheme, faces, load, cells))
            rules = (cell_rule(scheme, faces, load, cells) for cells in uneven)
            in_cells = self._add_imbalances(rules, kept=bool(operator.cell_sinks))
        self.face_oscillation = -self.oscillation
        if oscillates_on_faces(scheme, load):
            parts = chunks(owned, _FACE_WIDTH * len(y))
            rules = (face_rule(scheme, faces, part, load.inflow.inner_facets) for part in parts)
            on_faces = self._add_imbalances(rules, kept=bool(operator.face_sinks))
        self.face_oscillation += self.oscillation
        self.balance = replace(self.balance, splits=(in_cells, on_faces))
        largest: Columns = Extreme.LARGEST if for_all_y else y
        self.lifting = liftings(scheme, faces, load, y, dofmap, U, largest)[:owned]

    def squares(self) -> Floats:
        """Each cell's part of B^2, (cells, K)."""
        return (np.sqrt(self.defect) + self.oscillation) ** 2 + self.imbalance + self.lifting

    def _measure_defect(self) -> None:
        scheme, faces, balance = self._scheme, self._faces, self.balance
        (diffusion, *sinks), y, load = scheme.operator.terms, balance.y, balance.load

        def width(cells: Cells) -> int:
            return 4 * defect_rule(scheme, faces, load, cells).X.size * max(len(y), 4)

        for part in faces.bends.batches(len(self.defect), width):
            nodal, rule = balance.U[balance.dofmap[part]], defect_rule(scheme, faces, load, part)
            a, frame = diffusion.factored(rule.points, y)
            gradient = frame.gradient(diffusion.field(rule, scheme.degree, nodal))
            misfit = frame.flux(balance.flux(diffusion, rule)) - tensors.times(a, gradient)
            self.defect[part] = rule.integral(diffusion.misfit_density(a, misfit))
            self.energy[part] = rule.integral(tensors.quadratic(a, gradient))
            for term in sinks:
                self.energy[part] += term.energies(faces, part, scheme.degree, nodal, y, load)

    def _add_imbalances(self, rules: Iterable[Quadrature], kept: bool) -> Split | None:
        """Add the imbalances at some rules to the bound, and give their split if it is `kept`."""
        nothing = np.empty((0, len(self.balance.y)))
        splits = [Split(np.empty(0, int), nothing, nothing)]
        for rule in filter(len, rules):
            split = self._add_imbalance(rule)
            splits += [split] if kept else []
        if not kept:
            return None
        places, level, share = map(np.concatenate, zip(*splits, strict=True))
        order = np.argsort(places, kind="stable")
        return Split(places[order], level[order], share[order])

    def _add_imbalance(self, rule: Quadrature) -> Split:
        operator, columns = self._scheme.operator, self.balance.least
        constant, residual = (
            poincare_constants(self._scheme, rule, columns),
            self.balance.residual(rule),
        )
        level, total, least = np.zeros((3, len(rule), len(self.balance.y)))
        if sinks := operator.sinks_at(rule):
            K = operator.absorption(rule, columns)
            total, uptake = rule.integral(residual), rule.integral(K)
            felt = uptake * constant**2 > _FAINT * rule.measure.sum(axis=1, keepdims=True)
            np.divide(total, uptake, out=level, where=felt)
            residual = residual - level[:, None] * K
            least = sum((term.least(rule, columns) for term in sinks), least)
        sizes, shares = np.sqrt(rule.integral(residual**2)), np.ones_like(level)
        # The best split of a face depends on what the cell's other faces have added.
        groups: list[Ints | slice] = [slice(None)]
        if rule.sides is not None:
            groups = [np.flatnonzero(rule.sides == side) for side in range(self._scheme.dim + 1)]
        for rows in groups:
            cells, size = (
                rule.cells if isinstance(rule.cells, slice) else rule.cells[rows],
                sizes[rows],
            )
            if sinks:
                before = np.sqrt(self.defect[cells]) + self.oscillation[cells]
                shares[rows] = _best_share(before, size, constant[rows], least[rows])
                rest = ((1 - shares[rows]) * size) ** 2
                np.divide(rest, least[rows], out=rest, where=rest > 0)
                self.imbalance[cells] += (level * total)[rows] + rest
            self.oscillation[cells] += shares[rows] * constant[rows] * size
        return Split(places_of(rule), level, shares)


def _best_share(before: Floats, size: Floats, constant: Floats, least: Floats) -> Floats:
    """The s >= 0 that minimises (before + s constant size)^2 + (1 - s)^2 size^2 / least."""
    ratio = constant * least
    denominator = np.maximum(size * (1 + ratio * constant), 1e-150)
    return np.maximum(1 - ratio * (constant * size + before) / denominator, 0)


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
    """The squared energy, (cells, K), of the `missed_values`, with the operator for `weights`."""
    energy = np.zeros((len(faces.mesh), len(y)))
    for cells, degree, misses in missed_values(scheme, faces, load, y, dofmap, U):
        energy[cells] = scheme.operator.energies(faces, cells, degree, misses, weights, extra=0)
    return energy


def missed_values(
    scheme: Scheme, faces: Faces, load: Load, y: Columns, dofmap: Ints, U: Floats
) -> Iterator[tuple[Ints, int, Floats]]:
    """Functions with the boundary values that U misses: cells, the degree, and nodal values there.

    Each is the Lagrange function of a higher degree that has those values at its nodes on the
    Dirichlet boundary, and is zero at all others.
    """
    if not load.dirichlet.varies_in_cells:
        return
    richer = scheme.degree + _LIFTING_DEGREE
    cells, nodes, points = scheme.model.boundary.dirichlet_nodes(faces.mesh, richer)
    g = load.dirichlet.at(points, y)[:, 0]
    table = simplex.shape_values(scheme.degree, simplex.lagrange(scheme.dim, richer).points)
    near, rows = np.unique(cells, return_inverse=True)
    for part in chunks(len(near), 2 * scheme.dim * len(table) * max(len(y), 8)):
        in_part = slice(*np.searchsorted(rows, [part.start, part.stop]))
        at = rows[in_part] - part.start, nodes[in_part]
        values = table @ U[dofmap[near[part]]]
        misses = np.zeros_like(values)
        misses[at] = g[in_part] - values[at]
        yield near[part], richer, misses
