"""The operator and the loads on a shared mesh, assembled term by term."""

import copy
import itertools
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from scfe_dolfinx import tensors
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.diffusion.zones import has_zones
from scfe_dolfinx.expressions.factors import ONE, Factor, Factors, Terms, directions_of
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.problem.forcing import Forcing

PROBES = 12  # Random functionals that estimate a residual's norm.
_ASSEMBLY_BATCH = 8  # Terms whose projected coefficients are held at once.


class AssembledOperator:
    """A(y) = sum_q theta_q(y) A_q, for the problem and its duals. All methods are collective.

    Attributes:
        directions: The parameters whose terms are assembled. The others are affine in the operator,
            and count as y_n = 0. An empirical interpolant waits until all of them are included.
        factors: The theta_q of those directions.
        entries: The matrix entries of each A_q.
        centre: The entries of A_0, the operator at the centre of the box.
    """

    def __init__(self, space: Space) -> None:
        self.space, self._operator = space, space.scheme.operator
        self.directions: list[int] = []
        self.factors = Factors()
        self.entries: list[Floats] = []
        self._separable = self._operator.separable
        self._last = (np.empty(0),) * 3
        nonaffine = self._operator.factors.nonaffine if self._separable else []
        self._assemble([ONE, *nonaffine])
        if directions := Factors(nonaffine).directions:
            self._include(set(directions))
        self.centre = self.at(self._operator.centre)

    def including(self, directions: Iterable[int]) -> "AssembledOperator":
        """A new operator that also has the terms of these directions, or this one if it does."""
        included = {*self.directions, *directions}
        if len(included) == len(self.directions):
            return self
        wider = copy.copy(self)
        wider._include(included)
        return wider

    def at(self, y: Floats) -> Floats:
        """The entries of A(y) for one row of y, from the exact data and not their interpolants."""
        if not self._separable:
            return self.space.stiffness(y)[0]
        weights = self.factors(y)[0]
        if self._last[0] is not self._terms or not np.array_equal(self._last[1], weights):
            self._last = self._terms, weights, weights @ self._terms
        return self._last[2]  # The same array keeps its factorisation.

    @cached_property
    def admits_flux_bases(self) -> bool:
        """Whether 1 / K is separable for each term, and so are the loads of u and of all duals."""
        scheme = self.space.scheme
        separable = scheme.model.separable and all(dual.load.separable for dual in scheme.duals)
        return separable and has_zones(self.space)

    @cached_property
    def probes(self) -> Floats:
        """Random vectors w with covariance A_0^-1: the sum of (w . r)^2 estimates r . A_0^-1 r."""
        space, degree = self.space, self.space.scheme.degree
        rng, centre = np.random.default_rng(space.comm.rank), self._operator.centre
        loads = np.zeros((len(space.numbering.numbers), PROBES))
        size = simplex.quadrature(space.scheme.dim, 2 * degree)[0].size
        for term, part in itertools.product(
            self._operator.terms, chunks(space.mesh.owned, size * PROBES)
        ):
            rule = term.quadrature(space.faces, part, degree, extra=0)[1]
            shape = *rule.measure.shape, space.scheme.dim if term.of_gradient else 1, PROBES
            noise = (
                rng.uniform(-(3**0.5), 3**0.5, shape)
                * np.sqrt(rule.measure / PROBES)[..., None, None]
            )
            flux = tensors.times(tensors.root(term.at(rule.points, centre)), noise)
            np.add.at(loads, space.dofmap[rule.cells], term.against_basis(rule, degree, flux))
        space.solver.set_matrix(self.centre)
        return space.solver.solve(loads, rough=True)

    def _include(self, directions: set[int]) -> None:
        self.directions = sorted(directions)
        self._assemble([m for m in self._operator.factors if directions_of(m) <= directions])

    def _assemble(self, factors: list[Factor]) -> None:
        known = dict(zip(self.factors, self.entries, strict=True))
        if new := [factor for factor in factors if factor not in known]:
            # One term of an empirical interpolant costs as much as all of them together.
            for batch in itertools.batched(new, _ASSEMBLY_BATCH if self._separable else len(new)):
                known |= zip(batch, self.space.stiffness(Terms(batch)), strict=True)
            self.factors = Factors(known)
            self._terms = np.array([known[factor] for factor in self.factors])
            self.entries = list(self._terms)


class AssembledLoad:
    """One load as vectors, for the problem itself or for a dual. All methods are collective.

    Attributes:
        lifting_factors: The factors theta_q(y) of the level and of the Dirichlet data.
        liftings: For each factor, the function of least energy in A_0 with its boundary values.
        levels: For each factor, its term of the level.
    """

    def __init__(self, operator: AssembledOperator, forcing: Forcing) -> None:
        self.forcing, self._space = forcing, operator.space
        space, load, level = operator.space, forcing.load, forcing.level
        self.lifting_factors = Factors(level.factors, load.dirichlet.factors)
        self.levels = level.factors(self.lifting_factors.terms) @ level.terms
        self.liftings = space.boundary_values(load, self.lifting_factors.terms)
        if load.dirichlet:
            space.solver.set_matrix(operator.centre)
            self.liftings -= space.solver.solve(space.matrix(operator.centre) @ self.liftings)

    @cached_property
    def vectors(self) -> Floats:
        """The load vector of each term."""
        return self._space.loads(self.forcing.load, self.forcing.load.factors.terms)

    def solution(self, y: Floats, entries: Floats, guess: Floats | None = None) -> Floats:
        """The full solution (dofs, 1) at one row of y, less its lifting. `entries` are A(y)'s."""
        space, lifting, load = self._space, self.lifting(y), self.forcing.load
        rhs = self.vectors @ load.factors(y).T if load.separable else space.loads(load, y)
        if load.dirichlet:
            rhs -= space.matrix(entries) @ lifting
        space.solver.set_matrix(entries)
        return space.solver.solve(rhs, None if guess is None else guess - lifting)

    def lifting(self, y: Floats) -> Floats:
        """The functions (dofs, K) that carry the boundary values for rows of y."""
        return self.liftings @ self.lifting_factors(y).T
