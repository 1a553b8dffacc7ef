"""A quantity's UFL form, taken apart into integrands and the regions that they cover."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from ufl import classes as node
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.expressions.evaluation import Expr, Fields, leaf, nodes, summands
from scfe_dolfinx.mesh.initial import UNTAGGED, InitialMesh

type Mask = npt.NDArray[np.bool_]

# The key in a measure's metadata by which problem files ask for a mean along the axis.
ALONG_AXIS = "along_axis"


@dataclass(frozen=True, eq=False)
class Integral:
    """A scalar tree, and the initial cells or facets over which it is integrated.

    An inner facet counts twice, once as the face of each of its cells.

    Attributes:
        along_axis: Whether the facets count by their length, since their revolution has no area.
        degree: That of the quadrature, if the user gave one.
    """

    integrand: Expr
    on_facets: bool
    region: Mask
    along_axis: bool = False
    degree: int | None = None

    def holds_gradient(self, u: Expr) -> bool:
        """Whether the gradient of u occurs in it."""
        leaves = map(leaf, nodes(self.integrand))
        return any(terminal is u and gradient for terminal, _, gradient in leaves)


def integrals_of(
    form: ufl.Form, u: Expr, fields: Fields, facet_tags: Any, where: str
) -> list[Integral]:
    """Those of a form in u, whose functions and constants `fields` copies. Collective."""
    integrals = []
    for integral in form.integrals():
        kind, metadata = integral.integral_type(), integral.metadata()
        region = _region(integral, fields.initial, facet_tags, where)
        split = _of_each_side if kind == "interior_facet" else summands
        integrand = sum(split(integral.integrand(), where), ufl.zero())
        fields.capture(integrand, where, kind != "cell", unknown=u)
        _check_finite(integrand, fields, where)
        along_axis = bool(metadata.get(ALONG_AXIS))
        if kind != "cell" and not along_axis and fields.initial.on_axis[region].all():
            warnings.warn(
                f"{where} is taken over the axis, which has no area, and so is zero; "
                "use PointValue there, or ask a problem file for an average",
                RuntimeWarning,
                stacklevel=6,
            )
        degree = metadata.get("quadrature_degree")
        degree = int(degree) if isinstance(degree, int | np.integer) and degree >= 0 else None
        integrals.append(Integral(integrand, kind != "cell", region, along_axis, degree))
    return integrals


def _region(integral: Any, initial: InitialMesh, facet_tags: Any, where: str) -> Mask:
    measures = {
        "cell": ("region", np.ones(len(initial.cells), dtype=bool)),
        "exterior_facet": ("boundary tag", initial.on_boundary),
        "interior_facet": ("inner tag", ~initial.on_boundary),
    }
    kind, wanted = integral.integral_type(), integral.subdomain_id()
    if kind not in measures:
        raise InputError(f"{where}: {kind} integrals are not supported; use dx, ds or dS")
    (what, everywhere), on_facets = measures[kind], kind != "cell"
    if wanted == "everywhere":
        if kind == "interior_facet":
            raise InputError(f"{where}: dS over all facets changes with the mesh; give it a tag")
        return everywhere
    data = integral.subdomain_data()
    if data is None and on_facets:
        data = facet_tags
    if data is None:
        raise InputError(f"{where}: give the measure its tags, with subdomain_data=")
    tags = initial.read_tags(data, initial.dim - on_facets, where)
    known = np.unique(tags[everywhere & (tags != UNTAGGED)])
    for tag in np.atleast_1d(wanted).tolist():
        if tag not in known:
            remark = " (ds is for the boundary, and dS for inner facets)" * (tag in tags)
            raise InputError(f"{where}: {unknown_name(what, tag, known)}{remark}")
    return everywhere & np.isin(tags, wanted)


def _of_each_side(integrand: Expr, where: str) -> list[Expr]:
    """The summands of J, for an integrand J("+") + J("-") on inner facets.

    Which side is "+" depends on the numbering of the cells, so nothing else has a meaning.
    """
    terms: dict[str, list[Expr]] = {"": [], "+": [], "-": []}
    pending = [(ufl.as_ufl(1), remove_complex_nodes(expand_derivatives(integrand)))]
    while pending:
        weight, term = pending.pop()
        parts = sorted(term.ufl_operands, key=lambda operand: len(_sides(operand)))
        if len(sides := _sides(term)) < 2:
            terms["".join(sides)] += summands(_unrestricted(weight * term), where)
        elif isinstance(term, node.Sum):
            pending += [(weight, part) for part in parts]
        elif isinstance(term, node.Product) and not _sides(parts[0]):
            pending.append((weight * parts[0], parts[1]))
        elif isinstance(term, node.Division) and not _sides(term.ufl_operands[1]):
            pending.append((weight / term.ufl_operands[1], term.ufl_operands[0]))
        else:
            terms["+"].append(term)
    if Counter(terms["+"]) != Counter(terms["-"]):
        raise InputError(
            f'{where}: it depends on which side of the inner facets is "+", which is arbitrary; '
            "put all that can jump into one ufl.avg(...), or use Flux for a drain"
        )
    return [*terms["+"], *(term / 2 for term in terms[""])]


def _sides(expr: Expr) -> set[str]:
    """The sides to which it restricts something that can jump."""
    restricted = (e for e in unique_pre_traversal(expr) if isinstance(e, node.Restricted))
    return {e.side() for e in restricted if any(map(_can_jump, unique_pre_traversal(e)))}


def _can_jump(expr: Expr) -> bool:
    if isinstance(expr, node.Coefficient):
        return expr.ufl_element() not in ufl.H1
    return isinstance(expr, node.Grad | node.FacetNormal)


def _unrestricted(expr: Expr) -> Expr:
    if isinstance(expr, node.Restricted):
        return _unrestricted(expr.ufl_operands[0])
    if expr._ufl_is_terminal_:
        return expr
    return expr._ufl_expr_reconstruct_(*map(_unrestricted, expr.ufl_operands))


def _check_finite(integrand: Expr, fields: Fields, where: str) -> None:
    for current in nodes(integrand):
        terminal = leaf(current)[0]
        values = float(terminal) if isinstance(terminal, node.RealValue) else 0.0
        if terminal in fields.functions:
            values = fields.functions[terminal].values.sum()
        if not np.isfinite(values + np.sum(fields.constants.get(terminal, 0.0))):
            raise InputError(f"{where}: {terminal} is NaN or infinite; fill the gaps in the data")
