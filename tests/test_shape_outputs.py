"""All that leaves a run on a curved or moving domain is in real coordinates."""

import dataclasses
import json
import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import fem
from problems import run_python
from round_parts import INNER, OUTER, sector
from stored_ring import stored_ring
from test_plot import reader

import scfe_dolfinx as scfe
from scfe_dolfinx import plot
from scfe_dolfinx.cli import main
from scfe_dolfinx.cli.umbridge_model import ForwardModel
from scfe_dolfinx.mesh.simplex import Simplices, number_facets
from scfe_dolfinx.plot.shapes import extreme_shapes
from scfe_dolfinx.plot.views import simplices_in, tessellated
from scfe_dolfinx.problem.problem import model_of
from scfe_dolfinx.shape.placement import Placement

TESTS = Path(__file__).parent
STRAIGHTENED = TESTS / "data" / "version5_straightened.npz"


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


def at_medians(problem):
    model = model_of(problem)
    return model.outline, model.box, Placement(model.domain.map, model.box.medians)


@pytest.mark.parametrize("counts", [(1, 3), (1, 3, 1)])
def test_flat_pieces_fill_the_real_domain_and_meet_in_whole_faces(counts):
    outline, _, median = at_medians(ring(counts))
    flat = tessellated(simplices_in(outline.x, outline.cells), median, 300)
    assert Simplices(flat.corners()).volume.sum() == pytest.approx(np.pi / 4 * 3.41, rel=2e-3)
    faces = number_facets(flat.pieces)
    areas = Simplices(flat.corners()).face_areas[np.bincount(faces.ravel())[faces] == 1]
    assert areas.sum() == pytest.approx(sum(part.size for part in outline.boundaries), rel=2e-3)


@pytest.mark.parametrize("counts", [(1, 2), (1, 2, 1)])
def test_a_picture_shows_the_field_between_a_curved_side_and_its_chord(counts):
    solution = scfe.solve(ring(counts, moving=False), meshes="fixed", degree=3, rtol=0.5)
    figure, direction = plot.mean(solution), np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)])
    read, to_pixel = reader(figure), figure.axes[0].transData.transform
    found = [read(to_pixel(r * direction)) for r in (0.97, 1.03, 1.5, 1.97, 2.03)]
    expected = [np.nan, *2 * np.log2([1.03, 1.5, 1.97]), np.nan]
    assert found == pytest.approx(expected, abs=0.04, nan_ok=True)
    assert figure.axes[-1].get_xlim() == pytest.approx((0, 2), abs=0.02)


def test_the_mesh_of_a_point_shows_on_its_own_shape():
    solution = scfe.solve(ring(), rtol=0.05, meshes="per-point")
    for point in (solution.points[:, 1].argmin(), solution.points[:, 1].argmax()):
        limits = plot.density(solution, point=point).axes[0].get_xlim()
        assert limits == pytest.approx((0, 2 + solution.points[point, 1]), abs=1e-9)


@pytest.mark.parametrize("counts", [(2, 4), (1, 4, 1)])
def test_the_outline_has_the_real_sizes_and_the_displacement(counts):
    outline, _, _ = at_medians(ring(counts))
    area = np.pi / 4 * (2.1**2 - 1)
    assert outline.regions[0].size == pytest.approx(area, rel=1e-4)
    sizes = np.pi / 2, 1.05 * np.pi, 2.2 + 2 * area * (len(counts) == 3)
    assert [part.size for part in outline.boundaries] == pytest.approx(sizes, rel=1e-4)
    assert outline.motions[1] == "displacement along y = t * y * (1 - 1 / sqrt(x^2 + y^2))"
    assert len(outline.motions) == 2


@pytest.mark.parametrize("counts", [(2, 4), (1, 4, 1)])
@pytest.mark.parametrize(("spread", "factor"), [(0.4, 1), (0.001, 50)])
def test_extreme_shapes_are_drawn_to_scale_or_say_their_magnification(counts, spread, factor):
    figure = extreme_shapes(*at_medians(ring(counts, spread=spread)))
    assert figure.subfigs[0].get_suptitle().endswith("to scale" if factor == 1 else "50 times")
    drawn = (np.concatenate(lines.get_segments()) for lines in figure.axes[0].collections)
    expected = 2 + spread * (0.25 + factor * np.array([0, -0.75, 0.75]))
    assert [np.hypot(*x.T).max() for x in drawn] == pytest.approx(expected, abs=1e-3)


def test_the_report_states_and_draws_the_motion(moving, tmp_path):
    moving.save(tmp_path / "ring.npz")
    scfe.report(scfe.load(tmp_path / "ring.npz"), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<li>displacement along x = t * x" in page
    assert 'alt="The boundaries and interfaces' in page
    assert "those of points that move with the part" in page


@pytest.mark.parametrize("revolved", [False, True])
def test_verify_and_certify_measure_on_the_real_domain(revolved):
    """With a = 1 the energy norm, which the pulled-back data give, is the norm of the gradient."""
    problem = dataclasses.replace(ring(), axisymmetric=revolved)
    solution, y = scfe.solve(problem, rtol=0.03), np.array([[2.5, 0.4], [1.5, -0.2], [1, 0.4]])
    check, R = scfe.verify(problem, solution, y), 2 + y[:, 1]
    squares = 2 * np.pi * R / (R - 1) if revolved else np.pi / 2 / np.log(R)
    assert check.gradient_norm == pytest.approx(y[:, 0] * np.sqrt(squares), rel=1e-4)
    assert check.gradient_error == pytest.approx(check.energy_error, rel=1e-3)
    errors, bounds = check.energy_error / check.energy_norm, scfe.certify(problem, solution, y)
    assert np.all((errors <= bounds) & (bounds <= 0.03))


def test_a_run_goes_on_from_a_saved_one_on_the_same_domain_only(moving, tmp_path):
    moving.save(tmp_path / "ring.npz")
    start, other = scfe.load(tmp_path / "ring.npz"), ring()
    assert scfe.solve(ring(), start=start, rtol=0.002).history[0] == moving.history[0]
    with pytest.raises(scfe.InputError, match="curvature of the cells differs"):
        scfe.solve(ring(order=2), start=start)
    with pytest.raises(scfe.InputError, match="displacement differs"):
        scfe.solve(dataclasses.replace(other, displacement=1.001 * other.displacement), start=start)


def test_other_tools_get_values_and_slopes_by_a_dimension(moving, tmp_path, capsys):
    y, flow = [2.5, 0.3], moving.quantities["flow"]
    value = np.sign(flow.mean) * np.pi / 2 * 2.5 / np.log(2.3)
    slopes = [value / 2.5, -value / (2.3 * np.log(2.3))]
    assert flow.gradient(y) == pytest.approx(slopes, rel=1e-3)
    moving.save(path := tmp_path / "ring.npz")
    assert scfe.load(path).quantities["flow"].gradient(y) == pytest.approx(slopes, rel=1e-3)
    assert main(["eval", str(path), "q=2.5", "t=0.3"]) == 0
    assert float(capsys.readouterr().out.split()[1].split(",")[2]) == pytest.approx(value, 2e-4)
    request = {"name": "forward", "input": [y], "inWrt": 0, "outWrt": 0, "sens": [1.0]}
    reply = ForwardModel(scfe.load(path)).answer("POST /Gradient", request)
    assert reply["output"] == pytest.approx(slopes, rel=1e-3)


def test_a_result_from_straightened_cells_opens_whole():
    solution = scfe.load(STRAIGHTENED)
    assert solution.quantities["flow"]([2]) == pytest.approx(-8.186175509337245)
    assert solution.evaluate([2], [[1.2, 0.5]]) == pytest.approx([0.5627099])
    assert integral(1, solution.mean().function_space.mesh) == pytest.approx(2.2961, rel=1e-5)
    assert "read by their vertices" in solution.warnings[0]
    for check in (scfe.verify, scfe.certify):
        with pytest.raises(scfe.InputError, match="computed on straight cells"):
            check(stored_ring(), solution, [2])
    with pytest.raises(scfe.InputError, match="the Dirichlet value differs"):
        scfe.solve(stored_ring(inside=0.5), start=solution)


def test_a_run_from_straightened_cells_starts_afresh_and_keeps_the_earlier_file(tmp_path):
    path = Path(shutil.copy(STRAIGHTENED, tmp_path / "ring.npz"))
    with pytest.warns(RuntimeWarning, match="straight cells.*afresh.*kept as ring-straight.npz"):
        solution = scfe.solve(stored_ring(), start=scfe.load(path), checkpoint=path, qtol=1e-3)
    assert solution.quantities["flow"]([2]) == pytest.approx(-8 * np.pi / 3, rel=1e-3)
    assert (tmp_path / "ring-straight.npz").read_bytes() == STRAIGHTENED.read_bytes()
    assert scfe.solve(stored_ring(), start=scfe.load(path)).warnings == ()


def test_resuming_from_straightened_cells_says_why_it_starts_afresh(tmp_path, capsys):
    (script := tmp_path / "ring.py").write_text(
        "from stored_ring import stored_ring\nproblem = stored_ring()"
    )
    shutil.copy(STRAIGHTENED, tmp_path / "solution.npz")
    options = "--resume", "--no-plots", "--no-fields"
    assert main(["run", str(script), "--out", str(tmp_path), *options]) == 0
    printed = " ".join("".join(capsys.readouterr()).split())
    assert "going on" not in printed
    assert printed.count("kept as solution-straight.npz") == 1
    assert json.loads((tmp_path / "summary.json").read_text())["options"]["rtol"] == 0.05
    assert main(["verify", str(tmp_path)]) == 0


@pytest.mark.slow
def test_two_ranks_give_the_same_outputs(tmp_path):
    result = run_python(
        2, TESTS / "jobs" / "shapes.py", tmp_path, PYTHONPATH=os.pathsep.join(sys.path)
    )
    assert result.returncode == 0, result.stderr
