"""For each kind of quantity: its values on given functions, and what an error estimate needs."""

import abc
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast, override

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.diffusion.duals import QuantityPlan
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.expressions.factors import ONE, Columns, Factor, Factors
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.locate import Locator, boundary_tolerance
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.problem.functional import (
    AverageFunctional,
    FluxFunctional,
    Functional,
    IntegralFunctional,
    PointFunctional,
)
from scfe_dolfinx.quantities.integrator import Integrator
from scfe_dolfinx.quantities.junctions import junction_vectors, nodal_test
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.quantity_data import LinearForm

type Trial = tuple[FunctionData, Floats, Floats]
"""Functions on this rank's cells, rows of y, and for each row the weights that give u."""

type Summand = tuple[Factor, Floats | float, float]
"""A factor of a `LinearForm`, with its slopes and its constant."""

_TRIAL_EXTREMES = 4  # The extreme values of y at which the rule for a nonlinear form is tried.


def trial_rows(box: Box) -> Floats:
    """The centre of the box and a few extreme values of y."""
    return np.vstack([np.zeros(len(box)), box.extremes(_TRIAL_EXTREMES)])


def local_basis(space: Space, vectors: Floats) -> SpatialBasis:
    """Vectors (dofs, K) as a basis for evaluators, without moving data between the ranks."""
    return SpatialBasis(space.comm, True, {0: space.local(vectors)}, vectors.shape[1])


class Quadratures(NamedTuple):
    """What the choice of a quadrature rule rests on.

    Attributes:
        accuracy: The relative error that a rule may have.
        trial: Gives solutions to try rules on, or `None` on a rank without cells. Its argument
            tells whether the solution at the centre of the box is enough. Collective.
    """

    box: Box
    comm: Comm
    accuracy: float
    trial: Callable[[bool], Trial | None]


@dataclass(frozen=True, eq=False)
class FullSolution:
    """The finite element solution at one value of y.

    Attributes:
        y: That value, (1, N).
        U: The solution less its level, (dofs, 1).
        entries: The entries of the matrix A(y).
        enriched: Whether the space has a higher degree than the run, and so needs richer rules.
    """

    space: Space
    y: Floats
    U: Floats
    entries: Floats
    enriched: bool = False

    @cached_property
    def basis(self) -> SpatialBasis:
        """The solution with its level, as the only function of a basis."""
        return local_basis(self.space, self.U + self.space.scheme.model.level(self.y))

    @cached_property
    def residual(self) -> Floats:
        """This rank's part of l(v) - A(U, v) for each basis function v, (dofs, 1)."""
        space = self.space
        return space.loads(space.scheme.model.load, self.y) - space.matrix(self.entries) @ self.U


class Evaluator(abc.ABC):
    """Computes one quantity on one mesh or surrogate. All methods are collective."""

    def __init__(self, plan: QuantityPlan, quadratures: Quadratures) -> None:
        self.plan, self._quadratures = plan, quadratures

    @classmethod
    def for_all(cls, plans: Sequence[QuantityPlan], quadratures: Quadratures) -> list[Self]:
        """The evaluators for all quantities of this kind, which may share their work."""
        return [cls(plan, quadratures) for plan in plans]

    @property
    def resolved(self) -> bool:
        """Whether any quadrature that it uses is exact, or was confirmed by a richer rule."""
        return True

    @abc.abstractmethod
    def values(
        self, basis: SpatialBasis, y: Floats, weights: Floats, richer: bool = False
    ) -> Floats:
        """The quantity's form and the size of its integrands, (2, K).

        u is each row of `weights` times the basis. `richer` asks for rules of a higher degree.
        """

    @abc.abstractmethod
    def linear_form(self, basis: SpatialBasis, weights: Floats) -> LinearForm:
        """A separable affine quantity on a basis. Rows of `weights` are typical solutions in it."""

    def further_summands(self, space: Space, vectors: Floats) -> Sequence[Summand]:
        """What the quantity adds to its form and its dual's residual, on a basis (dofs, K)."""
        return ()

    def value(self, solution: FullSolution) -> float:
        """The quantity for a finite element solution."""
        return float(self.values(solution.basis, solution.y, np.eye(1), solution.enriched)[0, 0])

    def error(self, value: float, better: FullSolution, difference: Floats) -> float:
        """The signed error of a value that came from `better.U - difference`, estimated."""
        return self.value(better) - value

    @abc.abstractmethod
    def derivative(self, space: Space, y: Floats, U: Floats) -> Floats:
        """This rank's part of the form's derivative by each dof, (dofs,), at one solution U."""

    def dual_lifting(self, space: Space) -> Floats | float:
        """A function (dofs, 1) that has the Dirichlet values of the quantity's dual solution."""
        return 0.0

    def sensitivity(self, space: Space, y: Floats, U: Floats) -> float:
        """This rank's part of how much the quantity can change if each dof changes by 1."""
        return float(np.abs(self.derivative(space, y, U)).sum())


class IntegralEvaluator(Evaluator):
    """Integrates a form, by the first quadrature rule that a richer one confirms."""

    @cached_property
    def _rule(self) -> tuple[Integrator, bool]:
        box, comm, accuracy, trial = self._quadratures
        solutions = trial(self.plan.separated is not None)
        return Integrator.resolving(self.plan.functional, box, comm, solutions, accuracy)

    @property
    @override
    def resolved(self) -> bool:
        return self._rule[1]

    @override
    def values(
        self, basis: SpatialBasis, y: Floats, weights: Floats, richer: bool = False
    ) -> Floats:
        integrator = self._rule[0].richer() if richer else self._rule[0]
        return allreduce(basis.comm, integrator(basis.common.local, y, weights))

    @override
    def linear_form(self, basis: SpatialBasis, weights: Floats) -> LinearForm:
        assert self.plan.separated is not None
        functions = {first: data.local for first, data in basis.functions.items()}
        return self._rule[0].linear_form(self.plan.separated, basis.comm, functions, weights)

    @override
    def derivative(self, space: Space, y: Floats, U: Floats) -> Floats:
        return self._rule[0].derivative(space.local(U + space.scheme.model.level(y)), y)


class FluxEvaluator(IntegralEvaluator):
    """Adds to the integrals of a flux its part on Dirichlet facets, from the residual."""

    @override
    def further_summands(self, space: Space, vectors: Floats) -> Sequence[Summand]:
        if self.plan.dual:  # Only a flux without junctions has a dual of finite energy.
            return ()
        factors = space.scheme.model.a.factors
        slopes = allreduce(space.comm, self._at_junctions(space, factors.terms).T @ vectors)
        return [(factor, slope, 0.0) for factor, slope in zip(factors, slopes, strict=True)]

    @override
    def value(self, solution: FullSolution) -> float:
        space = solution.space
        tested = np.sum(solution.residual * self.dual_lifting(space))
        at_junctions = np.sum(solution.U * self._at_junctions(space, solution.y))
        return super().value(solution) + float(allreduce(space.comm, tested + at_junctions))

    @override
    def dual_lifting(self, space: Space) -> Floats:
        assert self.plan.forcing
        return nodal_test(space, self.plan.forcing)

    @override
    def sensitivity(self, space: Space, y: Floats, U: Floats) -> float:
        return super().sensitivity(space, y, U) + float(np.abs(self._at_junctions(space, y)).sum())

    def _at_junctions(self, space: Space, y: Columns) -> Floats:
        through = cast(FluxFunctional, self.plan.functional).through
        return junction_vectors(space, through, self.dual_lifting(space), y)


class _Points:
    """The point values of a problem, which share their searches of the mesh."""

    def __init__(self, functionals: Sequence[PointFunctional], box: Box) -> None:
        self._functionals, self._box = functionals, box
        self._moving = any(functional.fixed is None for functional in functionals)
        self._sampled = weakref.WeakKeyDictionary[SpatialBasis, Floats]()
        self._locator: Locator | None = None
        self._located: dict[bytes, tuple[Ints, Floats]] = {}

    def sampled(self, position: int, basis: SpatialBasis, y: Floats) -> Floats:
        """Each function of a basis at one point, (1, width) or for each row of y. Collective."""
        if (functional := self._functionals[position]).fixed is None:
            return basis.sample(functional.in_mesh(self._box.physical(y)), gradient=False)[:, 0]
        if basis not in self._sampled:
            self._sampled[basis] = basis.sample(self._in_mesh(y[:1]), gradient=False)[:, 0]
        return self._sampled[basis][[position]]

    def located(self, space: Space, y: Floats) -> tuple[Ints, Floats]:
        """For one row of y, each point's cell on this rank or -1, and its place in that cell.

        All spaces share a mesh.
        """
        if (key := y.tobytes() if self._moving else b"") not in self._located:
            self._locator = self._locator or Locator(space.local(np.empty((0, 0))).mesh)
            x, reach = self._in_mesh(y), boundary_tolerance(space.faces.initial.x)
            cells, outside = self._locator.find(x, reach)
            here, X = outside <= reach, np.zeros_like(x)
            if here.any():
                X[here] = self._locator.reference(cells[here], x[here])
            self._located[key] = np.where(here, cells, -1), X
        return self._located[key]

    def _in_mesh(self, y: Floats) -> Floats:
        return np.vstack([own.in_mesh(self._box.physical(y)) for own in self._functionals])


class PointEvaluator(Evaluator):
    """Reads u at a point."""

    def __init__(
        self, plan: QuantityPlan, quadratures: Quadratures, points: _Points, position: int
    ) -> None:
        super().__init__(plan, quadratures)
        self._points, self._position = points, position

    @classmethod
    @override
    def for_all(cls, plans: Sequence[QuantityPlan], quadratures: Quadratures) -> list[Self]:
        points = _Points(
            [cast(PointFunctional, plan.functional) for plan in plans], quadratures.box
        )
        return [cls(plan, quadratures, points, k) for k, plan in enumerate(plans)]

    @override
    def values(
        self, basis: SpatialBasis, y: Floats, weights: Floats, richer: bool = False
    ) -> Floats:
        terms = weights * self._points.sampled(self._position, basis, y)
        return np.array([terms.sum(axis=1), np.abs(terms).sum(axis=1)])

    @override
    def linear_form(self, basis: SpatialBasis, weights: Floats) -> LinearForm:
        (slopes,) = self._points.sampled(self._position, basis, trial_rows(self._quadratures.box))
        size = float((np.abs(weights) @ np.abs(slopes)).max())
        return LinearForm(Factors([ONE]), slopes[None], np.zeros(1), size)

    @override
    def value(self, solution: FullSolution) -> float:
        dofs, shapes = self._in_cell(solution.space, solution.y)
        here = shapes @ solution.basis.common.values[dofs, 0] if len(dofs) else -np.inf
        return float(allreduce(solution.space.comm, here, MPI.MAX))

    @override
    def error(self, value: float, better: FullSolution, difference: Floats) -> float:
        """The largest difference in the point's cell, as at the point it may vanish by chance."""
        nodal = difference[self._in_cell(better.space, better.y)[0], 0]
        extremes = nodal.max(initial=0.0), -nodal.min(initial=0.0)
        above, below = allreduce(better.space.comm, extremes, MPI.MAX)
        return float(above if above > below else -below)

    @override
    def derivative(self, space: Space, y: Floats, U: Floats) -> Floats:
        (dofs, shapes), vector = self._in_cell(space, y), np.zeros(len(U))
        vector[dofs] = shapes
        return vector

    def _in_cell(self, space: Space, y: Floats) -> tuple[Ints, Floats]:
        """The dofs of the point's cell and their basis functions there, or none on other ranks."""
        cells, X = self._points.located(space, y)
        if (cell := cells[self._position]) < 0:
            return np.zeros(0, dtype=np.int64), np.zeros(0)
        return space.dofmap[cell], simplex.shape_values(space.scheme.degree, X[self._position])


_EVALUATORS: dict[type[Functional], type[Evaluator]] = {
    IntegralFunctional: IntegralEvaluator,
    AverageFunctional: IntegralEvaluator,
    FluxFunctional: FluxEvaluator,
    PointFunctional: PointEvaluator,
}


def evaluators_of(plans: Iterable[QuantityPlan], quadratures: Quadratures) -> dict[str, Evaluator]:
    """The evaluator of each quantity, by name."""
    by_kind: dict[type[Evaluator], list[QuantityPlan]] = {}
    for plan in plans:
        by_kind.setdefault(_EVALUATORS[type(plan.functional)], []).append(plan)
    return {
        evaluator.plan.functional.name: evaluator
        for kind, alike in by_kind.items()
        for evaluator in kind.for_all(alike, quadratures)
    }
