"""Small solutions that together have every way in which a quantity gets its values."""

import functools
import warnings

import scipy.stats
import ufl
from nonaffine import Front, Waves
from problems import LEFT, RIGHT, TOP, box
from stored_ring import stored_ring

import scfe_dolfinx as scfe


def wall(first=(1, 3), second=(0.5, 1), cooled=True):
    """Two layers with a source. Unless it is cooled, the flow from the left has a closed form."""
    msh, tags = box(2, 2)
    x = ufl.SpatialCoordinate(msh)
    k1, k2 = scfe.Parameter(msh, "k1", first), scfe.Parameter(msh, "k2", second)
    head = scfe.Parameter(msh, "head", (1, 2))
    quantities = {
        "flow": scfe.Flux(LEFT),
        "scaled": lambda u: ufl.sqrt(head) * u / k2 * ufl.dx,
        "square": lambda u: u**2 * ufl.dx,
        "point": scfe.PointValue((0.6, 0.4)),
    }
    return scfe.Problem(
        msh,
        [k1, k2, head],
        coefficient=ufl.conditional(x[0] < 0.5, k1, k2),
        source=head**2 * cooled,
        facet_tags=tags,
        dirichlet={LEFT: head, RIGHT: 0},
        robin={TOP: (k2, head - 1)} if cooled else None,
        quantities=quantities if cooled else {"flow": scfe.Flux(LEFT)},
    )


def affine():
    msh, _ = box(2, 2)
    k, q = scfe.Parameter(msh, "k", (1, 2)), scfe.Parameter(msh, "q", (-1, 1))
    quantities = {"heat": lambda u: u * ufl.dx, "scaled": lambda u: ufl.exp(q) * u * ufl.dx}
    a = k + 0.4 * q * ufl.SpatialCoordinate(msh)[0]
    return scfe.Problem(msh, [k, q], coefficient=a, source=1.0, quantities=quantities)


_START = [(1, 1), (2, 1), (1, 2), (2, 2), (3, 1)]
_CASES = {
    "polynomial": lambda: scfe.solve(wall(), rtol=0.05, surrogate="polynomial"),
    "wide": lambda: scfe.solve(wall((0.1, 10), scipy.stats.beta(2, 3, 0.5, 1)), qtol=0.02),
    "unbounded": lambda: scfe.solve(
        wall(scipy.stats.lognorm(0.3), scipy.stats.gamma(20, scale=0.05)), qtol=0.02
    ),
    "paper": lambda: scfe.solve(affine(), eps=0.3, degree=1, initial_indices=_START),
    "paper per point": lambda: scfe.solve(
        affine(), eps=0.3, degree=1, meshes="per-point", nodes="leja", initial_indices=_START
    ),
    "front": lambda: scfe.solve(Front().problem, qtol=0.02),
    "moving": lambda: scfe.solve(stored_ring(moving=True), qtol=0.002),
    "waves": lambda: scfe.solve(Waves((0.4, 0.3)).problem, qtol=0.02),
}
KINDS = list(_CASES)


@functools.cache
def solved(kind):
    with warnings.catch_warnings(action="ignore"):
        solution = _CASES[kind]()
    assert solution.converged
    return solution
