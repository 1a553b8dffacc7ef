"""The kinds of quantity as the solvers read them: an integral, a flux and a point value."""

import abc
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Protocol, Self, override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.expressions.degrees import degree_in
from scfe_dolfinx.expressions.factors import ONE, Factor
from scfe_dolfinx.expressions.parameter import Parameter
from scfe_dolfinx.expressions.separation import MovingJumpError, Separation, check_listed, is_mixed
from scfe_dolfinx.expressions.trees import Expr
from scfe_dolfinx.mesh.faces import DIRICHLET, ROBIN
from scfe_dolfinx.mesh.locate import rounding_distance
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.problem.boundary import Boundary
from scfe_dolfinx.problem.integrals import Integral, Mask
from scfe_dolfinx.shape.real_domain import RealDomain
from scfe_dolfinx.shape.sizes import real_size

type IntegralsByFactor = Mapping[Factor, Sequence[Integral]]
"""The form sum_q theta_q(y) Q_q(u), as the integrals of each Q_q."""


class Obstacle(NamedTuple):
    """Why a quantity's error has no guaranteed bound.

    Attributes:
        reason: Continues the sentence "The error bar is an estimate, as".
        has_dual: Whether there still is a dual problem. Its energy is infinite, but its boundary
            values correct the quantity.
        avoidable: Whether the user should state the quantity otherwise, and so gets a warning.
    """

    reason: str
    has_dual: bool = False
    avoidable: bool = False


class DualLoad(NamedTuple):
    """What drives a quantity's dual problem.

    Attributes:
        integrals: Their weights of u and of grad u are the sources, inflows and imposed fluxes.
        boundary_values: Sets of initial facets, each with its Dirichlet or ambient value.
    """

    integrals: IntegralsByFactor
    boundary_values: Sequence[tuple[Mask, Datum]] = ()


class Wording(Protocol):
    """Puts the parts of a quantity into the words of its problem."""

    def cells(self, region: Mask) -> str:
        """The name of a set of initial cells."""

    def facets(self, region: Mask) -> str:
        """The name of a set of initial facets that are boundary or have a condition."""

    def formula(self, expr: Expr, cells: Ints) -> str:
        """An expression as text, as it reads on some initial cells."""


class Context(NamedTuple):
    """What the quantities of a problem may refer to. `u` stands for the solution."""

    u: Expr
    parameters: Sequence[Parameter]
    domain: RealDomain
    boundary: Boundary


class Functional(abc.ABC):
    """A quantity Q(y, u). Each kind also has a class in `quantities.evaluators`, for its values.

    Attributes:
        needs_residual: Whether its value needs the residual of the equation, and not only u.
        where: How messages refer to it.
        domain: The real domain.
        u: What stands for the solution in the integrands.
        stated: The part of Q that consists of integrals over the real domain, which may be none.
        integrals: Those integrals as ones over the straight mesh.
        directions: The positions of the parameters that the integrands hold.
        parameters: Those parameters, by position.
        degree_in_u: The polynomial degree of the integrands in u, or infinity.
    """

    needs_residual: ClassVar[bool] = False

    def __init__(self, name: str, context: Context, integrals: Sequence[Integral]) -> None:
        self.name, self.where = name, where_of(name)
        self.u, self.stated, self._parameters = context.u, integrals, context.parameters
        self.degree_in_u = max((degree_in(i.integrand, self.u) for i in integrals), default=0)
        self._place_on(context.domain)

    def on(self, domain: RealDomain) -> Self:
        """This quantity on another domain."""
        other = copy.copy(self)
        other._place_on(domain)
        return other

    def _place_on(self, domain: RealDomain) -> None:
        self.domain, deformation = domain, domain.deformation
        self.fields = deformation.fields
        self.integrals = [
            replace(i, integrand=deformation.density(i.integrand, i.on_facets, not i.along_axis))
            for i in self._real_integrals(domain)
        ]
        trees = (integral.integrand for integral in self.integrals)
        self.directions = sorted(
            {n for tree in trees for n in check_listed(tree, self._parameters, self.where)}
        )
        self.parameters = {n: self._parameters[n] for n in self.directions}

    def _real_integrals(self, domain: RealDomain) -> Sequence[Integral]:
        return self.stated

    @property
    def varies_as_stated(self) -> bool:
        """Whether an integrand varies within an initial cell, apart from u and the domain's map."""
        return any(self.fields.varies_in_cells(integral.integrand) for integral in self.stated)

    @property
    def varies_in_cells(self) -> bool:
        """Whether an integrand varies within an initial cell, apart from u."""
        return any(self.fields.varies_in_cells(integral.integrand) for integral in self.integrals)

    @abc.abstractmethod
    def described(self, wording: Wording) -> str:
        """What the quantity is, in words."""

    @abc.abstractmethod
    def obstacle(self, boundary: Boundary) -> Obstacle | None:
        """Why the quantity has no dual problem of finite energy, or `None` if it has one."""

    def dual_load(self, boundary: Boundary, integrals: IntegralsByFactor) -> DualLoad:
        """The load of the dual problem, if there is one, given the quantity's integrals."""
        return DualLoad(integrals)

    @property
    def checked_integrals(self) -> Sequence[Integral]:
        """What the user wrote and no check of the data has seen, at the points' real places."""
        return ()

    def separated(self, separation: Separation) -> IntegralsByFactor | None:
        """Each factor's integrals, which hold no parameter, if Q is separable and affine in u."""
        if self.degree_in_u > 1:
            return None
        by_factor: dict[Factor, list[Integral]] = {ONE: []}
        try:
            for integral in self.integrals:
                if is_mixed(expansion := separation(integral.integrand, self.where)):
                    return None
                for factor, integrand in expansion.items():
                    by_factor.setdefault(factor, []).append(replace(integral, integrand=integrand))
        except MovingJumpError:
            return None
        return by_factor


def where_of(name: str) -> str:
    """How messages refer to the quantity of this name."""
    return f"quantities[{name!r}]"


class IntegralFunctional(Functional):
    """A sum of integrals over cells and facets, from a user's form."""

    @override
    def described(self, wording: Wording) -> str:
        initial, texts = self.fields.initial, []
        for integral in self.stated:
            region = integral.region
            if not integral.on_facets:
                cells, place = region, wording.cells(region)
            else:
                cells = region[initial.facets].any(axis=1)
                place = "each of the two sides of some inner facets, summed"
                if initial.on_boundary[region].any():
                    place = wording.facets(region)
            integrand = wording.formula(integral.integrand, np.flatnonzero(cells))
            texts.append(f"the integral of {integrand} over {place}")
        return ", plus ".join(texts)

    @override
    def obstacle(self, boundary: Boundary) -> Obstacle | None:
        integrals = self.integrals
        if any(integral.on_facets and integral.holds_gradient(self.u) for integral in integrals):
            return Obstacle(
                "the form holds the gradient of u on facets, which converges slowly; "
                "for a flow, use Flux",
                avoidable=True,
            )
        if self.degree_in_u > 1:
            return Obstacle("the form is not linear in u")
        if any(integral.along_axis for integral in integrals):
            return Obstacle("the energy norm does not bound u along the axis")
        return None

    @property
    @override
    def checked_integrals(self) -> Sequence[Integral]:
        return [
            replace(i, integrand=self.domain.deformation.composed(i.integrand)) for i in self.stated
        ]


class AverageFunctional(IntegralFunctional):
    """Integrals over cells, or else over facets, divided by the real size of what they cover."""

    @override
    def _real_integrals(self, domain: RealDomain) -> Sequence[Integral]:
        first, region = self.stated[0], np.any([i.region for i in self.stated], axis=0)
        scale = 1 / real_size(domain, region, first.on_facets, self.where, not first.along_axis)
        return [replace(i, integrand=scale * i.integrand) for i in self.stated]


class FluxFunctional(Functional):
    """The flow into the domain through the initial facets `through`.

    On Neumann and Robin facets it is the integral of the condition's inflow. On Dirichlet facets it
    is the residual l(z) - A(u, z), for a function z that is -1 on them and 0 on the others.
    """

    needs_residual = True

    def __init__(self, name: str, context: Context, through: Mask) -> None:
        integrals = [
            Integral(inflow, True, through & facets)
            for facets, inflow in context.boundary.inflows(context.u)
            if np.any(through & facets)
        ]
        super().__init__(name, context, integrals)
        self.through = through

    @override
    def described(self, wording: Wording) -> str:
        return f"what flows in through {wording.facets(self.through)}"

    @override
    def obstacle(self, boundary: Boundary) -> Obstacle | None:
        fixed, vertices = boundary.facets(DIRICHLET), boundary.initial.facet_vertices
        passed = self.through[fixed]
        if np.isin(vertices(fixed[passed]), vertices(fixed[~passed])).any():
            reason = "the flux passes Dirichlet facets that touch other Dirichlet facets"
            return Obstacle(reason, has_dual=True)
        return None

    @override
    def dual_load(self, boundary: Boundary, integrals: IntegralsByFactor) -> DualLoad:
        # On a Robin facet the weight of u is -h, which is the load of the ambient value -1.
        has_value = np.isin(boundary.kind[:-1], (DIRICHLET, ROBIN))
        minus_one = Datum.uniform(self.where, self.fields, {ONE: -1.0})
        return DualLoad({}, [(self.through & has_value, minus_one)])


class PointFunctional(Functional):
    """The value of u at `point`, a place of the real domain.

    Attributes:
        fixed: The point of the straight mesh that lies there, unless it depends on the parameters.
    """

    def __init__(self, name: str, context: Context, point: Floats) -> None:
        self.point = point
        super().__init__(name, context, [])

    def in_mesh(self, values: Floats) -> Floats:
        """The points (n, d) of the straight mesh that lie there, for rows in the user's units."""
        if self.fixed is not None:
            return np.tile(self.fixed, (len(values), 1))
        return self.domain.in_mesh(self.point, values, self.where)

    @override
    def _place_on(self, domain: RealDomain) -> None:
        super()._place_on(domain)
        path = domain.in_mesh(self.point, domain.samples, self.where)
        moves = np.ptp(path, axis=0).max() > rounding_distance(self.fields.initial.x)
        self.fixed = None if moves else path[0]
        self.directions = domain.directions if moves else []

    @override
    def separated(self, separation: Separation) -> IntegralsByFactor | None:
        return None if self.fixed is None else super().separated(separation)

    @override
    def described(self, wording: Wording) -> str:
        return f"u at {describe_place(self.point)}"

    @override
    def obstacle(self, boundary: Boundary) -> Obstacle:
        return Obstacle("the energy norm does not bound the value at a point")
