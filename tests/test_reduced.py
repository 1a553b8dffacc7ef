"""The reduced surrogate as a whole solution, and the choice between the two kinds."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from problems import LEFT, RIGHT, box, layers
from test_storage import rewritten, with_array

import scfe_dolfinx as scfe

DATA = Path(__file__).parent / "data"
Y = np.array([[0.0123, 0.77, 290.0], [0.9, 0.011, 300.0], [0.01, 0.01, 280.0]])


def wall():
    """The problem of the files of version 2 in data/. Never change it."""
    msh, tags = box(2, 2)
    x = ufl.SpatialCoordinate(msh)
    k = scfe.Parameter(msh, "k", scipy.stats.loguniform(0.01, 1))
    R, hot = scfe.Parameter(msh, "R", (0.01, 1)), scfe.Parameter(msh, "hot", (280, 300))
    a = ufl.conditional(x[0] < 0.5, k, 1)
    quantities = {
        "flow": lambda u: -a * u.dx(0) * ufl.dx,
        "square": lambda u: (u - 270) ** 2 * ufl.ds(RIGHT),
    }
    data = {"facet_tags": tags, "dirichlet": {LEFT: hot}, "robin": {RIGHT: (1 / R, 270)}}
    return scfe.Problem(msh, [k, R, hot], coefficient=a, quantities=quantities, **data)


def flow(y):
    return (y[:, 2] - 270) / (0.5 / y[:, 0] + 0.5 + y[:, 1])


def tensor_rule():
    t, weights = np.polynomial.legendre.leggauss(24)
    axes = np.meshgrid(10 ** (t - 1), 0.505 + 0.495 * t, 290 + 10 * t, indexing="ij")
    return np.reshape(axes, (3, -1)).T, np.einsum("i,j,k->ijk", *[weights / 2] * 3).ravel()


def assert_is_the_wall(solution, tolerance):
    assert solution.evaluate(Y, [[1, 0.4]])[:, 0] - 270 == pytest.approx(
        flow(Y) * Y[:, 1], rel=tolerance
    )
    assert solution.quantities["flow"](Y) == pytest.approx(flow(Y), rel=tolerance)
    y, weights = tensor_rule()
    mean = weights @ flow(y)
    assert solution.quantities["flow"].mean == pytest.approx(mean, rel=0.01)
    assert solution.quantities["flow"].variance == pytest.approx(
        weights @ (flow(y) - mean) ** 2, rel=0.02
    )


@pytest.fixture(scope="module")
def reduced():
    return scfe.solve(wall(), surrogate="reduced")


def test_every_member(reduced):
    assert (reduced.surrogate, reduced.converged) == ("reduced", True)
    assert ["'square' is an estimate" in sentence for sentence in reduced.warnings] == [True]
    assert_is_the_wall(reduced, 1e-8)
    assert reduced.gradient(Y, [[0.7, 0.2]])[:, 0, 0] == pytest.approx(-flow(Y))
    assert reduced.function(Y[0]).x.array.max() == pytest.approx(290)
    y, weights = tensor_rule()
    outside = flow(y) * y[:, 1]
    assert reduced.quantities["square"].mean == pytest.approx(weights @ outside**2, rel=1e-3)
    for field, expected in (
        (reduced.mean(), 270 + weights @ outside),
        (reduced.variance(), weights @ (outside - weights @ outside) ** 2),
    ):
        x = field.function_space.tabulate_dof_coordinates()
        assert field.x.array[x[:, 0] > 0.999] == pytest.approx(expected, rel=0.01)
    assert reduced.eta.shape == (len(reduced.points),)
    assert set(reduced.margin) == set(scfe.sparse_grid.SparseGrid(reduced.indices).margin())
    assert np.all(scfe.certify(wall(), reduced, Y) < 1e-6)
    assert scfe.verify(wall(), reduced, Y).error < 1e-6


def test_sampled_statistics_of_the_field_match_the_quantity(tmp_path):
    """Nine conductivities are too many for the grid, so Sobol' points give both."""
    solution = scfe.solve(scfe.examples.thermal_block(3), rtol=0.3, surrogate="reduced")
    solution.save(tmp_path / "block.npz")
    loaded, integral = scfe.load(tmp_path / "block.npz"), solution.quantities["integral"]
    y = np.random.default_rng(0).uniform(0.1, 1, (20_000, 9))
    assert (integral.mean, integral.std) == pytest.approx(
        (integral(y).mean(), integral(y).std()), rel=0.02
    )
    mean = fem.assemble_scalar(fem.form(loaded.mean() * ufl.dx))
    assert mean == pytest.approx(integral.mean, abs=0.02 * integral.std)  # The sampling's accuracy.
    variance = loaded.variance()
    x = variance.function_space.tabulate_dof_coordinates()[[variance.x.array.argmax()]]
    assert variance.x.array.max() == pytest.approx(loaded.evaluate(y, x).var(), rel=0.06)
    total = loaded.quantities["integral"].sobol().total
    assert total == integral.sobol().total
    assert [total[f"k{n}"] for n in (4, 6, 8)] == pytest.approx([total["k2"]] * 3, abs=0.02)


@pytest.mark.parametrize(
    ("name", "kind", "tolerance"),
    [("reduced", "reduced", 1e-8), ("logarithmic", "polynomial", 0.2)],
)
def test_files_of_version_2_open_and_go_on(name, kind, tolerance):
    solution = scfe.load(DATA / f"version2_{name}.npz")
    assert (solution.surrogate, solution.converged) == (kind, True)
    assert_is_the_wall(solution, tolerance)
    further = scfe.solve(wall(), start=solution, rtol=5e-3)
    assert (further.surrogate, further.converged) == (kind, True)


@pytest.mark.parametrize("formula", [["exec", "1"], ["Exp"], ["parameter", 7, 0, 1, False], "k"])
def test_a_file_with_an_unknown_formula_is_refused(reduced, tmp_path, formula):
    def change(array):
        header = json.loads(array.tobytes())
        header["reduced"]["operator"][-1] = [formula]
        return np.frombuffer(json.dumps(header).encode(), "u1")

    reduced.save(tmp_path / "good.npz")
    with pytest.raises(scfe.InputError, match="corrupted"):
        scfe.load(
            rewritten(tmp_path / "good.npz", tmp_path / "bad.npz", "header.npy", with_array(change))
        )


def test_a_checkpoint_goes_on(tmp_path):
    def stop(record):
        if record.step == 1:
            raise StopIteration

    problem, path = scfe.examples.thermal_block(2), tmp_path / "state.npz"
    scfe.solve(problem, rtol=0.05, surrogate="reduced", checkpoint=path, callback=stop)
    state = scfe.load(path)
    assert (state.surrogate, state.stop_reason) == ("reduced", "interrupted")
    solution = scfe.solve(problem, start=state)
    assert (solution.surrogate, solution.converged) == ("reduced", True)
    true = scfe.verify(problem, solution).error
    assert true <= solution.error_bound <= 2.5 * true


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, "reduced"),
        ({"norm": "l2", "rtol": 0.02}, "reduced"),
        ({"surrogate": "polynomial", "max_steps": 9}, "polynomial"),
        ({"nodes": "clenshaw-curtis", "max_steps": 9}, "polynomial"),
        ({"max_points": 400}, "polynomial"),
    ],
    ids=str,
)
def test_auto_leaves_a_polynomial_that_grows_large(options, kind):
    solution = scfe.solve(scfe.examples.thermal_block(2, (0.1, 10)), **{"rtol": 0.1} | options)
    assert solution.surrogate == kind
    assert solution.converged or len(solution.points) > 250


def test_auto_keeps_a_small_polynomial_and_either_kind_goes_on_as_the_other():
    problem = layers()
    polynomial = scfe.solve(problem)
    reduced = scfe.solve(problem, start=polynomial, surrogate="reduced")
    back = scfe.solve(problem, start=reduced, eps=0.01)
    assert [s.surrogate for s in (polynomial, reduced, back)] == [
        "polynomial",
        "reduced",
        "polynomial",
    ]
    assert back.converged
    inflow = [s.quantities["inflow"].mean for s in (polynomial, reduced, back)]
    assert inflow == pytest.approx([inflow[1]] * 3, rel=0.01)


def test_a_load_with_a_kink_takes_the_reduced_surrogate():
    msh, tags = box(2, 2)
    q = scfe.Parameter(msh, "q", (-1, 2))
    data = {"source": 1 + abs(q), "facet_tags": tags, "dirichlet": {LEFT: 0}}
    problem = scfe.Problem(msh, [q], coefficient=1, **data)
    assert scfe.solve(problem).evaluate([-0.1], [[1, 1]]) == pytest.approx(0.55)
    with pytest.raises(scfe.InputError, match=r"depends on q.*reduced"):
        scfe.solve(problem, meshes="per-point")


@pytest.mark.parametrize(
    "options", [{"eps": 1}, {"meshes": "per-point"}, {"initial_indices": [(1, 1, 1)]}]
)
def test_options_that_need_the_polynomial_are_named(options):
    with pytest.raises(scfe.InputError, match=f"surrogate.*{next(iter(options))}"):
        scfe.solve(layers(), surrogate="reduced", **options)


@pytest.mark.parametrize("source", [0, 1])
@pytest.mark.parametrize("meshes", ["single", "uniform", "fixed"])
def test_a_problem_without_parameters(meshes, source):
    problem = scfe.Problem(box(2, 12)[0], [], coefficient=1, source=source)
    solution = scfe.solve(problem, surrogate="reduced", meshes=meshes, rtol=0.02)
    assert solution.converged
    assert solution.evaluate([], [[0.5, 0.5]]) == pytest.approx(0.0736714 * source, rel=1e-3)
