"""What all meshes of a run share: the degree, the quadrature of the data, and compiled forms."""

from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.initial import coordinate_element
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm
from scfe_dolfinx.problem.datum import Affine
from scfe_dolfinx.problem.model import Model

JUMP_FACETS = 1


class Forms(NamedTuple):
    """Forms compiled for no mesh in particular, and the symbols to bind in them."""

    stiffness: Any
    load: Any
    indicator: Any
    a: ufl.Coefficient
    f: ufl.Coefficient
    u: ufl.Coefficient
    weight: ufl.Coefficient


_FORMS: dict[tuple[int, int, int], Forms] = {}


class Scheme:
    """The discretisation of a model. Building it is collective, so that one rank compiles.

    The forms see the coefficient and the source as their L2 projections on discontinuous
    polynomials. That loses nothing against quadrature, and one compilation serves every problem.

    Attributes:
        tolerance: The relative tolerance of iterative solves.
        data_degree: The degree of those polynomials.
        residual_degrees: The degrees of the rules for the squared residual in cells and on faces.
    """

    def __init__(
        self,
        model: Model,
        degree: int,
        comm: Comm,
        tolerance: float = 1e-10,
        petsc_options: dict[str, Any] | None = None,
    ) -> None:
        self.model, self.degree, self.dim = model, degree, model.initial.dim
        self.tolerance, self.petsc_options = tolerance, petsc_options or {}
        varies = model.a_degree or model.f_degree
        self.data_degree = k = max(2 * degree - 2, 2) if varies else 0
        self._rule_degree = max(2 * k, 2 * degree + 2) if varies else 0
        exact = 2 * max(k + degree - 2, k), 2 * (k + degree - 1)
        self.residual_degrees = tuple(min(own, 2 * degree + 2) for own in exact)
        key = self.dim, degree, k
        if not comm.allreduce(key in _FORMS, MPI.LAND):
            _FORMS[key] = self._compile(comm)
        self.forms = _FORMS[key]

    def project(
        self, datum: Affine, mesh: MeshRecord, cells: Ints | slice, factors: Floats
    ) -> Floats:
        """Nodal values (cells, basis, K) of the projections of combinations of a datum's terms."""
        X = simplex.quadrature(self.dim, self._rule_degree)[0]
        values = datum.combined(mesh.places(cells, X), factors)
        if not self.data_degree:
            return values
        return simplex.projection(self.dim, self.data_degree, self._rule_degree) @ values

    def mean(self, nodal: Floats) -> Floats:
        """The mean in each cell, (cells, K), of what `project` returns."""
        X, weights = simplex.quadrature(self.dim, self._rule_degree)
        return weights @ simplex.shape_values(self.data_degree, X) @ nodal

    def _compile(self, comm: Comm) -> Forms:
        domain = ufl.Mesh(coordinate_element(self.dim))
        V, W, Q = (
            ufl.FunctionSpace(domain, element(self.dim, family, degree))
            for family, degree in (("Lagrange", self.degree), ("DG", self.data_degree), ("DG", 0))
        )
        a, f, U, weight = map(ufl.Coefficient, (W, W, V, Q))
        u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
        h_T, n = ufl.CellDiameter(domain), ufl.FacetNormal(domain)
        h_e = (ufl.FacetArea if self.dim == 2 else ufl.MaxFacetEdgeLength)(domain)("+")
        in_cells, on_faces = self.residual_degrees
        flux = a * ufl.grad(U)
        residual = weight * h_T**2 * (f + ufl.div(flux)) ** 2 * q
        jump = ufl.min_value(weight("+"), weight("-")) * h_e * (ufl.jump(flux, n) / 2) ** 2
        forms = (
            a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            f * v * ufl.dx,
            residual * ufl.dx(degree=in_cells)
            + jump * (q("+") + q("-")) * ufl.dS(JUMP_FACETS, degree=on_faces),
        )
        # Another job may be compiling the same form into the shared cache; wait for it.
        compiled = (fem.compile_form(comm, form, jit_options={"timeout": 120}) for form in forms)
        stiffness, load, indicator = compiled
        return Forms(stiffness, load, indicator, a, f, U, weight)


@cache
def element(dim: int, family: str, degree: int) -> Any:
    """A scalar UFL element with the nodes of `simplex.lagrange`."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(family, simplex.CELL_TYPES[dim], degree, lagrange_variant=variant)
