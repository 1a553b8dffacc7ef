"""How much each parameter changes the data, before anything is solved."""

import math

import numpy as np
import scipy.special

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.datum import FacetDatum
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.sparse_grid.measure import transform

_MAX_SIMPLICES = 512  # So many cells or facets are enough to rank the parameters.


def strengths_of(model: Model, typical: bool) -> Floats:
    """For each direction the largest relative change of a datum along it, from the centre.

    The steps go to the ends of the range, or if `typical` about one deviation to either side.
    """
    box, first = model.box, model.first_mesh
    ends = np.outer([-1.0, 1.0], np.ones(len(box)))
    if typical:
        ends = transform(box.measures, scipy.special.ndtr(ends))
    y = np.vstack([np.zeros(len(box)), *map(np.diag, ends)])
    strengths = np.zeros(len(box))
    for datum in (*model.operator_data, *model.load.data):
        if not datum.directions:
            continue
        if isinstance(datum, FacetDatum):
            facets = datum.facets[_spread(len(datum.facets))]
            points = model.initial.facet_points(facets, simplex.quadrature(first.dim - 1, 4)[0])
        else:
            points = first.places(_spread(len(first)), simplex.quadrature(first.dim, 2)[0])
        values = datum.at(points, y).reshape(-1, len(y))
        if datum.definite:
            values = values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
        changes = np.linalg.norm(values[:, 1:] - values[:, :1], axis=0).reshape(2, -1).max(axis=0)
        size = max(np.linalg.norm(values[:, 0]), changes.max(), 1e-300)
        strengths = np.maximum(strengths, changes / size)
    return strengths


def _spread(count: int) -> slice:
    """At most `_MAX_SIMPLICES` of so many, evenly spaced."""
    return slice(None, None, math.ceil(count / _MAX_SIMPLICES))
