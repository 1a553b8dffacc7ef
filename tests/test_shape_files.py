"""The table `[shape]` of problem files, against the shapes that it states and their closed forms.

Run as a script, this file is the program that the parallel test starts.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import scfe_dolfinx as scfe
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.problem.problem import model_of

MESHES = Path(__file__).parent / "gmsh_files" / "moving"


@pytest.fixture
def read(tmp_path):
    """Read a problem from the name of its mesh and the rest of its text."""

    def read(name, text, comm=MPI.COMM_SELF):
        path = tmp_path / "problem.toml"
        path.write_text(f"mesh = '{MESHES / name}.msh'\n{text}")
        return scfe.read_problem(path, comm)

    return read


def moving(shape, **ranges):
    """The text of a problem in which only the shape matters."""
    parameters = "\n".join(f"{name} = {value}" for name, value in ranges.items())
    return f"coefficient = 1\n[parameters]\n{parameters}\n[shape]\n{shape}\n"


def places(problem, values, divisions=1, of_cells=False):
    """Points of the boundary's facets or of the cells, in the user's mesh and after the motion."""
    domain = model_of(problem).domain
    initial = domain.initial
    X = simplex.lattice(initial.dim - (not of_cells), divisions)
    if of_cells:
        points = initial.cell_points(slice(None), X)
    else:
        points = initial.facet_points(np.flatnonzero(initial.on_boundary), X)
    both = domain.unmoved().place(points), domain.place(points, np.array(values, dtype=float))
    return [x.reshape(-1, initial.dim) for x in both]


def radii(x, centre=(0, 0)):
    return np.linalg.norm(x[:, :2] - centre, axis=1)


def assert_within_bar(quantity, y, expected, geometry=0.0):
    """`geometry` is the share by which the mesh's own shape may change the value."""
    assert quantity.guaranteed
    slack = quantity.error_bound + geometry * np.abs(expected).max()
    assert quantity(np.array(y)) == pytest.approx(expected, abs=slack)


def test_a_wall_moves_linearly_in_each_layer_whatever_the_sizes_of_its_cells(read):
    shape = """
        right = { offset = "t" }
        joint = { offset = "s", out_of = "foam" }
        brick_top = { offset = "-2 * h" }
        foam_top = { offset = "-h - h" }
    """
    problem = read("wall-1", moving(shape, t=[-0.4, 1], s=[-0.05, 0.9], h=[0, 0.4]))
    before, after = places(problem, [0.7, 0.9, 0.4], of_cells=True)
    assert after[:, 0] == pytest.approx(
        np.interp(before[:, 0], [0, 1, 1.5], [0, 0.1, 2.2]), abs=1e-10
    )
    assert after[:, 1] == pytest.approx(0.2 * before[:, 1], abs=1e-10)
    assert model_of(problem).outline.motions[:2] == [
        "right moves by t along its normal, out of the domain",
        "joint moves by s along its normal, out of foam",
    ]


WALL = """
[parameters]
t = [-0.2, 0.3]
s = [-0.1, 0.1]
[coefficient]
brick = 2
foam = 0.5
[dirichlet]
left = 1
right = 0
[shape]
right = { offset = "t" }
joint = { offset = "s", out_of = "brick" }
[quantities]
loss = { flux = "left" }
foam = { average = "u", over = "foam" }
probe = { value = "u", at = [0.5, 0.5] }
"""


def wall_loss(t, s):
    return 1 / ((1 + s) / 2 + (0.5 + t - s) / 0.5)


@pytest.mark.parametrize("meshes", ["single", "per-point"])
def test_a_wall_of_uncertain_layers(read, meshes):
    solution = scfe.solve(read("wall-1", WALL), qtol=1e-4, meshes=meshes)
    loss, foam, probe = solution.quantities.values()
    y = np.array([[-0.2, 0.1], [0.3, -0.1], [0.07, 0.03]])
    t, s = y.T
    q = wall_loss(t, s)
    assert loss(y) == pytest.approx(q, abs=loss.error_bound + 1e-12)
    assert foam(y) == pytest.approx(q * (0.5 + t - s), abs=foam.error_bound + 1e-12)
    assert probe(y) == pytest.approx(1 - q / 4, abs=2e-4)
    assert loss.gradient(y[2]) == pytest.approx(q[2] ** 2 * np.array([-2, 1.5]), rel=1e-2)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    values, weights = wall_loss(0.05 + 0.25 * nodes[:, None], 0.1 * nodes), weights / 2
    mean = weights @ values @ weights
    share = weights @ (values @ weights - mean) ** 2 / (weights @ (values - mean) ** 2 @ weights)
    assert loss.mean == pytest.approx(mean, abs=loss.error_bound)
    assert loss.sobol().first["t"] == pytest.approx(share, abs=2e-3)


def test_an_offset_is_mitred_at_corners_and_slides_along_slanted_sides(read):
    both = read(
        "dome-2",
        moving('top = { offset = "t" }\nflanks = { offset = "s" }', t=[0, 0.3], s=[0, 0.3]),
    )
    before, after = places(both, [0.2, 0.1])
    on_flank = np.isclose(np.abs(before[:, 0]) + before[:, 1], 1) & (before[:, 1] < 0.1)
    assert np.abs(after[on_flank, 0]) + after[on_flank, 1] == pytest.approx(1 + 0.1 * np.sqrt(2))
    for old, new in ((0, 0.2), (-1, -1), (0.5, 0.5)):
        assert after[np.isclose(before[:, 1], old), 1] == pytest.approx(new)


def test_a_part_of_a_flat_face_keeps_its_size_and_can_be_shifted_along_it(read):
    shape = 'flanks = { offset = "t" }\npad = { shift = ["e", 0] }'
    before, after = places(read("dome-2", moving(shape, t=[0, 0.3], e=[0, 0.5])), [0.3, 0.5])
    ends = np.isclose(np.abs(before), [0.5, 1]).all(axis=1) & (before[:, 1] < 0)
    assert after[ends] == pytest.approx(before[ends] + [0.5, 0])


def test_the_default_moves_the_boundary_that_no_other_entry_names(read):
    problem = read(
        "wall-1", moving('default = { offset = "t" }\nleft = { offset = 0 }', t=[0, 0.2])
    )
    after = places(problem, [0.2])[1]
    assert np.hstack([after.min(axis=0), after.max(axis=0)]) == pytest.approx([0, -0.2, 1.7, 1.2])


@pytest.mark.parametrize(("name", "order"), [("shell", 1), ("shell", 2), ("tube", 1), ("tube", 2)])
def test_the_nodes_of_a_round_face_move_by_the_amount(read, name, order):
    """A mitre between the facets, or one facet's normal at a plane of symmetry, is off by 2%."""
    shape = 'bore = { offset = "a" }\nskin = { offset = "b" }'
    problem = read(f"{name}-{order}", moving(shape, a=[-0.2, 0.4], b=[-0.2, 0.5]))
    before, after = places(problem, [0.4, 0.5], order)
    for old, new in ((1, 0.6), (2, 2.5)):
        on_face = np.isclose(radii(before), old)
        assert radii(after[on_face]) == pytest.approx(new, abs=1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_a_tube_keeps_its_walls_when_it_is_cut_to_a_fifth_of_its_length(read, order):
    shape = 'end = { offset = "dL" }\nbore = { shift = ["e", "e / 2", 0] }'
    problem = read(f"tube-{order}", moving(shape, dL=[-1.2, 0], e=[0, 0.4]))
    before, after = places(problem, [-1.2, 0.4], order)
    assert after[:, 2] == pytest.approx(before[:, 2] / 5, abs=0.01)
    assert after[np.isclose(before[:, 2], 1.5), 2] == pytest.approx(0.3)
    assert radii(after[np.isclose(radii(before), 1)], (0.4, 0.2)) == pytest.approx(1)
    assert radii(after[np.isclose(radii(before), 2)]) == pytest.approx(2)


def test_a_chamfer_and_an_extruded_outline_slide_along_themselves(read):
    shape = 'bore = { offset = "a" }\nbottom = { offset = "b" }'
    before, after = places(read("cam-1", moving(shape, a=[0, 0.1], b=[-0.6, 0])), [0.1, -0.6])
    on_cone = np.isclose(radii(before), before[:, 2]) & (before[:, 2] > 0.99)
    assert radii(after[on_cone]) == pytest.approx(after[on_cone, 2])
    assert radii(after[on_cone]).min() == pytest.approx(0.9)
    outline = (radii(before) > 2) & (np.abs(before[:, 2] - 0.75) < 0.7)
    assert after[outline, :2] == pytest.approx(before[outline, :2])
    assert after[outline, 2].min() > 0.6


def test_a_shifted_region_is_rigid_and_its_boundary_can_move_as_well(read):
    shape = 'core = { shift = ["e", 0.1] }\nrim = { offset = "dr", out_of = "core" }'
    problem = read("cable-2", moving(shape, e=[0, 1.2], dr=[0, 0.2]))
    before, after = places(problem, [1.2, 0], 2, of_cells=True)
    core = radii(before) < 1 + 1e-9
    assert after[core] == pytest.approx(before[core] + [1.2, 0.1])
    after = places(problem, [1.2, 0.2], 2, of_cells=True)[1]
    assert radii(after[np.isclose(radii(before), 1)], (1.2, 0.1)) == pytest.approx(1.2)


ECCENTRIC = """
coefficient = 1
[parameters]
e = [0, 0.8]
dr = [-0.2, 0.2]
[dirichlet]
rim = 1
skin = 0
[shape]
rim = { offset = "dr", out_of = "core", shift = [0, "e"] }
[quantities]
loss = { flux = "rim" }
area = { integral = 1, over = "core" }
height = { average = "y", over = "rim" }
"""


def shape_factor(e, r, R):
    return 2 * np.pi / np.arccosh((r**2 + R**2 - e**2) / (2 * r * R))


def test_an_eccentric_pipe(read):
    loss, area, height = scfe.solve(read("cable-2", ECCENTRIC), qtol=1e-3).quantities.values()
    y = np.array([[0.8, 0.2], [0, -0.2], [0.5, 0.05]])
    e, r = y[:, 0], 1 + y[:, 1]
    assert_within_bar(loss, y, shape_factor(e, r, 3), geometry=1e-4)
    assert area(y) == pytest.approx(np.pi * r**2, rel=1e-3)
    assert height(y) == pytest.approx(e, abs=1e-3)
    slope = (shape_factor(0.501, 1.05, 3) - shape_factor(0.499, 1.05, 3)) / 0.002
    assert loss.gradient(y[2])[0] == pytest.approx(slope, rel=0.02)


SPHERE = """
axisymmetric = true
coefficient = 1
[parameters]
R = [1.7, 2.4]
[neumann]
bore = 1
[robin]
skin = { h = 2, ambient = 0 }
[shape]
skin = { offset = "R - 2" }
[quantities]
inside = { average = "u", over = "bore" }
outside = { average = "u", over = "skin" }
"""


def test_a_hollow_sphere_of_uncertain_radius(read):
    inside, outside = scfe.solve(read("shell-2", SPHERE), qtol=1e-3).quantities.values()
    R = np.array([1.7, 2.1, 2.4])
    assert_within_bar(outside, R[:, None], 0.5 / R**2, geometry=1e-4)
    assert_within_bar(inside, R[:, None], 0.5 / R**2 + 1 - 1 / R, geometry=1e-4)


@pytest.mark.slow
def test_a_tube_of_uncertain_bore_and_length(read):
    text = moving(
        'bore = { offset = "-dr" }\nend = { offset = "dL" }', dr=[-0.1, 0.1], dL=[-0.2, 0.2]
    )
    text += '[dirichlet]\nbore = 1\nskin = 0\n[quantities]\nloss = { flux = "bore" }'
    loss = scfe.solve(read("tube-2", text), qtol=3e-3).quantities["loss"]
    y = np.array([[0.1, 0.2], [-0.1, -0.2], [0.03, -0.1]])
    expected = 2 * np.pi * (1.5 + y[:, 1]) / np.log(2 / (1 + y[:, 0]))
    assert_within_bar(loss, y, expected, geometry=5e-4)


def test_sliding_along_a_curve_is_reported_with_its_size(read):
    with pytest.warns(RuntimeWarning, match="shape.chord and the boundary 'arc' meet") as caught:
        problem = read("dome-2", moving('chord = { offset = "t" }', t=[-0.02, 0.02]))
    before, after = places(problem, [0.02], 2)
    miss = np.abs(radii(after[np.isclose(radii(before), 1) & (before[:, 1] > 0.4)]) - 1).max()
    assert f"by about {miss:.2g}," in str(caught[0].message)
    assert str(caught[0].message) in model_of(problem).warnings


def test_the_range_in_the_refusal_of_a_fold_would_do(read):
    shape = 'right = { offset = "t" }\nbottom = { offset = 0.1 }'
    with pytest.raises(scfe.InputError, match=r"toml: shape\.right: the motion folds") as caught:
        read("wall-1", moving(shape, t=[-0.6, 0]))
    advised = json.loads(str(caught.value).partition("keep t within ")[2].partition(", or")[0])
    assert -0.5 < advised[0] < -0.4
    read("wall-1", moving(shape, t=advised))


NORMAL = '{ distribution = "normal", mean = 0, std = 0.01 }'
FIELD = '\n[fields]\nK = { covariance = "gaussian", length = 5, modes = 1 }'
PROBE = '\n[quantities]\nT = { value = "u", at = [1.45, 0.5] }'
MISTAKES = [
    ("wall-1", 'right = "t"', "shape.right: expected an offset or a shift"),
    ("wall-1", 'right = { ofset = "t" }', "shape.right: .*'ofset'.*offset"),
    ("wall-1", 'rigth = { offset = "t" }', "shape.rigth: .*'right'"),
    ("wall-1", 'right = { offset = "dt" }', "shape.right: offset: .*'dt'"),
    ("wall-1", "right = { offset = [0, 1] }", "shape.right: offset: .*list a parameter"),
    ("wall-1", 'right = { offset = "t * y" }', "shape.right: offset: y is a coordinate"),
    ("wall-1", 'right = { offset = "K" }' + FIELD, "shape.right: offset: K is a random field"),
    ("wall-1", 'right = { shift = "t" }', "shape.right: shift: .*along each axis"),
    ("wall-1", 'right = { shift = ["t", 0, 0] }', "shape.right: shift: found 3 distances"),
    ("wall-1", 'foam = { offset = "t" }', "shape.foam: 'foam' is a region"),
    ("wall-1", 'joint = { offset = "t" }', 'shape.joint: .*out_of = "brick" or "foam"'),
    ("wall-1", 'right = { offset = "t", out_of = "brick" }', 'out_of: at x = .*out_of = "foam"'),
    ("wall-1", 'joint = { offset = "t", out_of = "left" }', "out_of: .*'left' is a boundary"),
    ("wall-1", 'joint = { shift = ["t", 0], out_of = "foam" }', "out_of: .*a shift needs none"),
    (
        "wall-1",
        'brick_top = { offset = "t" }',
        r"shape.brick_top and the boundary 'foam_top': .*contradict.* at x = \(1, 1\)",
    ),
    (
        "wall-1",
        'brick_top = { offset = "t" }\nfoam_top = { offset = "t / 2" }',
        r"shape.brick_top and shape.foam_top: .*contradict.* at x = \(1, 1\)",
    ),
    (
        "wall-1",
        'left = { shift = [0, "t"] }',
        r"shape.left and the boundary '(bottom|brick_top)': .*contradict.* at x = \(0, [01]\)",
    ),
    (
        "cable-2",
        'core = { shift = ["t", 0] }\nrim = { shift = [0, "t"] }',
        "shape.core and shape.rim contradict each other at x = ",
    ),
    (
        "dome-2",
        'chord = { offset = "t" }',
        "shape.chord and the boundary 'arc': .*keep it below 0.07",
    ),
    (
        "wall-1",
        'right = { offset = "t" }' + PROBE,
        "quantities.T: .* outside the domain for t = -0.1",
    ),
]


@pytest.mark.parametrize(("name", "shape", "complaint"), MISTAKES)
def test_a_mistake_is_named_by_the_keys_of_the_file(read, name, shape, complaint):
    with pytest.raises(scfe.InputError, match=complaint):
        read(name, moving(shape, t=[-0.1, 0.1]))


def test_an_unbounded_parameter_is_refused(read):
    with pytest.raises(
        scfe.InputError, match=r"shape\.right: offset: .*'t' has no bounds.*range ="
    ):
        read("wall-1", moving('right = { offset = "t" }', t=NORMAL))


def test_a_well_that_the_boundary_passes_is_named(read):
    text = moving('left = { offset = "t" }', t=[-0.4, 0]) + "[source]\nwell = 1"
    with pytest.raises(
        scfe.InputError, match=r"source\.well: .* outside the domain for t = -0\.[34]"
    ):
        read("../drained", text)


def test_the_axis_stays_in_place(read):
    with pytest.raises(scfe.InputError, match=r"shape\.bore and the axis: .*contradict"):
        read("shell-2", "axisymmetric = true\n" + moving('bore = { shift = ["t", 0] }', t=[0, 0.1]))


def report_from_every_rank(folder):
    with pytest.raises(scfe.InputError, match="contradict"):
        scfe.read_problem(folder / "wrong.toml")
    problem = scfe.read_problem(folder / "problem.toml")
    assert not model_of(problem).fingerprint.difference(
        model_of(scfe.read_problem(folder / "problem.toml", MPI.COMM_SELF)).fingerprint
    )
    loss = scfe.solve(problem, qtol=1e-2).quantities["loss"]
    assert_within_bar(loss, [0.6, 0.1], shape_factor(0.6, 1.1, 3), geometry=1e-4)
    (folder / f"rank-{MPI.COMM_WORLD.rank}").touch()


@pytest.mark.slow
def test_the_shape_is_the_same_on_two_ranks(tmp_path):
    header = f"mesh = '{MESHES / 'cable-2.msh'}'\n"
    (tmp_path / "problem.toml").write_text(header + ECCENTRIC)
    wrong = f"mesh = '{MESHES / 'wall-1.msh'}'\n" + moving('foam_top = { offset = "t" }', t=[0, 1])
    (tmp_path / "wrong.toml").write_text(wrong)
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    command = [shutil.which("mpirun", path=search), "-n", "2", sys.executable, "-m", "mpi4py"]
    subprocess.run([*command, __file__, tmp_path], env=os.environ, check=True, timeout=300)
    assert sorted(path.name for path in tmp_path.glob("rank-*")) == ["rank-0", "rank-1"]


if __name__ == "__main__":
    report_from_every_rank(Path(sys.argv[1]))
