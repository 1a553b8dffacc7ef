"""Finite elements against exact solutions, rates and definitions."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import LEFT, RIGHT, box, layers, layers_flux, notched, random_problem

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion import solver_choice
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.marking import doerfler_threshold
from scfe_dolfinx.mesh.record import MeshRecord


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def manufactured_error(dim, n, degree):
    """The gradient norm of the error at y = 0, with mixed boundary data that UFL derives."""
    msh, tags = box(dim, n)
    x, normal = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dim - 1] / 2)
    a = 2 + x[0] * x[1]
    y = scfe.Parameter(msh, "y", (-1, 1))
    flux_out = ufl.dot(a * ufl.grad(exact), normal)
    problem = scfe.Problem(
        msh,
        [y],
        coefficient=a + y,
        source=-ufl.div(a * ufl.grad(exact)),
        facet_tags=tags,
        dirichlet={LEFT: exact, RIGHT: exact},
        neumann=dict.fromkeys(range(3, 2 * dim + 1), flux_out),
        quantities={"error": lambda u: ufl.grad(u - exact) ** 2 * ufl.dx},
    )
    solution = scfe.solve(problem, degree=degree, eps=1e9, meshes="fixed")
    return solution.quantities["error"]([0.0]) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16)), (3, (5, 7))])
def test_manufactured_solutions_converge_at_the_order_of_the_degree(dim, sizes, degree):
    errors = [manufactured_error(dim, n, degree) for n in sizes]
    assert slope(sizes, errors) == pytest.approx(-degree, abs=0.1)
    # Each derivative of the solution brings a factor of about sqrt(5).
    assert errors[1] < 5 ** ((degree + 1) / 2) / 2 / sizes[1] ** degree


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_adaptivity_restores_the_rate_on_an_l_shape(degree, meshes):
    problem = scfe.Problem(notched(2, 4), [], coefficient=1, source=1)
    history = scfe.solve(problem, eps=1e-12, degree=degree, meshes=meshes, max_dofs=30_000).history
    late = [record for record in history if record.dofs > 2000]
    assert slope([r.dofs for r in late], [r.eta for r in late]) == pytest.approx(
        -degree / 2, abs=0.1
    )


@pytest.mark.slow
def test_adaptive_beats_uniform_at_a_re_entrant_edge():
    problem = scfe.Problem(notched(3, 2), [], coefficient=1, source=1)
    uniform = scfe.solve(problem, meshes="uniform", rtol=1e-6, max_steps=3)
    adaptive = scfe.solve(problem, rtol=uniform.error_bound)
    assert adaptive.converged
    assert adaptive.dofs < uniform.dofs / 2


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_a_conditional_has_two_sides(meshes):
    """The layers' solution is piecewise linear, so the flux must not seem to jump."""
    solution = scfe.solve(layers(), eps=1e-9, degree=1, meshes=meshes, max_steps=0)
    assert solution.eta.max() < 1e-7


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_ufl_indicators_and_the_residual_vectors_agree(dim, degree):
    problem = random_problem(1, dim)
    eta = [
        scfe.solve(problem, eps=1e-9, degree=degree, meshes=meshes, max_steps=0).eta
        for meshes in ("per-point", "single")
    ]
    assert eta[0] == pytest.approx(eta[1], rel=1e-3)


@pytest.mark.parametrize("meshes", ["single", "per-point", "uniform", "fixed"])
@pytest.mark.parametrize("dim", [2, 3])
def test_layers_in_series_match_their_closed_form(dim, meshes):
    solution = scfe.solve(layers(dim), rtol=1e-3, meshes=meshes, degree=1)
    y = np.random.default_rng(0).uniform([1, 0.5, 1], [3, 1, 2], (40, 3))
    slopes = solution.gradient(y, [[0.2] * dim, [0.7] * dim])[:, :, 0]
    exact = -layers_flux(y)[:, None] / y[:, :2]
    error = np.sqrt((y[:, :2] * (slopes - exact) ** 2).sum(1) / (y[:, :2] * exact**2).sum(1))
    assert solution.converged
    assert error.max() <= solution.error_bound <= 1e-3
    assert solution.quantities["inflow"](y) == pytest.approx(layers_flux(y), rel=3e-3)


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_units_and_position_change_no_relative_result(meshes):
    def run(unit, size, origin, offset=0.0):
        msh, tags = box(2, 4, size, origin)
        x = (ufl.SpatialCoordinate(msh)[0] - origin) / size
        k = scfe.Parameter(msh, "k", (unit, 3 * unit))
        a = ufl.conditional(x < 0.5, k, unit * (1 + x))
        data = {"facet_tags": tags, "dirichlet": {LEFT: offset, 3: offset}}
        problem = scfe.Problem(msh, [k], coefficient=a, source=unit / size**2, **data)
        solution = scfe.solve(problem, meshes=meshes, rtol=3e-3)
        value = solution.evaluate([1.3 * unit], [[origin + 0.6 * size] * 2])[0] - offset
        return value, solution.error_bound, solution.dofs

    value, *sizes = run(1, 1, 0)
    for scales in ((1e-12, 1e4, 0), (400, 1e-6, 0), (1e-5, 100, 5e6)):
        assert run(*scales)[0] == pytest.approx(value, rel=1e-4), scales
    # Rounding decides how DOLFINx splits a right isosceles triangle. Powers of two have none.
    for scales in ((2**-40, 2**13, 0), (512, 2**-20, 0), (1, 64, 2**22), (1, 1, 0, 1e4)):
        assert run(*scales) == pytest.approx((value, *sizes), rel=1e-4), scales


def test_a_dirichlet_line_inside_the_domain():
    msh, _ = box(2, 4)
    tags = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda p: p[0] == 0.5), 1)
    problem = scfe.Problem(msh, [], coefficient=1, source=2, facet_tags=tags, dirichlet={1: 0})
    for meshes in ("single", "per-point"):
        solution = scfe.solve(problem, meshes=meshes, rtol=1e-8)
        assert len(solution.history) == 1
        assert solution.evaluate([], [[0.1, 0.3], [1, 1]]) == pytest.approx([0.24, 0.25])


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_multigrid_gives_what_cholesky_gives(meshes, monkeypatch):
    options = {"meshes": meshes, "max_steps": 3, "rtol": 1e-3}
    direct = scfe.solve(random_problem(1, 2), **options)
    monkeypatch.setitem(solver_choice.DIRECT_DOFS, 2, 0)
    monkeypatch.setitem(solver_choice.DIRECT_MULTIPLIERS, 2, 0)
    iterative = scfe.solve(random_problem(1, 2), **options)
    assert iterative.error_bound == pytest.approx(direct.error_bound, rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_marking_takes_the_fewest_cells(seed):
    rng = np.random.default_rng(seed)
    squares = rng.lognormal(0, seed + 0.01, 3000) * 1e-20 * (rng.random(3000) < 0.9)
    for theta in (0.01, 0.7, 0.999):
        ordered = np.sort(squares)[::-1]
        fewest = np.searchsorted(np.cumsum(ordered), theta * squares.sum()) + 1
        marked = squares >= doerfler_threshold(MPI.COMM_SELF, squares, theta)
        assert marked.sum() == np.sum(squares >= ordered[fewest - 1] * (1 - 1e-6))


@pytest.mark.parametrize("dim", [2, 3])
def test_points_are_located_in_thin_graded_cells(dim):
    msh, _ = box(dim, 8)
    msh.geometry.x[:, 0] = 1e-3 * msh.geometry.x[:, 0] ** 6
    record = MeshRecord.initial(InitialMesh(msh))
    weights = np.random.default_rng(0).dirichlet(np.ones(dim + 1), len(record))
    x = np.einsum("ck,cki->ci", weights, record.x[record.cells])
    cells, outside = Locator(record).find(np.vstack([x, np.full(dim, 2.0)]))
    assert np.array_equal(cells[:-1], np.arange(len(record)))
    assert outside[-1] > 0.1


@pytest.mark.parametrize("norm", ["max", "l2"])
@pytest.mark.parametrize("levels", [2, 4])
def test_single_mesh_estimator_against_brute_force(norm, levels):
    """P1 and a piecewise constant a: the jumps come from gradients on either side of each edge."""
    msh, _ = box(2, 4)
    x = ufl.SpatialCoordinate(msh)
    y = [scfe.Parameter(msh, name, (-1, 1)) for name in "pq"]
    a = 2 + y[0] * ufl.conditional(x[0] < 0.5, 1, 0) + y[1] * ufl.conditional(x[1] < 0.25, 0.8, 0)
    indices = list(itertools.product(range(1, levels + 1), repeat=2))
    problem = scfe.Problem(msh, y, coefficient=a, source=1)
    solution = scfe.solve(problem, eps=1, degree=1, norm=norm, initial_indices=indices, max_steps=0)
    t, weights = np.polynomial.legendre.leggauss(12)
    if norm == "max":
        t = np.linspace(-1, 1, 81)
    lagrange = scfe.sparse_grid.SparseGrid(indices).lagrange(list(itertools.product(t, t)))
    points = solution.points

    def flux_at(place):
        value = 2 + points[:, 0] * (place[0] < 0.5) + 0.8 * points[:, 1] * (place[1] < 0.25)
        return value[:, None] * solution.gradient(points, [place])[:, 0]

    total, h = 0, 2**0.5 / 4
    for corners in msh.geometry.x[geometry_dofmap(msh), :2]:
        squares = np.full(len(lagrange), h**2 / 32)
        for first, second in itertools.combinations(corners, 2):
            middle, normal = (first + second) / 2, (second - first)[::-1] * [1, -1]
            if middle.min() > 0 and middle.max() < 1:
                jump = (flux_at(middle + 1e-3 * normal) - flux_at(middle - 1e-3 * normal)) @ normal
                squares += h * (lagrange @ jump) ** 2 / np.linalg.norm(normal)
        total += squares.max() if norm == "max" else squares @ np.kron(weights, weights) / 4
    assert solution.history[0].eta == pytest.approx(total**0.5, rel=2e-3 if norm == "max" else 1e-6)
