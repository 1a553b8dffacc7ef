"""The dual problem of each linear quantity: the same operator, with the quantity as its load."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.data.datum import Datum
from scfe_dolfinx.diffusion.multiples import Multiples, Ratio
from scfe_dolfinx.expressions.evaluation import Expr
from scfe_dolfinx.expressions.factors import ONE, Factor
from scfe_dolfinx.expressions.linearity import VALUE, constant_part, weights_of
from scfe_dolfinx.expressions.mixed import Expansion
from scfe_dolfinx.expressions.separation import MovingJumpError, added
from scfe_dolfinx.mesh.faces import DIRICHLET, ROBIN
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.functional import Functional
from scfe_dolfinx.problem.integrals import Integral, Mask
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.problem.model import Model

type _Terms = Mapping[Factor, Sequence[Integral]]

PRIMAL = 0
"""The position of the problem itself among the distinct problems."""


# Why a quantity has no bound, and what helps. Each continues "The error bar is an estimate, as".
POINT = "the energy norm does not bound the value at a point"
NONLINEAR = "the form is not linear in u"
MIXED = "the form has a jump whose place depends on the parameters"
ALONG_AXIS = "the energy norm does not bound u along the axis"
TOUCHING = "the flux passes Dirichlet facets that touch other Dirichlet facets"
GRADIENT = (
    "the form holds the gradient of u on facets, which converges slowly; for a flow, use Flux"
)


class Dual(NamedTuple):
    """A quantity's dual problem, whose solution is its level plus a multiple of another's.

    Attributes:
        leader: The position of that other problem in `Duals.distinct`.
        ratio: The multiple. It depends on y only if the leader is the problem itself.
    """

    forcing: Forcing
    leader: int
    ratio: Ratio


class Duals:
    """The dual problems of a model's quantities, and the reasons why some have none.

    Attributes:
        functionals: The quantities by name: all, or those that are `named`.
        terms: By name, `Functional.separated` of the quantities that are affine and separable.
        mixed: By name, the weights and the rest of those that are affine but not separable.
        distinct: The problems that must be solved, with the model's own first.
        bounded: By name, the duals that have finite energy.
        touching: By name, the duals of fluxes whose Dirichlet values jump.
        obstacles: By name, why the other quantities have no bound.
    """

    def __init__(self, model: Model, named: Collection[str] | None = None) -> None:
        self.functionals = {
            name: own for name, own in model.functionals.items() if named is None or name in named
        }
        self.distinct = [model.forcing]
        self.terms: dict[str, dict[Factor, list[Integral]]] = {}
        self.mixed: dict[str, tuple[Load, Load]] = {}
        self.bounded: dict[str, Dual] = {}
        self.touching: dict[str, Forcing] = {}
        self.obstacles: dict[str, str] = {}
        multiples = Multiples(model)
        for name, functional in self.functionals.items():
            terms = functional.separated(model.separation)
            if terms is not None:
                self.terms[name] = terms
            elif _obstacle(model, functional, linear=True) in (None, TOUCHING):
                with contextlib.suppress(MovingJumpError):
                    whole = {ONE: list(functional.integrals)}
                    self.mixed[name], terms = _as_loads(model, functional, whole), whole
            if obstacle := _obstacle(model, functional, linear=terms is not None):
                self.obstacles[name] = obstacle
                if obstacle == TOUCHING:
                    self.touching[name] = _forcing(model, functional, {})
                continue
            forcing = _forcing(model, functional, terms or {})
            for leader, other in enumerate(self.distinct):
                ratio = multiples.ratio(forcing.load, other.load, constant=leader != PRIMAL)
                if ratio:
                    self.bounded[name] = Dual(forcing, leader, ratio)
                    break
            else:
                self.bounded[name] = Dual(forcing, len(self.distinct), _one)
                self.distinct.append(forcing)


def _one(y: Floats) -> Floats:
    return np.ones(len(y))


def _obstacle(model: Model, functional: Functional, linear: bool) -> str | None:
    integrals, initial = functional.integrals, model.initial
    if functional.point is not None:
        return POINT
    if functional.through is not None:
        fixed = model.boundary.facets(DIRICHLET)
        inside = functional.through[fixed]
        own, others = (initial.facet_vertices(fixed[side]) for side in (inside, ~inside))
        return TOUCHING if np.isin(own, others).any() else None
    if any(own.on_facets and own.holds_gradient(functional.u) for own in integrals):
        return GRADIENT
    if functional.degree_in_u > 1:
        return NONLINEAR
    if any(own.along_axis for own in integrals):
        return ALONG_AXIS
    return None if linear else MIXED


def _forcing(model: Model, functional: Functional, terms: _Terms) -> Forcing:
    """The weights of u and of its gradient are the load. A flux has -1 as its boundary value."""
    values = []
    if functional.through is not None:
        held = np.isin(model.boundary.kind[:-1], (DIRICHLET, ROBIN))
        one = Datum.uniform(functional.where, functional.fields, {ONE: -1.0})
        values, terms = [(functional.through & held, one)], {}
    source, on_facets, imposed_flux = _data(model, functional, terms, weights_of)
    return model.forced_by(model.boundary.reloaded(values, on_facets), source, imposed_flux)


def _as_loads(model: Model, functional: Functional, terms: _Terms) -> tuple[Load, Load]:
    """Loads l and k with Q(u) = l(u) + k(1)."""
    loads = []
    for split in (weights_of, constant_part):
        source, on_facets, imposed_flux = _data(model, functional, terms, split)
        inflow = model.boundary.reloaded([], on_facets).neumann
        loads.append(
            replace(model.load.of_source(source), inflow=inflow, imposed_flux=imposed_flux)
        )
    return loads[0], loads[1]


def _data(
    model: Model,
    functional: Functional,
    terms: _Terms,
    split: Callable[[Expr, Expr], dict[int, Expr]],
) -> tuple[Datum, list[tuple[Mask, Datum]], Datum | None]:
    """What `split` finds in the integrands: for u in cells, on facets, and for its gradient."""
    fields, where, dim = functional.fields, functional.where, model.initial.dim
    in_cells: list[Expansion] = [{} for _ in range(dim + 1)]
    on_facets: list[tuple[Mask, Datum]] = []
    for factor, integrals in terms.items():
        for integral in integrals:
            for key, weight in split(integral.integrand, functional.u).items():
                inside = (
                    weight if integral.on_facets else fields.restricted(weight, integral.region)
                )
                own = added({}, {factor: inside}) if factor else model.separation(inside, where)
                if integral.on_facets:
                    on_facets.append((integral.region, Datum(where, fields, [own], on_facets=True)))
                else:
                    in_cells[key] = added(in_cells[key], own)
    imposed_flux = Datum(where, fields, in_cells[:dim], (dim,))
    return Datum(where, fields, [in_cells[VALUE]]), on_facets, imposed_flux or None
