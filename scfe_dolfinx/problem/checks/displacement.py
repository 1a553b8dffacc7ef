"""Reading a problem's displacement, and refusing one that gives no domain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import ufl
from dolfinx import fem

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.datum import Datum, Given, StatedDatum
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.deformation import Deformation
from scfe_dolfinx.expressions.evaluation import as_expression, summands
from scfe_dolfinx.expressions.mixed import Scope
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.separation import Separation, check_listed
from scfe_dolfinx.expressions.trees import Expr, leaf, nodes
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import axis_distance
from scfe_dolfinx.mesh.locate import boundary_tolerance
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.problem.checks import values as checks
from scfe_dolfinx.problem.checks.folds import check_unfolded
from scfe_dolfinx.shape.inverse import describe_shape
from scfe_dolfinx.shape.real_domain import RealDomain

_WHERE = "displacement"
_TORN_SHAPES = 3  # A tear shows for almost all parameter values, so these few are tried.
_FACET_DEGREE = 3  # Of the rule at whose points the two sides of a facet are compared.


def moved(
    unmoved: RealDomain, displacement: Any, parameters: Sequence[Parameter], scope: Scope
) -> tuple[RealDomain, list[Datum]]:
    """The checked domain, and the user's displacement as a datum if there is one. Collective."""
    if displacement is None:
        return unmoved, []
    curved, fields = unmoved.deformation, unmoved.deformation.fields
    separation = Separation(parameters, scope, curved)
    datum = StatedDatum(_given(displacement, separation), separation)
    checks.check_factors(datum, scope.box)
    checks.settle_in_cells(datum)
    curved.share_branches()
    deformation = Deformation(fields, curved.curvature, datum.trees)
    slopes = [separation(entry, _WHERE) for row in deformation.gradient for entry in row]
    checks.settle_in_cells(Datum(_WHERE, fields, slopes, (len(slopes),)))
    domain = RealDomain(deformation, parameters)
    if datum.conditions or any(map(_may_jump, datum.terminals)):
        _check_whole(domain)
    if fields.initial.axisymmetric:
        _check_axis(domain)
    check_unfolded(domain)
    return domain, [datum]


def _given(value: Any, separation: Separation) -> Given:
    fields, expr = separation.fields, as_expression(value, _WHERE)
    if expr.ufl_shape != (dim := fields.initial.dim,):
        raise InputError(
            f"{_WHERE}: found the shape {expr.ufl_shape}; give a vector with {dim} components, "
            "such as ufl.as_vector([...])"
        )
    trees = [summands(expr, _WHERE, (axis,)) for axis in range(dim)]
    for tree in (tree for entry in trees for tree in entry):
        fields.capture(tree, _WHERE, on_facets=False)
        if any(leaf(current)[2] for current in nodes(tree)):
            raise InputError(
                f"{_WHERE}: it holds the gradient of a Function, which jumps between cells; "
                "interpolate it into a Lagrange space"
            )
        for n in check_listed(tree, separation.parameters, _WHERE):
            if separation.scope.box.unbounded[n]:
                raise InputError(
                    f"{_WHERE}: the parameter {separation.parameters[n].name!r} has no bounds, so "
                    "some of its values would fold the part over; truncate its distribution to "
                    "the dimensions that can occur"
                )
    return Given(_WHERE, trees, (dim,), on_facets=False, definite=False)


def _may_jump(terminal: Expr) -> bool:
    return isinstance(terminal, fem.Function) and terminal.ufl_element() not in ufl.H1


def _check_whole(domain: RealDomain) -> None:
    """Refuse a displacement that differs between the two sides of a facet."""
    initial = domain.initial
    cells, sides = np.nonzero(
        initial.facet_cell[initial.facets] != np.arange(len(initial.cells))[:, None]
    )
    X = simplex.quadrature(initial.dim - 1, _FACET_DEGREE)[0]
    points = initial.facet_points(initial.facets[cells, sides], X)
    other = replace(points, ancestor=cells)
    for values in _generic(domain):
        gaps = np.abs(domain.place(points, values) - domain.place(other, values)).max(axis=(1, 2))
        if gaps.max(initial=0.0) > boundary_tolerance(initial.x):
            place = describe_place(points.x[gaps.argmax()].mean(axis=0))
            raise InputError(
                f"{_WHERE}: it jumps by {gaps.max():.3g} between the cells at {place}, which tears "
                "the part; make it continuous, for example as a Function in a Lagrange space"
            )


def _generic(domain: RealDomain) -> Floats:
    """A few rows of parameter values in which none is likely to switch a motion off."""
    box = domain.box
    y = np.sin(np.arange(1.0, _TORN_SHAPES * len(box) + 1) ** 2).reshape(_TORN_SHAPES, len(box))
    return box.physical(y)


def _check_axis(domain: RealDomain) -> None:
    """Refuse a solid of revolution that leaves its axis, or crosses it."""
    initial, tolerance = domain.initial, axis_distance(domain.initial.x)
    facets, X = np.flatnonzero(initial.on_boundary), simplex.lattice(1, 4)
    points = initial.facet_points(facets, X)
    for values in domain.samples:
        radii = domain.place(points, values)[..., 0]
        if (wrong := np.where(points.x[..., 0] == 0, np.abs(radii), -radii) > tolerance).any():
            shape = describe_shape(domain.box.names, domain.directions, values)
            raise InputError(
                f"{_WHERE}: it moves {describe_place(points.x[wrong][0])} to the radius "
                f"{radii[wrong][0]:.3g}{shape}; in a solid of revolution, points on the axis must "
                "stay there and no point may cross it"
            )
