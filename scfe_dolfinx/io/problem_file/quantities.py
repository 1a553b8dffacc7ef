"""Quantities of interest, from their statement in a problem file."""

import functools
import operator
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import mesh
from ufl.core.expr import Expr

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import GroupedMesh
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.ownership import kinds_called
from scfe_dolfinx.io.problem_file.schema import Quantity
from scfe_dolfinx.mesh.locate import as_place
from scfe_dolfinx.problem.integrals import ALONG_AXIS
from scfe_dolfinx.problem.quantities import Average, Flux, GroupFlux, PointValue

_MARKED = 1  # The one tag in the mesh tags that are made for a quantity.


def stated_quantity(
    quantity: Quantity, domain: Domain, names: Mapping[str, Value]
) -> Average | Flux | PointValue | Callable[[Expr], ufl.Form]:
    """A quantity as `Problem` takes it."""
    formula = quantity.formula
    if quantity.kind == "value":
        return PointValue(_place(quantity, domain))
    if formula is None:
        return GroupFlux(_MARKED, _marked(_sides(quantity, domain), domain))
    measures = _measures(quantity, domain)

    def form(u: Expr) -> ufl.Form:
        integrand = translate(formula, {**names, "u": u})
        return functools.reduce(operator.add, (integrand * measure for measure in measures))

    # A trial with a coordinate in place of u brings mistakes to light while their key is known.
    translate(formula, {**names, "u": ufl.SpatialCoordinate(domain.msh)[0]})
    return Average(form) if quantity.kind == "average" else form


def _place(quantity: Quantity, domain: Domain) -> list[float]:
    with blame("at"):
        if quantity.group is None:
            return as_place(list(quantity.place or ()), "the place", domain.tdim).tolist()
        places = domain.arrays.find(quantity.group, "point").members
        if len(places) > 1:
            raise InputError(
                f"{quantity.group!r} has {len(places)} points; give each a name of its own in the "
                "mesh, or give the coordinates of one"
            )
        return places[0].tolist()


def _measures(quantity: Quantity, domain: Domain) -> list[ufl.Measure]:
    """What a quantity is integrated over."""
    arrays, msh = domain.arrays, domain.msh
    if quantity.group is None:
        return [ufl.dx(domain=msh)]
    if (quantity.group_kind or _kind(quantity.group, arrays)) == "region":
        tags = np.zeros(len(arrays.cells), np.int32)
        tags[arrays.find(quantity.group, "region").members] = _MARKED
        return [ufl.dx(_MARKED, domain=msh, subdomain_data=domain.cell_tags(tags))]
    sides = _sides(quantity, domain)
    marks = _marked(sides, domain)
    metadata = {ALONG_AXIS: True} if domain.on_axis[sides].all() else None
    return [
        measure(_MARKED, domain=msh, metadata=metadata, subdomain_data=marks)
        for measure, outer in ((ufl.ds, True), (ufl.dS, False))
        if np.any(arrays.exterior[sides] == outer)
    ]


def _marked(sides: Ints, domain: Domain) -> mesh.MeshTags:
    tags = np.zeros(len(domain.arrays.exterior), np.int32)
    tags[sides] = _MARKED
    return domain.facet_tags(tags)


def _sides(quantity: Quantity, domain: Domain) -> Ints:
    """The sides of the boundary, outer or inner, that a quantity is taken over."""
    assert quantity.group is not None
    sides = domain.arrays.find(quantity.group, "boundary").members
    if quantity.kind != "average" and domain.on_axis[sides].all():
        raise InputError(
            f"the boundary {quantity.group!r} lies on the axis, which has no area, so the "
            f"{quantity.kind} is zero; take an average there, which is the mean along the axis"
        )
    return sides


def _kind(key: str, arrays: GroupedMesh) -> str:
    kinds = kinds_called(key, arrays)
    if len(kinds) > 1:
        raise InputError(
            f"both a region and a boundary are called {key!r}; "
            f'write over = {{ region = "{key}" }} or over = {{ boundary = "{key}" }}'
        )
    return kinds[0]
