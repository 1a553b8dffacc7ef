"""The pictures, from Python and from the command line, as release 0.1 documented them."""

import inspect
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from released_cases import ROD_FILE, command, is_picture, names, rod

import scfe_dolfinx as scfe
from scfe_dolfinx import plot

FIELDS = {"mean.vtu", "std.vtu", "density.vtu"}
OF_A_RUN = {
    *("convergence", "mean", "std", "error-in-space", "error-over-parameters"),
    *("sobol-heat", "histogram-heat"),
}
FURTHER = {"convergence-iterations", "index-set", "zeta", "dofs-per-point"}
WITHOUT_OPENGL = """
import runpy
import scfe_dolfinx as scfe

try:
    runpy.run_module("scfe_dolfinx", run_name="__main__")
finally:
    try:
        scfe.plot.mean(scfe.load("rod-run/solution.npz"))
    except scfe.plot.RenderError:
        print("RenderError")
"""


@pytest.fixture(scope="module")
def checks():
    problem = rod()
    return [(s, scfe.verify(problem, s)) for s in scfe.iterate(problem, eps=0.2, degree=1)]


@pytest.fixture(scope="module")
def solution(checks):
    return checks[-1][0]


@pytest.fixture(scope="module")
def certified():
    return scfe.solve(rod(), rtol=0.1, degree=1)


@pytest.fixture(scope="module")
def solid():
    return scfe.solve(rod(3), meshes="per-point", eps=1e-9, degree=1, max_steps=0)


def has_curve(figure, x, y):
    curves = [np.asarray(line.get_xydata()) for ax in figure.axes for line in ax.lines]
    wanted = np.column_stack([x, y])
    return any(curve.shape == wanted.shape and np.allclose(curve, wanted) for curve in curves)


def has_slope(figure, slope):
    curves = [np.asarray(line.get_xydata()) for line in figure.axes[0].lines]
    steps = [np.diff(np.log(curve), axis=0) for curve in curves if np.all(curve > 0)]
    return any(len(step) and np.allclose(step[:, 1], slope * step[:, 0]) for step in steps)


def test_convergence(solution, certified, tmp_path):
    history = solution.history
    every = [record.dofs for record in history], [record.estimate for record in history]
    assert has_curve(plot.convergence(solution), *every)
    assert has_curve(plot.convergence(runs=solution, every="evaluation"), *every)
    assert has_slope(plot.convergence(solution), -1 / 2)
    assert has_slope(plot.convergence(solution, slope=-0.3), -0.3)
    assert not has_slope(plot.convergence(solution, slope=None), -1 / 2)
    last = {record.iteration: (record.dofs, record.estimate) for record in history}
    figure = plot.convergence({"paper": solution, "certified": certified}, every="iteration")
    assert has_curve(figure, *zip(*last.values(), strict=True))
    figure.suptitle("Rod")
    plot.save(figure, tmp_path / "comparison.pdf")
    assert (tmp_path / "comparison.pdf").read_bytes().startswith(b"%PDF")


def test_the_curves_show_the_figures_of_the_run(checks, solution):
    last, errors = [s.history[-1] for s, _ in checks], [c.absolute_error for _, c in checks]
    points, dofs, zeta, bounds = (
        np.array([getattr(record, name) for record in last])
        for name in ("points", "dofs", "zeta", "estimate")
    )
    for draw, data, x, y in (
        (plot.convergence, solution, *np.array([(r.dofs, r.zeta) for r in solution.history]).T),
        (plot.zeta, solution, points, zeta),
        (plot.dofs_per_point, solution, points, dofs / points),
        (plot.estimator_and_error, checks, dofs, errors),
        (plot.effectivity, checks, dofs, bounds / errors),
    ):
        figure = Figure()
        assert draw(data, ax=figure.subplots()) is figure
        assert has_curve(figure, x, y), draw
        assert draw({"one": data, "other": data}).axes[0].lines
    assert has_slope(plot.estimator_and_error(checks, slope=-0.4), -0.4)


@pytest.mark.parametrize("draw", [plot.estimator_and_error, plot.effectivity])
def test_checks_of_a_run_with_rtol(certified, draw, tmp_path):
    figure = draw([(certified, scfe.verify(rod(), certified))], tmp_path / "picture.png")
    assert figure.axes[0].lines
    assert is_picture(tmp_path / "picture.png")


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (plot.convergence, {}),
        (plot.zeta, {}),
        (plot.dofs_per_point, {}),
        (plot.index_set, {"pairs": [("k", "q")]}),
        (plot.error_over_parameters, {}),
        (plot.sobol, {"quantity": "heat"}),
        (plot.histogram, {"quantity": "heat", "samples": 500}),
    ],
)
def test_a_path_as_the_second_argument_is_written(certified, draw, options, tmp_path):
    assert isinstance(draw(certified, str(tmp_path / "picture.png"), **options), Figure)
    assert is_picture(tmp_path / "picture.png")


@pytest.mark.parametrize("draw", [plot.index_set, plot.sobol, plot.histogram])
def test_the_solution_is_enough(certified, draw):
    assert draw(solution=certified).axes[0].has_data()


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (plot.density, {"point": 1}),
        (plot.gallery, {"page": 1}),
        (plot.mean, {}),
        (plot.std, {}),
        (plot.error_in_space, {}),
    ],
)
def test_slices_through_a_place(solid, draw, options, tmp_path):
    figure = draw(solid, tmp_path / "picture.png", at=(0.3, 0.4, 0.6), **options)
    assert isinstance(figure, Figure)
    assert is_picture(tmp_path / "picture.png")


def test_a_mesh_without_a_path(certified):
    assert isinstance(plot.density(solution=certified), Figure)


def test_the_window_can_be_asked_for():
    assert next(iter(inspect.signature(plot.show).parameters)) == "solution"
    result = command("plot", "--help")
    assert result.status == 0
    assert "--show" in result.out


def test_the_pictures_of_scfe_run(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD_FILE)
    assert command("run", tmp_path / "rod.toml", "--out", tmp_path / "out").status == 0
    assert names(tmp_path / "out") >= FIELDS
    for name in OF_A_RUN | {"density"}:
        assert is_picture(tmp_path / "out" / f"{name}.png"), name


def test_scfe_plot_draws_everything_of_a_saved_solution(solid, tmp_path):
    solid.save(tmp_path / "solid.npz")
    assert command("plot", tmp_path / "solid.npz", "--at", "0.3,0.4,0.6").status == 0
    assert names(tmp_path) >= FIELDS
    for name in OF_A_RUN | FURTHER | {"gallery"}:
        assert is_picture(tmp_path / f"{name}.png"), name


def test_a_page_of_the_gallery_has_thirty_meshes(tmp_path):
    options = {"initial_indices": [(level, 1) for level in range(1, 7)], "max_steps": 0}
    solution = scfe.solve(rod(), meshes="per-point", eps=1e-9, degree=1, **options)
    assert len(solution.points) == 35
    solution.save(tmp_path / "solution.npz")
    assert command("plot", tmp_path, "--page", 2).status == 0
    assert [path.name for path in tmp_path.glob("*.png")] == ["gallery-2.png"]
    assert is_picture(tmp_path / "gallery-2.png")
    assert command("plot", tmp_path, "--page", 3).status == 2


@pytest.mark.skipif(sys.platform != "linux", reason="It hides OpenGL through the settings of EGL.")
def test_without_opengl_a_run_keeps_its_status_curves_and_fields(tmp_path):
    (tmp_path / "rod.toml").write_text(ROD_FILE.partition("[quantities]")[0])
    hidden = {
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        "__EGL_VENDOR_LIBRARY_FILENAMES": "none",
    }
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_OPENGL, "run", "rod.toml"],
        cwd=tmp_path,
        env=os.environ | hidden,
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr
    assert result.stdout.split()[-1] == "RenderError"
    assert names(tmp_path / "rod-run") >= FIELDS | {"convergence.png"}
    assert json.loads((tmp_path / "rod-run" / "summary.json").read_text())["converged"]
