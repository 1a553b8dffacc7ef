"""A surrogate's values and gradients at places of the real domain."""

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks, classes_of
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.shape.inverse import Inverse
from scfe_dolfinx.solution.surrogate import Surrogate

_PLACES_PER_NUMBER = 32  # A search of the mesh has a cost of its own, so its batches are larger.
_PAIRS = 20_000  # So many pairs of a place and a shape of the domain are sought at once.


def sampled(surrogate: Surrogate, y: Floats, x: Floats, gradient: bool) -> Floats:
    """Values (n, m, 1) or gradients (n, m, d), for n reference rows and m places. Collective."""
    domain, values = surrogate.domain_map, surrogate.box.physical(y)
    inverse, width = Inverse(domain) if domain else None, surrogate.basis.width
    shape_of, first = classes_of(y[:, domain.directions if domain else []].T, len(y))
    result = np.empty((len(y), len(x), x.shape[1] if gradient else 1))
    for some in chunks(len(x), width // _PLACES_PER_NUMBER):
        places = x[some]
        step = max(_PAIRS // len(places), 1)
        for start in range(0, len(first), step):
            shapes = values[first[start : start + step]]
            basis = _basis_at(surrogate, inverse, places, shapes, gradient)
            rows = np.flatnonzero((shape_of >= start) & (shape_of < start + step))
            for part in chunks(len(rows), max(len(surrogate.grid), width)):
                weights = surrogate.weights(y[rows[part]])
                result[rows[part], some] = _combined(basis, shape_of[rows[part]] - start, weights)
    return result


def _basis_at(
    surrogate: Surrogate, inverse: Inverse | None, x: Floats, shapes: Floats, gradient: bool
) -> Floats:
    """The basis (shapes, places, components, width), for shapes as rows in the user's units."""
    domain = surrogate.domain_map
    if not (domain and inverse):
        return surrogate.basis.sample(x, gradient)[None]
    values = np.repeat(shapes, len(x), axis=0)
    X = inverse.checked(np.tile(x, (len(shapes), 1)), values, surrogate.box.names, "x").x

    def jacobians(rows: Ints, ancestor: Ints) -> Floats:
        return domain.jacobian(QuadraturePoints(ancestor, X[rows]), values[rows])[:, 0]

    basis = surrogate.basis.sample(X[:, 0], gradient, jacobians)
    return basis.reshape(len(shapes), len(x), *basis.shape[1:])


def _combined(basis: Floats, shapes: Ints, weights: Floats) -> Floats:
    """For each row of weights, the sum of the basis on its shape, (rows, places, components)."""
    if len(basis) == 1:
        return np.tensordot(weights, basis[0], (1, 2))
    result = np.empty((len(weights), *basis.shape[1:3]))
    for part in chunks(len(weights), basis[0].size):
        result[part] = np.einsum("nmiw,nw->nmi", basis[shapes[part]], weights[part])
    return result
