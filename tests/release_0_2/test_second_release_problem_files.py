"""What release 0.2 added to problem files, and the mesh formats that it added."""

import math

import meshio
import numpy as np
import pytest
from second_release_cases import SHAPES, assert_holds, write_square

import scfe_dolfinx as scfe

QTOL = 1e-3
K = np.array([[1.0], [1.7], [3.0]])
k = K[:, 0]

# Two cubes in a row. The part and the assembly each have a set called Chosen.
DECK = """*Heading
*Part, name=Bar
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
5, 0., 0., 1.
6, 1., 0., 1.
7, 1., 1., 1.
8, 0., 1., 1.
9, 2., 0., 0.
10, 2., 1., 0.
11, 2., 0., 1.
12, 2., 1., 1.
*Element, type=DC3D8
1, 1, 2, 3, 4, 5, 6, 7, 8
2, 2, 9, 10, 3, 6, 11, 12, 7
*Elset, elset=Chosen
1,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Elset, elset=Chosen, instance=Bar-1
2,
*Nset, nset=Start, instance=Bar-1
1, 4, 5, 8
{surfaces}
*End Assembly
"""
LEGACY_XDMF = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="mesh" GridType="Uniform">
<Topology NumberOfElements="4" TopologyType="Triangle" NodesPerElement="3">
<DataItem Dimensions="4 3" NumberType="UInt" Format="XML">0 1 4 0 3 4 1 2 5 1 4 5</DataItem>
</Topology>
<Geometry GeometryType="XY">
<DataItem Dimensions="6 2" Format="XML">0 0 1 0 2 0 0 1 1 1 2 1</DataItem>
</Geometry>
<Attribute Name="f" AttributeType="Scalar" Center="Cell">
<DataItem Dimensions="4 1" NumberType="UInt" Format="XML">1 1 2 2</DataItem>
</Attribute>
</Grid></Domain></Xdmf>
"""


@pytest.fixture
def read(tmp_path):
    write_square(tmp_path)

    def read(text, mesh="square.msh", parameters="k = [1, 3]"):
        content = f"mesh = '{mesh}'\n{text}\n[parameters]\n{parameters}\n"
        (tmp_path / "problem.toml").write_text(content)
        return scfe.read_problem(tmp_path / "problem.toml")

    return read


def solved(problem):
    solution = scfe.solve(problem, qtol=QTOL)
    assert solution.converged
    return solution.quantities


def in_series(soft, hard, left, right):
    """Two layers of thickness 1, through which 2 k / (2 + k) flows."""
    return f"""
        coefficient = {{ "{soft}" = "k", "{hard}" = 2 }}
        dirichlet = {{ "{left}" = 1, "{right}" = 0 }}
        quantities.flow = {{ flux = "{left}" }}
    """


def test_unbounded_distributions(read):
    text = """
        coefficient = "k"
        dirichlet = { left = "head", right = 0 }
        quantities.flow = { flux = "left" }
    """
    parameters = """
        k = { distribution = "lognormal", median = 3, sigma = 0.5 }
        head = { distribution = "normal", mean = 3, std = 1 }
    """
    flow = solved(read(text, parameters=parameters))["flow"]
    mean, rms = 9 * math.exp(0.125), math.sqrt(90 * math.exp(0.5))
    exact = mean, math.sqrt(rms**2 - mean**2)
    assert (flow.mean, flow.std) == pytest.approx(exact, abs=QTOL * rms)


def test_robin_entries_with_a_default_and_a_resistance(read):
    """The default faces take no heat, since their ambient value is u = 1 - x / 2."""
    text = """
        coefficient = "k"
        quantities.flow = { flux = "left" }

        [robin]
        left = { h = "k", ambient = 1.5 }
        right = { h = "1 / R", ambient = "0.5 - k * R / 2" }
        default = { h = 5, ambient = "1 - x / 2" }
    """
    flow = solved(read(text, parameters="k = [1, 3]\nR = [0.1, 0.5]"))["flow"]
    assert_holds(flow, np.column_stack([k, [0.5, 0.1, 0.3]]), k / 2, QTOL)


@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ('robin = { h = 5, ambient = "k" }', k),
        ('neumann = 0\nreaction = "k"\nsource = 2', 2 / k),
        ('neumann = 0\nreaction.near = "k"\nsource.near = "k * k"', k),
        ("dirichlet.left = 1\nreaction.default = 'k^2'", np.tanh(k) / k),
    ],
    ids=["robin everywhere", "insulated", "in a region", "by default"],
)
def test_what_fixes_the_level(read, data, exact):
    problem = read(f'coefficient = 1\n{data}\nquantities.level = {{ average = "u" }}')
    assert_holds(solved(problem)["level"], K, exact, QTOL)


@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ('coefficient = ["k", 7]', k),
        ('coefficient = { near = ["k", "k / 10"], far = 1 }', 2 * k / (1 + k)),
        ('coefficient = [["k", 0.5], [0.5, 2]]\nneumann = { top = -0.5, bottom = 0.5 }', k),
        ('coefficient = "10^k"', 10**k),
        ('coefficient = "1 / (k + x)"', 1 / (k + 0.5)),
    ],
    ids=["diagonal", "by region", "full", "separable", "not separable"],
)
def test_coefficients(read, data, exact):
    text = f'{data}\ndirichlet = {{ left = 1, right = 0 }}\nquantities.flow = {{ flux = "left" }}'
    assert_holds(solved(read(text))["flow"], K, exact, QTOL)


@pytest.mark.parametrize(
    ("entry", "count", "moment"),
    [
        ('probe = { rate = "-k", radius = 0.1 }', 1, 0.25),
        ('probe = "-k"', 1, 0.25),
        ('pair = { rate = "-k", radius = 0.1 }', 2, 0.75),
    ],
)
def test_wells(read, entry, count, moment):
    """The mean of u on the far side is the sum of the rates times their distances from the left."""
    found = solved(
        read(f"""
            coefficient = 1
            dirichlet.left = 0
            source.{entry}
            quantities.river = {{ flux = "left" }}
            quantities.head = {{ average = "u", over = "right" }}
        """)
    )
    assert_holds(found["river"], K, count * k, QTOL)
    assert_holds(found["head"], K, -moment * k, QTOL)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_solid_of_revolution(read):
    """Here u = (1 - r^2) / k + z, and the default passes over the axis."""
    found = solved(
        read("""
            axisymmetric = true
            coefficient = ["k", 2]
            source = 4
            dirichlet.default = "(1 - r^2) / k + z"

            [quantities]
            volume = { integral = 1 }
            heat = { average = "u" }
            axis = { average = "u", over = "left" }
            all_round = { integral = "x * y", over = "right" }
        """)
    )
    exact = {"volume": np.pi + 0 * k, "heat": 0.5 / k + 0.5, "axis": 1 / k + 0.5}
    for name, values in (exact | {"all_round": np.pi + 0 * k}).items():
        assert found[name](K) == pytest.approx(values, rel=QTOL), name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_point_values_and_inner_boundaries(read):
    """Left of the seam u = 1 + (1 / 4 - x^2) / k."""
    found = solved(
        read("""
            coefficient = "k"
            source = 2
            dirichlet.seam = 1

            [quantities]
            placed = { value = "u", at = [0.1, 0.3] }
            named = { value = "u", at = "probe" }
            drain = { flux = "seam" }
            along = { average = "u * k", over = "seam" }
        """)
    )
    assert found["placed"](K) == pytest.approx(1 + 0.24 / k, rel=QTOL)
    assert found["named"](K) == pytest.approx(1 + 0.1875 / k, rel=QTOL)
    assert_holds(found["drain"], K, -2, QTOL)
    assert_holds(found["along"], K, k, QTOL)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("robin.left = { h = 5 }", "robin"),
        ("robin.left = { h = -5, ambient = 0 }", "robin"),
        ("robin.left = { h = 5, ambient = 0 }\ndirichlet.left = 0", "left"),
        ("robin.default = { h = 5, ambient = 0 }\ndirichlet.default = 0", "default"),
        ("reaction = -1", "reaction"),
        ('fields.g = { covariance = "matern", length = 1 }', "nu"),
        ('fields.k = { covariance = "gaussian", length = 1 }', "fields"),
        ('axisymmetric = true\nquantities.axis = { flux = "left" }', "axis"),
        ('quantities.outside = { value = "u", at = [5, 5] }', "outside"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(read, text, key):
    with pytest.raises(scfe.InputError) as refusal:
        read(f'coefficient = "k"\n{text}')
    assert "problem.toml" in str(refusal.value)
    assert key in str(refusal.value).partition("problem.toml")[2]


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("plate.msh", "soft hard left right"),
        ("layers.msh", "soft hard left right"),
        ("hybrid.msh", "soft hard left right"),
        ("layers.med", "soft hard left right"),
        ("layers.vtk", "1 2 3 4"),
        ("plate.mesh", "1 2 3 4"),
    ],
)
def test_mixed_cells_in_each_format(read, name, groups):
    """Quadrilaterals and triangles; hexahedra and prisms; and in the hybrid, pyramids."""
    problem = read(in_series(*groups.split()), SHAPES / name)
    assert_holds(solved(problem)["flow"], K, 2 * k / (2 + k), QTOL)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "order"), [("plate.vtu", 1), ("plate.vtu", 2), ("plate.meshb", 1)]
)
def test_files_from_meshio(read, tmp_path, name, order):
    points = np.array([(i / 2, j / 2, 0) for j in range(3) for i in range(5)])
    quads = np.array([[0, 2, 12, 10, 1, 7, 11, 5, 6], [2, 4, 14, 12, 3, 9, 13, 7, 8]])
    ends = np.array([[0, 10, 5], [4, 14, 9]])
    first, second = (
        [("quad", quads[:, :4]), ("line", ends[:, :2])],
        [("quad9", quads), ("line3", ends)],
    )
    tags = {"medit:ref" if name.endswith("meshb") else "group": [[1, 2], [3, 4]]}
    meshio.Mesh(points, first if order == 1 else second, cell_data=tags).write(tmp_path / name)
    assert_holds(solved(read(in_series(1, 2, 3, 4), name))["flow"], K, 2 * k / (2 + k), QTOL)


def test_sets_and_surfaces_of_abaqus(read, tmp_path):
    surfaces = [f"*Surface, type=ELEMENT, name=Face{n}\nChosen, S{n}" for n in (1, 2, 3, 4, 5)]
    surfaces.append("*Surface, type=ELEMENT, name=Face6\nBar-1.Chosen, S6")
    (tmp_path / "bar.inp").write_text(DECK.format(surfaces="\n".join(surfaces)))
    text = in_series("Bar-1.Chosen", "Chosen", "Start", "Face4")
    for n in range(1, 7):
        text += f'quantities.at{n} = {{ average = "x + 2 * y + 4 * z", over = "Face{n}" }}\n'
    found = solved(read(text, "bar.inp"))
    assert_holds(found["flow"], K, 2 * k / (2 + k), QTOL)
    centres = [found[f"at{n}"].mean for n in range(1, 7)]
    assert centres == pytest.approx([2.5, 6.5, 3.5, 5, 5.5, 3], rel=QTOL)


def test_xdmf_from_legacy_fenics(read, tmp_path):
    (tmp_path / "plate.xdmf").write_text(LEGACY_XDMF)
    text = """
        coefficient = [1, 2]
        neumann = 0
        reaction = { 1 = 1, 2 = 3 }
        source = { 1 = "k", 2 = "3 * k" }
        quantities.moment = { integral = "u * x", over = 2 }
    """
    assert_holds(solved(read(text, "plate.xdmf"))["moment"], K, 1.5 * k, QTOL)


def test_a_diagonal_in_three_dimensions(read):
    text = in_series("soft", "hard", "left", "right").replace('"k"', '["k", 10, 0.5]')
    assert_holds(solved(read(text, SHAPES / "layers.msh"))["flow"], K, 2 * k / (2 + k), QTOL)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["disc-2.msh", "disc-3.msh"])
def test_curved_cells_are_accepted(read, name):
    """On any shape with these boundary values, u = k x."""
    solution = scfe.solve(read('coefficient = 1\ndirichlet = "k * x"', SHAPES / name), rtol=0.01)
    assert solution.evaluate(K, [[0.5, 0.1]])[:, 0] == pytest.approx(k / 2, rel=0.01)
