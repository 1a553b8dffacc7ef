"""The forms that FFCx compiles, once for all meshes and problems of one kind."""

from typing import Any, NamedTuple

from mpi4py import MPI

import ufl

from scfe_dolfinx.diffusion.operator import Operator
from scfe_dolfinx.fem.compiling import compiled
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh.initial import coordinate_element
from scfe_dolfinx.parallel import Comm

JUMP_FACETS = 1


class Forms(NamedTuple):
    """Forms compiled for no mesh in particular, and the symbols to bind in them.

    The indicator divides its term in a cell by `divisor`, which is the weight of the revolution,
    and that on a face by the larger of it on the two sides.
    """

    stiffness: Any
    load: Any
    indicator: Any
    a: ufl.Coefficient
    c: ufl.Coefficient
    f: ufl.Coefficient
    u: ufl.Coefficient
    divisor: ufl.Coefficient


_COMPILED: dict[tuple[Any, ...], Forms] = {}


def compiled_forms(
    operator: Operator, comm: Comm, dim: int, degree: int, data_degree: int, rules: tuple[int, int]
) -> Forms:
    """The forms, with `rules` for the residual in cells and on faces. Collective."""
    shape = operator.diffusion.coefficient.shape
    key = dim, degree, data_degree, rules, shape, bool(operator.reaction)
    if comm.allreduce(key in _COMPILED, MPI.LAND):
        return _COMPILED[key]
    domain = ufl.Mesh(coordinate_element(dim))

    def space(*arguments: Any) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(domain, element(dim, *arguments))

    V, W = space("Lagrange", degree), space("DG", data_degree)
    a, c, f = map(ufl.Coefficient, (space("DG", data_degree, shape), W, W))
    U, divisor = map(ufl.Coefficient, (V, space("DG", 0)))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(space("DG", 0))
    h_T, n = ufl.CellDiameter(domain), ufl.FacetNormal(domain)
    h_e = (ufl.FacetArea if dim == 2 else ufl.MaxFacetEdgeLength)(domain)("+")
    residual = h_T**2 * (f - operator.strong_form(a, c, U)) ** 2 / divisor
    jump = h_e * (ufl.jump(a * ufl.grad(U), n) / 2) ** 2 / ufl.max_value(divisor("+"), divisor("-"))
    forms = (
        operator.weak_form(a, c, u, v),
        f * v * ufl.dx,
        residual * q * ufl.dx(degree=rules[0])
        + jump * (q("+") + q("-")) * ufl.dS(JUMP_FACETS, degree=rules[1]),
    )
    stiffness, load, indicator = (compiled(comm, form) for form in forms)
    _COMPILED[key] = Forms(stiffness, load, indicator, a, c, f, U, divisor)
    return _COMPILED[key]
