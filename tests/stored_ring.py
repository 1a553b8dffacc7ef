"""The problem of the round files in data/. Never change it."""

import ufl
from round_parts import INNER, OUTER, sector

import scfe_dolfinx as scfe


def stored_ring(moving=False, inside=0.0, order=2):
    """A quarter of a ring from r = 1 to 2 + t, with a = k r^2 and the flow pi k / (1 - 1 / R^2)."""
    msh, tags = sector((2, 4), order)
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (1, 3))
    t, r = scfe.Parameter(msh, "t", (-0.1, 0.2)), ufl.sqrt(ufl.dot(x, x))
    return scfe.Problem(
        msh,
        [k, t] if moving else [k],
        coefficient=k * r**2,
        facet_tags=tags,
        dirichlet={INNER: inside, OUTER: 1},
        quantities={"flow": scfe.Flux(INNER)},
        **{"displacement": t * (1 - 1 / r) * x} if moving else {},
    )
