"""The one loop and both mesh strategies on an equation that has only the small interface."""

import ast
import json
from pathlib import Path

import numpy as np
import pytest
import toy_equation
from problems import run_python
from toy_equation import solve, true_errors

import scfe_dolfinx as scfe
from scfe_dolfinx.adapt import loop

STRATEGIES = ["single", "per-point"]


@pytest.mark.parametrize("meshes", [*STRATEGIES, "uniform"])
@pytest.mark.parametrize(("rtol", "degree"), [(0.01, 1), (0.002, 2)])
def test_the_true_error_is_near_the_tolerance(meshes, rtol, degree):
    solution = solve(rtol, meshes, degree)
    assert solution.converged
    assert solution.error_bound is None
    assert {record.action for record in solution.history} == {"refine", "enrich", "stop"}
    assert rtol / 10 < true_errors(solution).max() < 1.5 * rtol  # It is an estimate, not a bound.


@pytest.mark.parametrize("meshes", STRATEGIES)
def test_the_mean_square_norm_and_the_mean(meshes):
    solution = solve(0.005, meshes, norm="l2")
    assert solution.converged
    assert 0.0005 < np.sqrt(np.mean(true_errors(solution) ** 2)) < 0.0075

    nodes, weights = np.polynomial.legendre.leggauss(12)
    y = np.stack(np.meshgrid(0.5 + 0.1 * nodes, 1 + 0.5 * nodes), axis=-1).reshape(-1, 2)
    mean = solution.mean()
    expected = toy_equation.exact(mean.function_space.tabulate_dof_coordinates(), y)
    expected = expected @ np.outer(weights, weights).ravel() / 4
    assert mean.x.array == pytest.approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize("meshes", STRATEGIES)
def test_surpluses_spend_the_points_where_the_solution_varies(meshes):
    place, _, idle = (solve(0.005, meshes).indices > 1).sum(axis=0)
    assert place > idle


def test_adaptivity_saves_dofs():
    single, uniform = (solve(0.002, meshes) for meshes in ("single", "uniform"))
    assert single.converged
    assert uniform.converged
    assert single.dofs / len(single.points) < 0.7 * uniform.dofs / len(uniform.points)


def test_a_fixed_mesh_that_is_too_coarse_ends_the_run():
    assert solve(0.001, "fixed").stop_reason == "fixed mesh"


@pytest.mark.parametrize("meshes", STRATEGIES)
def test_a_run_that_a_budget_ended_is_saved_and_goes_on(meshes, tmp_path):
    first = solve(0.005, meshes, max_dofs=1500)
    assert first.stop_reason == "max_dofs"
    assert first.dofs <= 1500
    first.save(tmp_path / "first.npz")
    stored = scfe.load(tmp_path / "first.npz")
    assert true_errors(stored) == pytest.approx(true_errors(first), rel=1e-10)

    second = solve(0.005, meshes, start=stored)
    assert second.converged
    assert second.history[: len(first.history)] == first.history
    assert true_errors(second).max() < 0.0075 < true_errors(first).max()


def test_two_ranks():
    result = run_python(2, "-m", "mpi4py", toy_equation.__file__)
    assert result.returncode == 0, result.stderr
    for converged, error in json.loads(result.stdout.splitlines()[-1]).values():
        assert converged
        assert 0.001 < error < 0.015


def test_the_loop_asks_for_no_concrete_class():
    names = {n.id for n in ast.walk(ast.parse(Path(loop.__file__).read_text())) if hasattr(n, "id")}
    assert "Method" in names
    assert names.isdisjoint({"isinstance", "issubclass", "type", "hasattr"})
