"""Stating, solving and checking a problem from Python, as release 0.1 documented it."""

import dataclasses
import inspect
import itertools
import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from released_cases import LEFT, RIGHT, X, Y, box, ratio, rod, rod_errors, rod_u

import scfe_dolfinx as scfe
from scfe_dolfinx.sparse_grid import SparseGrid

PAPER = {
    "profit": "work",
    "fe_tolerance": "experiments",
    "alpha": 0.9,
    "theta": 0.7,
    "C": 1,
    "lazy": True,
    "bulk": 0,
    "inherit_meshes": False,
}


@pytest.fixture(scope="module")
def problem():
    return rod()


@pytest.fixture(scope="module")
def solution(problem):
    return scfe.solve(problem)


@pytest.fixture(scope="module")
def linear(problem):
    return scfe.solve(problem, rtol=0.1, degree=1)


def index_set(solution):
    return set(map(tuple, solution.indices.tolist()))


def degree_of(function):
    return function.function_space.element.basix_element.degree


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (scfe.Parameter, "msh name distribution"),
        (scfe.Problem, "msh parameters"),
        (scfe.indicator, "msh cell_tags tag"),
        (scfe.read_problem, "path"),
        (scfe.examples.karhunen_loeve, "n"),
        (scfe.examples.fourier, "n domain"),
        (scfe.solve, "problem"),
        (scfe.iterate, "problem"),
        (scfe.certify, "problem solution y"),
        (scfe.verify, "problem solution y"),
        (scfe.export, "solution folder"),
        (scfe.load, "path comm"),
        (SparseGrid, "indices nodes"),
    ],
)
def test_arguments_keep_their_names_and_order(function, arguments):
    found = list(inspect.signature(function).parameters.values())[: len(arguments.split())]
    assert [argument.name for argument in found] == arguments.split()
    assert all(argument.kind is argument.POSITIONAL_OR_KEYWORD for argument in found)


def test_the_program_of_the_readme():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    x = ufl.SpatialCoordinate(msh)
    k = scfe.Parameter(msh, "k", (0.5, 2.0))
    wave = scfe.Parameter(msh, "wave", (-0.3, 0.3))
    a = k + wave * ufl.sin(ufl.pi * x[0])
    heat = {"heat": lambda u: u * ufl.dx}
    problem = scfe.Problem(msh, [k, wave], coefficient=a, source=1.0, quantities=heat)
    solution = scfe.solve(problem, rtol=0.01)

    assert problem.a_min == pytest.approx(0.2, rel=0.02)
    assert solution.error_bound <= 0.01
    # Without the wave, u is the torsion function of the square over k.
    m, n = np.meshgrid(*[np.arange(1, 400, 2.0)] * 2)
    terms = 16 / (np.pi**4 * m * n * (m**2 + n**2))
    centre = np.sum(terms * np.sin(m * np.pi / 2) * np.sin(n * np.pi / 2))
    assert solution.evaluate([1.2, 0], [[0.5, 0.5]]) == pytest.approx([centre / 1.2], rel=0.01)
    integral = np.sum(terms * 4 / (np.pi**2 * m * n))
    assert solution.quantities["heat"]([1.2, 0]) == pytest.approx(integral / 1.2, rel=0.01)
    assert list(solution.quantities["heat"].sobol().total) == ["k", "wave"]


def test_two_layers_in_series():
    msh, tags = box()
    cells = np.arange(8, dtype=np.int32)
    halves = np.where(mesh.compute_midpoints(msh, 2, cells)[:, 0] < 0.5, 7, 8).astype(np.int32)
    cell_tags = mesh.meshtags(msh, 2, cells, halves)
    first, second = scfe.indicator(msh, cell_tags, 7), scfe.indicator(msh, cell_tags, tag=8)
    assert isinstance(first, fem.Function)
    assert np.array_equal(first.x.array, halves == 7)
    ranges = {"k1": (1, 3), "k2": (0.5, 1), "head": (1, 2)}
    k1, k2, head = (scfe.Parameter(msh, *item) for item in ranges.items())
    a, n = k1 * first + k2 * second, ufl.FacetNormal(msh)
    problem = scfe.Problem(
        msh,
        [k1, k2, head],
        coefficient=a,
        facet_tags=tags,
        dirichlet={LEFT: head, RIGHT: 0},
        quantities={"inflow": lambda u: k1 * ufl.dot(ufl.grad(u), n) * ufl.ds(LEFT)},
    )
    solution = scfe.solve(problem, rtol=1e-3)

    assert problem.a_min == pytest.approx(0.5)
    y = np.array([[1, 1, 2], [2.7, 0.55, 1.1], [1.3, 0.8, 1.5]])
    flux = y[:, 2] / (0.5 / y[:, 0] + 0.5 / y[:, 1])
    # The first layer may hold as little as a seventh of the energy.
    assert solution.quantities["inflow"](y) == pytest.approx(flux, rel=3e-3)
    assert solution.evaluate(y, [[0.5, 0.3]])[:, 0] == pytest.approx(flux / 2 / y[:, 1], rel=1e-3)


def test_data_of_every_kind_are_copied_into_the_problem():
    """The solution is u = g x, for a = 2 (1 + x)."""
    msh, tags = box()
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    g, two = scfe.Parameter(msh, "g", (1, 2)), fem.Constant(msh, 2.0)
    field = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    field.interpolate(lambda p: 1 + p[0])
    problem = scfe.Problem(
        msh,
        [g],
        coefficient=two * field,
        source=-2 * g * field.dx(0),
        facet_tags=tags,
        dirichlet={LEFT: 0},
        neumann={RIGHT: 2 * (1 + x[0]) * g * n[0]},
    )
    two.value, field.x.array[:] = 5.0, 9.0
    with pytest.raises(AttributeError):
        problem.a_min = 1
    solution = scfe.solve(problem)
    assert solution.evaluate([1.7], X) == pytest.approx(1.7 * X[:, 0], rel=0.01)
    assert not solution.quantities


def test_a_conditional_and_a_dirichlet_tag_inside_the_domain():
    msh, _ = box()
    seam = mesh.locate_entities(msh, 1, lambda p: np.isclose(p[0], 0.5))
    tags = mesh.meshtags(msh, 1, seam, np.full(len(seam), 9, np.int32))
    q = scfe.Parameter(msh, "q", (1, 2))
    a = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1, 4)
    problem = scfe.Problem(msh, [q], coefficient=a, source=q, facet_tags=tags, dirichlet={9: 0})
    ends = scfe.solve(problem).evaluate([1.6], [[0, 0.5], [1, 0.5]])
    assert ends == pytest.approx([1.6 / 8, 1.6 / 32], rel=0.01)


def test_tetrahedra():
    solution, x = scfe.solve(rod(3)), np.column_stack([X, [0.2, 0.5, 0.9]])
    assert solution.evaluate(Y, x) == pytest.approx(rod_u(Y, x), rel=0.01)
    assert solution.gradient(Y, x).shape == (5, 3, 3)


def test_the_built_in_problems():
    # At the centre of the box the coefficient is 1, and these are the torsion problems.
    for problem, count, integral in (
        (scfe.examples.karhunen_loeve(2), 2, 0.0351443),
        (scfe.examples.fourier(1), 1, 0.0351443),
        (scfe.examples.fourier(1, domain="l-shape"), 1, 0.2140758),
    ):
        solution = scfe.solve(problem, rtol=0.1)
        assert [tuple(ends) for ends in solution.parameters.values()] == [(-1, 1)] * count
        assert solution.quantities["integral"]([0] * count) == pytest.approx(integral, rel=0.1)
    inclusion = scfe.examples.inclusion()
    assert isinstance(inclusion, scfe.Problem)
    assert inclusion.a_min == pytest.approx(0.1)


def test_the_defaults_give_one_percent_with_degree_two(solution):
    assert isinstance(solution, scfe.Solution)
    assert (solution.converged, solution.stop_reason) == (True, "tolerance")
    assert isinstance(solution.error_bound, float)
    assert rod_errors(solution).max() - 1e-8 <= solution.error_bound <= 0.01
    assert degree_of(solution.mean()) == 2


def test_values_and_gradients(solution):
    values, gradients = solution.evaluate(Y, X), solution.gradient(Y, X)
    assert (values.shape, gradients.shape) == ((5, 3), (5, 3, 2))
    assert values == pytest.approx(rod_u(Y, X), rel=0.01)
    assert gradients[..., 0] == pytest.approx(np.outer(ratio(Y), 1 - X[:, 0]), rel=0.01, abs=1e-5)
    assert gradients[..., 1] == pytest.approx(0, abs=1e-5)
    assert solution.evaluate(y=Y[0].tolist(), x=X.tolist()) == pytest.approx(values[0])
    assert solution.gradient(y=Y[0], x=X) == pytest.approx(gradients[0])


def test_the_members_of_a_solution(solution):
    ranges = [(name, tuple(ends)) for name, ends in solution.parameters.items()]
    assert ranges == [("k", (1, 3)), ("q", (0.25, 1))]
    count = len(solution.points)
    assert (solution.points.shape, solution.eta.shape) == ((count, 2), (count,))
    assert np.all((solution.points > [0.999, 0.249]) & (solution.points < [3.001, 1.001]))
    assert solution.indices.shape[1] == 2
    assert solution.indices.dtype.kind in "iu"
    assert all(len(index) == 2 and zeta >= 0 for index, zeta in solution.margin.items())
    assert isinstance(solution.dofs, int)
    assert solution.dofs >= 25


def test_the_records_of_a_run_with_rtol(problem):
    linear = scfe.solve(problem, rtol=0.1, degree=1, nodes="clenshaw-curtis")
    *earlier, last = linear.history
    assert {record.action for record in earlier} <= {"refine", "enrich"}
    assert (last.action, last.points, last.dofs) == ("stop", len(linear.points), linear.dofs)
    assert last.error_bound == linear.error_bound
    for record in linear.history:
        assert isinstance(record, scfe.Record)
        assert all(isinstance(n, int) for n in (record.step, record.iteration, record.points))
        assert min(record.seconds, record.zeta, record.spatial, record.parametric) >= 0
    for name in ("step", "iteration", "seconds"):
        column = [getattr(record, name) for record in linear.history]
        assert column == sorted(column)


@pytest.mark.parametrize(
    "options",
    [
        {"meshes": "single", "degree": 1, "norm": "max", "rtol": 0.1},
        {"meshes": "per-point", "degree": 1, "rtol": 0.15},
        {"meshes": "uniform", "degree": 1, "rtol": 0.1},
        {"meshes": "fixed", "degree": 2, "rtol": 1e-3},
        {"degree": 3, "rtol": 1e-4},
        {"degree": 2, "nodes": "leja", "rtol": 1e-3},
        {"degree": 2, "nodes": "clenshaw-curtis", "rtol": 1e-3},
        {"degree": 2, "petsc_options": {"pc_type": "gamg"}, "rtol": 0.01},
        {"degree": 2, "comm": MPI.COMM_SELF, "rtol": 0.01},
        {"degree": 1, "strategy": scfe.Strategy.paper(), "rtol": 0.2},
        {"degree": 1, "strategy": scfe.Strategy(fe_tolerance="balanced", bulk=0.3), "rtol": 0.2},
    ],
    ids=lambda options: "-".join(str(v) for v in options.values() if isinstance(v, str | float)),
)
def test_each_method_meets_its_tolerance(problem, options):
    solution = scfe.solve(problem, **options)
    assert (solution.converged, solution.stop_reason) == (True, "tolerance")
    assert 0.97 * rod_errors(solution).max() - 1e-8 <= solution.error_bound <= options["rtol"]
    assert degree_of(solution.function(Y[0])) == options["degree"]


def test_the_root_mean_square_norm(problem):
    solution = scfe.solve(problem, norm="l2", rtol=3e-3)
    t, w = np.polynomial.legendre.leggauss(10)
    y = np.array(list(itertools.product(2 + t, 0.625 + 0.375 * t)))
    energies = np.outer(w, w).ravel() * y[:, 1] ** 2 / y[:, 0]
    error = math.sqrt(np.average(rod_errors(solution, y) ** 2, weights=energies))
    assert 0.97 * error - 1e-8 <= solution.error_bound <= 3e-3


@pytest.mark.parametrize(
    ("meshes", "changes"),
    [
        ("single", None),
        ("per-point", None),
        ("single", {"profit": "workless", "fe_estimator": "cellwise", "lazy": False, "C": 2}),
        ("single", {"fe_estimator": "sum", "alpha": 0.8, "theta": 0.5, "bulk": 0.5}),
        ("single", {"fe_estimator": "max", "fe_tolerance": "proof"}),
        ("per-point", {"fe_estimator": "l2", "fe_tolerance": 0.2, "inherit_meshes": True}),
    ],
)
def test_the_rule_of_the_paper(meshes, changes):
    problem = rod(conductivity=(2, 6))
    strategy = {"strategy": scfe.Strategy.paper(**changes)} if changes else {}
    solution = scfe.solve(problem, eps=0.4, degree=1, meshes=meshes, **strategy)
    last, C = solution.history[-1], (changes or {}).get("C", 1)
    assert (solution.converged, solution.error_bound) == (True, None)
    assert last.estimate == pytest.approx((last.zeta + C * last.eta) / 2)
    assert sum(solution.margin.values()) == pytest.approx(last.zeta)
    y = Y * [2, 1]
    assert np.max(rod_errors(solution, y) * ratio(y)) / math.sqrt(3) <= last.estimate < 0.4
    assert np.all(solution.eta > 0)


def test_strategy_is_a_frozen_dataclass_with_the_defaults_of_the_paper(problem):
    paper = scfe.Strategy.paper()
    assert dataclasses.asdict(paper).items() >= PAPER.items()
    assert scfe.Strategy.paper(theta=0.5) == dataclasses.replace(paper, theta=0.5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        paper.theta = 0.5
    told = scfe.Strategy(**PAPER, fe_estimator="cellwise")
    runs = [scfe.solve(problem, eps=0.5, degree=1, **o) for o in ({}, {"strategy": told})]
    steps = [[(record.action, record.dofs) for record in run.history] for run in runs]
    assert steps[0] == steps[1]


def test_on_a_fixed_mesh_eps_counts_zeta_alone(problem):
    solution = scfe.solve(problem, meshes="fixed", degree=1, eps=1e-3)
    assert solution.converged
    assert solution.history[-1].zeta < 1e-3 < solution.history[-1].eta
    assert solution.dofs == 9 * len(solution.points)


def test_initial_indices_gain_level_two_for_the_source(problem):
    indices = [(1, 1), (2, 1), (3, 1)]
    solution = scfe.solve(problem, eps=1e-9, initial_indices=indices, max_steps=0)
    assert index_set(solution) == {*indices, (1, 2)}
    assert set(solution.margin) >= {(4, 1), (2, 2), (1, 3)}
    assert solution.indices[0].tolist() == [1, 1]
    assert solution.points[0] == pytest.approx([2, 0.625])
    assert np.unique(solution.points[:, 0]) == pytest.approx(2 - np.cos(np.arange(5) * np.pi / 4))
    assert solution.evaluate(solution.points, X) == pytest.approx(rod_u(solution.points, X))
    leja = scfe.solve(problem, eps=1e-9, initial_indices=indices, max_steps=0, nodes="leja")
    assert (len(solution.points), len(leja.points)) == (7, 4)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("max_points", 4),
        ("max_dofs", 300),
        ("max_seconds", 0),
        ("max_steps", 2),
        ("max_memory", 1e-4),
    ],
)
def test_a_budget_stops_the_run_and_start_goes_on(problem, name, limit):
    stopped = scfe.solve(problem, rtol=0.03, degree=1, **{name: limit})
    assert (stopped.converged, stopped.stop_reason) == (False, name)
    assert stopped.error_bound > 0.03
    size = {"max_points": len(stopped.points), "max_dofs": stopped.dofs}
    assert size.get(name, 0) <= limit
    resumed = scfe.solve(problem, start=stopped, rtol=0.15, **{name: 10**6})
    assert resumed.converged
    assert rod_errors(resumed).max() <= 0.15


def test_start_keeps_the_options_and_takes_other_quantities(problem):
    first = scfe.solve(problem, rtol=1e-5, degree=3, nodes="leja", max_steps=0)
    second = scfe.solve(rod(name="other"), start=first, max_steps=1000)
    assert first.stop_reason == "max_steps"
    assert second.error_bound <= 1e-5
    assert degree_of(second.mean()) == 3
    assert len(second.points) == len(second.indices)
    assert second.quantities["other"](Y) == pytest.approx(ratio(Y), rel=1e-5)


def test_a_fixed_mesh_that_is_too_coarse(problem):
    solution = scfe.solve(problem, meshes="fixed", degree=1, rtol=0.01)
    assert (solution.converged, solution.stop_reason) == (False, "fixed mesh")


def test_a_direction_that_runs_out_of_nodes():
    msh, _ = box()
    k = scfe.Parameter(msh, "k", (1e-7, 1))
    problem = scfe.Problem(msh, [k], coefficient=k, source=1.0)
    grid = {"nodes": "leja", "initial_indices": [(level,) for level in range(1, 198)]}
    solution = scfe.solve(problem, eps=1e-6, meshes="fixed", degree=1, **grid)
    assert (solution.converged, solution.stop_reason) == (False, "max_level")
    assert len(solution.points) == 199


def test_a_callback_sees_each_record_and_may_end_the_run(problem):
    def stop(record):
        raise StopIteration

    records = []
    solution = scfe.solve(problem, rtol=0.2, degree=1, callback=records.append)
    assert records == list(solution.history)
    figures = {"step", "iteration", "action", "points", "dofs", "seconds", "zeta", "error_bound"}
    assert set(dir(records[-1])) >= figures | {"eta", "estimate", "spatial", "parametric"}
    stopped = scfe.solve(problem, rtol=0.01, degree=1, callback=stop)
    assert (stopped.converged, stopped.stop_reason) == (False, "interrupted")


def test_iterate_gives_the_states_and_then_the_result(problem):
    *states, last = scfe.iterate(problem, eps=1e-3)
    assert {(state.converged, state.stop_reason) for state in states} == {(False, "running")}
    counts = [len(state.points) for state in (*states, last)]
    assert counts == sorted(set(counts))
    assert last.converged
    assert last.evaluate(Y, X) == pytest.approx(rod_u(Y, X), abs=1e-3)
    assert list(scfe.iterate(problem, rtol=0.01))[-1].error_bound <= 0.01


def test_certify_bounds_the_error_at_each_row(problem, linear):
    bounds = scfe.certify(problem, linear, Y)
    assert bounds.shape == (5,)
    assert np.all(bounds >= 0.97 * rod_errors(linear))
    assert np.all(bounds <= 0.1)


def test_verify_measures_the_true_error(problem, linear):
    check = scfe.verify(problem, linear, Y)
    norms = ratio(Y) / math.sqrt(3)
    errors = rod_errors(linear) * norms
    assert isinstance(check, scfe.Verification)
    assert check.y == pytest.approx(Y)
    assert check.gradient_norm == pytest.approx(norms, rel=1e-3)
    assert check.energy_norm == pytest.approx(norms * np.sqrt(Y[:, 0]), rel=1e-3)
    assert check.gradient_error == pytest.approx(errors, rel=0.03)
    assert check.energy_error == pytest.approx(errors * np.sqrt(Y[:, 0]), rel=0.03)
    assert check.error == pytest.approx(max(errors / norms), rel=0.03)
    assert check.absolute_error == pytest.approx(max(errors), rel=0.03)


def test_verify_chooses_its_points_and_takes_a_reference(problem, linear):
    check = scfe.verify(problem, linear)
    assert [1, 1] in check.y.round(9).tolist()
    assert check.error <= linear.error_bound
    against = scfe.verify(problem, linear, y=Y, reference=scfe.solve(problem, rtol=1e-4))
    assert against.error == pytest.approx(rod_errors(linear).max(), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": -1},
        {"eps": 0},
        {"meshes": "nonsense"},
        {"degree": 0},
        {"norm": "nonsense"},
        {"nodes": "nonsense"},
        {"max_points": -1},
        {"initial_indices": [(1, 1), (3, 1)]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named_in_one_line(problem, options):
    with pytest.raises(scfe.InputError, match=next(iter(options))) as caught:
        scfe.solve(problem, **options)
    assert isinstance(caught.value, ValueError)
    assert "\n" not in str(caught.value)


def test_other_mistakes_are_input_errors(solution):
    msh, tags = box()
    k = scfe.Parameter(msh, "k", (-1, 1))
    for mistake in (
        lambda: scfe.Parameter(msh, "k", (2, 1)),
        lambda: scfe.Problem(msh, [k], coefficient=k, source=1.0),
        lambda: scfe.Problem(msh, [k], coefficient=2 + k, facet_tags=tags, dirichlet={1: 0, 3: 1}),
        lambda: scfe.Strategy(theta=2),
        lambda: scfe.solve(rod(conductivity=scipy.stats.uniform(5, 1)), start=solution),
        lambda: solution.evaluate([3.5, 0.5], X),
        lambda: solution.evaluate(Y, [[1.5, 0.5]]),
        lambda: solution.gradient(Y, [[1.5, 0.5]]),
    ):
        with pytest.raises(scfe.InputError):
            mistake()


def test_a_sparse_grid():
    indices = [(1, 1), (2, 1), (1, 2), (2, 2)]
    grid, y = scfe.sparse_grid.SparseGrid(indices), [[0.5, 0.3], [-0.2, 0.9]]
    values = np.prod(grid.points, axis=1)
    assert (grid.dimension, grid.points.shape) == (2, (9, 2))
    assert list(map(tuple, grid.indices)) == indices
    assert grid.interpolate(values, [[0.5, 0.3]]) == pytest.approx([0.15])
    assert grid.lagrange(y=y) @ values == pytest.approx(grid.interpolate(values=values, y=y))
    assert grid.lagrange(grid.points) == pytest.approx(np.eye(9))
    assert grid.surpluses(values=np.ones(9)) == pytest.approx(np.eye(9)[0])
    assert set(grid.margin()) == {(3, 1), (3, 2), (1, 3), (2, 3)}
    larger = grid.enriched(indices=[(3, 1)])
    assert (len(grid.points), len(larger.points)) == (9, 11)
    assert larger.interpolate(larger.points[:, 0] ** 4, y) == pytest.approx([0.5**4, 0.2**4])
    assert SparseGrid(indices, "clenshaw-curtis").points == pytest.approx(grid.points)
    assert SparseGrid(indices, nodes="leja").points.shape == (4, 2)
