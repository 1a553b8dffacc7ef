"""A quantity's UFL form, taken apart into integrands and the regions that they cover."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from ufl import classes as node

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.mesh.initial import UNTAGGED
from scfe_dolfinx.problem.evaluation import Expr, Fields, leaf, nodes, operands, summands, walk
from scfe_dolfinx.problem.factors import ONE, Factor
from scfe_dolfinx.problem.parameter import Parameter
from scfe_dolfinx.problem.separation import NotSeparableError, Separation, check_listed

# The key in a measure's metadata by which problem files ask for a mean along the axis.
ALONG_AXIS = "along_axis"


@dataclass(frozen=True, eq=False)
class Integral:
    """A scalar tree, and the initial cells or boundary facets over which it is integrated.

    With `along_axis`, the facets count by their length, since their revolution has no area.
    """

    integrand: Expr
    on_facets: bool
    region: npt.NDArray[np.bool_]
    along_axis: bool


class Functional:
    """A quantity Q(y, u). Building it is collective on the mesh.

    Attributes:
        u: What stands for the solution in the integrands.
        directions: The positions of the parameters that the form holds.
        degree_in_u: The polynomial degree in u, or infinity.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any], Any],
        u: Expr,
        parameters: Sequence[Parameter],
        fields: Fields,
        facet_tags: Any,
    ) -> None:
        self.where = where = f"quantities[{name!r}]"
        self.name, self.u, self.fields = name, u, fields
        example = "give a function from u to a scalar form, such as lambda u: u * ufl.dx"
        if not callable(function) or isinstance(function, ufl.Form | node.Expr):
            raise InputError(f"{where}: found {type(function).__name__}; {example}")
        form = function(u)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(f"{where}: it returns no scalar form; {example}")
        self.integrals = []
        for integral in form.integrals():
            on_facets, region = self._region(integral, facet_tags)
            integrand = sum(summands(integral.integrand(), where), ufl.zero())
            fields.capture(integrand, where, on_facets, unknown=u)
            _check_finite(integrand, fields, where)
            along_axis = bool(integral.metadata().get(ALONG_AXIS))
            if on_facets and not along_axis and fields.initial.on_axis[region].all():
                warnings.warn(
                    f"{where} is taken over the axis, which has no area, and so is zero; "
                    "evaluate the solution there, or ask a problem file for an average",
                    RuntimeWarning,
                    stacklevel=5,
                )
            self.integrals.append(Integral(integrand, on_facets, region, along_axis))
        trees = [integral.integrand for integral in self.integrals]
        self.directions = sorted({n for t in trees for n in check_listed(t, parameters, where)})
        self.parameters = {n: parameters[n] for n in self.directions}
        self.degree_in_u = max((_degree(t, lambda e: e is u) for t in trees), default=0)

    def separated(self, separation: Separation) -> dict[Factor, list[Integral]] | None:
        """Each factor's integrals, which hold no parameter, if Q is separable and affine in u."""
        if self.degree_in_u > 1:
            return None
        terms: dict[Factor, list[Integral]] = {ONE: []}
        try:
            for integral in self.integrals:
                for factor, integrand in separation(integral.integrand, self.where).items():
                    terms.setdefault(factor, []).append(replace(integral, integrand=integrand))
        except NotSeparableError:
            return None
        return terms

    def _region(self, integral: Any, facet_tags: Any) -> tuple[bool, npt.NDArray[np.bool_]]:
        initial, kind = self.fields.initial, integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise InputError(f"{self.where}: {kind} integrals are not supported; use dx or ds")
        on_facets = kind != "cell"
        everywhere = initial.on_boundary if on_facets else np.ones(len(initial.cells), dtype=bool)
        wanted = integral.subdomain_id()
        if wanted == "everywhere":
            return on_facets, everywhere
        data = integral.subdomain_data()
        if data is None and on_facets:
            data = facet_tags
        if data is None:
            raise InputError(f"{self.where}: give the measure its tags, with subdomain_data=")
        tags = initial.read_tags(data, initial.dim - on_facets, self.where)
        known = np.unique(tags[everywhere & (tags != UNTAGGED)])
        for tag in np.atleast_1d(wanted).tolist():
            if tag not in known:
                what = "boundary tag" if on_facets else "region"
                raise InputError(f"{self.where}: {unknown_name(what, tag, known)}")
        return on_facets, everywhere & np.isin(tags, wanted)


def _check_finite(integrand: Expr, fields: Fields, where: str) -> None:
    for current in nodes(integrand):
        terminal = leaf(current)[0]
        values = float(terminal) if isinstance(terminal, node.RealValue) else 0.0
        if terminal in fields.functions:
            values = fields.functions[terminal].values.sum()
        if not np.isfinite(values + np.sum(fields.constants.get(terminal, 0.0))):
            raise InputError(f"{where}: {terminal} is NaN or infinite; fill the gaps in the data")


def _degree(expr: Expr, is_variable: Callable[[Expr], bool]) -> float:
    degrees: dict[Expr, float] = {}
    for current in walk(expr, degrees):
        parts = [degrees[operand] for operand in operands(current)]
        if not parts:
            degree = float(is_variable(leaf(current)[0]))
        elif isinstance(current, node.Sum) or not any(parts):
            degree = max(parts)
        elif isinstance(current, node.Product):
            degree = sum(parts)
        elif isinstance(current, node.Division) and not parts[1]:
            degree = parts[0]
        elif isinstance(current, node.Conditional) and not parts[0]:
            degree = max(parts)
        elif isinstance(current, node.Power) and current.ufl_operands[1] in (2, 3, 4):
            degree = parts[0] * float(current.ufl_operands[1])
        else:
            degree = math.inf
        degrees[current] = degree
    return degrees[expr]
