"""All that leaves a run on a curved or moving domain is in real coordinates."""

import pickle

import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import fem
from round_parts import INNER, OUTER, sector

import scfe_dolfinx as scfe


def ring(counts=(2, 4), order=3, moving=True, spread=0.4):
    """A quarter of a ring or tube from r = 1 to R = 2 + t, with u = q log(r) / log(R)."""
    msh, tags = sector(counts, order)
    x, dim = ufl.SpatialCoordinate(msh), len(counts)
    q, t = scfe.Parameter(msh, "q", (1, 3)), scfe.Parameter(msh, "t", (-spread / 2, spread))
    outwards = (1 - 1 / ufl.sqrt(x[0] ** 2 + x[1] ** 2)) * ufl.as_vector([x[0], x[1], 0][:dim])
    return scfe.Problem(
        msh,
        [q, t] if moving else [q],
        coefficient=1.0,
        facet_tags=tags,
        dirichlet={INNER: 0, OUTER: q},
        displacement=t * outwards if moving else None,
        quantities={"flow": scfe.Flux(OUTER)},
    )


def exact(y, x):
    return y[0] * np.log(np.hypot(x[0], x[1])) / np.log(2 + y[1])


@pytest.fixture(scope="module")
def moving():
    return scfe.solve(ring(), rtol=0.005, qtol=1e-4)


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_a_loaded_or_pickled_solution_keeps_its_domain(meshes, tmp_path):
    solution = scfe.solve(ring(), rtol=0.02, meshes=meshes)
    solution.save(tmp_path / "ring.npz")
    y, x = [2.5, 0.35], np.array([[2.3, 0.3], [0.75, 0.7]])
    assert solution.evaluate(y, x) == pytest.approx(exact(y, x.T), abs=0.01)
    for copy in (scfe.load(tmp_path / "ring.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy.evaluate(y, x), solution.evaluate(y, x))
        assert np.array_equal(copy.gradient(y, x), solution.gradient(y, x))
        assert copy.quantities["flow"](y) == solution.quantities["flow"](y)
        assert copy.quantities["flow"].error_at(y) == solution.quantities["flow"].error_at(y)


def integral(integrand, msh):
    form = fem.form(integrand * ufl.dx(msh, degree=8))
    return msh.comm.allreduce(fem.assemble_scalar(form))


def heat(q, t):
    """The integral of u over the ring."""
    R = 2 + t
    return q * np.pi / 4 * (R**2 - (R**2 - 1) / (2 * np.log(R)))


def test_functions_live_on_the_domain_of_their_parameters_and_stay_there(moving):
    rows = [[2.5, 0.4], [1.5, -0.2]]
    for (q, t), u in zip(rows, list(map(moving.function, rows)), strict=True):
        msh = u.function_space.mesh
        assert integral(1, msh) == pytest.approx(np.pi / 4 * ((2 + t) ** 2 - 1), rel=1e-4)
        assert integral(u, msh) == pytest.approx(heat(q, t), rel=2e-4)


def test_the_mean_and_the_variance_follow_the_material_points(moving):
    mean, variance = moving.mean(), moving.variance()
    msh, (t, weights) = mean.function_space.mesh, np.polynomial.legendre.leggauss(12)
    assert variance.function_space.mesh is msh is moving.function([1.2, 0.1]).function_space.mesh
    assert integral(1, msh) == pytest.approx(np.pi / 4 * (2.1**2 - 1), rel=1e-4)
    for function, power in ((mean, 1), (variance, 2)):
        share = (np.hypot(*function.function_space.tabulate_dof_coordinates().T[:2]) - 1) / 1.1
        u = np.log(1 + np.outer(share, 1.1 + 0.3 * t)) / np.log(2.1 + 0.3 * t)
        expected = u @ weights if power == 1 else 13 / 6 * u**2 @ weights - (u @ weights) ** 2
        assert function.x.array == pytest.approx(expected, abs=2e-3)


def test_a_loop_over_shapes_does_not_use_up_the_communicators(moving):
    kept = moving.function([2, 0.3])
    for t in np.linspace(-0.2, 0.4, 800):
        moving.function([2, t])
    assert moving.function([1, 0.3]).function_space.mesh is kept.function_space.mesh


@pytest.mark.parametrize(("counts", "degree"), [((2, 4), 1), ((2, 4), 3), ((1, 3, 1), 2)])
def test_exported_cells_are_curved_and_their_density_is_that_of_the_real_domain(
    counts, degree, tmp_path
):
    solution = scfe.solve(ring(counts), meshes="fixed", degree=degree, rtol=0.5)
    scfe.export(solution, tmp_path)
    size = np.pi / 4 * (2.1**2 - 1)
    for name in ("mean", "std", "density"):
        grid = pv.read(tmp_path / f"{name}.vtu")
        surface = grid.extract_surface(nonlinear_subdivision=4, algorithm="dataset_surface")
        assert (surface.volume if len(counts) == 3 else surface.area) == pytest.approx(size, 1e-3)
    assert np.sum(10 ** -grid["log10_density"]) == pytest.approx(size, rel=2e-4)
    grid = pv.read(tmp_path / "mean.vtu")
    outside = np.isclose(np.hypot(*grid.points.T[:2]), 2.1, atol=1e-3)
    assert outside.sum() > 12
    assert grid["mean"][outside] == pytest.approx(2)
