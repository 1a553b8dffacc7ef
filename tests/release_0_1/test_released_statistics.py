"""Quantities, fields and files of a solution, as release 0.1 documented them."""

import json
import math

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from released_cases import (
    DATA,
    FIRST,
    LEFT,
    MEAN,
    SQUARE,
    STD,
    TOTAL,
    X,
    Y,
    box,
    profile,
    ratio,
    rod,
    rod_errors,
    rod_u,
)

import scfe_dolfinx as scfe

RTOL = 1e-4
# A standard deviation changes by at most the root mean square error.
SPREAD = RTOL * math.sqrt(SQUARE)
BETA = scipy.stats.beta(2, 5, 1, 2)


def stored_problem(quantities=None):
    """The problem of the files in data/, which is the rod with a beta distribution of k."""
    msh, tags = box()
    k, q = scfe.Parameter(msh, "k", BETA), scfe.Parameter(msh, "Wärme", (0.25, 1))
    stored = {"heat": lambda u: 3 * u * ufl.dx, "loss": lambda u: k * u.dx(0) * ufl.ds(LEFT)}
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "quantities": quantities or stored}
    return scfe.Problem(msh, [k, q], coefficient=k, source=q, **data)


@pytest.fixture(scope="module")
def solution():
    return scfe.solve(rod(), rtol=RTOL)


@pytest.fixture(scope="module")
def heat(solution):
    return solution.quantities["heat"]


def test_values_and_moments(heat):
    assert isinstance(heat(Y[0]), float)
    assert heat(y=Y).shape == (5,)
    assert heat(Y) == pytest.approx(ratio(Y), rel=RTOL)
    assert heat.mean == pytest.approx(MEAN, rel=RTOL)
    assert heat.std == pytest.approx(STD, abs=SPREAD)
    assert heat.variance == pytest.approx(heat.std**2)


def test_sobol_indices(heat):
    assert heat.sobol().first == pytest.approx(FIRST, abs=4 * SPREAD / STD)
    assert heat.sobol().total == pytest.approx(TOTAL, abs=4 * SPREAD / STD)


def test_samples(heat):
    samples = heat.sample(4000, 1)
    assert samples.shape == (4000,)
    assert samples.mean() == pytest.approx(MEAN, abs=5 * STD / math.sqrt(4000))
    assert np.array_equal(samples, heat.sample(n=4000, seed=1))
    assert not np.array_equal(samples, heat.sample(4000, 2))


def test_quantile_and_exceedance(heat):
    """Between 1/3 and 1, q / k passes t with the probability (1 - t)^2 / (3 t)."""
    tail, level = heat.exceedance(0.5), heat.quantile(5 / 6)
    assert tail.standard_error == pytest.approx(math.sqrt(5 / 36 / 100_000), rel=0.1)
    assert tail.value == pytest.approx(1 / 6, abs=5 * tail.standard_error)
    assert level.standard_error == pytest.approx(tail.standard_error, rel=0.5)
    assert level.value == pytest.approx(0.5, abs=5 * level.standard_error)
    assert tail == heat.exceedance(limit=0.5, n=100_000, seed=0)
    assert level == heat.quantile(probability=5 / 6, n=100_000, seed=0)
    assert heat.exceedance(0.5, 1000, 3) == heat.exceedance(0.5, n=1000, seed=3) != tail
    assert heat.quantile(5 / 6, 1000, 3) == heat.quantile(5 / 6, n=1000, seed=3) != level


def test_a_beta_distribution_and_forms_of_every_kind():
    forms = {"square": lambda u: 7.5 * u**2 * ufl.dx, "end": lambda u: (1 + u) * ufl.ds(LEFT)}
    quantities = scfe.solve(stored_problem(forms), rtol=1e-3).quantities
    assert quantities["square"](Y) == pytest.approx(ratio(Y) ** 2, rel=2.1e-3)
    mean = 0.4375 * BETA.expect(lambda k: k**-2)
    assert quantities["square"].mean == pytest.approx(mean, rel=2.1e-3)
    constant = quantities["end"].sobol()
    assert constant.first == constant.total == {"k": 0, "Wärme": 0}


def test_fields(solution):
    for function, degree, factor, power, rel in (
        (solution.function(y=Y[0]), 2, ratio(Y[0]), 1, RTOL),
        (solution.mean(), 2, MEAN, 1, RTOL),
        (solution.variance(), 4, STD**2, 2, 2 * SPREAD / STD),
    ):
        assert isinstance(function, fem.Function)
        V = function.function_space
        assert V.element.basix_element.degree == degree
        exact = factor * profile(V.tabulate_dof_coordinates()) ** power
        assert function.x.array == pytest.approx(exact, rel=rel, abs=1e-9)


def test_export(solution, tmp_path):
    assert scfe.export(solution, tmp_path / "fields") is None
    mean, std, density = (
        meshio.read(tmp_path / "fields" / f"{name}.vtu") for name in ("mean", "std", "density")
    )
    assert (mean.cells[0].data.shape[1], std.cells[0].data.shape[1]) == (6, 15)
    assert mean.point_data["mean"] == pytest.approx(MEAN * profile(mean.points), rel=RTOL, abs=1e-9)
    assert std.point_data["std"] == pytest.approx(STD * profile(std.points), abs=SPREAD)
    assert std.point_data["variance"] == pytest.approx(std.point_data["std"] ** 2)
    assert np.sum(10 ** -density.cell_data["log10_density"][0]) == pytest.approx(1)


def test_a_saved_solution_is_the_same_when_loaded(solution, tmp_path):
    solution.save(path=tmp_path / "rod.npz")
    for loaded in (
        scfe.load(str(tmp_path / "rod.npz")),
        scfe.load(tmp_path / "rod.npz", MPI.COMM_SELF),
    ):
        for name in ("converged", "stop_reason", "error_bound", "dofs", "history", "parameters"):
            assert getattr(loaded, name) == getattr(solution, name)
        assert np.array_equal(loaded.points, solution.points)
        assert loaded.evaluate(Y, X) == pytest.approx(rod_u(Y, X), rel=RTOL)
        assert loaded.quantities["heat"].mean == pytest.approx(MEAN, rel=RTOL)
    with np.load(tmp_path / "rod.npz", allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
    assert header["format"] == "scfe_dolfinx solution"
    assert header["version"] >= 1


def test_a_damaged_file_is_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes((DATA / "version1_single.npz").read_bytes()[:5000])
    with pytest.raises(scfe.InputError):
        scfe.load(tmp_path / "cut.npz")


def test_a_checkpoint_ends_as_the_result(tmp_path):
    solution = scfe.solve(rod(), checkpoint=tmp_path / "state.npz")
    kept = scfe.load(tmp_path / "state.npz")
    assert (kept.stop_reason, kept.error_bound) == ("tolerance", solution.error_bound)
    assert kept.evaluate(Y, X) == pytest.approx(rod_u(Y, X), rel=0.01)


@pytest.mark.parametrize("name", ["version1_single.npz", "version1_per_point.npz"])
def test_files_of_version_1_open_and_go_on(name):
    stored, mean = scfe.load(DATA / name), 0.625 * BETA.expect(lambda k: 1 / k)
    assert list(stored.parameters) == ["k", "Wärme"]
    assert stored.history[-1].error_bound == stored.error_bound
    resumed = scfe.solve(stored_problem(), start=stored, rtol=1e-4)
    for solution, rtol in ((stored, 0.01), (resumed, 1e-4)):
        assert solution.converged
        assert 0.97 * rod_errors(solution).max() - 1e-8 <= solution.error_bound <= rtol
        assert solution.evaluate(Y, X) == pytest.approx(rod_u(Y, X), rel=rtol)
        assert solution.quantities["heat"].mean == pytest.approx(mean, rel=rtol)
        assert solution.quantities["loss"](Y) == pytest.approx(Y[:, 1], rel=rtol)
        assert solution.quantities["loss"].sobol().first["Wärme"] == pytest.approx(1, abs=rtol)
