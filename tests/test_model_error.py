"""Straight sides that stand for curves: which are noticed, their effect, and where it shows."""

import csv
import io
import json
import math
import os
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from problems import run_python
from round_parts import END, INNER, OUTER, START, mapped_box, sector

import scfe_dolfinx as scfe
from scfe_dolfinx import stopping
from scfe_dolfinx.cli import main
from scfe_dolfinx.cli.umbridge_model import ForwardModel
from scfe_dolfinx.mesh.conversion import simplex_mesh
from scfe_dolfinx.model_error.round_parts import round_parts
from scfe_dolfinx.problem.problem import model_of
from scfe_dolfinx.reporting.page import write_page

pytestmark = pytest.mark.filterwarnings("ignore:The mesh has straight sides")

ENDS = np.array([[1.0], [2.0]])  # Of the range of k.


def on_circle(angles, radius=1.0):
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def polygon(sides, pieces=1):
    corners = on_circle(np.linspace(0, 2 * np.pi, sides + 1))
    steps = np.arange(pieces)[:, None, None] / pieces
    return (corners[:-1] + steps * np.diff(corners, axis=0)).swapaxes(0, 1).reshape(-1, 2)


def fan(outline):
    """The vertices and the triangles of a shape that the origin sees whole."""
    count = len(outline)
    cells = [[count, k, (k + 1) % count] for k in range(count)]
    return np.vstack([outline, [0, 0]]), np.array(cells)


def fan_mesh(outline):
    x, cells = fan(outline)
    return simplex_mesh(MPI.COMM_WORLD, cells, x)


def noticed(msh, **data):
    problem = scfe.Problem(msh, [], **{"coefficient": 1.0, "source": 1.0} | data)
    return round_parts(model_of(problem))


def heated(folder, outline, entities):
    """A problem file for a heated plate, whose Gmsh file gives each side an entity."""
    x, cells = fan(outline)
    nodes = [f"{k} {a!r} {b!r} 0" for k, (a, b) in enumerate(x.tolist(), 1)]
    rows = [f"1 2 1 {e} {a} {b}" for e, (_, a, b) in zip(entities, cells + 1, strict=True)]
    rows += [f"2 2 2 1 {a} {b} {c}" for a, b, c in cells + 1]
    sections = {
        "MeshFormat": ["2.2 0 8"],
        "PhysicalNames": [2, '1 1 "rim"', '2 2 "plate"'],
        "Nodes": [len(nodes), *nodes],
        "Elements": [len(rows), *(f"{k} {row}" for k, row in enumerate(rows, 1))],
    }
    lines = (line for name, own in sections.items() for line in (f"${name}", *own, f"$End{name}"))
    (folder / "plate.msh").write_text("".join(f"{line}\n" for line in lines))
    (folder / "plate.toml").write_text(
        'mesh = "plate.msh"\n[parameters]\nk = [1, 2]\n[coefficient]\nplate = "k"\n[source]\n'
        'plate = 1\n[dirichlet]\nrim = 0\n[quantities]\nwarmth = { average = "u" }\n'
        'flow = { flux = "rim" }\n'
    )
    return folder / "plate.toml"


def pipe(counts, order=1, radii=(1.0, 2.0), **options):
    """A quarter of a pipe with a hot bore and a cooled jacket, and its loss for a value of k."""
    msh, tags = sector(counts, order, radii, **options)
    k = scfe.Parameter(msh, "k", (1, 2))
    conditions = {"dirichlet": {INNER: 1.0}, "robin": {OUTER: (0.3, 0.0)}}
    quantities = {"loss": scfe.Flux(INNER)}
    problem = scfe.Problem(
        msh, [k], coefficient=k, facet_tags=tags, **conditions, quantities=quantities
    )
    return problem, lambda k: np.pi / 2 / (np.log(radii[1] / radii[0]) / k + 1 / (0.3 * radii[1]))


def assert_estimates(quantity, exact, y=ENDS):
    effect = np.abs(quantity(y) - exact).max()
    assert effect > 3 * (quantity.error_bound or 0)
    assert 0.7 * effect < quantity.model_error < 3 * effect


ROUNDED = np.vstack([on_circle(np.linspace(0, np.pi / 2, 5)), [[-1, 1], [-1, -1], [1, -1]]])
ZIGZAG = polygon(40) * (1 + 0.02 * (-1) ** np.arange(40))[:, None]
OUTLINES = {
    "circle": (polygon(24), True),
    "coarsest circle": (polygon(7), True),
    "refined circle": (polygon(20, 4), True),
    "ellipse": (polygon(24) * [2, 1], True),
    "fillet": (ROUNDED, True),
    "hexagon": (polygon(6), False),
    "octagon": (polygon(8), False),
    "meshed dodecagon": (polygon(12, 3), False),
    "L": ([[1, -1], [1, 0.2], [0.2, 0.2], [0.2, 1], [-1, 1], [-1, -1]], False),
    "chamfer": ([[1, -1], [1, 0.6], [0.8, 1], [-1, 1], [-1, -1]], False),
    "zigzag": (ZIGZAG, False),
}


@pytest.mark.parametrize("name", OUTLINES)
def test_a_run_of_small_kinks_suggests_a_curve(name):
    outline, is_round = OUTLINES[name]
    assert bool(noticed(fan_mesh(outline))) == is_round


def test_a_staircase_between_materials_is_no_curve():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    inside = np.linalg.norm(mesh.compute_midpoints(msh, 2, cells)[:, :2] - 0.5, axis=1) < 0.3
    tags = mesh.meshtags(msh, 2, cells, inside.astype(np.int32))
    assert not noticed(msh, coefficient=1 + scfe.indicator(msh, tags, 1))


@pytest.mark.parametrize(
    ("outline", "entities", "is_round"),
    [
        (polygon(6), [1] * 6, True),
        (polygon(8), np.arange(8) // 2 + 1, True),
        (polygon(24), np.arange(24) + 1, False),
        (polygon(24, 2), np.arange(48) // 2 + 1, False),
        (polygon(6, 3), [1] * 18, False),
        (OUTLINES["chamfer"][0], [1] * 5, False),
        (ROUNDED, [1] * 8, True),
    ],
)
def test_a_file_tells_arcs_from_lines(tmp_path, capsys, outline, entities, is_round):
    problem = scfe.read_problem(heated(tmp_path, outline, entities))
    assert bool(round_parts(model_of(problem))) == is_round
    assert main(["init", str(tmp_path / "plate.msh"), "--out", str(tmp_path / "new.toml")]) == 0
    assert bool(re.search("boundary 'rim'.*order 2", capsys.readouterr().err)) == is_round


def test_an_arc_of_one_segment_goes_on_along_its_circle_but_a_chord_does_not(tmp_path):
    for count, bulged in ((12, 12), (10, 9)):
        path = heated(tmp_path, polygon(12)[:count], [1] * (count - 1) + [2])
        (part,) = round_parts(model_of(scfe.read_problem(path)))
        assert len(part.bulges) == bulged


@pytest.mark.parametrize(
    ("counts", "cell"),
    [((2, 6), None), ((2, 6), "quadrilateral"), ((1, 6, 1), None), ((2, 6, 3), "hexahedron")],
)
def test_the_bulges_reach_the_circle_unless_the_cells_do(counts, cell):
    parts = noticed(sector(counts, 1, cell=cell)[0])
    assert len(parts) == 2
    for part in parts:
        before = np.linalg.norm(part.bulges.places[:, :2], axis=1)
        after = np.linalg.norm((part.bulges.places + part.bulges.offsets)[:, :2], axis=1)
        gap = np.rint(before) - before
        assert np.abs(after - before - gap).max() < 0.05 * gap.max()
    assert not noticed(sector(counts, 2, cell=cell)[0])


def test_a_tube_that_was_refined_without_its_geometry():
    msh, _ = sector((1, 6, 1), 1)
    for _ in range(2):
        msh.topology.create_entities(1)
        msh = mesh.refine(msh)[0]
        parts = noticed(msh)
        reached = np.vstack([part.bulges.places + part.bulges.offsets for part in parts])
        radii = np.hypot(*reached.T[:2])
        assert len(parts) == 2
        assert np.abs(radii / np.rint(radii) - 1).max() < 0.05 * (1 - np.cos(np.pi / 24))


def test_second_order_cells_with_straight_sides_are_noticed():
    def on_polygon(s, t):
        corners = on_circle(np.linspace(0, np.pi / 2, 7))
        return [(1 + s) * np.interp(6 * t, range(7), corner) for corner in corners.T]

    assert noticed(mapped_box((2, 6), on_polygon, 2)[0])


def test_solids_with_plane_or_warped_faces_are_no_curves():
    def roof(x, y, z):
        return x, y, z * (1 + 0.3 * np.minimum(x, 1 - x))

    def twisted(x, y, z):
        return x, y, z * (1 + x * y)

    assert not noticed(mapped_box((4, 1, 2), roof, 1)[0])
    assert not noticed(mapped_box((4, 4, 2), twisted, 1, "hexahedron")[0])
    assert not noticed(sector((1, 4, 1), 1, angle=np.pi)[0])


def test_the_rim_of_a_round_spot_on_a_plane_face_is_noticed():
    msh, _ = sector((2, 6, 1), 1)
    spot = mesh.locate_entities_boundary(msh, 2, lambda x: (x[2] == 0) & (np.hypot(*x[:2]) < 1.6))
    tags = mesh.meshtags(msh, 2, spot, np.full(len(spot), 9, dtype=np.int32))
    parts = noticed(msh, facet_tags=tags, dirichlet={9: 0.0})
    reached = np.vstack([part.bulges.places + part.bulges.offsets for part in parts])
    assert np.sum(np.abs(np.hypot(*reached.T[:2]) - 1.5) < 1e-3) == 6


@pytest.mark.parametrize("sides", [(7, 1), (32, 1), (20, 2)])
def test_each_kind_of_quantity_on_a_heated_disc(sides):
    msh = fan_mesh(polygon(*sides))
    k = scfe.Parameter(msh, "k", (1, 2))
    quantities = {
        "integral": lambda u: u * ufl.dx,
        "square": lambda u: u**2 * ufl.dx,
        "energy": lambda u: k * ufl.grad(u) ** 2 * ufl.dx,
        "point": scfe.PointValue([0.5, 0.3]),
    }
    problem = scfe.Problem(msh, [k], coefficient=k, source=1.0, quantities=quantities)
    found, k = scfe.solve(problem, qtol=1e-3).quantities, ENDS[:, 0]
    exact = np.pi / 8 / k, np.pi / 48 / k**2, np.pi / 8 / k, (1 - 0.34) / 4 / k
    for name, values in zip(quantities, exact, strict=True):
        assert_estimates(found[name], values)


@pytest.mark.parametrize(
    "options",
    [{}, {"meshes": "per-point"}, {"meshes": "uniform"}, {"degree": 1}, {"degree": 3}],
    ids=str,
)
def test_a_pipe_on_every_mesh_strategy(options):
    problem, loss = pipe((2, 4))
    with pytest.warns(RuntimeWarning, match="tag 1.*'loss' by about.*order 2"):
        solution = scfe.solve(problem, qtol=1e-3, **options)
    assert_estimates(solution.quantities["loss"], loss(ENDS[:, 0]))


def test_a_tube():
    problem, loss = pipe((2, 4, 1))
    assert_estimates(scfe.solve(problem, qtol=1e-3).quantities["loss"], loss(ENDS[:, 0]))


def test_a_wall_that_is_thinner_than_its_bulge():
    problem, loss = pipe((2, 4), radii=(1.0, 1.01))
    assert_estimates(scfe.solve(problem, qtol=1e-3).quantities["loss"], loss(ENDS[:, 0]))


@pytest.mark.parametrize("counts", [(2, 4), (2, 4, 1)])
def test_a_side_grows_with_its_bulge(counts):
    """A first derivative would miss that, as a straight side is the shortest."""
    msh, tags = sector(counts, 1)
    ds = ufl.Measure("ds", msh, subdomain_data=tags)
    quantities = {"flow": scfe.Flux(INNER), "area": lambda u: (1 + 1e-9 * u) * ds(OUTER)}
    data = {"dirichlet": {INNER: 0.0}, "neumann": {OUTER: 1.0}, "quantities": quantities}
    solution = scfe.solve(scfe.Problem(msh, [], coefficient=1.0, facet_tags=tags, **data))
    for quantity in solution.quantities.values():
        assert quantity.model_error == pytest.approx(np.pi - abs(quantity.mean), rel=0.15)


def test_a_flux_that_the_balance_fixes_has_no_effect_despite_iterative_solves():
    msh, tags = sector((2, 4), 1)
    data = {"dirichlet": {START: 0.0}, "neumann": {END: 1.0}, "quantities": {"q": scfe.Flux(START)}}
    problem = scfe.Problem(msh, [], coefficient=1.0, facet_tags=tags, **data)
    solution = scfe.solve(problem, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    assert solution.quantities["q"].model_error < 1e-10
    assert not solution.warnings


def test_a_pipe_of_second_order_has_no_model_error():
    solution = scfe.solve(pipe((2, 4), order=2)[0])
    assert solution.quantities["loss"].model_error is None
    assert not solution.warnings


def test_what_is_left_where_bore_and_jacket_cancel():
    msh, tags = sector((2, 4), 1)
    data = {"dirichlet": {INNER: 1.0, OUTER: 0.0}, "quantities": {"loss": scfe.Flux(INNER)}}
    problem = scfe.Problem(msh, [], coefficient=1.0, facet_tags=tags, **data)
    loss = scfe.solve(problem, qtol=1e-4).quantities["loss"]
    assert_estimates(loss, np.pi / 2 / np.log(2), np.zeros((1, 0)))


def test_exact_boundary_values_leave_no_effect():
    msh = fan_mesh(polygon(16))
    x = ufl.SpatialCoordinate(msh)
    rim = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
    tags = mesh.meshtags(msh, 1, rim, np.ones(len(rim), dtype=np.int32))
    data = {"dirichlet": {1: 1 - x**2}, "quantities": {"centre": scfe.PointValue([0, 0])}}
    problem = scfe.Problem(msh, [], coefficient=1.0, source=4.0, facet_tags=tags, **data)
    centre = scfe.solve(problem).quantities["centre"]
    assert centre.model_error < 0.1 * (1 - np.cos(np.pi / 16) ** 2)


def test_a_ball_in_axisymmetry_with_an_unbounded_parameter():
    x, cells = fan(on_circle(np.linspace(-np.pi / 2, np.pi / 2, 9)))
    msh = simplex_mesh(MPI.COMM_WORLD, cells[:-1], x)
    k = scfe.Parameter(msh, "k", scipy.stats.lognorm(0.7))
    data = {"axisymmetric": True, "quantities": {"heat": lambda u: u * ufl.dx}}
    solution = scfe.solve(scfe.Problem(msh, [k], coefficient=k, source=1.0, **data), qtol=3e-3)
    heat = solution.quantities["heat"]
    effect = 4 * np.pi / 45 * np.exp(0.7**2) - math.hypot(heat.mean, heat.std)
    assert 0.7 * effect < heat.model_error < 1.5 * effect


def test_a_round_inclusion_in_a_mesh_whose_outside_is_curved():
    def polar(s, t):
        """The interface at r = 1.5 is a polygon, while the bore and the jacket are round."""
        chord = 1 - (s == 0.5) * (np.rint(8 * t) % 2) * (1 - np.cos(np.pi / 16))
        return (1 + s) * chord * on_circle(np.pi / 2 * t).T

    msh, tags = mapped_box((2, 4), polar, 2)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    inside = np.linalg.norm(mesh.compute_midpoints(msh, 2, cells), axis=1) < 1.48
    a = 1 + 9 * scfe.indicator(msh, mesh.meshtags(msh, 2, cells, inside.astype(np.int32)), 1)
    data = {"dirichlet": {INNER: 1.0, OUTER: 0.0}, "quantities": {"loss": scfe.Flux(INNER)}}
    solution = scfe.solve(scfe.Problem(msh, [], coefficient=a, facet_tags=tags, **data), qtol=1e-3)
    exact = np.pi / 2 / (np.log(1.5) / 10 + np.log(2 / 1.5))
    assert_estimates(solution.quantities["loss"], exact, np.zeros((1, 0)))
    assert re.search("on the interface between [^.]*tag 1", solution.warnings[0])


def test_a_disc_of_uncertain_radius():
    msh = fan_mesh(polygon(16))
    radius = scfe.Parameter(msh, "radius", (1, 2))
    data = {"coefficient": 1.0, "source": 1.0, "quantities": {"heat": lambda u: u * ufl.dx}}
    problem = scfe.Problem(
        msh, [radius], displacement=(radius - 1) * ufl.SpatialCoordinate(msh), **data
    )
    assert_estimates(scfe.solve(problem).quantities["heat"], np.pi / 8 * ENDS[:, 0] ** 4)


def test_a_displacement_may_give_the_round_shape():
    msh, _ = sector((2, 4), 1)

    def onto_circles(x):
        reach = np.max(on_circle(np.pi / 16 * np.arange(1, 8, 2)) @ x[:2], axis=0)
        return (reach / np.cos(np.pi / 16) / np.hypot(*x[:2]) - 1) * x[:2]

    displacement = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    displacement.interpolate(onto_circles)
    assert not noticed(msh, displacement=displacement)


@pytest.mark.parametrize(("sides", "rtol", "warned"), [(12, 0.01, True), (100, 0.05, False)])
def test_without_quantities_the_energy_error_decides(sides, rtol, warned):
    problem = scfe.Problem(fan_mesh(polygon(sides)), [], coefficient=1.0, source=1.0)
    solution = scfe.solve(problem, rtol=rtol, degree=2 if warned else 1)
    assert any("straight sides" in sentence for sentence in solution.warnings) == warned
    if warned:  # In the polygon, the squared error is the disc's energy less the polygon's own.
        angle = 2 * np.pi / sides
        of_disc = sides * np.sin(angle) * (2 + np.cos(angle)) / 48
        error = math.sqrt(of_disc / scfe.verify(problem, solution).energy_norm[0] ** 2 - 1)
        stated = float(re.search(r"about ([\d.]+),", solution.warnings[0])[1])
        assert 0.7 * error < stated < 3 * error


def test_runs_without_error_bars_keep_the_caution(tmp_path):
    problem, loss = pipe((2, 4))
    saved = []

    def peek(record):
        if (path := tmp_path / "state.npz").exists():
            saved.append(scfe.load(path))

    solution = scfe.solve(problem, eps=0.05, checkpoint=tmp_path / "state.npz", callback=peek)
    assert_estimates(solution.quantities["loss"], loss(ENDS[:, 0]))
    assert "model error about" in repr(solution.quantities["loss"])
    assert saved[0].quantities["loss"].model_error == math.inf
    assert "model error unknown" in repr(saved[0].quantities["loss"])
    assert "checkpoint" in saved[0].warnings[0]

    try:
        stopped = scfe.solve(problem, qtol=1e-6, callback=lambda record: stopping.request())
    finally:
        stopping.clear()
    assert stopped.stop_reason == "interrupted"
    assert stopped.quantities["loss"].model_error > 0.5 * solution.quantities["loss"].model_error
    assert "straight sides" in stopped.warnings[0]


def test_a_small_model_error_stays_out_of_sight():
    solution = scfe.solve(pipe((2, 24))[0], qtol=0.05, degree=1)
    loss = solution.quantities["loss"]
    assert 0 < loss.model_error < loss.error_bound
    assert "model" not in repr(loss) + loss._repr_html_()
    assert not solution.warnings


def test_the_model_error_stands_beside_the_number_in_every_output(tmp_path, capsys):
    path, out = heated(tmp_path, polygon(7), [1] * 7), tmp_path / "out"
    assert main(["run", str(path), "--out", str(out), "--no-plots", "--no-fields"]) == 0
    printed, solution = capsys.readouterr(), scfe.load(out / "solution.npz")
    warmth, flow = solution.quantities.values()
    assert_estimates(warmth, 1 / 8 / ENDS[:, 0])
    assert_estimates(flow, -np.pi)

    words = f"model error about {flow.model_error:.2g}"
    assert re.search(f"^flow .*guaranteed, {words}", printed.out, re.MULTILINE)
    assert (printed.out + printed.err).count("on the boundary 'rim'") == 1
    summary = json.loads((out / "summary.json").read_text())
    assert summary["quantities"]["flow"]["model_error"] == flow.model_error
    for text in (repr(flow), flow._repr_html_(), solution._repr_html_()):
        assert words in text
    write_page(solution, tmp_path / "page.html", title="Plate", can_render=False)
    assert (tmp_path / "page.html").read_text().count(words) == 2
    reply = ForwardModel(solution).answer("POST /Evaluate", {"name": "forward", "input": [[1]]})
    assert f"flow: {words}" in reply["warning"]
    assert main(["eval", str(out), "k=1"]) == 0
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert list(row) == ["k", "warmth", "flow", "warmth model error", "flow model error"]
    assert float(row["flow model error"]) == flow.model_error


@pytest.mark.slow
def test_two_ranks_agree_with_one():
    script = Path(__file__).parent / "jobs" / "straight_sides.py"
    paths = os.pathsep.join(str(folder) for folder in script.parents[1:3])
    runs = [run_python(ranks, script, PYTHONPATH=paths) for ranks in (1, 2)]
    assert [run.returncode for run in runs] == [0, 0], runs[1].stderr
    serial, parallel = (json.loads(run.stdout.splitlines()[-1]) for run in runs)
    assert parallel == pytest.approx(serial, rel=0.02)
