"""The quantities of a problem, computed from a surrogate.

Q(y, u_I(y)) is a richer polynomial than u_I when the form holds parameters or is not linear. To
interpolate its values at the collocation points would be wrong: a flux k grad u . n varies with k
even where u does not, and the grid then has no point in that direction. So each quantity gets a
sparse grid of its own.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from ufl.classes import Grad

from scfe_dolfinx import simplex
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.record import Piece
from scfe_dolfinx.parallel import total
from scfe_dolfinx.problem.boundary import facets_under
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.integrals import Functional, Integral
from scfe_dolfinx.problem.pointwise import Evaluation, Places, leaf, nodes
from scfe_dolfinx.solution.quantity import Quantity
from scfe_dolfinx.solution.surrogate import Surrogate
from scfe_dolfinx.sparse_grid.grid import SparseGrid
from scfe_dolfinx.sparse_grid.index_set import predecessors, shifted

_NOISE = 1e-9
_EXTRA_POINTS = 20_000


def quantity(functional: Functional, surrogate: Surrogate, accuracy: float) -> Quantity:
    """Compute a quantity: exactly if it is affine in u and in y, else to a relative accuracy."""
    grid = surrogate.grid
    wider = {shifted(index, n, 1) for index in grid.blocks for n in functional.directions}
    if functional.degree_in_u <= 1 and functional.degree_in_y <= 1:
        own = grid.enriched(sorted(wider)) if wider else grid
        values, size = _affine(functional, surrogate, own)
    else:
        first = [shifted(grid.indices[0], n, 1) for n in functional.directions]
        own, values, size = _adaptive(functional, surrogate, grid.enriched(first), accuracy)
    if not np.isfinite(values).all():
        warnings.warn(f"{functional.where} is NaN or infinite for some parameters", stacklevel=2)
    return Quantity(surrogate.box, own, values, _NOISE * size)


def _affine(functional: Functional, surrogate: Surrogate, grid: SparseGrid) -> tuple[Floats, float]:
    """Q = sum_n y_n (c_n + l_n(u)): find c_n, and l_n of each basis function on its own mesh."""
    basis, box, directions = surrogate.basis, surrogate.box, functional.directions
    corners = np.vstack([np.zeros(len(box)), np.eye(len(box))[directions]])
    linear = np.zeros((2, len(corners), basis.width))
    constant = np.zeros((2, len(corners)))
    for first, whole in basis.pieces.items():
        piece, width = whole.local, whole.values.shape[1]
        weights = np.eye(width + 1, width, -1)
        for k, corner in enumerate(corners):
            sums = _integrate(functional, box, piece, corner[None], weights)
            linear[0, k, first : first + width] = sums[0, 1:] - sums[0, 0]
            linear[1, k, first : first + width] = sums[1, 1:]
            constant[:, k] += sums[:, 0] * (first == 0)
    linear, constant = total(basis.comm, linear), total(basis.comm, constant)
    coefficients = surrogate.coefficients
    at_points = linear[0].T if coefficients is None else coefficients @ linear[0].T
    sizes = linear[1, 0] if coefficients is None else np.abs(coefficients) @ linear[1, 0]
    further = surrogate.grid.interpolate(at_points, grid.points[len(at_points) :])
    at_corners = np.vstack([at_points, further]) + constant[0]
    slopes = at_corners[:, 1:] - at_corners[:, :1]
    values = at_corners[:, 0] + (slopes * grid.points[:, directions]).sum(axis=1)
    return values, float(sizes.max() + constant[1, 0])


def _adaptive(
    functional: Functional, surrogate: Surrogate, grid: SparseGrid, accuracy: float
) -> tuple[SparseGrid, Floats, float]:
    """Add the neighbours of every index with a large surplus, until there is none."""
    piece, limit = surrogate.basis.common.local, 2 * len(grid) + _EXTRA_POINTS
    directions = [n for n, level in enumerate(grid.levels) if level > 1]
    sums = np.empty((2, 0))
    while True:
        y = grid.points[sums.shape[1] :]
        parts = [
            _integrate(functional, surrogate.box, piece, y[part], surrogate.weights(y[part]))
            for part in chunks(len(y), 2048)
        ]
        sums = np.hstack([sums, total(surrogate.basis.comm, np.hstack(parts))])
        size = float(sums[1].max())
        tolerance = max(accuracy * np.abs(sums[0]).max(), _NOISE * size)
        surpluses = np.abs(grid.surpluses(sums[0]))
        large = {i for i, block in grid.blocks.items() if surpluses[block.rows].max() > tolerance}
        # A product such as y_1 y_2 has no surplus on the axes, so the first step tries all pairs.
        if sums.shape[1] == len(y):
            large |= {i for i in grid.blocks if sum(i) <= len(i) + 1 and len(directions) <= 16}
        neighbours = {shifted(i, n, 1) for i in large for n in directions}.difference(grid.blocks)
        ready = [i for i in neighbours if all(j in grid.blocks for j in predecessors(i))]
        new = sorted(i for i in ready if max(i) <= grid.family.max_level)
        if not new:
            return grid, sums[0], size
        if len(grid) > limit:
            warnings.warn(f"{functional.where} is not resolved over the parameters", stacklevel=3)
            return grid, sums[0], size
        grid = grid.enriched(new)


def _integrate(
    functional: Functional, box: Box, piece: Piece, y: Floats, weights: Floats
) -> Floats:
    """The integrals of the integrands and of their sizes on this rank's cells, (2, K).

    u is each row of `weights` times the piece's functions; `y` has one row for each, or for all.
    """
    physical = box.physical(y)
    given = {parameter: physical[:, n] for n, parameter in functional.parameters.items()}
    sums, u = np.zeros((2, len(weights))), functional.u
    for integral in functional.integrals:
        leaves = [leaf(current) for current in nodes(integral.integrand)]
        with_gradient = any(terminal is u and gradient for terminal, _, gradient in leaves)
        for cells, X, measure, normal in _rules(functional, integral, piece, len(weights)):
            geometry = piece.mesh.geometry(cells)
            nodal = piece.values[piece.dofmap[cells]] @ weights.T
            given[u] = simplex.shape_values(piece.degree, X) @ nodal
            if with_gradient:
                given[Grad(u)] = geometry.gradients(piece.degree, X, nodal).transpose(0, 1, 3, 2)
            places = Places(piece.mesh.ancestor[cells], geometry.place(X), normal)
            values = Evaluation(functional.fields, places, given)(integral.integrand)
            values = np.broadcast_to(values, (*measure.shape, len(weights)))
            sums += [np.tensordot(measure, v, 2) for v in (values, np.abs(values))]
    return sums


def _rules(
    functional: Functional, integral: Integral, piece: Piece, columns: int
) -> Iterator[tuple[Ints, Floats, Floats, Floats | None]]:
    """Cells, reference points, weights (cells, q) and normals that cover an integral's region."""
    mesh, dim = piece.mesh, piece.mesh.dim
    degree = int(min(functional.degree_in_u, 4)) * piece.degree
    degree += 6 * functional.fields.varies_in_cells(integral.integrand)
    X, weights = simplex.quadrature(dim - integral.on_facets, degree)
    width = len(X) * dim * max(columns, 8)
    if not integral.on_facets:
        inside = np.flatnonzero(integral.region[mesh.ancestor])
        for part in chunks(len(inside), width):
            yield inside[part], X, mesh.geometry(inside[part]).volume[:, None] * weights, None
        return
    facets = facets_under(functional.fields.initial, mesh.ancestor, mesh.masks)
    for face, vertices in enumerate(simplex.face_vertices(dim)):
        inside = np.flatnonzero(np.append(integral.region, False)[facets[:, face]])
        for part in chunks(len(inside), width):
            geometry = mesh.geometry(inside[part])
            measure = geometry.face_areas[:, face, None] * weights
            yield inside[part], simplex.on_faces(X, vertices), measure, geometry.normals[:, face]
