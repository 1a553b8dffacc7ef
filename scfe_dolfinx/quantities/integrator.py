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
from scfe_dolfinx.mesh import simplex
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
_POLYNOMIAL = 4  # Up to this degree in u, a rule is exact without a trial.
_AMPLIFIED = 2.0**100  # A slope is taken with so large a u that no constant term can drown it.
_RICHER = 6  # The degrees that a rule gains to check another.
# Difference quotients take this share of the range of u, which also smears a jump in a form.
_STEP = 1e-2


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
        if not any(rules[0]._inexact(own) and own.degree is None for own in functional.integrals):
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
        """Rules that show the error of these, also where the user gave a low degree."""
        given = max((own.degree or 0 for own in self.integrals), default=0)
        integrals = [replace(own, degree=None) for own in self.integrals]
        return replace(
            self, integrals=integrals, extra_degree=max(self.extra_degree, given) + _RICHER
        )

    def __call__(self, data: FunctionData, y: Floats, weights: Floats) -> Floats:
        """The integrals of the integrands and of their sizes on a mesh, (2, K).

        u is each row of `weights` times the functions; `y` has a row for each, or for all.
        """
        sums = np.zeros((2, len(weights)))
        for integral, rule, given in self._arguments(data, y, weights):
            values, measure = self._values(integral, rule, given), _measure(integral, rule)
            values = np.broadcast_to(values, (*measure.shape, len(weights)))
            sums += [np.tensordot(measure, v, 2) for v in (values, np.abs(values))]
        return sums

    def derivative(self, data: FunctionData, y: Floats) -> Floats:
        """Roughly that by each dof, for one function and one row of y."""
        u, result = self.functional.u, np.zeros(len(data.values))
        for integral, rule, given in self._arguments(data, y, np.ones((1, 1))):
            basis = np.broadcast_to(np.eye(n := data.dofmap.shape[1]), (len(rule), n, n))
            changes = [(u, np.ones(1), rule.values(data.degree, basis), np.ptp(data.values))]
            if Grad(u) in given:
                slopes = rule.gradients(data.degree, basis)
                for i, unit in enumerate(np.eye(data.mesh.dim)):
                    changes.append((Grad(u), unit, slopes[:, :, i], np.abs(given[Grad(u)]).max()))
            for key, unit, tests, size in changes:
                step = _STEP * size or 1.0
                up, down = (
                    self._values(integral, rule, {**given, key: given[key] + sign * step * unit})
                    for sign in (1, -1)
                )
                density = _measure(integral, rule)[:, :, None] * (up - down) / (2 * step)
                np.add.at(result, data.dofmap[rule.cells], np.nan_to_num(density * tests).sum(1))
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
            terms: `Functional.separated`.
            comm: The ranks.
            functions: This rank's cells of some of the functions, by the position of the first.
            weights: Some solutions in the basis, which tell the size of the integrands.
        """
        factors, centre = Factors(terms), np.zeros((1, len(self.box)))
        slopes = np.zeros((2, len(factors), weights.shape[1]))
        constants = np.zeros((2, len(factors)))
        for (first, data), (q, factor) in itertools.product(functions.items(), enumerate(factors)):
            width = data.values.shape[1]
            probes = _AMPLIFIED * np.eye(width + 1, width, -1)
            sums = replace(self, integrals=terms[factor])(data, centre, probes)
            slopes[:, q, first : first + width] = (sums[:, 1:] - sums[:, :1]) / _AMPLIFIED
            constants[:, q] += sums[:, 0] * (first == 0)
        slopes, constants = allreduce(comm, slopes), allreduce(comm, constants)
        sizes = (np.abs(weights) @ slopes[1].T).max(axis=0) + constants[1]
        return LinearForm(factors, slopes[0], constants[0], float(abs(factors(centre)[0]) @ sizes))

    def _values(self, integral: Integral, rule: Quadrature, given: Mapping[Any, Any]) -> Any:
        return Evaluation(self.functional.fields, rule.points, given)(integral.integrand)

    def _arguments(
        self, data: FunctionData, y: Floats, weights: Floats
    ) -> Iterator[tuple[Integral, Quadrature, dict[Any, Any]]]:
        """Each integral's rules, with the parameters, u and its gradient at their points."""
        u, physical = self.functional.u, self.box.physical(y)
        given = {parameter: physical[:, n] for n, parameter in self.functional.parameters.items()}
        for integral in self.integrals:
            with_gradient = integral.holds_gradient(u)
            for rule in self._rules(integral, data, len(weights)):
                nodal = data.values[data.dofmap[rule.cells]] @ weights.T
                own = {u: rule.values(data.degree, nodal)}
                if with_gradient:
                    own[Grad(u)] = rule.gradients(data.degree, nodal).swapaxes(2, 3)
                yield integral, rule, given | own

    def _inexact(self, integral: Integral) -> bool:
        functional = self.functional
        varies = functional.fields.varies_in_cells(integral.integrand)
        return varies or functional.degree_in_u > _POLYNOMIAL

    def _rules(self, integral: Integral, data: FunctionData, columns: int) -> Iterator[Quadrature]:
        """Rules that together cover an integral's region."""
        mesh, dim, initial = data.mesh, data.mesh.dim, self.functional.fields.initial
        degree = int(min(self.functional.degree_in_u, _POLYNOMIAL)) * data.degree
        degree += initial.axisymmetric + self.extra_degree * self._inexact(integral)
        X, weights = simplex.quadrature(
            dim - integral.on_facets, degree if integral.degree is None else integral.degree
        )
        width = len(X) * dim * max(columns, 8)
        if not integral.on_facets:
            inside = np.flatnonzero(integral.region[mesh.ancestor])
            for part in chunks(len(inside), width):
                yield Quadrature(initial, mesh, inside[part], X, weights)
            return
        facets = initial.facets_under(mesh.ancestor, mesh.masks)
        for side, vertices in enumerate(simplex.face_vertices(dim)):
            inside = np.flatnonzero(np.append(integral.region, False)[facets[:, side]])
            for part in chunks(len(inside), width):
                cells, points = inside[part], simplex.on_faces(X, vertices)
                yield Quadrature(initial, mesh, cells, points, weights, np.full(len(cells), side))


def _measure(integral: Integral, rule: Quadrature) -> Floats:
    return rule.sizes[:, None] * rule.weights if integral.along_axis else rule.measure
