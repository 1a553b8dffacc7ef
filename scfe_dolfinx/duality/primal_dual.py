"""The reduced solutions of a problem and of its duals on one mesh, and the values they give."""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats
from scfe_dolfinx.diffusion.duals import PRIMAL, Duals
from scfe_dolfinx.quantities.junctions import junction_vectors
from scfe_dolfinx.expressions.factors import Factor, Factors, product_of
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.forcing import Forcing
from scfe_dolfinx.problem.load import Load
from scfe_dolfinx.quantities.at_surrogate import point_form, trial_rows
from scfe_dolfinx.quantities.integrator import Integrator
from scfe_dolfinx.reduced_basis.assembled import AssembledLoad
from scfe_dolfinx.reduced_basis.model import ReducedModel
from scfe_dolfinx.shared_mesh.state import MeshState
from scfe_dolfinx.solution.quantity_data import Correction, LinearForm, Output

type _Term = tuple[Factor, Floats | float, float]


class Solutions:
    """One reduced model for each distinct problem, which share all factorisations. Collective.

    A quantity's corrected value is Q(u_R) + l(z_R) - A(u_R, z_R). If its dual is a multiple of u,
    Galerkin orthogonality leaves only the part of z_R that carries the boundary values.

    Attributes:
        states: The models, in the order of `Duals.distinct`.
    """

    def __init__(self, state: MeshState, duals: Duals, settings: Settings) -> None:
        self.duals, self.settings = duals, settings
        self.space, self.model = state.reduced.space, state.reduced.space.scheme.model
        state.trainer.include(range(len(self.model.box)))
        state.trainer.solve_duals_too(duals.distinct[1:])
        self.states = [state, *(MeshState(dual, settings) for dual in state.trainer.of_duals())]
        self._liftings: dict[Forcing, AssembledLoad] = {}
        self._rules: dict[str, tuple[Integrator, bool]] = {}

    @property
    def primal(self) -> ReducedModel:
        """The latest reduced model of the problem itself."""
        return self.states[PRIMAL].reduced

    @property
    def interpolants_exhausted(self) -> bool:
        """Whether the empirical interpolant of some datum or quantity can be no better."""
        data = (datum for pair in self.duals.mixed.values() for load in pair for datum in load.data)
        return any(state.reduced.interpolants_exhausted for state in self.states) or any(
            datum.interpolant_exhausted for datum in data
        )

    def solve_at(self, y: Floats) -> None:
        """Add the full solutions at rows of y to all bases."""
        for state in self.states:
            state.trainer.add_solutions(y)
        self.outdate()

    def outdate(self) -> None:
        """Note that the bases may have grown."""
        self.__dict__.pop("outputs", None)

    def functions(self, position: int, y: Floats) -> Floats:
        """The reduced solutions (dofs, K) of one of the distinct problems, without their level."""
        reduced = self.states[position].reduced
        return reduced.functions(reduced.solve(y))

    def rule(self, name: str) -> tuple[Integrator, bool]:
        """A quantity's quadrature, and whether a richer one has confirmed it."""
        if name not in self._rules:
            y = trial_rows(self.model.box)[: 1 if name in self.duals.terms else None]
            data = self.space.local(self.functions(PRIMAL, y) + self.model.level(y))
            self._rules[name] = Integrator.resolving(
                self.duals.functionals[name],
                *(self.model.box, self.space.comm, (data, y, np.eye(len(y)))),
                self.settings.goal.quantity_accuracy,
            )
        return self._rules[name]

    def integrals(self, name: str, y: Floats) -> Floats:
        """A quantity's form at the reduced solutions, and the size of its integrands, (2, n)."""
        primal = self.primal
        stopping.check(primal.comm)
        data = self.space.local(primal.functions() + primal.levels)
        return allreduce(self.space.comm, self.rule(name)[0](data, y, primal.solve(y)))

    def values(self, name: str, y: Floats) -> Floats:
        """Any quantity at rows of y."""
        return self.outputs[name](y) if name in self.outputs else self.integrals(name, y)[0]

    def all_outputs(self, y: Floats) -> Floats:
        """The values (n, len(outputs)) of all affine quantities. It is not collective."""
        stopping.check(MPI.COMM_SELF)
        outputs = list(self.outputs.values())
        c = outputs[0].system.solve(y)
        return np.column_stack([output(y, c) for output in outputs])

    @cached_property
    def outputs(self) -> dict[str, Output]:
        """By name, the corrected values of the quantities that are affine in u."""
        primal, duals, space = self.primal, self.duals, self.space
        system, weights = primal.system, primal.solve(trial_rows(self.model.box))
        functions = {0: space.local(primal.functions() + primal.levels)}
        points = {n: own.point for n, own in duals.functionals.items() if own.point is not None}
        at_points = {}
        if points:
            basis = primal.basis(np.zeros(space.mesh.owned))
            sampled = basis.sample(np.array(list(points.values())), gradient=False)
            at_points = dict(zip(points, sampled[:, 0], strict=True))
        corrections = [self._correction(state.reduced) for state in self.states[1:]]
        outputs = {}
        for name in (name for name in duals.functionals if name in duals.terms | duals.mixed):
            if name in points:
                outputs[name] = Output(system, point_form(at_points[name], weights))
                continue
            if name in duals.mixed:
                form = self._mixed_form(*duals.mixed[name], weights)
            else:
                rule, terms = self.rule(name)[0], duals.terms[name]
                form = rule.linear_form(terms, space.comm, functions, weights)
            dual, correction = duals.bounded.get(name), None
            if dual and dual.leader != PRIMAL:
                level, own = dual.forcing.level, corrections[dual.leader - 1]
                constants = np.tile(level.terms, (len(primal.assembled_load.vectors), 1))
                form = form.plus(self._residual(level.factors, constants))
                (ratio,) = dual.ratio(np.zeros((1, len(self.model.box))))
                correction = Correction(own.dual, ratio * own.matrices, ratio * own.loads)
            elif dual or name in duals.touching:
                lifted = self._lifted(dual.forcing if dual else duals.touching[name])
                form = form.plus(
                    self._residual(lifted.lifting_factors, lifted.liftings + lifted.levels)
                )
            if name in duals.touching:
                factors, functional = self.model.a.factors, duals.functionals[name]
                vectors = junction_vectors(space, functional, duals.touching[name], factors.terms)
                slopes = allreduce(space.comm, vectors.T @ primal.functions())
                form = form.plus((m, own, 0.0) for m, own in zip(factors, slopes, strict=True))
            outputs[name] = Output(system, form, correction)
        return outputs

    def _mixed_form(self, slope: Load, rest: Load, weights: Floats) -> LinearForm:
        """That of l(u) + k(1), by the terms of the stand-ins of the two loads."""
        space, basis = self.space, self.primal.functions() + self.primal.levels
        slopes = allreduce(space.comm, space.loads(slope, slope.factors.terms).T @ basis)
        constants = allreduce(space.comm, space.loads(rest, rest.factors.terms).sum(axis=0))
        y = trial_rows(self.model.box)
        sizes = np.abs(slope.factors(y) @ slopes * weights).sum(axis=1)
        size = float(np.max(sizes + np.abs(rest.factors(y) @ constants)))
        form = LinearForm(slope.factors, slopes, np.zeros(len(slopes)), size)
        return form.plus((m, 0.0, own) for m, own in zip(rest.factors, constants, strict=True))

    def _lifted(self, forcing: Forcing) -> AssembledLoad:
        if forcing not in self._liftings:
            self._liftings[forcing] = AssembledLoad(self.primal.operator, forcing)
        return self._liftings[forcing]

    def _correction(self, dual: ReducedModel) -> Correction:
        return Correction(dual.system, *self._tested(dual.functions()))

    def _residual(self, factors: Factors, tests: Floats) -> Iterator[_Term]:
        """The terms of l(z) - A(u, z), for z the sum of some factors times fixed functions."""
        matrices, loads = self._tested(tests)
        for k, factor in enumerate(factors):
            for own, matrix in zip(self.primal.operator.factors, matrices, strict=True):
                yield product_of(factor, own), -matrix[:, k], 0.0
            for own, load in zip(self.primal.load.factors, loads, strict=True):
                yield product_of(factor, own), 0.0, load[k]

    def _tested(self, tests: Floats) -> tuple[Floats, Floats]:
        """The operator's terms between the basis and some functions, and the load's terms."""
        primal, space = self.primal, self.space
        matrices = [
            primal.functions().T @ (space.matrix(e) @ tests) for e in primal.operator.entries
        ]
        return allreduce(space.comm, matrices), allreduce(
            space.comm, primal.assembled_load.vectors.T @ tests
        )
