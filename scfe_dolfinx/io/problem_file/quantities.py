"""Quantities of interest, from their statement in a problem file."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from ufl.core.expr import Expr

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import GroupedMesh, matching
from scfe_dolfinx.io.problem_file.conditions import Conditions
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.schema import Quantity
from scfe_dolfinx.problem.integrals import ALONG_AXIS


def quantity_form(
    quantity: Quantity,
    domain: Domain,
    names: Mapping[str, Value],
    coefficient: Value,
    boundary: Conditions,
) -> Callable[[Expr], ufl.Form]:
    """The function from the solution to the form of a quantity."""
    formula = quantity.formula
    if formula is None:
        return _flux(_outer_sides(quantity, domain), domain, coefficient, boundary)
    measure, size = _measure(quantity, domain)
    scale = 1 / size if quantity.kind == "average" else 1.0

    def form(u: Expr) -> ufl.Form:
        return scale * translate(formula, {**names, "u": u}) * measure

    # A trial with a stand-in for u brings mistakes to light while their key is known.
    translate(formula, {**names, "u": ufl.SpatialCoordinate(domain.msh)[0]})
    return form


def _flux(
    sides: Ints, domain: Domain, coefficient: Value, boundary: Conditions
) -> Callable[[Expr], ufl.Form]:
    """What flows in. On Robin facets the condition gives it, far better than the gradient does."""
    sides = sides[~domain.on_axis[sides]]
    given, other = boundary.side_tags[sides], max(boundary.robin, default=0) + 1
    tags = np.zeros_like(boundary.side_tags)
    tags[sides] = np.where(np.isin(given, list(boundary.robin)), given, other)
    ds = ufl.Measure("ds", domain=domain.msh, subdomain_data=domain.facet_tags(tags))
    normal = ufl.FacetNormal(domain.msh)

    def inflow(u: Expr, tag: int) -> Expr:
        if tag == other:
            return ufl.dot(coefficient * ufl.grad(u), normal)
        h, ambient = boundary.robin[tag]
        return h * (ambient - u)

    present = np.unique(tags[sides]).tolist()
    return lambda u: sum(inflow(u, tag) * ds(tag) for tag in present)


def _measure(quantity: Quantity, domain: Domain) -> tuple[ufl.Measure, float]:
    """What a quantity is integrated over, and the volume, area or length of that."""
    arrays, msh, revolved = domain.arrays, domain.msh, domain.axisymmetric
    if quantity.group is None:
        return ufl.dx(domain=msh), arrays.volume(np.arange(len(arrays.cells)), revolved)
    if (quantity.group_kind or _kind(quantity.group, arrays)) == "region":
        cells = arrays.find(quantity.group, "region").members
        tags = np.zeros(len(arrays.cells), np.int32)
        tags[cells] = 1
        dx = ufl.dx(1, domain=msh, subdomain_data=domain.cell_tags(tags))
        return dx, arrays.volume(cells, revolved)
    sides = _outer_sides(quantity, domain)
    tags = np.zeros(len(arrays.exterior), np.int32)
    tags[sides] = 1
    ds = ufl.ds(1, domain=msh, subdomain_data=domain.facet_tags(tags))
    if domain.on_axis[sides].all():
        return ds(metadata={ALONG_AXIS: True}), arrays.area(sides)
    return ds, arrays.area(sides, revolved)


def _outer_sides(quantity: Quantity, domain: Domain) -> Ints:
    """The sides of the boundary that a quantity is taken over."""
    assert quantity.group is not None
    sides = domain.arrays.find(quantity.group, "boundary").members
    if not domain.arrays.exterior[sides].all():
        raise InputError(
            f"the boundary {quantity.group!r} runs inside the domain; take the quantity over a "
            "region, or over a part of the outer boundary"
        )
    if quantity.kind != "average" and domain.on_axis[sides].all():
        raise InputError(
            f"the boundary {quantity.group!r} lies on the axis, which has no area, so the "
            f"{quantity.kind} is zero; take an average there, which is the mean along the axis"
        )
    return sides


def _kind(key: str, arrays: GroupedMesh) -> str:
    kinds = [kind for kind in ("region", "boundary") if matching(arrays.groups(kind), key)]
    if not kinds:
        known = (group.key for group in (*arrays.regions, *arrays.boundaries))
        raise InputError(unknown_name("region or boundary", key, known))
    if len(kinds) > 1:
        raise InputError(
            f"both a region and a boundary are called {key!r}; "
            f'write over = {{ region = "{key}" }} or over = {{ boundary = "{key}" }}'
        )
    return kinds[0]
