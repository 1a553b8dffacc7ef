"""Lognormal fields and layers, against closed forms."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from nonaffine import NORMAL, Layers, Waves, flow_cell, matern_cell, moments, normal_rule
from plain_solver import PlainSolver
from problems import BOTTOM, LEFT, TOP, box

import scfe_dolfinx as scfe

KINDS = {
    "reduced": {"surrogate": "reduced", "rtol": 0.01},
    "polynomial": {"surrogate": "polynomial", "rtol": 0.03},
    "per-point": {"meshes": "per-point", "rtol": 0.05},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", [Waves, Layers])
def test_the_bounds_hold_the_closed_form(column, kind):
    column = column()
    solution = scfe.solve(column.problem, qtol=0.01, **KINDS[kind])
    assert solution.converged
    z, weights = normal_rule(13, 3)
    z, weights = z[weights > 1e-12], weights[weights > 1e-12]
    errors, norms = column.errors(solution, column.values(z))
    error = np.sqrt(weights @ errors / (weights @ norms))
    if error > 1e-9:  # Three functions hold the layers exactly.
        assert error <= solution.error_bound <= 3 * error
    else:
        assert solution.error_bound < 1e-6

    z, weights = normal_rule(30, 3)
    flow, exact = solution.quantities["flow"], column.flow(column.values(z))
    assert flow.guaranteed
    assert flow.error_bound < 0.01 * np.sqrt(weights @ exact**2)
    assert (flow.mean, flow.std) == pytest.approx(moments(exact, weights), abs=flow.error_bound)


def test_kellers_identity():
    msh, tags, field = matern_cell(modes=6, std=0.8)
    cases = [(1, (1, 2)), (-1, (BOTTOM, TOP))]
    problems = [
        flow_cell(msh, tags, field.parameters, ufl.exp(sign * field.expression), ends)
        for sign, ends in cases
    ]
    along, across = (scfe.solve(problem, qtol=1e-3).quantities["flow"] for problem in problems)
    z = np.random.default_rng(0).normal(size=(200, 6))
    assert np.ptp(np.log(along(z))) > 2
    assert along(z) * across(z) == pytest.approx(1, abs=1e-3)


def test_the_bound_holds_for_fourteen_modes():
    msh, tags, field = matern_cell()
    problem = flow_cell(msh, tags, field.parameters, ufl.exp(field.expression))
    solution = scfe.solve(problem, rtol=0.02)
    assert solution.converged
    assert len(solution.points) <= 2000
    error = scfe.verify(problem, solution).error
    assert error <= solution.error_bound <= 3 * error
    z = np.random.default_rng(1).normal(size=(4, 14))
    found = scfe.verify(problem, solution, z)
    ratios = scfe.certify(problem, solution, z) / (found.energy_error / found.energy_norm)
    assert np.all((ratios >= 1) & (ratios < 3))


@pytest.mark.parametrize("surrogate", ["polynomial", "reduced"])
def test_moments_and_sobol_indices_of_a_lognormal_quotient(surrogate):
    """u(1) = q / k, where the product of independent factors has closed forms for everything."""
    msh, tags = box(2, 2)
    k = scfe.Parameter(msh, "k", scipy.stats.lognorm(0.5, scale=2))
    q = scfe.Parameter(msh, "q", scipy.stats.norm(3, 1))
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "neumann": {2: q}}
    quantities = {"end": lambda u: u * ufl.ds(2)}
    problem = scfe.Problem(msh, [k, q], coefficient=k, quantities=quantities, **data)
    solution = scfe.solve(problem, rtol=1e-4, qtol=1e-4, surrogate=surrogate)
    inverse, end = scipy.stats.lognorm(0.5, scale=0.5), solution.quantities["end"]
    variance = 10 * inverse.moment(2) - 9 * inverse.mean() ** 2
    assert (end.mean, end.variance) == pytest.approx((3 * inverse.mean(), variance), rel=2e-4)
    first = {"k": 9 * inverse.var() / variance, "q": inverse.mean() ** 2 / variance}
    assert end.sobol().first == pytest.approx(first, abs=1e-3)
    assert end.sobol().total["k"] == pytest.approx(1 - first["q"], abs=1e-3)
    assert solution.mean().x.array.max() == pytest.approx(3 * inverse.mean(), rel=1e-3)
    assert solution.variance().x.array.max() == pytest.approx(variance, rel=1e-3)
    assert solution.parameters == {"k": (0, np.inf), "q": (-np.inf, np.inf)}


@pytest.mark.parametrize("law", [scipy.stats.gamma(4), scipy.stats.gumbel_r(1, 2)])
def test_other_unbounded_distributions(law):
    msh, _ = box(2, 2)
    q = scfe.Parameter(msh, "q", law)
    quantities = {"mean": lambda u: u * ufl.dx}
    data = {"reaction": 1, "source": q, "neumann": {}, "quantities": quantities}
    mean = scfe.solve(scfe.Problem(msh, [q], coefficient=1, **data), qtol=1e-3).quantities["mean"]
    assert (mean.mean, mean.std) == pytest.approx((law.mean(), law.std()), rel=1e-3)
    assert mean([[0.7], [9.0]]) == pytest.approx([0.7, 9.0], rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_field_is_whole_and_goes_on(kind, tmp_path):
    column = Waves((0.4, 0.3))
    first = scfe.solve(column.problem, **KINDS[kind] | {"rtol": 0.1})
    first.save(tmp_path / "first.npz")
    z, x = np.array([[0.3, -1.2], [2.5, 1.0]]), [[0.3, 0.4]]
    for copy in (scfe.load(tmp_path / "first.npz"), pickle.loads(pickle.dumps(first))):
        assert copy.evaluate(z, x) == pytest.approx(first.evaluate(z, x), rel=1e-13)
        assert copy.quantities["flow"](z) == pytest.approx(first.quantities["flow"](z), rel=1e-13)
        assert copy.quantities["flow"].sobol() == first.quantities["flow"].sobol()
    second = scfe.solve(Waves((0.4, 0.3)).problem, start=copy, rtol=first.error_bound / 3)
    assert second.converged
    assert second.quantities["flow"](z) == pytest.approx(column.flow(z), rel=1e-3)
    with pytest.raises(scfe.InputError, match="coefficient"):
        scfe.solve(Waves((0.4, 0.31)).problem, start=copy)


def test_a_file_of_version_4_opens_and_goes_on():
    stored = scfe.load(Path(__file__).parent / "data" / "version4_field.npz")
    column, z = Waves((0.4, 0.3)), np.array([[0.3, -1.2], [2.5, 1.0]])
    assert stored.quantities["flow"](z) == pytest.approx(column.flow(z), rel=1e-3)
    errors, norms = column.errors(stored, z)
    assert np.sqrt(errors / norms).max() < 0.03
    assert scfe.solve(column.problem, start=stored, rtol=stored.error_bound / 3).converged


def test_a_full_basis_ends_the_run_with_a_bound_that_holds(monkeypatch):
    monkeypatch.setattr("scfe_dolfinx.reduced_basis.model._MOST_FUNCTIONS", 4)
    msh, tags, field = matern_cell()
    problem = flow_cell(msh, tags, field.parameters, ufl.exp(field.expression))
    solution = scfe.solve(dataclasses.replace(problem, quantities=None), rtol=0.02)
    assert (solution.stop_reason, solution.converged) == ("max_basis", False)
    assert any("fewer modes" in sentence for sentence in solution.warnings)
    error = scfe.verify(problem, solution).error
    assert 0.02 < error <= solution.error_bound <= 3 * error


def test_the_correlated_parameters_of_the_guide():
    page = (Path(__file__).parents[1] / "docs" / "random-fields.md").read_text()
    names = {}
    exec(page.split("## Correlated")[1].split("```")[1].removeprefix("python"), names)
    z = np.array([[1.0, 0.0], [-0.5, 1.5]])
    k = [2, 0.3] * np.exp(z @ [[0.5, 0.8 * 0.6], [0, 0.8 * 0.8]])
    (msh, tags), heat = box(2, 32), names["solution"].quantities["heat"]
    data = {"facet_tags": tags, "dirichlet": dict.fromkeys(range(1, 5), fem.Constant(msh, 0.0))}
    for row, (left, right) in zip(z, k, strict=True):
        a = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, left, right)
        u = PlainSolver(msh, [], 2, coefficient=a, source=1.0, **data).solve([])
        assert heat(row) == pytest.approx(fem.assemble_scalar(fem.form(u * ufl.dx)), rel=1e-3)


@pytest.mark.slow
def test_a_rough_field_ends_on_a_budget_and_says_what_to_change():
    msh, _ = box(2, 16)
    field = scfe.random_field(msh, "g", covariance="exponential", length=0.3, std=1.5, modes=12)
    problem = scfe.Problem(msh, field.parameters, coefficient=ufl.exp(field.expression), source=1)
    solution = scfe.solve(problem, rtol=0.05, max_points=60)
    assert solution.stop_reason == "max_points"
    assert solution.error_bound > 0.05
    assert any("fewer modes" in sentence for sentence in solution.warnings)


def stated(coefficient, distribution=NORMAL, source=1.0):
    msh, _ = box(2, 4)
    z, x = scfe.Parameter(msh, "z", distribution), ufl.SpatialCoordinate(msh)[0]
    return scfe.Problem(msh, [z], coefficient=coefficient(z, x), source=source)


@pytest.mark.parametrize(
    ("coefficient", "distribution", "words"),
    [
        (lambda z, x: z, scipy.stats.norm(10, 1), "positive.*lognormal"),
        (lambda z, x: 5 + z * ufl.sin(3 * x), NORMAL, "positive.*lognormal"),
        (lambda z, x: 0.5 + ufl.sin(z * x), (0, 5), "positive"),
        (lambda z, x: ufl.exp(400 * z * x), NORMAL, "overflow"),
        (lambda z, x: ufl.exp(z * x), (0, 1000), "overflow"),
        (lambda z, x: ufl.conditional(x < z, 1, 2), (0.3, 0.6), "jump.*tanh"),
    ],
)
def test_bad_coefficients(coefficient, distribution, words):
    with pytest.raises(scfe.InputError, match=f"coefficient.*{words}"):
        stated(coefficient, distribution)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"norm": "max"}, "norm.*l2"),
        ({"eps": 1.0}, "eps.*affine"),
        ({"nodes": "clenshaw-curtis"}, "nodes.*leja"),
    ],
)
def test_options_that_do_not_fit_a_field(options, words):
    with pytest.raises(scfe.InputError, match=words):
        scfe.solve(stated(lambda z, x: ufl.exp(z * x)), **options)
