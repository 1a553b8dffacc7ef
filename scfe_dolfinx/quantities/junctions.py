"""The flux through Dirichlet facets that touch other Dirichlet facets.

The residual tested with -1 at the nodes of those facets gives fluxes that balance exactly. But the
test function passes from -1 to 0 within the faces at the junction, and so counts part of the flux
there for the wrong side. The gradient on those faces moves that part back, and keeps the balance.
"""

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.operator import FACE_DATA_DEGREE
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.mesh.faces import DIRICHLET
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.functional import Functional


def nodal_test(space: Space, dual: Forcing) -> Floats:
    """A function (dofs, 1) that is -1 at the nodes of the flux and 0 at other Dirichlet nodes."""
    centre = space.scheme.operator.centre
    return space.boundary_values(dual.load, centre) + dual.level(centre)


def junction_vectors(space: Space, flux: Functional, dual: Forcing, y: Columns) -> Floats:
    """This rank's vectors (dofs, K), whose products with u are the part to move back."""
    assert flux.through is not None
    degree, test = space.scheme.degree, nodal_test(space, dual)
    order = 2 * degree + FACE_DATA_DEGREE
    cells, rule = space.faces.quadrature((DIRICHLET,), slice(space.mesh.owned), order)
    assert rule.points.normal is not None
    missed = flux.through[rule.points.facet][:, None, None] + rule.values(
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
