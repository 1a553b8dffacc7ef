"""Integrating a quantity's form for many functions at once, on a mesh that is plain data."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ufl.classes import Grad

from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.expressions.evaluation import Evaluation
from scfe_dolfinx.expressions.factors import Factor, Factors
from scfe_dolfinx.expressions.linearity import VALUE, weights_of
from scfe_dolfinx.expressions.trees import Expr
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.bends import Cells
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import Comm, allreduce
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.problem.functional import Functional
from scfe_dolfinx.problem.integrals import Integral
from scfe_dolfinx.solution.quantity_data import LinearForm

# The degrees that quadrature may add where an integrand is no polynomial, by dimension.
_EXTRA_DEGREES = {2: (6, 12, 24, 48, 96), 3: (6, 12, 24, 48)}
# A nonlinear form is integrated at hundreds of y, so its rules end at about this many points.
_MOST_POINTS = 1_000_000
_MAX_EXACT_DEGREE = 4  # Up to this degree in u, a rule is exact without a trial.
_CHECKING_DEGREES = 6  # The degrees that a rule gains to check another.
# A derivative spreads a jump of a form over this share of u's range, so that quadrature sees it.
_SMEARING = 1e-2


@dataclass(frozen=True)
class Integrator:
    """Integrals of a quantity, by rules that add `extra_degree` where they cannot be exact."""

    functional: Functional
    integrals: Sequence[Integral]
    box: Box
    extra_degree: int

    @classmethod
    def resolving(
        cls,
        functional: Functional,
        box: Box,
        comm: Comm,
        trial: tuple[FunctionData, Floats, Floats] | None,
        accuracy: float,
    ) -> tuple["Integrator", bool]:
        """The first rule that the next one confirms, and whether there is one. Collective.

        `trial` has this rank's arguments for a call, or is `None` if it has no cells.
        """
        dim = functional.fields.initial.dim
        rules = [cls(functional, functional.integrals, box, d) for d in _EXTRA_DEGREES[dim]]
        free = (integral for integral in functional.integrals if integral.degree is None)
        if not any(map(rules[0]._inexact, free)):
            return rules[0], True
        if functional.degree_in_u > 1:
            cells = comm.allreduce(len(trial[0].mesh) if trial else 0)
            cheap = sum(cells * (rule.extra_degree // 2) ** dim <= _MOST_POINTS for rule in rules)
            rules = rules[: max(cheap, 2)]
        count = max(comm.allgather(len(trial[2]) if trial else 0))

        def tried(rule: Integrator) -> Floats:
            return allreduce(comm, rule(*trial) if trial else np.zeros((2, count)))

        values = tried(rules[0])[0]
        for rule, richer in itertools.pairwise(rules):
            coarse, (values, sizes) = values, tried(richer)
            if not np.any(np.abs(values - coarse) > accuracy * sizes):
                return rule, True
        return rules[-1], False

    def richer(self) -> "Integrator":
        """An integrator that shows the error of this one, also where the user gave a low degree."""
        given = max((integral.degree or 0 for integral in self.integrals), default=0)
        integrals = [replace(integral, degree=None) for integral in self.integrals]
        return replace(
            self,
            integrals=integrals,
            extra_degree=max(self.extra_degree, given) + _CHECKING_DEGREES,
        )

    def __call__(self, data: FunctionData, y: Floats, weights: Floats) -> Floats:
        """The integrals of the integrands and of their sizes on a mesh, (2, K).

        u is each row of `weights` times the functions; `y` has a row for each, or for all.
        """
        sums = np.zeros((2, len(weights)))
        for integral, rule, given in self._arguments(data, y, weights, len(weights)):
            values = Evaluation(self.functional.fields, rule.points, given)(integral.integrand)
            sums += _integrated(integral, rule, values, len(weights))
        return sums

    def derivative(self, data: FunctionData, y: Floats) -> Floats:
        """The quantity's derivative by each dof, for one function and one row of y.

        A jump in u is smeared, and points at which the derivative is not finite are left out.
        """
        u, result = self.functional.u, np.zeros(len(data.values))
        for integral, rule, given in self._arguments(data, y, np.ones((1, 1)), 1):
            steepest = np.abs(given.get(Grad(u), 0.0)).max()
            ranges = {VALUE: np.ptp(data.values)} | dict.fromkeys(range(data.mesh.dim), steepest)
            smearing = {key: float(_SMEARING * size) or 1.0 for key, size in ranges.items()}
            weights = weights_of(integral.integrand, u, smearing)
            evaluate = Evaluation(self.functional.fields, rule.points, given)
            basis = np.broadcast_to(np.eye(n := data.dofmap.shape[1]), (len(rule), n, n))
            density = _variation(weights, evaluate, rule, data.degree, basis)
            density = np.where(np.isfinite(density), density, 0.0)
            shares = (_measure(integral, rule)[:, :, None] * density).sum(axis=1)
            np.add.at(result, data.dofmap[rule.cells], shares)
        return result

    def linear_form(
        self,
        terms: Mapping[Factor, Sequence[Integral]],
        comm: Comm,
        functions: Mapping[int, FunctionData],
        weights: Floats,
    ) -> LinearForm:
        """Apply each term of an affine quantity to each function of a basis. Collective.

        Args:
            terms: The integrals of each factor, as `Functional.separated` gives them.
            comm: The ranks.
            functions: This rank's cells of some of the functions, by the position of the first.
            weights: Some solutions in the basis, which tell the size of the integrands.
        """
        factors, centre = Factors(terms), np.zeros((1, len(self.box)))
        slopes = np.zeros((2, len(factors), weights.shape[1]))
        constants = np.zeros((2, len(factors)))
        for (first, data), (q, factor) in itertools.product(functions.items(), enumerate(factors)):
            width = data.values.shape[1]
            arguments = replace(self, integrals=terms[factor])._arguments
            for integral, rule, given in arguments(data, centre, np.zeros((1, width)), width):
                evaluate = Evaluation(self.functional.fields, rule.points, given)
                linear = weights_of(integral.integrand, self.functional.u)
                nodal = data.values[data.dofmap[rule.cells]]
                density = _variation(linear, evaluate, rule, data.degree, nodal)
                slopes[:, q, first : first + width] += _integrated(integral, rule, density, width)
                if first == 0:
                    at_zero = evaluate(integral.integrand)
                    constants[:, q] += _integrated(integral, rule, at_zero, 1)[:, 0]
        slopes, constants = allreduce(comm, slopes), allreduce(comm, constants)
        sizes = (np.abs(weights) @ slopes[1].T).max(axis=0) + constants[1]
        return LinearForm(factors, slopes[0], constants[0], float(abs(factors(centre)[0]) @ sizes))

    def _arguments(
        self, data: FunctionData, y: Floats, weights: Floats, columns: int
    ) -> Iterator[tuple[Integral, Quadrature, dict[Any, Any]]]:
        """Each integral's rules, with the parameters, u and its gradient at their points.

        The rules are small enough for arrays with `columns` values at each point.
        """
        u, physical = self.functional.u, self.box.physical(y)
        given = {parameter: physical[:, n] for n, parameter in self.functional.parameters.items()}
        for integral in self.integrals:
            with_gradient = integral.holds_gradient(u)
            for rule in self._rules(integral, data, columns):
                nodal = data.values[data.dofmap[rule.cells]] @ weights.T
                unknowns = {u: rule.values(data.degree, nodal)}
                if with_gradient:
                    unknowns[Grad(u)] = rule.gradients(data.degree, nodal).swapaxes(2, 3)
                yield integral, rule, given | unknowns

    def _inexact(self, integral: Integral) -> bool:
        functional = self.functional
        varies = functional.fields.varies_in_cells(integral.integrand)
        return varies or functional.degree_in_u > _MAX_EXACT_DEGREE

    def _rules(self, integral: Integral, data: FunctionData, columns: int) -> Iterator[Quadrature]:
        """Rules that together cover an integral's region."""
        mesh, dim, initial = data.mesh, data.mesh.dim, self.functional.fields.initial
        degree = int(min(self.functional.degree_in_u, _MAX_EXACT_DEGREE)) * data.degree
        if initial.axisymmetric:
            degree += 1
        bends, steep = (
            self.functional.domain.bends(mesh),
            self.functional.degree_in_u > _MAX_EXACT_DEGREE,
        )

        def rule_for(cells: Cells) -> tuple[Floats, Floats, int]:
            """The points and weights for some cells, and the numbers that each cell takes."""
            added = self.extra_degree if self._inexact(integral) else 0
            if added and not steep:
                added = bends.added_degree(self.functional, cells, added)
            chosen = degree + added if integral.degree is None else integral.degree
            X, weights = simplex.quadrature(dim - integral.on_facets, chosen)
            return X, weights, len(X) * dim * max(columns, 8)

        if not integral.on_facets:
            covered = np.flatnonzero(integral.region[mesh.ancestor])
            for inside in (covered[group] for group in bends.groups(covered)):
                X, weights, width = rule_for(inside)
                for part in chunks(len(inside), width):
                    yield Quadrature(initial, mesh, inside[part], X, weights)
            return
        X, weights, width = rule_for(slice(None))
        facets = initial.facets_under(mesh.ancestor, mesh.masks)
        for side, vertices in enumerate(simplex.face_vertices(dim)):
            inside = np.flatnonzero(np.append(integral.region, False)[facets[:, side]])
            for part in chunks(len(inside), width):
                cells, points = inside[part], simplex.on_faces(X, vertices)
                yield Quadrature(initial, mesh, cells, points, weights, np.full(len(cells), side))


def _variation(
    weights: Mapping[int, Expr], evaluate: Evaluation, rule: Quadrature, degree: int, nodal: Floats
) -> Any:
    """The values (cells, q, K) of w v + w' . grad v, for v with nodal values (cells, basis, K)."""
    tests = {VALUE: rule.values(degree, nodal)} if VALUE in weights else {}
    if weights.keys() - {VALUE}:
        tests |= enumerate(np.moveaxis(rule.gradients(degree, nodal), 2, 0))
    with np.errstate(all="ignore"):
        return sum(evaluate(weight) * tests[key] for key, weight in weights.items())


def _integrated(integral: Integral, rule: Quadrature, values: Any, columns: int) -> Floats:
    """The integrals (2, columns) of values at a rule's points, and of their absolute values."""
    measure = _measure(integral, rule)
    values = np.broadcast_to(values, (*measure.shape, columns))
    return np.array([np.tensordot(measure, v, 2) for v in (values, np.abs(values))])


def _measure(integral: Integral, rule: Quadrature) -> Floats:
    return rule.sizes[:, None] * rule.weights if integral.along_axis else rule.measure
