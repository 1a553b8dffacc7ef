"""Seeded problems with a spot that is far narrower than the cells, and a known quantity."""

import math

import numpy as np
import ufl
from problems import LEFT, RIGHT, box

import scfe_dolfinx as scfe

KINDS = ("source", "neumann", "dirichlet", "weight")


def spot(x, centre, width):
    """A Gaussian with the integral 1."""
    square = sum((own - place) ** 2 for own, place in zip(x, centre, strict=True))
    return ufl.exp(-square / width**2) / (math.sqrt(math.pi) * width) ** len(centre)


def with_spot(seed, dim=2):
    """A problem with a spot in one datum, and the exact value of its quantity.

    The walls other than the left and the right one are insulated, so averages over x = const solve
    a problem on a line.
    """
    rng = np.random.default_rng(seed)
    msh, tags = box(dim, int(rng.choice([2, 8, 32] if dim == 2 else [2, 4])))
    x = list(ufl.SpatialCoordinate(msh))
    centre, width = rng.uniform(0.1, 0.9, dim).tolist(), float(10 ** rng.uniform(-5, -2))
    inside, on_wall = spot(x, centre, width), spot(x[1:], centre[1:], width)
    data, exact = {
        "source": ({"source": 1 + inside, "dirichlet": {LEFT: 0, RIGHT: 0}}, centre[0] - 1.5),
        "neumann": ({"neumann": {RIGHT: 1 + on_wall}, "dirichlet": {LEFT: 0}}, -2),
        "dirichlet": ({"dirichlet": {LEFT: 0, RIGHT: 1 + on_wall}}, -2),
        "weight": (
            {
                "dirichlet": {LEFT: 0, RIGHT: 1},
                "quantities": {"q": lambda u: (1 + inside) * u * ufl.dx},
            },
            0.5 + centre[0],
        ),
    }[KINDS[seed % len(KINDS)]]
    data = {"quantities": {"q": scfe.Flux(LEFT)}} | data
    return scfe.Problem(msh, [], coefficient=1, facet_tags=tags, **data), exact
