"""A quick part of `benchmarks/hard_bars.py`, and single runs that are hard to get through."""

import numpy as np
import pytest
import scipy.stats
import ufl
from hard_problems import KINDS, energy_squares, fin, front, outcomes, seeded_case
from problems import box

import scfe_dolfinx as scfe

# A search that does not scan, or a mean that does not follow the tails, misses on most of these.
SEEDS = {
    "fronts": (0, 14, 20, 5),
    "sources": (43, 1, 9),
    "skewed": (1, 7, 28, 8),
    "heavy": (109, 129, 2, 18, 41),
}


def assert_bars_hold(case):
    solution = scfe.solve(case.problem, **case.options)
    found = list(outcomes(case, solution))
    assert solution.converged
    assert all(own.guaranteed for own in found)
    assert 0.01 < max(own.ratio for own in found) <= 1, found


@pytest.mark.parametrize(("kind", "seed"), [(kind, s) for kind in KINDS for s in SEEDS[kind]])
def test_the_bars_hold_on_hard_problems(kind, seed):
    assert_bars_hold(seeded_case(kind, seed))


@pytest.mark.parametrize(
    ("contrast", "options"),
    [(100, {"qtol": 0.01}), (10, {"rtol": 0.03}), (10, {"rtol": 0.1, "meshes": "per-point"})],
)
def test_the_bars_hold_under_a_front_that_crosses_the_cells(contrast, options):
    assert_bars_hold(front(contrast, 0.02, (0.3, 0.7), (8, 2), options))


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_the_mean_square_of_the_energy_error_sees_a_skewed_tail(meshes):
    options = {"rtol": 0.02, "meshes": meshes}
    assert_bars_hold(fin(scipy.stats.truncpareto(2, 1e3), (8, 2), options))


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_energy_errors_agree_with_richer_solves(kind):
    case = seeded_case(kind, SEEDS[kind][-1])
    solution = scfe.solve(case.problem, **case.options)
    y = np.column_stack([law.ppf([0.3, 0.9]) for law in case.laws])
    measured = scfe.verify(case.problem, solution, y)
    errors, norms = np.sqrt(energy_squares(case, solution, y))
    assert errors == pytest.approx(measured.energy_error, rel=0.05)
    assert norms == pytest.approx(measured.energy_norm, rel=1e-3)


def test_a_basis_that_fills_its_space_stays_independent():
    """The first mesh has eight free dofs, fewer than the snapshots of a wide reaction."""
    assert_bars_hold(fin(scipy.stats.lognorm(1.5, scale=5), (4, 1), {"degree": 1, "qtol": 0.01}))


def test_a_load_is_interpolated_where_it_and_the_coefficient_are_tiny():
    """Both fall to 2e-9, while u does not."""
    msh, _ = box(2, 8)
    k = scfe.Parameter(msh, "k", (0.5, 2))
    f = ufl.exp(-10 * ufl.SpatialCoordinate(msh)[0] / k)
    quantities = {"integral": lambda u: u * ufl.dx}
    problem = scfe.Problem(msh, [k], coefficient=k * f, source=f, quantities=quantities)
    solution = scfe.solve(problem, qtol=3e-3)
    integral = solution.quantities["integral"]
    assert solution.converged
    assert integral.error_bound < 1e-4
    assert integral.mean == pytest.approx(series_mean(), abs=integral.error_bound)


def series_mean():
    """The mean integral of u, where -k (laplace u - b u_x) = 1 and b = 10 / k, by sines in y."""
    t, weights = np.polynomial.legendre.leggauss(20)
    k, m = 1.25 + 0.75 * t, np.pi * np.arange(1, 400, 2)[:, None]
    up, down = (5 / k + sign * np.hypot(5 / k, m) for sign in (1, -1))
    A, B = np.exp(-up), np.exp(down)
    layers = (1 - A) * (1 - B) / (1 - A * B) * (1 / up - 1 / down)
    return weights / 2 @ np.sum(8 / (k * m**4) * (1 - layers), axis=0)
