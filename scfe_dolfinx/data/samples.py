"""A few values of a datum all over the initial mesh, for questions about it as a whole."""

import math
from functools import partial

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh import simplex

# Saved fingerprints are sums over these samples, so nothing here may move them.
_FEW_CELLS = 100  # A mesh with fewer cells is sampled at several points of each.
_OFF_CENTRE = 0.9  # Scales the reference points, since a datum may vanish at symmetric ones.


def in_cells(datum: Datum, y: Columns) -> Floats:
    """The values at one point of each cell, or several on a coarse mesh: (cells, q, ..., K)."""
    initial = datum.fields.initial
    count = len(initial.cells)
    X = simplex.quadrature(initial.dim, 4 if count < _FEW_CELLS else 0)[0] * _OFF_CENTRE
    width = len(X) * len(datum.components) * max(len(y), len(datum.exact))
    anywhere = len(X) == 1 and datum.separable and not datum.varies_in_cells
    points = initial.first_vertices if anywhere else partial(initial.cell_points, X=X)
    return np.concatenate([datum.at(points(part), y) for part in chunks(count, width)])


def on_facets(datum: FacetDatum, facets: Ints, y: Columns) -> Floats:
    """The values at a few points of each of some facets: (facets, q, K)."""
    X = simplex.quadrature(datum.initial.dim - 1, 2)[0]
    return datum.at(datum.initial.facet_points(facets, X), y)


def flat(values: Floats) -> Floats:
    """Samples as a matrix, with their columns."""
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
