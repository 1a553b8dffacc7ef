"""The classes behind the kinds of quantity, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import LEFT, RIGHT, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.problem.functional import PointFunctional
from scfe_dolfinx.quantities import evaluators

K = np.array([[1.0], [1.3], [2.0]])


def slab(quantities):
    """-k u'' = 2 between two cold walls, so u = x (1 - x) / k."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    k = scfe.Parameter(msh, "k", (1, 2))
    return scfe.Problem(
        msh,
        [k],
        coefficient=k,
        source=2.0,
        facet_tags=side_tags(msh),
        dirichlet={LEFT: 0.0, RIGHT: 0.0},
        quantities=quantities,
    )


def test_kinds_in_any_order_keep_their_values():
    """Point values share a search, so a slip in their positions would swap them."""
    quantities = {
        "near": scfe.PointValue((0.1, 0.3)),
        "square": lambda u: u * u * ufl.dx,
        "left": scfe.Flux(LEFT),
        "middle": scfe.PointValue((0.5, 0.8)),
        "integral": lambda u: u * ufl.dx,
    }
    k = K[:, 0]
    exact = [0.09 / k, 1 / (30 * k**2), -np.ones(3), 0.25 / k, 1 / (6 * k)]
    found = scfe.solve(slab(quantities), qtol=1e-3, degree=2).quantities
    assert list(found) == list(quantities)
    for quantity, values in zip(found.values(), exact, strict=True):
        assert quantity(K) == pytest.approx(values, rel=1e-3)


class SquareAt(scfe.PointValue):
    """u(x)^2, which is neither an integral nor affine in u."""

    def _functional(self, name, context, facet_tags):
        return SquareFunctional(name, context, np.array(self.x))


class SquareFunctional(PointFunctional):
    def separated(self, separation):
        return None


class SquareEvaluator(evaluators.PointEvaluator):
    error = evaluators.Evaluator.error

    def values(self, basis, y, weights, richer=False):
        return super().values(basis, y, weights) ** 2

    def value(self, solution):
        return super().value(solution) ** 2

    def derivative(self, space, y, U):
        shapes = super().derivative(space, y, U)
        return 2 * (shapes @ U[:, 0]) * shapes


@pytest.mark.parametrize("options", [{"qtol": 1e-2, "degree": 1}, {"eps": 1e-3, "degree": 2}])
def test_a_new_kind_needs_only_its_classes(options, monkeypatch):
    monkeypatch.setitem(evaluators._EVALUATORS, SquareFunctional, SquareEvaluator)
    solution = scfe.solve(slab({"square": SquareAt((0.3, 0.4))}), **options)
    quantity, exact = solution.quantities["square"], (0.21 / K[:, 0]) ** 2
    assert solution.converged
    assert quantity(K) == pytest.approx(exact, rel=1e-2)
    if "qtol" in options:
        assert np.abs(quantity(K) - exact).max() <= quantity.error_bound
