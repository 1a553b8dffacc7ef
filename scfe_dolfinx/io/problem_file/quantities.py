"""Quantities of interest, from their statement in a problem file."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from ufl.core.expr import Expr

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import GroupedMesh, matching
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.schema import Quantity


def quantity_form(
    quantity: Quantity, domain: Domain, names: Mapping[str, Value], coefficient: Value
) -> Callable[[Expr], ufl.Form]:
    """The function from the solution to the form of a quantity."""
    measure, size = _measure(quantity, domain)
    formula = quantity.formula
    if formula is None:
        normal = ufl.FacetNormal(domain.msh)
        return lambda u: coefficient * ufl.dot(ufl.grad(u), normal) * measure
    scale = 1 / size if quantity.kind == "average" else 1.0

    def form(u: Expr) -> ufl.Form:
        return scale * translate(formula, {**names, "u": u}) * measure

    # A trial with a stand-in for u brings mistakes to light while their key is known.
    translate(formula, {**names, "u": ufl.SpatialCoordinate(domain.msh)[0]})
    return form


def _measure(quantity: Quantity, domain: Domain) -> tuple[ufl.Measure, float]:
    """What a quantity is integrated over, and the volume or area of that."""
    arrays, msh = domain.arrays, domain.msh
    if quantity.group is None:
        return ufl.dx(domain=msh), arrays.volume(np.arange(len(arrays.cells)))
    kind = quantity.group_kind or _kind(quantity.group, arrays)
    members = arrays.find(quantity.group, kind).members
    tags = np.zeros(len(arrays.cells) if kind == "region" else len(arrays.exterior), np.int32)
    tags[members] = 1
    if kind == "region":
        return ufl.dx(1, domain=msh, subdomain_data=domain.cell_tags(tags)), arrays.volume(members)
    if not arrays.exterior[members].all():
        raise InputError(
            f"the boundary {quantity.group!r} runs inside the domain; take the quantity over a "
            "region, or over a part of the outer boundary"
        )
    return ufl.ds(1, domain=msh, subdomain_data=domain.facet_tags(tags)), arrays.area(members)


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
