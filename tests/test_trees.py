"""The fold over UFL trees, formulas and linearisation, against closed forms and UFL itself."""

import functools
import math
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import classes as node
from ufl.algorithms import expand_derivatives

import scfe_dolfinx as scfe
from scfe_dolfinx.expressions.degrees import degree_in
from scfe_dolfinx.expressions.evaluation import Evaluation, Fields, summands
from scfe_dolfinx.expressions.factors import Factors
from scfe_dolfinx.expressions.formula import Formula, operation
from scfe_dolfinx.expressions.linearity import VALUE, weights_of
from scfe_dolfinx.expressions.operations import OPERATIONS
from scfe_dolfinx.expressions.trees import fold
from scfe_dolfinx.io.saved_factors import read_factors, stored_factors
from scfe_dolfinx.mesh.initial import InitialMesh

MESH = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
u = ufl.Coefficient(fem.functionspace(MESH, ("Lagrange", 1)))
x = ufl.SpatialCoordinate(MESH)
du = ufl.grad(u)


def evaluated(expr, values):
    """A tree at one place, for some values of u, with the gradient (u^2, 1 - u)."""
    initial = InitialMesh(MESH)
    given = {u: values, du: np.stack([values**2, 1 - values], axis=-1)}
    evaluate = Evaluation(Fields(initial), initial.cell_points([0], np.full((1, 2), 0.3)), given)
    return np.ravel(sum(map(evaluate, summands(expr, "test"))) + 0 * values)


def test_the_fold_takes_a_deep_tree_and_visits_shared_subtrees_once():
    tree, visits = u, []
    for _ in range(3000):
        tree = ufl.atan2(tree, tree)

    def count_leaves(expr, counts):
        visits.append(expr)
        return sum(counts) or 1

    assert fold(tree, count_leaves) == 2**3000
    assert len(visits) == 3001


@pytest.mark.parametrize(
    ("expr", "degree"),
    [
        (ufl.sin(x[0]), 0),
        (ufl.conditional(x[0] < 0.5, u, 1) / x[1], 1),
        (u**2 * du[0] + u, 3),
        (1 / u, math.inf),
        (ufl.conditional(u < 0.5, 1, 0), math.inf),
    ],
)
def test_the_degree_in_u(expr, degree):
    assert degree_in(expr, u) == degree


@pytest.mark.parametrize(
    "expr",
    [
        x[0] * u / (1 + x[1]) + 3,
        u**3 / (2 + du[0] * u),
        ufl.sqrt(du[0] ** 2 + du[1] ** 2) * ufl.exp(-u),
        ufl.max_value(u - 0.5, 0) + abs(du[1] - 0.4) + u ** du[0],
        ufl.conditional(x[0] < 2, ufl.bessel_J(1, u), u) + ufl.atan2(u, du[1]),
    ],
)
def test_the_weights_are_the_derivatives_that_ufl_finds(expr):
    values, weights = np.array([0.2, 0.7, 0.9]), weights_of(expr, u)
    for key, leaf in {VALUE: u, 0: du[0], 1: du[1]}.items():
        symbols = {term: ufl.variable(term) for term in (u, du[0], du[1])}
        expected = expand_derivatives(ufl.diff(ufl.replace(expr, symbols), symbols[leaf]))
        found = evaluated(weights.get(key, ufl.zero()), values)
        assert found == pytest.approx(evaluated(expected, values))


@pytest.mark.parametrize(
    "condition",
    [u > 0.5, 2 * u > 1, ufl.Not(u < 0.5), ufl.And(u > 0.5, u < 2), ufl.Or(u < -1, u >= 0.5)],
)
def test_the_smeared_derivative_of_a_jump_integrates_to_its_height(condition):
    values = (np.arange(1000) + 0.5) / 1000
    weight = weights_of(ufl.conditional(condition, 4, 1), u, {VALUE: 0.01})[VALUE]
    assert evaluated(weight, values).mean() == pytest.approx(3)


def test_a_formula_of_many_parameters_has_its_value_and_gradient():
    count = 1000
    parameters = [Formula.parameter(n, 0.0, 2 / count, False) for n in range(count)]
    total = functools.reduce(functools.partial(operation, node.Sum), parameters)
    factors = Factors([(operation(node.Exp, total),)])
    y = np.random.default_rng(0).uniform(-1, 1, (3, count))
    expected = np.exp((1 + y).mean(axis=1, keepdims=True))
    assert factors(y) == pytest.approx(expected)
    assert factors.pull_back(y, np.ones((3, 1))) == pytest.approx(expected / count + 0 * y)


def test_formulas_keep_the_layout_and_the_order_of_saved_files():
    k, h = ["parameter", 0, 1.0, 2.0, False], ["parameter", 1, 1.0, 9.0, True]
    listed = [[], [1], [["Division", 1.0, ["Sum", ["Exp", k], h]]], [["Product", k, k]], [h]]
    factors = read_factors(listed, 2)
    assert stored_factors(factors) == listed
    assert factors(np.zeros((1, 2)))[0] == pytest.approx([1, 0, 1 / (np.exp(1.5) + 3), 2.25, 3])


def test_the_report_knows_each_operation_that_browsers_have():
    script = (Path(scfe.__file__).parent / "reporting/templates/surrogate.js").read_text()
    known = set(re.findall(r"^  ([A-Z]\w+): ", script, re.MULTILINE))
    missing = {kind.__name__ for kind in OPERATIONS} - known
    assert missing == {"Erf", "BesselI", "BesselJ", "BesselK", "BesselY"}
