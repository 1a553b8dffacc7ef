"""The bound from a basis of fluxes, against plain solves and closed forms."""

import pickle

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from hard_problems import expectation, truncated_lognormal
from plain_solver import PlainSolver
from problems import BOTTOM, LEFT, RIGHT, TOP, box, side_tags

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.options.goal import relative_bound

KINDS = "plain", "varying", "anisotropic", "orthotropic", "wide", "vanishing", "axisymmetric"


def zoned(msh, tags, kind):
    """Two materials with a reaction in one, a Robin side, an inflow and a Dirichlet side."""
    x, dim = ufl.SpatialCoordinate(msh), msh.topology.dim
    spread = 10 if kind == "wide" else 2
    k, h = (scfe.Parameter(msh, name, (1 / spread, spread)) for name in "kh")
    c = scfe.Parameter(msh, "c", (0, 5) if kind == "vanishing" else (1 / spread, spread))
    q = scfe.Parameter(msh, "q", (1, 3))
    below, shape = ufl.conditional(x[1] < 0.5, 1, 0), 1
    a = k * below + 1 - below
    if kind == "varying":
        shape = 1 + x[0] * x[1]
        a *= ufl.exp(x[0])
    elif kind == "anisotropic":
        a *= fem.Constant(msh, np.eye(dim) + 0.4 * (1 - np.eye(dim)))
    elif kind == "orthotropic":
        a = ufl.diag(ufl.as_vector([a, *[h * below + 2 * (1 - below)] * (dim - 1)]))
    data = {
        "coefficient": a,
        "reaction": c * shape * (1 - below),
        "source": q * below * shape + 1,
        "neumann": {TOP: k * shape},
        "robin": {RIGHT: (h * shape, q - 1)},
        "dirichlet": {BOTTOM: q * (ufl.sin(3 * x[0]) if kind == "varying" else 1) / 4},
    }
    return [k, c, h, q], data | {"facet_tags": tags, "axisymmetric": kind == "axisymmetric"}


def energy_bounds(solution, y):
    """The absolute bound on the energy error of u that the first quantity keeps."""
    result = result_of(solution)
    data, rows = next(iter(result.quantities.values())), result.surrogate.box.reference(y)[0]
    return data.radius.forms[0](rows, data.form.system.solve(rows))


@pytest.mark.parametrize(("kind", "dim"), [*((kind, 2) for kind in KINDS), ("orthotropic", 3)])
def test_the_bounds_at_single_values_hold_and_are_sharp(kind, dim):
    msh, tags = box(dim, 4 if dim == 2 else 2)
    parameters, data = zoned(msh, tags, kind)
    below = ufl.conditional(ufl.SpatialCoordinate(msh)[1] < 0.5, 1, 0)
    problem = scfe.Problem(msh, parameters, quantities={"Q": lambda u: below * u * ufl.dx}, **data)
    solution = scfe.solve(problem, rtol=0.05 if dim == 2 else 0.15, surrogate="reduced")
    assert solution.converged
    result, quantity = result_of(solution), solution.quantities["Q"]
    rows = np.random.default_rng(0).uniform(-1, 1, (6, 4))
    y = result.surrogate.box.physical(np.vstack([result.samples[:1], np.sign(rows[:3]), rows[3:]]))

    fine = solution.mean().function_space.mesh
    if dim == 2:
        fine.topology.create_entities(1)
        fine = mesh.refine(fine)[0]
    parameters, data = zoned(fine, side_tags(fine), kind)
    plain = PlainSolver(fine, parameters, 4, **data)
    errors = plain.relative_errors(solution, y)
    assert errors.max() <= solution.error_bound <= 3 * errors.max()

    weight = plain.weight * ufl.conditional(ufl.SpatialCoordinate(fine)[1] < 0.5, 1, 0)
    form = fem.form(weight * plain.problem.u * plain.dx)
    exact = [plain.solve(row) and fem.assemble_scalar(form) for row in y]
    assert np.all(abs(quantity(y) - exact) <= quantity.error_at(y))
    assert quantity.error_at(y).max() <= quantity.error_bound
    assert quantity.error_at(y).min() < quantity.error_bound / 1.5


def strip(cells=8):
    """The unit square, in which everything depends on x alone."""
    msh = mesh.create_unit_square(box(2, 1)[0].comm, cells, 2)
    return msh, side_tags(msh)


def absorbing(law):
    """u = 1 at one end, and a reaction c: the inflow is sqrt(c) tanh sqrt(c)."""
    msh, tags = strip()
    c, data = scfe.Parameter(msh, "c", law), {"facet_tags": tags, "dirichlet": {LEFT: 1}}
    return scfe.Problem(
        msh, [c], coefficient=1, reaction=c, quantities={"q": scfe.Flux(LEFT)}, **data
    )


def inflow(c):
    return np.sqrt(c) * np.tanh(np.sqrt(c))


@pytest.mark.parametrize(
    "law",
    [truncated_lognormal(2, 1e-3, 1e4), scipy.stats.truncpareto(2, 1e5)],
    ids=["log", "pareto"],
)
def test_the_mean_square_sees_the_tail_of_a_skewed_input(law):
    solution = scfe.solve(absorbing(law), norm="l2", qtol=0.002)
    quantity = solution.quantities["q"]
    error = np.sqrt(expectation(law, lambda c: (abs(quantity(c[:, None])) - inflow(c)) ** 2))
    assert solution.converged
    assert quantity.guaranteed
    assert (
        error
        <= quantity.error_bound
        <= 0.002 * 1.05 * np.sqrt(expectation(law, lambda c: inflow(c) ** 2))
    )
    c = np.geomspace(*law.support(), 200)
    errors, bars = abs(abs(quantity(c[:, None])) - inflow(c)), quantity.error_at(c[:, None])
    assert np.all(errors <= bars)
    assert bars[-1] <= 20 * errors[-1]
    assert bars[-1] > quantity.error_bound


def test_a_saved_result_bounds_its_error_at_any_value(tmp_path):
    solution = scfe.solve(absorbing((0.5, 50)), qtol=1e-4)
    solution.save(tmp_path / "result.npz")
    quantity, c = (
        scfe.load(tmp_path / "result.npz").quantities["q"],
        np.geomspace(0.5, 50, 99)[:, None],
    )
    bars = quantity.error_at(c)
    assert np.array_equal(bars, solution.quantities["q"].error_at(c))
    assert np.array_equal(bars, pickle.loads(pickle.dumps(quantity)).error_at(c))
    assert np.all(abs(abs(quantity(c)) - inflow(c[:, 0])) <= bars)
    assert bars.max() == pytest.approx(quantity.error_bound, rel=0.2)
    assert bars.max() <= quantity.error_bound
    assert quantity.error_at([50]) == pytest.approx(bars[-1])
    with pytest.raises(scfe.InputError, match="outside its range"):
        quantity.error_at([51])


def test_each_independent_load_gets_a_flux_however_weak():
    msh, tags = strip()
    x = ufl.SpatialCoordinate(msh)[0]
    p, q = scfe.Parameter(msh, "p", (1, 2)), scfe.Parameter(msh, "q", (-1e-7, 1e-7))
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "neumann": {RIGHT: q}}
    weight = {"Q": lambda u: ufl.conditional(x < 0.5, 1, 0) * u * ufl.dx}
    problem = scfe.Problem(msh, [p, q], coefficient=1, source=p, quantities=weight, **data)
    solution, y = scfe.solve(problem, qtol=1e-3), np.array([[1.3, 1e-7], [2, -1e-7]])
    # u = p (x - x^2 / 2) + q x lies in the space, so only rounding is left.
    assert solution.quantities["Q"](y) == pytest.approx(y @ [5 / 48, 1 / 8], abs=1e-12)
    assert relative_bound(energy_bounds(solution, y)).max() < 1e-10


def front(contrast, width=0.02):
    msh, tags = strip()
    p = scfe.Parameter(msh, "p", (0.3, 0.7))
    a = 1 + (contrast - 1) * (1 + ufl.tanh((ufl.SpatialCoordinate(msh)[0] - p) / width)) / 2
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1, RIGHT: 0}}
    return scfe.Problem(msh, [p], coefficient=a, quantities={"flow": scfe.Flux(RIGHT)}, **data)


def test_a_result_without_forms_gives_its_bar_and_warns_where_that_is_a_mean():
    quantity = scfe.solve(front(3, 0.2), qtol=0.01).quantities["flow"]
    assert quantity.error_at([[0.3], [0.5]]).tolist() == [quantity.error_bound] * 2
    quantity = scfe.solve(front(3, 0.2), qtol=0.01, norm="l2").quantities["flow"]
    with pytest.warns(RuntimeWarning, match="root mean square"):
        assert quantity.error_at([0.4]) == quantity.error_bound


def test_data_that_move_too_far_to_scan_give_an_estimate_and_say_why():
    msh, tags = strip(16)
    x = ufl.SpatialCoordinate(msh)[0]
    places = [scfe.Parameter(msh, name, (0.1, 0.9)) for name in "pqr"]
    source = sum(ufl.exp(-(((x - place) / 0.06) ** 2)) for place in places)
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": {"Q": lambda u: u * ufl.dx}}
    solution = scfe.solve(
        scfe.Problem(msh, places, coefficient=1, source=source, **data), qtol=0.05
    )
    assert not solution.quantities["Q"].guaranteed
    assert any(
        "move with 'p', 'q'" in sentence and "'Q'" in sentence for sentence in solution.warnings
    )


def test_the_energy_bound_costs_no_solve_on_a_large_mesh_if_nobody_asks_for_it():
    """The quantity's tolerance is met by the solution at the centre, with a bound of about 0.2."""
    msh, tags = box(2, 72)
    k = scfe.Parameter(msh, "k", (1, 1.5))
    a = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, k, 1)
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1, RIGHT: 0}}
    problem = scfe.Problem(msh, [k], coefficient=a, quantities={"flow": scfe.Flux(RIGHT)}, **data)
    solution = scfe.solve(problem, qtol=0.1)
    flow, k = solution.quantities["flow"], np.linspace(1, 1.5, 11)
    assert solution.converged
    assert result_of(solution).solves == 1
    assert np.all(abs(abs(flow(k[:, None])) - 2 * k / (1 + k)) <= flow.error_at(k[:, None]))
    error = scfe.verify(problem, solution, [[1], [1.5]]).error
    assert error <= solution.error_bound <= 1.5 * error


def test_the_default_cap_on_growth_leaves_a_large_first_mesh_its_bound(monkeypatch):
    monkeypatch.setattr("scfe_dolfinx.adapt.budget._OPEN_ENDED_GB_PER_RANK", 0.1)
    msh, tags = box(2, 170)
    c = scfe.Parameter(msh, "c", (1, 9))
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1}, "quantities": {"q": scfe.Flux(LEFT)}}
    solution = scfe.solve(scfe.Problem(msh, [c], coefficient=1, reaction=c, **data), qtol=0.01)
    assert solution.converged
    q = solution.quantities["q"]
    assert abs(abs(q([4.0])) - inflow(4.0)) <= q.error_bound <= 0.01 * inflow(9.0)


@pytest.mark.parametrize("options", [{"qtol": 0.01}, {}, {"meshes": "per-point"}])
def test_a_run_that_cannot_afford_its_bound_keeps_its_values(options, tmp_path):
    msh, tags = box(2, 170)
    c = scfe.Parameter(msh, "c", (1, 9))
    data = {"facet_tags": tags, "dirichlet": {LEFT: 1}, "quantities": {"q": scfe.Flux(LEFT)}}
    problem = scfe.Problem(msh, [c], coefficient=1, reaction=c, **data)
    scfe.solve(problem, max_memory=0.1, **options).save(tmp_path / "result.npz")
    solution, c = scfe.load(tmp_path / "result.npz"), np.array([1.0, 4, 9])
    assert (solution.stop_reason, solution.converged) == ("max_memory", False)
    assert solution.error_bound is solution.quantities["q"].error_bound is None
    assert sum("with more memory" in sentence for sentence in solution.warnings) == 2
    assert abs(solution.quantities["q"](c[:, None])) == pytest.approx(inflow(c), rel=1e-4)
    if "qtol" in options:
        at_the_end = solution.evaluate(c[:, None], [[1, 0.5]])[:, 0]
        assert at_the_end == pytest.approx(1 / np.cosh(np.sqrt(c)), abs=0.01)
