"""What release 0.2 added to solving, to quantities and to solutions."""

import concurrent.futures
import copy
import math
import multiprocessing
import operator
import pickle
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import scipy.stats
import ufl
from second_release_cases import (
    BOTTOM,
    DATA,
    FIN_FILE,
    FLOW,
    LEFT,
    RIGHT,
    SEAM,
    TOP,
    WARMTH,
    Y,
    assert_holds,
    assert_is_graded,
    decay,
    fin,
    fin_flow,
    fin_flow_gradient,
    fin_u,
    fin_warmth,
    graded,
    square,
    write_square,
)

import scfe_dolfinx as scfe

QTOL, RTOL = 1e-4, 0.01
X = np.array([[0.5, 0.5], [0.1, 0.77], [1.0, 1.0]])


@pytest.fixture(scope="module")
def problem():
    return fin()


@pytest.fixture(scope="module")
def solution(problem):
    return scfe.solve(problem, qtol=QTOL, rtol=RTOL, surrogate="reduced")


@pytest.fixture(scope="module")
def flow(solution):
    return solution.quantities["flow"]


@pytest.fixture(scope="module")
def product():
    """The quantity k q, where k is lognormal with the median 2 and q is uniform in (1, 3)."""
    msh, tags = square()
    k = scfe.Parameter(msh, "k", scipy.stats.lognorm(0.3, scale=2))
    q = scfe.Parameter(msh, "q", (1, 3))
    data = {"dirichlet": {LEFT: q, RIGHT: 0}, "quantities": {"flow": scfe.Flux(LEFT)}}
    problem = scfe.Problem(msh, [k, q], coefficient=k, facet_tags=tags, **data)
    return scfe.solve(problem, qtol=QTOL).quantities["flow"]


def assert_is_the_fin(solution, qtol):
    assert (solution.converged, solution.stop_reason) == (True, "tolerance")
    for name, exact, moments in (("flow", fin_flow, FLOW), ("warmth", fin_warmth, WARMTH)):
        quantity = solution.quantities[name]
        assert quantity.guaranteed
        assert np.abs(quantity(Y) - exact(Y)).max() <= quantity.error_bound
        assert quantity.error_bound <= 1.01 * qtol * moments.rms
        found = quantity.mean, quantity.std
        assert found == pytest.approx((moments.mean, moments.std), abs=quantity.error_bound)


def energy_errors(solution):
    """The relative ones at Y, by a quasi-random rule. The level of u is 1."""
    x, m = scipy.stats.qmc.Halton(2, scramble=False).random(3000), decay(Y)[:, None]
    u, slope = fin_u(Y[:, None], x[:, 0]), -m * np.sinh(m * (1 - x[:, 0])) / np.cosh(m)
    gradient = solution.gradient(Y, x)
    error = (gradient[..., 0] - slope) ** 2 + gradient[..., 1] ** 2
    error += m**2 * (solution.evaluate(Y, x) - u) ** 2
    return np.sqrt(error.sum(axis=1) / (slope**2 + m**2 * (u - 1) ** 2).sum(axis=1))


def test_both_tolerances_are_one_percent_by_default(problem):
    solution = scfe.solve(problem, degree=1, surrogate="auto")
    assert_is_the_fin(solution, 0.01)
    assert 0.95 * energy_errors(solution).max() <= solution.error_bound <= 0.01


@pytest.mark.parametrize(
    ("options", "surrogate"),
    [
        ({}, "reduced"),
        ({"surrogate": "polynomial"}, "polynomial"),
        ({"nodes": "leja"}, "polynomial"),
        ({"meshes": "per-point"}, "polynomial"),
    ],
)
def test_qtol_alone(problem, options, surrogate):
    solution = scfe.solve(problem, qtol=1e-3, **options)
    assert solution.surrogate == surrogate
    assert_is_the_fin(solution, 1e-3)
    assert 0 <= solution.history[-1].quantity_error <= 1


def test_absolute_tolerances_by_name(problem):
    solution = scfe.solve(problem, qtol={"warmth": 2e-6})
    warmth = solution.quantities["warmth"]
    assert solution.converged
    assert np.abs(warmth(Y) - fin_warmth(Y)).max() <= warmth.error_bound <= 2e-6


def test_rtol_alone_still_gives_error_bars(problem):
    flow = scfe.solve(problem, rtol=0.1, degree=1).quantities["flow"]
    assert np.abs(flow(Y) - fin_flow(Y)).max() <= flow.error_bound < math.inf


def test_the_rule_of_the_paper_gives_no_error_bars(problem):
    solution = scfe.solve(problem, eps=1)
    flow = solution.quantities["flow"]
    assert (solution.surrogate, flow.error_bound, flow.guaranteed) == ("polynomial", None, False)
    assert (flow.quantile(0.5).low, flow.exceedance(1.5).high) == (None, None)


def test_a_fixed_mesh_that_is_too_coarse_for_qtol(problem):
    solution = scfe.solve(problem, qtol=1e-6, degree=1, meshes="fixed")
    flow = solution.quantities["flow"]
    assert (solution.converged, solution.stop_reason) == (False, "fixed mesh")
    assert np.abs(flow(Y) - fin_flow(Y)).max() <= flow.error_bound
    assert solution.history[-1].quantity_error > 1


@pytest.mark.parametrize(
    "options",
    [
        {"qtol": -1},
        {"qtol": {"absent": 0.1}},
        {"qtol": 0.01, "eps": 1},
        {"surrogate": "neural"},
        {"surrogate": "reduced", "eps": 1},
        {"surrogate": "reduced", "meshes": "per-point"},
        {"surrogate": "reduced", "initial_indices": [(1, 1), (2, 1)]},
    ],
    ids=str,
)
def test_a_bad_option_is_named(problem, options):
    with pytest.raises(scfe.InputError, match=next(iter(options))):
        scfe.solve(problem, **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_options_without_effect_get_warnings(problem):
    options = {"petsc_options": {"pc_tipe": "lu"}, "strategy": scfe.Strategy(alpha=0.5)}
    sentences = " ".join(scfe.solve(problem, rtol=0.1, **options).warnings)
    assert "pc_tipe" in sentences
    assert "alpha" in sentences


def test_a_reduced_solution_has_every_member(solution):
    assert solution.surrogate == "reduced"
    assert_is_the_fin(solution, QTOL)
    assert 0.95 * energy_errors(solution).max() <= solution.error_bound <= RTOL
    assert solution.evaluate(Y, X) == pytest.approx(fin_u(Y[:, None], X[:, 0]), abs=RTOL)
    y = np.array([1, 1]) + [2, 3] * scipy.stats.qmc.Sobol(2, seed=0).random(1024)
    for function, exact in (
        (solution.function(Y[4]), lambda x: fin_u(Y[4], x)),
        (solution.mean(), lambda x: fin_u(y[:, None], x).mean(axis=0)),
        (solution.variance(), lambda x: fin_u(y[:, None], x).var(axis=0)),
    ):
        values = exact(function.function_space.tabulate_dof_coordinates()[:, 0])
        assert function.x.array == pytest.approx(values, abs=3 * RTOL * values.max())
    assert solution.points.shape[1] == solution.indices.shape[1] == 2
    assert len(solution.eta) == len(solution.points)
    assert all(len(index) == 2 for index in solution.margin)
    assert (solution.history[-1].zeta, solution.history[-1].parametric) == (0, 0)
    assert all(isinstance(sentence, str) for sentence in solution.warnings)


def test_certify_and_verify_a_reduced_solution(problem, solution):
    errors = energy_errors(solution)
    assert np.all(scfe.certify(problem, solution, Y) >= 0.95 * errors)
    assert scfe.verify(problem, solution, Y).error == pytest.approx(errors.max(), rel=0.1)


def test_iterate_on_a_reduced_surrogate_gives_only_the_result(problem):
    (solution,) = scfe.iterate(problem, qtol=0.01, surrogate="reduced")
    assert_is_the_fin(solution, 0.01)


def test_start_goes_on_to_a_tighter_qtol(problem, solution, tmp_path):
    solution.save(tmp_path / "fin.npz")
    loaded = scfe.load(tmp_path / "fin.npz")
    assert (loaded.surrogate, loaded.warnings) == (solution.surrogate, solution.warnings)
    assert_is_the_fin(loaded, QTOL)
    assert_is_the_fin(scfe.solve(problem, start=loaded, qtol=QTOL / 10), QTOL / 10)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_quantities_of_every_kind():
    m = decay(Y)
    bounded = {
        "inner": (lambda u: ufl.avg(u) * ufl.dS(SEAM), fin_u(Y, 0.5)),
        "one side": (lambda u: u("+") * ufl.dS(SEAM), fin_u(Y, 0.5)),
        "slope": (lambda u: u.dx(0) * ufl.dx, fin_u(Y, 1) - 1),
        "own rule": (lambda u: u * ufl.dx(degree=6), fin_warmth(Y)),
        "tags": (scfe.Flux(tag=[LEFT, TOP]), fin_flow(Y)),
    }
    estimated = {
        "point": (scfe.PointValue(x=(0.7, 0.2)), fin_u(Y, 0.7)),
        "square": (lambda u: u**2 * ufl.dx, (1 / np.cosh(m) ** 2 + np.tanh(m) / m) / 2),
        "face": (lambda u: u.dx(0) * ufl.ds(BOTTOM), fin_u(Y, 1) - 1),
    }
    both = bounded | estimated
    solution = scfe.solve(fin({name: form for name, (form, _) in both.items()}), qtol=1e-3)
    for name, (_, exact) in bounded.items():
        assert solution.quantities[name].guaranteed, name
        assert_holds(solution.quantities[name], Y, exact, 1e-3)
    for name, (_, exact) in estimated.items():
        quantity = solution.quantities[name]
        assert quantity(Y) == pytest.approx(exact, abs=1e-3 * abs(exact).max()), name
        assert quantity.guaranteed or any(name in sentence for sentence in solution.warnings)
    assert not solution.quantities["point"].guaranteed


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_fluxes_balance_and_an_inner_line_takes_its_share():
    msh, tags = square()
    q = scfe.Parameter(msh, "q", (1, 3))
    quantities = {"left": scfe.Flux(LEFT), "drain": scfe.Flux(SEAM), "right": scfe.Flux(RIGHT)}
    quantities["kink"] = lambda u: ufl.jump(2 * ufl.grad(u), ufl.FacetNormal(msh)) * ufl.dS(SEAM)
    data = {"dirichlet": {LEFT: 0, SEAM: 0}, "neumann": {RIGHT: 1}, "quantities": quantities}
    problem = scfe.Problem(msh, [q], coefficient=2, source=q, facet_tags=tags, **data)
    found, q = scfe.solve(problem, qtol=1e-3).quantities, np.array([1, 2.2, 3])
    for name, exact in {"left": -q / 4, "drain": -3 * q / 4 - 1, "right": 1}.items():
        assert_holds(found[name], q[:, None], exact, 1e-3)
    assert found["kink"](q[:, None]) == pytest.approx(-3 * q / 4 - 1, abs=3.25e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_quantity_that_is_zero_converges():
    solution = scfe.solve(fin({"across": lambda u: u.dx(1) * ufl.dx}), qtol=0.01)
    across = solution.quantities["across"]
    assert solution.converged
    assert np.abs(across(Y)).max() <= across.error_bound < 1e-3


def test_a_source_that_switches_off_gets_a_floor():
    msh, _ = square()
    q = scfe.Parameter(msh, "q", (-1, 1))
    solution = scfe.solve(scfe.Problem(msh, [q], coefficient=1, source=q), rtol=0.05)
    assert solution.converged
    assert solution.warnings


def test_intervals(flow):
    low, high = flow.interval(Y)
    assert np.all((low <= fin_flow(Y)) & (fin_flow(Y) <= high))
    assert np.all(high - low <= 2.001 * flow.error_bound)
    low, high = flow.interval(y=[1.3, 2.9])
    assert low <= fin_flow([1.3, 2.9]) <= high


def test_sobol_indices_of_a_reduced_solution(flow):
    assert flow.sobol().first == pytest.approx(FLOW.first, abs=2 * RTOL)
    assert flow.sobol().total == pytest.approx(FLOW.total, abs=2 * RTOL)


def test_the_ranges_of_quantiles_and_probabilities(flow):
    middles = (np.arange(1000) + 0.5) / 1000
    values = fin_flow(np.stack(np.meshgrid(1 + 2 * middles, 1 + 3 * middles), axis=-1))
    for estimate, exact in (
        (flow.quantile(0.9), np.quantile(values, 0.9)),
        (flow.exceedance(2.0), np.mean(values > 2)),
    ):
        value, standard_error = estimate
        assert (value, standard_error) == (estimate.value, estimate.standard_error)
        assert estimate.low <= value <= estimate.high < estimate.low + 0.05
        # A range of three standard errors misses for a few seeds, so this allows one more.
        assert estimate.low - standard_error <= exact <= estimate.high + standard_error


def test_the_gradient_of_a_quantity(flow):
    """The error bar does not cover it, so the tolerance is wider."""
    assert flow.gradient(Y) == pytest.approx(fin_flow_gradient(Y), abs=30 * QTOL)
    assert flow.gradient(y=Y[4]) == pytest.approx(fin_flow_gradient(Y[4]), abs=30 * QTOL)
    with pytest.raises(scfe.InputError):
        flow.gradient([5, 2])


def test_chaos_in_legendre_polynomials(flow):
    degrees, coefficients = chaos = flow.chaos()
    assert np.array_equal(chaos.degrees, degrees)
    assert np.array_equal(chaos.coefficients, coefficients)
    assert degrees.shape == (len(coefficients), 2)
    assert not degrees[0].any()
    assert 0 <= chaos.error <= 1e-3 * FLOW.std
    allowed = flow.error_bound + 2 * chaos.error
    assert coefficients[0] == pytest.approx(FLOW.mean, abs=allowed)
    assert np.linalg.norm(coefficients[1:]) == pytest.approx(FLOW.std, abs=allowed)
    assert chaos(Y) == pytest.approx(fin_flow(Y), abs=10 * allowed)
    t = (Y[4] - [2, 2.5]) / [1, 1.5]
    terms = np.prod(np.sqrt(2 * degrees + 1) * scipy.special.eval_legendre(degrees, t), axis=1)
    assert chaos(Y[4]) == pytest.approx(terms @ coefficients, rel=1e-9)


def test_chaos_in_hermite_polynomials_and_the_gradient_in_the_units_of_the_user(product):
    chaos = product.chaos()
    found = dict(zip(map(tuple, chaos.degrees), chaos.coefficients, strict=True))
    for n in range(3):
        of_k = 2 * math.exp(0.3**2 / 2) * 0.3**n / math.sqrt(math.factorial(n))
        exact = 2 * of_k, of_k / math.sqrt(3)
        assert (found[n, 0], found[n, 1]) == pytest.approx(exact, abs=5 * QTOL + 2 * chaos.error)
    assert product.gradient([2.5, 1.5]) == pytest.approx([1.5, 2.5], rel=30 * QTOL)


def test_a_probability_with_an_unbounded_parameter(product):
    exact = scipy.stats.uniform(1, 2).expect(lambda q: scipy.stats.lognorm(0.3, scale=2).sf(5 / q))
    risk = product.exceedance(5)
    assert risk.value == pytest.approx(exact, abs=0.01)
    assert risk.low - risk.standard_error <= exact <= risk.high + risk.standard_error


def test_tables_for_notebooks_and_scripts(solution, flow):
    for shown in (solution, solution.quantities, flow):
        assert "<table" in shown._repr_html_()
    assert "warmth" in solution.quantities._repr_html_()
    assert "warmth" in str(solution.quantities)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_copies(solution, flow, clone):
    assert_is_the_fin(clone(solution), QTOL)
    assert clone(solution).evaluate(Y, X) == pytest.approx(solution.evaluate(Y, X), rel=1e-12)
    assert_holds(clone(flow), Y, fin_flow(Y), QTOL)


def test_a_quantity_in_a_spawned_worker(flow):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        values = pool.submit(operator.call, flow, Y).result(240)
    assert values == pytest.approx(fin_flow(Y), abs=flow.error_bound)


def test_more_results_and_problems_than_hold_their_mesh(solution, tmp_path):
    write_square(tmp_path)
    (tmp_path / "fin.toml").write_text(FIN_FILE)
    solution.save(tmp_path / "fin.npz")
    problems = [scfe.read_problem(tmp_path / "fin.toml") for _ in range(35)]
    kept = [scfe.load(tmp_path / "fin.npz", MPI.COMM_SELF) for _ in range(35)]
    largest = [own.mean().x.array.max() for own in [*kept, kept[0]]]
    assert largest == pytest.approx([1] * 36, abs=RTOL)
    (tmp_path / "square.msh").unlink()
    assert (problems[0].msh.topology.dim, len(problems[0].parameters)) == (2, 2)
    assert_is_the_fin(scfe.solve(problems[0], qtol=0.01), 0.01)


def test_a_file_of_this_release_opens_and_goes_on(tmp_path):
    """The file is scfe.solve(graded(), qtol=0.01), as release 0.2 saved it. Never write it again.

    It has a reduced surrogate, duals, an unbounded parameter, data that are not separable and an
    outline.
    """
    stored = scfe.load(Path(__file__).parent / "graded.npz")
    assert (stored.converged, stored.surrogate) == (True, "reduced")
    assert_is_graded(stored, 0.01)
    exact = np.expm1(1.2 * (1 - X[:, 0])) / np.expm1(1.2)
    assert stored.evaluate([2, 1.2], X) == pytest.approx(exact, abs=0.01)
    stored.save(tmp_path / "again.npz")
    assert_is_graded(scfe.load(tmp_path / "again.npz"), 0.01)
    assert_is_graded(scfe.solve(graded(), start=stored, qtol=1e-4), 1e-4)


@pytest.mark.parametrize(
    ("name", "has_error_bars"),
    [
        ("version2_logarithmic", False),
        ("version2_reduced", False),
        ("version3_aquitard", True),
        ("version4_field", True),
        ("version5_outline", True),
    ],
)
def test_files_of_earlier_versions_open(name, has_error_bars):
    stored = scfe.load(DATA / f"{name}.npz")
    assert stored.converged
    for quantity in stored.quantities.values():
        assert (quantity.error_bound is not None) == has_error_bars
        samples = quantity.sample(4000, 0)
        assert samples.mean() == pytest.approx(quantity.mean, rel=1e-6, abs=0.1 * quantity.std)
