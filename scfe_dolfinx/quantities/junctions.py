"""The flux through Dirichlet facets that touch other Dirichlet facets.

The residual tested with -1 at the nodes of those facets gives fluxes that balance exactly. But a
node where two sides meet collects flow from both. We split it by the gradients on the two faces,
which keeps the balance.
"""

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.terms import FACE_DATA_DEGREE
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.integrals import Mask


def nodal_test(space: Space, dual: Forcing) -> Floats:
    """A function (dofs, 1) that is -1 at the nodes of the flux and 0 at other Dirichlet nodes."""
    centre = space.scheme.operator.centre
    return space.boundary_values(dual.load, centre) + dual.level(centre)


def junction_vectors(space: Space, through: Mask, test: Floats, y: Columns) -> Floats:
    """This rank's vectors (dofs, K), whose products with u correct the flux at the junctions.

    The correction is the integral of (chi + z) a grad u . n over the Dirichlet faces, where z is
    the `test` function and chi is 1 on the initial facets that the flux passes `through`.
    """
    degree = space.scheme.degree
    order = 2 * degree + FACE_DATA_DEGREE
    cells, rule = space.faces.quadrature((DIRICHLET,), slice(space.mesh.owned), order)
    assert rule.points.normal is not None
    missed = through[rule.points.facet][:, None, None] + rule.values(
        degree, test[space.dofmap[cells]]
    )
    a = space.scheme.operator.diffusion.at(rule.points, y)
    conormals = tensors.times(a, rule.points.normal[:, None, :, None])
    size = space.dofmap.shape[1]
    slopes = rule.gradients(degree, np.broadcast_to(np.eye(size), (len(rule), size, size)))
    weighted = (rule.measure[:, :, None] * missed)[:, :, None] * conormals
    vectors = np.zeros((len(test), len(y)))
    np.add.at(vectors, space.dofmap[cells], np.einsum("cqib,cqik->cbk", slopes, weighted))
    return vectors
