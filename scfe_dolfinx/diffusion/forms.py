"""The forms that FFCx compiles, once for all meshes and problems of one kind."""

from typing import Any, NamedTuple

from mpi4py import MPI

import ufl

from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.fem.compiling import compiled
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh.conversion import coordinate_element
from scfe_dolfinx.parallel import Comm

JUMP_FACETS = 1  # The tag under which the caller lists the faces that have a jump.


class Forms(NamedTuple):
    """Forms compiled for no mesh in particular, and the symbols to bind in them.

    The indicator divides its term in a cell by `divisor`, which is the weight of the revolution,
    and that on a face by the larger of it on the two sides. `coefficients` has the K of
    each of `Operator.cell_terms`.
    """

    stiffness: Any
    load: Any
    indicator: Any
    coefficients: list[ufl.Coefficient]
    f: ufl.Coefficient
    u: ufl.Coefficient
    divisor: ufl.Coefficient


_COMPILED: dict[tuple[Any, ...], Forms] = {}


def compiled_forms(
    operator: Operator, comm: Comm, dim: int, degree: int, data_degree: int, rules: tuple[int, int]
) -> Forms:
    """The forms, with the degrees `rules` for the residual in cells and on faces. Collective."""
    terms = operator.cell_terms
    kinds = tuple((type(term), term.coefficient.shape) for term in terms)
    key = dim, degree, data_degree, rules, kinds
    if comm.allreduce(key in _COMPILED, MPI.LAND):
        return _COMPILED[key]
    domain = ufl.Mesh(coordinate_element(dim))

    def space(*arguments: Any) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(domain, element(dim, *arguments))

    V = space("Lagrange", degree)
    coefficients = [ufl.Coefficient(space("DG", data_degree, shape)) for _, shape in kinds]
    f, U, divisor = map(ufl.Coefficient, (space("DG", data_degree), V, space("DG", 0)))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(space("DG", 0))
    h_T, n = ufl.CellDiameter(domain), ufl.FacetNormal(domain)
    h_e = (ufl.FacetArea if dim == 2 else ufl.MaxFacetEdgeLength)(domain)("+")
    pairs = list(zip(terms, coefficients, strict=True))
    in_cells, jumps = zip(*(term.strong_form(K, U, n) for term, K in pairs), strict=True)
    residual = h_T**2 * (f - sum(in_cells)) ** 2 / divisor
    jump = h_e * (sum(jumps) / 2) ** 2 / ufl.max_value(divisor("+"), divisor("-"))
    forms = (
        sum(term.weak_form(K, u, v) for term, K in pairs) * ufl.dx,
        f * v * ufl.dx,
        residual * q * ufl.dx(degree=rules[0])
        + jump * (q("+") + q("-")) * ufl.dS(JUMP_FACETS, degree=rules[1]),
    )
    stiffness, load, indicator = (compiled(comm, form) for form in forms)
    _COMPILED[key] = Forms(stiffness, load, indicator, coefficients, f, U, divisor)
    return _COMPILED[key]
