"""Pictures, judged by their pixels and by the data of their curves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import scfe_dolfinx as scfe
from scfe_dolfinx import plot
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.mesh.conversion import geometry_dofmap
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.plot import rendering, triangles
from scfe_dolfinx.plot.views import Cutaway, View, tessellated
from scfe_dolfinx.shape.placement import Placement

FIELDS = (plot.density, plot.gallery, plot.mean, plot.std, plot.error_in_space)
CHARTS = (
    *(plot.convergence, plot.zeta, plot.dofs_per_point),
    *(plot.index_set, plot.error_over_parameters, plot.sobol, plot.histogram),
)


def ramp(low, high, name="k"):
    """A problem with u = k s^2, where s runs from 0 to 1 along the last axis and k is in [1, 3]."""
    create = mesh.create_rectangle if len(low) == 2 else mesh.create_box
    msh = create(MPI.COMM_WORLD, np.array([low, high], dtype=float), [3] * len(low))
    side = high[-1] - low[-1]
    s, k = (
        (ufl.SpatialCoordinate(msh)[len(low) - 1] - low[-1]) / side,
        scfe.Parameter(msh, name, (1, 3)),
    )
    fdim = len(low) - 1
    msh.topology.create_connectivity(fdim, fdim + 1)
    facets = mesh.exterior_facet_indices(msh.topology)
    return scfe.Problem(
        msh,
        [k],
        coefficient=1.0,
        source=-2 * k / side**2,
        facet_tags=mesh.meshtags(msh, fdim, facets, 1),
        dirichlet={1: k * s**2},
        quantities={name: lambda u: u * ufl.dx},
    )


def reader(figure):
    """A function from a pixel of the drawn figure to the value on its colour bar, or NaN."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image, bar = np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int), figure.axes[-1]
    values = np.linspace(*bar.get_xlim(), 402)[2:-2]
    x, y = bar.transAxes.transform([(t, 0.5) for t in np.linspace(0, 1, 402)[2:-2]]).astype(int).T

    def read(pixel):
        distance = np.abs(image[y, x] - image[int(pixel[1]), int(pixel[0])]).sum(axis=1)
        return values[distance.argmin()] if distance.min() < 12 else np.nan

    return read


@pytest.fixture(scope="module")
def inclusion():
    problem = scfe.examples.inclusion()
    states = list(scfe.iterate(problem, eps=5, degree=1, meshes="per-point", max_dofs=12_000))
    return problem, states


@pytest.mark.parametrize(
    ("low", "high"),
    [
        ([0, 0], [3e-6, 1e-6]),
        ([5e5, 4e6], [5e5 + 20, 4e6 + 300]),
        ([0, -1, 2], [2, 0, 3]),
    ],
)
def test_colours_give_the_mean_and_the_deviation(low, high):
    solution = scfe.solve(ramp(low, high), rtol=1e-3)
    for draw, factor in ((plot.mean, 2), (plot.std, 3**-0.5)):
        figure = draw(solution)
        read, ax = reader(figure), figure.axes[len(low) - 2]
        assert ax.get_ylim() == pytest.approx((low[-1], high[-1]))
        for s in (0.2, 0.5, 0.9):
            place = (0.7 * low[0] + 0.3 * high[0], low[-1] + s * (high[-1] - low[-1]))
            found = read(ax.transData.transform(place))
            assert found == pytest.approx(factor * s**2, abs=0.025 * factor)


def test_density_shows_the_cells_and_leaves_the_missing_corner_blank():
    problem, refining = scfe.examples.fourier(1, "l-shape"), scfe.Strategy.paper(fe_tolerance=1e-9)
    solution = scfe.solve(problem, eps=1e-3, strategy=refining, max_steps=3)
    figure = plot.density(solution)
    read, to_pixel = reader(figure), figure.axes[0].transData.transform
    record = result_of(solution).surrogate.basis.common.mesh
    volumes, centroids = record.volumes(), record.centroids()
    cells = np.flatnonzero(volumes > 2e-4)
    assert np.ptp(np.log10(volumes[cells])) > 1
    found = [read(to_pixel(centroid)) for centroid in centroids[cells]]
    assert found == pytest.approx(-np.log10(volumes[cells]), abs=0.05)
    assert np.isnan(read(to_pixel((-0.5, -0.5))))


def test_gallery_shows_each_mesh_above_its_point(inclusion, tmp_path):
    solution = inclusion[1][-1]
    figure = plot.gallery(solution, tmp_path / "gallery.png")
    read, captions = reader(figure), figure.texts[: len(solution.points)]
    for k, (y, caption) in enumerate(zip(solution.points, captions, strict=True)):
        named = [f"y{n + 1} = {y[n]:.3g}".replace("-", "\u2212") for n in np.flatnonzero(y)]
        assert all(item in caption.get_text() for item in named or ["centre"])
        record = result_of(solution).surrogate.basis.functions[k].mesh
        assert f"{len(record):,} cells" in caption.get_text()
        x, top = figure.transFigure.transform(caption.get_position())
        side = 280 if len(captions) <= 10 else 240
        cell = np.abs(record.centroids() - [0.31, 0.37]).sum(axis=1).argmin()
        pixel = [x - side / 2, top + 5] + side * record.centroids()[cell]
        assert read(pixel) == pytest.approx(-np.log10(record.volumes()[cell]), abs=0.35)
    assert Image.open(tmp_path / "gallery.png").mode == "P"
    assert (tmp_path / "gallery.png").stat().st_size < 150_000


@pytest.mark.parametrize("dim", [2, 3])
def test_a_fine_mesh_is_thinned_to_the_pixels_without_holes(dim):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(MPI.COMM_SELF, *[200 if dim == 2 else 20] * dim)
    cells = geometry_dofmap(msh)
    record = MeshRecord(msh.geometry.x[:, :dim] ** 2, cells, cells[:, 0], cells)
    for level in (0.0, 0.25, 0.4, 1.0)[: 1 if dim == 2 else None]:
        view = View(np.array([[0.0] * dim, [1.0] * dim]), 16, 2, level)
        drawn = triangles.of_cells(
            record.centroids()[:, 0], tessellated(record, Placement(), 16), view
        )
        assert len(drawn.corners) <= 4 * 17**2
        assert Simplices(drawn.corners).volume.sum() == pytest.approx(16**2, rel=0.05)
        assert drawn.values[:, 0] == pytest.approx(drawn.corners[..., 0].mean(1) / 16, abs=0.1)


def test_a_cutaway_shows_the_solid_without_its_corner():
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3)
    x, cells = msh.geometry.x * [2, 1, 1] + 1e6, geometry_dofmap(msh)
    place = 1e6 + np.array([0.9, 0.4, 0.5])
    rows, corners = Cutaway(np.array([x.min(0), x.max(0)]), 99, place=place).section(x, cells)
    centres = corners.mean(axis=1)
    assert not (centres > place + 1e-6).all(axis=1).any()
    assert Simplices(x[cells[rows]]).pull_back(corners).min() > -1e-6
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1) / 2
    on_top, on_floor = (np.abs(centres[:, 2] - z) < 1e-6 for z in (1e6 + 1, place[2]))
    assert [areas[on_top].sum(), areas[on_floor].sum()] == pytest.approx([2 - 1.1 * 0.6, 1.1 * 0.6])


def test_curves_hold_the_history(inclusion):
    solution = inclusion[1][-1]
    history, ends = solution.history, [state.history[-1] for state in inclusion[1]]
    total, zeta, *_, slope = plot.convergence(solution).axes[0].lines
    assert total.get_xydata().tolist() == [[r.dofs, r.estimate] for r in history]
    assert list(zeta.get_ydata()) == [r.zeta for r in history]
    assert np.polyfit(*np.log(slope.get_xydata()).T, 1)[0] == pytest.approx(-0.5)
    ax = plot.convergence({"_a": solution, "b": solution}, every="iteration", slope=None).axes[0]
    assert [text.get_text() for text in ax.get_legend().texts] == ["_a", "b"]
    assert list(ax.lines[1].get_xdata()) == [r.dofs for r in ends]
    assert list(plot.zeta(solution).axes[0].lines[0].get_xdata()) == [r.points for r in ends]
    (cost,) = plot.dofs_per_point(solution).axes[0].lines
    assert cost.get_ydata()[-1] == solution.dofs / len(solution.points)


def test_the_bound_is_drawn_beside_the_error_that_it_bounds(inclusion):
    problem, states = inclusion
    checks = [(state, scfe.verify(problem, state, -np.ones(8))) for state in states[:2]]
    bounds = [state.history[-1].estimate for state, _ in checks]
    errors = [check.absolute_error for _, check in checks]
    lines = plot.estimator_and_error({"run": checks}).axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [bounds, errors]
    (ratio,) = plot.effectivity([(s.history[-1], check) for s, check in checks]).axes[0].lines
    assert list(ratio.get_ydata()) == pytest.approx(np.divide(bounds, errors))


def test_bars_and_projections_hold_the_solution(inclusion):
    solution = inclusion[1][-1]
    (dots,) = plot.index_set(solution, pairs=[("y2", 1)]).axes[0].collections
    assert set(map(tuple, dots.get_offsets().tolist())) == {(i[1], i[0]) for i in solution.indices}
    ax, total = plot.sobol(solution).axes[0], solution.quantities["integral"].sobol().total
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert dict(zip(names, ax.containers[1].datavalues, strict=True)) == total
    shares, edges, _ = plot.histogram(solution).axes[0].patches[0].get_data()
    mean = solution.quantities["integral"].mean
    assert shares @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(mean, rel=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:Nothing in the problem depends")
@pytest.mark.parametrize("case", ["names", "no parameters", "zero solution"])
def test_every_picture_can_be_drawn_of_an_odd_problem(case, tmp_path):
    problem = ramp([0, 0], [1, 1], r"$\é_$ 水")
    if case != "names":
        parameters = [] if case == "no parameters" else problem.parameters
        source, quantities = float(not parameters), problem.quantities
        problem = scfe.Problem(
            problem.msh, parameters, coefficient=1.0, source=source, quantities=quantities
        )
    solution = scfe.solve(problem, rtol=0.1, meshes="per-point")
    for draw in FIELDS + CHARTS:
        draw(solution, tmp_path / f"{draw.__name__}.png")
        assert np.asarray(Image.open(tmp_path / f"{draw.__name__}.png").convert("L")).std() > 5


@pytest.mark.parametrize(
    ("draw", "options", "words"),
    [
        (plot.gallery, {"page": 2}, "page: found 2"),
        (plot.density, {"point": 999}, "point: found 999"),
        (plot.mean, {"at": [0, 0, 0]}, "at: the domain is plane"),
        (plot.sobol, {"quantity": "integrl"}, "did you mean 'integral'"),
        (plot.index_set, {"pairs": [(0, 1)]}, "pairs: unknown parameter 0"),
        (plot.convergence, {"every": "step"}, "every: unknown value"),
    ],
)
def test_bad_arguments_are_named(inclusion, draw, options, words):
    with pytest.raises(scfe.InputError, match=words):
        draw(inclusion[1][-1], **options)


def test_without_opengl_the_process_lives_and_learns_what_to_install(inclusion, monkeypatch):
    rendering.stop()
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    monkeypatch.setenv("__EGL_VENDOR_LIBRARY_FILENAMES", "none")
    with pytest.raises(plot.RenderError, match="libegl1"):
        plot.gallery(inclusion[1][0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "reduced"])
def test_a_reduced_solution_with_wide_ranges_has_every_picture(kind):
    solution = scfe.solve(scfe.examples.thermal_fin(), rtol=0.03, surrogate=kind)
    assert solution.surrogate == "reduced"
    for draw in CHARTS + FIELDS * (kind == "auto"):
        FigureCanvasAgg(draw(solution)).draw()
    left, right, _ = plot.error_over_parameters(solution).axes
    assert (left.get_xscale(), left.get_yscale()) == ("log", "log")
    assert "lack points" not in right.get_title()
    (ax,) = plot.convergence(solution).axes
    assert ("took over" in ax.get_title()) == (kind == "auto")
    assert all(np.all(np.diff(line.get_xdata()) >= 0) for line in ax.lines)
    (ax,) = plot.dofs_per_point(solution).axes
    assert ax.lines[-1].get_xdata()[-1] == result_of(solution).surrogate.basis.width
