"""Derivatives against differences and closed forms, and expansions against known polynomials."""

import dataclasses
import pickle
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import scipy.stats
from nonaffine import Layers
from problems import layers_flux
from surrogates import KINDS, solved, wall

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.expressions.operations import OPERATIONS


def inside(solution, count):
    box = result_of(solution).surrogate.box
    return box.physical(np.random.default_rng(0).uniform(-0.98, 0.98, (count, len(box))))


def differences(function, y, steps):
    """The change over each of some steps, by central differences of the fourth order."""

    def along(step):
        near, far = (function(y + k * step) - function(y - k * step) for k in (1, 2))
        return (8 * near - far) / 12

    return np.transpose([along(steps * unit) for unit in np.eye(y.shape[-1])])


def assert_gradients_match(solution):
    box, y = result_of(solution).surrogate.box, inside(solution, 6)
    steps = box.physical(box.reference(y)[0] + 1e-3) - y
    for quantity in solution.quantities.values():
        expected, found = differences(quantity, y, steps), quantity.gradient(y)
        assert found * steps == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
        assert quantity.gradient(y[2]) == pytest.approx(found[2])


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    assert_gradients_match(solved(kind))


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "data").glob("*.npz")), ids=lambda path: path.stem
)
def test_files_of_every_version_have_gradients(path):
    assert_gradients_match(scfe.load(path))


def test_the_gradient_at_the_corners_is_that_of_the_closed_form():
    flow = scfe.solve(wall((0.1, 10), cooled=False), qtol=1e-4).quantities["flow"]
    y = np.array([[0.1, 0.5, 1], [10, 1, 2], [0.1, 1, 2]])
    (k1, k2, head), q = y.T, layers_flux(y)
    exact = np.transpose([q**2 / (2 * head * k1**2), q**2 / (2 * head * k2**2), q / head])
    assert flow.gradient(y) == pytest.approx(exact, rel=1e-6)
    with pytest.raises(scfe.InputError, match="k1 = 11 is outside"):
        flow.gradient([11, 1, 1])


@pytest.mark.parametrize("kind", OPERATIONS, ids=lambda kind: kind.__name__)
def test_each_operation_has_its_derivative(kind):
    function, name = OPERATIONS[kind].value, kind.__name__
    operands = np.array([0.7, 0.4, 0.2])[: OPERATIONS[kind].arity]
    found = OPERATIONS[kind].pull_back(2.0, function(*operands), *operands)
    expected = 2e4 * differences(lambda a: 1.0 * function(*a), operands, 1e-4)
    first = int(name.startswith("Bessel"))  # The order is a constant.
    assert found[first:] == pytest.approx(expected[first:], abs=1e-8)


def sobol_of(degrees, coefficients):
    shares, depends = coefficients[1:] ** 2 / np.sum(coefficients[1:] ** 2), degrees[1:] > 0
    return shares * (depends.sum(axis=1) == 1) @ depends, shares @ depends


@pytest.mark.parametrize("kind", KINDS)
def test_the_chaos_reproduces_the_quantity_its_mean_and_its_indices(kind):
    solution = solved(kind)
    y = inside(solution, 50)
    for quantity in solution.quantities.values():
        degrees, coefficients = chaos = quantity.chaos()
        slack = max(quantity.error_bound or 0, 1e-3 * quantity.std)
        assert chaos.error < 1e-4 * quantity.std
        assert chaos(y) == pytest.approx(quantity(y), abs=2e-3 * quantity.std)
        assert not degrees[0].any()
        assert len(np.unique(degrees, axis=0)) == len(degrees)
        assert coefficients[0] == pytest.approx(quantity.mean, abs=slack)
        assert np.linalg.norm(coefficients[1:]) == pytest.approx(quantity.std, abs=slack)
        for found, shares in zip(sobol_of(*chaos), quantity.sobol(), strict=True):
            assert found == pytest.approx(list(shares.values()), abs=0.01)
    assert pickle.loads(pickle.dumps(chaos))(y[0]) == chaos(y[0])


def test_the_polynomials_are_legendre_and_jacobi_also_on_a_wide_range():
    problem = wall((0.1, 10), scipy.stats.beta(2, 3, 0.5, 0.5), cooled=False)
    solution = scfe.solve(problem, qtol=1e-4)
    degrees, coefficients = solution.quantities["flow"].chaos()
    y = inside(solution, 40)
    t = 2 * (y - [0.1, 0.5, 1]) / [9.9, 0.5, 1] - 1
    products = np.ones((len(y), len(degrees)))
    for n, shape in enumerate([(0, 0), (2, 1), (0, 0)]):
        points, weights = scipy.special.roots_jacobi(200, *shape)
        squares = scipy.special.eval_jacobi(degrees[:, n], *shape, points[:, None]) ** 2
        norms = np.sqrt(weights @ squares / weights.sum())
        products *= scipy.special.eval_jacobi(degrees[:, n], *shape, t[:, n, None]) / norms
    assert products @ coefficients == pytest.approx(layers_flux(y), abs=5e-4)


def test_the_polynomials_of_a_lognormal_parameter_are_hermite_in_its_logarithm():
    layers = Layers()
    degrees, coefficients = scfe.solve(layers.problem, qtol=1e-3).quantities["flow"].chaos()
    z = np.random.default_rng(0).normal(size=(20, 3))
    norms = np.sqrt(scipy.special.factorial(degrees))
    products = (scipy.special.eval_hermitenorm(degrees, z[:, None]) / norms).prod(axis=2)
    assert products @ coefficients == pytest.approx(layers.flow(layers.values(z)), rel=1e-3)


def test_an_expansion_that_falls_short_says_so(monkeypatch):
    monkeypatch.setattr("scfe_dolfinx.solution.chaos._MOST_TERMS", 5)
    flow = scfe.solve(wall((0.01, 10), cooled=False), qtol=1e-4).quantities["flow"]
    with pytest.warns(RuntimeWarning, match="5 terms leave an error"):
        chaos = flow.chaos()
    assert chaos.error == pytest.approx(np.sqrt(flow.variance - chaos[1][1:] @ chaos[1][1:]), 0.2)


def test_notebooks_get_tables_in_which_names_stay_text():
    problem = wall(cooled=False)
    quantities = {"<b>flow</b>": problem.quantities["flow"]}
    solution = scfe.solve(dataclasses.replace(problem, quantities=quantities), qtol=1e-3)
    (quantity,) = solution.quantities.values()
    for shown in (solution, solution.quantities, quantity):
        tables = ET.fromstring(f"<div>{shown._repr_html_()}</div>")
        cells = [cell.text for cell in tables.iter() if cell.tag in ("td", "th")]
        assert ("<b>flow</b>" in cells) == (shown is not quantity)
        assert float(tables.find(".//td").text) == pytest.approx(quantity.mean, rel=1e-5)
        assert any(cell.endswith("guaranteed") for cell in cells)
