"""Checks of the data's values, on lattices in the cells and facets of the initial mesh."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import InitialMesh, describe_place
from scfe_dolfinx.problem.boundary import DIRICHLET, Boundary, facet_places
from scfe_dolfinx.problem.box import Box
from scfe_dolfinx.problem.datum import Affine
from scfe_dolfinx.problem.integrals import Functional
from scfe_dolfinx.problem.pointwise import (
    Evaluation,
    Expr,
    QuadraturePoints,
    conditions,
    leaf,
    nodes,
)

# Lattices keep this share of a cell away from its faces, where rounding decides a condition.
_INSET = 1e-4
_POINTS = 200_000


def _lattice(dim: int, count: int, inset: float) -> Floats:
    """A lattice that is as fine as is cheap on `count` simplices."""
    divisions = int((_POINTS / count * math.factorial(dim)) ** (1 / dim)) - dim + 1
    return simplex.lattice(dim, min(max(divisions, 2), 24), inset)


def _in_cells(initial: InitialMesh, X: Floats, terms: int = 1) -> Iterator[QuadraturePoints]:
    for part in chunks(len(initial.cells), len(X) * terms):
        yield QuadraturePoints(np.arange(part.start, part.stop), initial.geometry(part).place(X))


def _on_facets(initial: InitialMesh, facets: Ints, X: Floats) -> QuadraturePoints:
    x = simplex.barycentric(X) @ initial.x[initial.facet_vertices(facets)]
    return facet_places(initial, facets, x)


def _uncut(datum: Affine | Functional, condition: Expr, places: QuadraturePoints) -> Floats:
    holds = Evaluation(datum.fields, places)(condition)
    holds = np.broadcast_to(holds, (*places.x.shape[:2], 1))[..., 0]
    cut = holds.any(axis=1) & ~holds.all(axis=1)
    if cut.any():
        raise InputError(
            f"{datum.where}: a conditional cuts through cells, the first at "
            f"{describe_place(places.x[cut.argmax()].mean(axis=0))}; make the mesh follow the "
            "jump, or interpolate it into a DG0 Function (for a kink, use max_value or min_value)"
        )
    return holds[:, 0]


def _finite(datum: Affine, places: QuadraturePoints) -> None:
    bad = ~np.isfinite(datum.values(places, list(datum.terms))).all(axis=-1)
    if bad.any():
        place = describe_place(places.x[bad][0])
        raise InputError(
            f"{datum.where}: it is NaN or infinite at {place}; fill the gaps in the data, and "
            "check divisions, roots and logarithms"
        )


def settle_in_cells(datum: Affine) -> None:
    """Fix each conditional's branch by cell, so that a jump has two sides; refuse NaN."""
    fields = datum.fields
    initial = fields.initial
    X = _lattice(initial.dim, len(initial.cells), _INSET)
    for condition in datum.conditions:
        parts = [_uncut(datum, condition, places) for places in _in_cells(initial, X)]
        fields.cellwise[condition] = np.concatenate(parts)
    degree = 4 if datum.varies_in_cells() else 0
    for places in _in_cells(initial, simplex.quadrature(initial.dim, degree)[0], len(datum.terms)):
        _finite(datum, places)


def warn_of_hidden_features(datum: Affine) -> None:
    """Warn if a lattice finds a peak or a wall in a cell that quadrature takes to be flat."""
    initial, terms = datum.fields.initial, list(datum.terms)
    rule = simplex.quadrature(initial.dim, 6)[0]
    X = _lattice(initial.dim, 2 * len(initial.cells), 0.03)
    if not datum.varies_in_cells() or len(X) < 2 * len(rule):
        return
    hidden, largest = [], 0.0
    for places in _in_cells(initial, np.vstack([rule, X]), len(terms)):
        values = datum.values(places, terms)
        seen, spread = (np.ptp(v, axis=1).max(axis=1) for v in (values[:, : len(rule)], values))
        hidden.append(np.where(spread > 20 * seen, spread, 0))
        largest = max(largest, np.abs(values).max())
    cell = np.concatenate(hidden).argmax()
    if np.concatenate(hidden)[cell] > 0.1 * largest:
        place = describe_place(initial.x[initial.cells[cell]].mean(axis=0))
        warnings.warn(
            f"{datum.where}: near {place} it has a feature much narrower than the cells, which "
            "the solution and its error bound may miss; refine the mesh there",
            RuntimeWarning,
            stacklevel=4,
        )


def check_boundary(boundary: Boundary) -> None:
    """Refuse NaN, conditionals that cut facets, and Dirichlet values that jump."""
    initial, dim = boundary.initial, boundary.initial.dim
    for k, datum in enumerate(boundary.data):
        facets = np.flatnonzero(boundary.datum == k)
        places = _on_facets(initial, facets, _lattice(dim - 1, len(facets), _INSET))
        for condition in datum.conditions:
            _uncut(datum, condition, places)
        _finite(datum, places)
    data = boundary.data_of(DIRICHLET)
    terms = sorted({n for datum in data for n in datum.terms})
    if not terms:
        return
    facets = boundary.facets(DIRICHLET)
    X = np.vstack([np.eye(dim)[:, 1:], np.full(dim - 1, 0.3)])
    for datum in data:
        own = np.flatnonzero(boundary.datum == boundary.data.index(datum))
        _finite(datum, _on_facets(initial, own, X))
    unit = np.eye(terms[-1] + 1)[terms]
    values = boundary.combined(facets, _on_facets(initial, facets, X).x, unit)
    vertices = initial.facet_vertices(facets).ravel()
    _, first, own = np.unique(vertices, return_index=True, return_inverse=True)
    at_vertices = values[:, :dim].reshape(-1, len(terms))
    jumps = np.abs(at_vertices - at_vertices[first[own]]).max(axis=1)
    if jumps.max() > 1e-6 * np.ptp(values, axis=(0, 1)).max() + 1e-13 * np.abs(values).max():
        k = int(jumps.argmax())
        names = {boundary.data[boundary.datum[facets[j // dim]]].where for j in (k, first[own[k]])}
        raise InputError(
            f"{' and '.join(sorted(names))}: the value jumps at "
            f"{describe_place(initial.x[vertices[k]])}, which gives u infinite energy; make the "
            "values meet there, or leave a strip without a condition between them"
        )


def check_functional(functional: Functional) -> None:
    """Refuse a region that is drawn by a conditional through cells: no rule integrates it."""
    initial = functional.fields.initial
    variables = {functional.u, *functional.parameters.values()}
    for integral in functional.integrals:
        region = np.flatnonzero(integral.region)
        X = _lattice(initial.dim - integral.on_facets, len(region), _INSET)
        for condition in conditions(integral.integrand):
            if variables.isdisjoint(leaf(current)[0] for current in nodes(condition)):
                for part in chunks(len(region), X.size):
                    if integral.on_facets:
                        places = _on_facets(initial, region[part], X)
                    else:
                        places = QuadraturePoints(
                            region[part], initial.geometry(region[part]).place(X)
                        )
                    _uncut(functional, condition, places)


def least_coefficient(a: Affine, box: Box) -> float:
    """a_min: exact over the parameters, and in space by a lattice and a local search."""
    initial = a.fields.initial
    dim, varies = initial.dim, a.varies_in_cells()
    X = _lattice(dim, len(initial.cells), 0.0) if varies else simplex.quadrature(dim, 0)[0]
    lows, where = [], []
    for places in _in_cells(initial, X, len(a.terms)):
        low, high = a.extremes(places)
        if not np.isfinite(high - low).all():
            _finite(a, places)
        lows.append(low.min(axis=1))
        where.append(low.argmin(axis=1))
    cells = np.argsort(np.concatenate(lows), kind="stable")[:64]
    best, rows = X[np.concatenate(where)[cells]], np.arange(len(cells))
    geometry = initial.geometry(cells)
    steps = (np.indices((5,) * dim).reshape(dim, -1).T - 2) / 8
    for zoom in range(12 if varies else 1):
        weights = np.maximum(simplex.barycentric(best[:, None] + 0.5**zoom * steps), 0)
        trials = weights[..., 1:] / weights.sum(axis=-1, keepdims=True)
        low = a.extremes(QuadraturePoints(cells, geometry.place(trials)))[0]
        best = trials[rows, low.argmin(axis=1)]
    k = low.min(axis=1).argmin()
    worst = QuadraturePoints(cells[k, None], geometry.place(best[:, None])[k, None])
    terms = a.values(worst, range(len(box) + 1))[0, 0]
    if not low.min() > 1e-14 * np.abs(terms).sum():
        y = box.physical(-np.sign(terms[1:]))
        values = [f"{box.names[n]} = {y[n]:g}" for n in np.flatnonzero(terms[1:])]
        raise InputError(
            f"coefficient: it is not positive, so the problem is not elliptic: it falls to "
            f"{low.min():.4g} at {describe_place(worst.x[0, 0])}"
            f"{' for ' if values else ''}{', '.join(values)}; narrow the ranges, or give "
            "that region a positive value"
        )
    return float(low.min())
