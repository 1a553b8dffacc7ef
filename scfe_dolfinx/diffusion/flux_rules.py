"""What an equilibrated flux must balance in cells and on faces, and by which quadrature rules."""

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.terms import FACE_DATA_DEGREE
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.faces import NATURAL, Faces
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.problem.load import Load

# Degrees that the balance adds for data that vary: more than the solve, to see what that misses.
_BALANCE_DEGREE = 6


def supply_degree(scheme: Scheme, faces: Faces, load: Load, cells: Cells, full: int) -> int:
    """What a rule in some cells adds for the source and the sinks, if `full` for any variation."""
    data = load.source, *(term.coefficient for term in scheme.operator.cell_sinks)
    return max(faces.bends.added_degree(datum, cells, full) for datum in data)


def cell_rule(scheme: Scheme, faces: Faces, load: Load, cells: Cells) -> Quadrature:
    """The rule by which fluxes balance in some cells, and the bound sees the rest."""
    degree = cell_rule_degree(scheme, faces, load, cells)
    return Quadrature.in_cells(faces.initial, faces.mesh, cells, degree)


def cell_rule_degree(scheme: Scheme, faces: Faces, load: Load, cells: Cells) -> int:
    """The degree of `cell_rule`."""
    exact = 2 * scheme.flux_degree - 2
    if added := supply_degree(scheme, faces, load, cells, _BALANCE_DEGREE):
        return max(2 * scheme.degree + added // 2 * 2, exact + 4)
    return exact if balances_plainly(scheme) else exact + 4


def face_rule(scheme: Scheme, faces: Faces, cells: Cells, inner: Ints | None = None) -> Quadrature:
    """The rule by which fluxes balance on Neumann and Robin faces, and on `inner` facets."""
    return faces.quadrature(NATURAL, cells, _face_rule_degree(scheme), inner)[1]


def carried(scheme: Scheme, rule: Quadrature, inflow: Floats) -> Floats:
    """The part of an inflow on faces, (rows, q, K), that a flux's normal component holds."""
    tests, weights = face_basis(scheme)
    weighted, inverse = weighted_face_basis(rule, tests, weights)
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


def _face_rule_degree(scheme: Scheme) -> int:
    """The degree of `face_rule`, which for constant data integrates a squared imbalance exactly."""
    if scheme.face_data_vary:
        return 2 * scheme.flux_degree + FACE_DATA_DEGREE
    return 2 * max(scheme.degree, scheme.flux_degree - 1) + scheme.model.initial.axisymmetric


def face_basis(scheme: Scheme) -> tuple[Floats, Floats]:
    """The basis of the normal components at the points of `face_rule`, (q, n), and the weights."""
    X, weights = simplex.quadrature(scheme.dim - 1, _face_rule_degree(scheme))
    return simplex.shape_values(scheme.flux_degree - 1, X), weights


def weighted_face_basis(rule: Quadrature, tests: Floats, weights: Floats) -> tuple[Floats, Floats]:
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
