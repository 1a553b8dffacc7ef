"""Problem files and their meshes, as release 0.1 documented them."""

import math
import shutil

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import scipy.stats
from dolfinx import io, mesh
from released_cases import GMSH, ROD_FILE, box

import scfe_dolfinx as scfe

PLATE = f"mesh = '{GMSH / 'plate-41-text.msh'}'\n"
LAYERS = """
[parameters]
k2 = [0.5, 1]
k1 = [1, "6 / 2"]
"Höhe_0" = [1, 2]

[coefficient]
steel = "k1"
"béton armé" = "k2"

[dirichlet]
left = "Höhe_0"
3 = 0

[quantities]
inflow = { flux = "left" }
outflow = { flux = "right" }
whole = { integral = "u" }
mean = { average = "u" }
concrete = { average = "u", over = "béton armé" }
top = { integral = "u", over = 6 }
region = { integral = "u", over = { region = 1 } }
boundary = { integral = "u", over = { boundary = 1 } }
curved = { average = "u^2 / k1", over = "left" }
"""
FORMULAS = {
    "2 + 0.5 - 1.5e-3": 2.4985,
    "(1 + 2) * 3 / 4": 2.25,
    "-3^2": -9,
    "2^3^2": 512,
    "2**3": 8,
    "pi": math.pi,
    "abs(-2)": 2,
    "ln(3)": math.log(3),
    "atan2(1, 2)": math.atan2(1, 2),
    "min(1, 2)": 1,
    "max(1, 2)": 2,
} | {
    f"{name}(0.3)": getattr(math, name)(0.3)
    for name in (
        *("sqrt", "exp", "log", "log10", "sin", "cos", "tan"),
        *("asin", "acos", "atan", "sinh", "cosh", "tanh", "erf"),
    )
}


@pytest.fixture
def read(tmp_path):
    def written_and_read(text, encoding="utf-8"):
        (tmp_path / "case.toml").write_bytes(text.encode(encoding))
        return scfe.read_problem(tmp_path / "case.toml")

    return written_and_read


def test_two_layers_with_every_kind_of_quantity(read):
    solution = scfe.solve(read(PLATE + LAYERS), rtol=1e-3)
    assert list(solution.parameters) == ["k2", "k1", "Höhe_0"]
    y = np.array([[1, 1, 2], [0.55, 2.7, 1.1], [0.8, 1.3, 1.5]])
    k2, k1, head = y.T
    flux = head / (1 / k1 + 1 / k2)
    seam = flux / k2
    assert solution.evaluate(y, [[1, 0.4]])[:, 0] == pytest.approx(seam, rel=1e-3)
    # The first layer may hold as little as a seventh of the energy.
    assert solution.quantities["inflow"](y) == pytest.approx(flux, rel=3e-3)
    assert solution.quantities["outflow"](y) == pytest.approx(-flux, rel=3e-3)
    for name, exact in {
        "whole": head / 2 + seam,
        "mean": head / 4 + seam / 2,
        "concrete": seam / 2,
        "top": head / 2 + seam,
        "region": (head + seam) / 2,
        "boundary": head,
        "curved": head**2 / k1,
    }.items():
        assert solution.quantities[name](y) == pytest.approx(exact, rel=1e-3), name


@pytest.mark.parametrize("kind", ["22-text", "22-binary", "41-text", "41-binary", "everything"])
def test_gmsh_triangles_with_sources_and_inflow(read, tmp_path, kind):
    shutil.copy(GMSH / f"plate-{kind}.msh", tmp_path / "plate.msh")
    problem = read(
        'mesh = "plate.msh"\n[parameters]\nq = [1, 2]\n[coefficient]\ndefault = 1\n2 = 4\n'
        '[source]\nsteel = "q"\n[dirichlet]\nleft = 0\n[neumann]\nright = "3 * x / 2"\n'
    )
    u = scfe.solve(problem).evaluate([1.4], [[1, 0.5], [2, 0.5]])
    assert u == pytest.approx([3.7, 4.45], rel=0.01)


@pytest.mark.parametrize("kind", ["22-binary", "41-text"])
def test_gmsh_tetrahedra(read, kind):
    problem = read(
        f"mesh = '{GMSH / f'block-{kind}.msh'}'\n[parameters]\ng = [1, 2]\n[coefficient]\n"
        'solid = 2\n[dirichlet]\nbottom = 0\n[neumann]\ntop = "g * z / 3"\n'
    )
    assert scfe.solve(problem).evaluate([1.4], [[1, 0.5, 2]]) == pytest.approx([1.4], rel=0.01)


@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ('dirichlet = "g * (x + 2 * y)"\n', 1.5 * 1.1),
        ('[dirichlet]\nleft = "2 * g * y"\ndefault = "g * (x + 2 * y)"\n', 1.5 * 1.1),
        ('[dirichlet]\nseam = 0\n[source]\ndefault = "g"\n', 1.5 * 0.375),
        ('[dirichlet]\nleft = 0\n[neumann]\ndefault = 0\nright = "g"\n', 1.5 * 0.5),
        ('source = "2 * g * (x * (2 - x) + y * (1 - y))"\n', 1.5 * 0.75 * 0.21),
    ],
    ids=["everywhere", "default", "inside", "neumann", "none"],
)
def test_ways_to_give_boundary_data(read, data, exact):
    problem = read(f"{PLATE}coefficient = 1\n{data}[parameters]\ng = [1, 2]\n")
    assert scfe.solve(problem).evaluate([1.5], [[0.5, 0.3]]) == pytest.approx([exact], rel=0.01)


def test_only_the_mesh_and_the_coefficient_are_required(read):
    problem = read(PLATE + "coefficient = 2\n")
    solution = scfe.solve(problem)
    assert (problem.a_min, solution.converged) == (pytest.approx(2), True)
    assert not solution.parameters
    assert solution.evaluate([], [[0.5, 0.5]]) == pytest.approx([0])


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ('"loguniform"', scipy.stats.loguniform(1, 5)),
        ('"beta", a = 2, b = 5', scipy.stats.beta(2, 5, 1, 4)),
        ('"triangular", mode = 2', scipy.stats.triang(0.25, 1, 4)),
        ('"normal", mean = 2, std = "3 / 2"', scipy.stats.norm(2, 1.5)),
        ('"lognormal", median = 3, sigma = 0.5', scipy.stats.lognorm(0.5, scale=3)),
    ],
    ids=["loguniform", "beta", "triangular", "normal", "lognormal"],
)
def test_distributions(read, entry, law):
    text = ROD_FILE.replace("[1, 3]", f"{{ distribution = {entry}, range = [1, 5] }}")
    solution = scfe.solve(read(text), rtol=1e-3)
    first, second = (law.expect(lambda k, n=n: k**-n, lb=1, ub=5, conditional=True) for n in (1, 2))
    mean, square = 0.625 * first, 0.4375 * second
    heat = solution.quantities["heat"]
    assert solution.parameters["k"] == pytest.approx((1, 5))
    assert heat.mean == pytest.approx(mean, rel=1e-3)
    assert heat.std == pytest.approx(math.sqrt(square - mean**2), abs=1e-3 * math.sqrt(square))


def test_formulas_of_numbers(read):
    for formula, value in FORMULAS.items():
        problem = read(f'{PLATE}coefficient = "10 + ({formula})"\n')
        assert problem.a_min - 10 == pytest.approx(value), formula


def test_formulas_of_the_coordinates(read):
    """On the boundary x = 2, each function of 0.15 x is that of 0.3."""
    terms = {text: value for text, value in FORMULAS.items() if "(0.3)" in text}
    terms |= {"atan2(0.3, 2)": math.atan2(0.3, 2), "abs(-0.3)": 0.3, "ln(0.3)": math.log(0.3)}
    terms |= {"min(0.3, 1)": 0.3, "max(0.3, 1)": 1, "0.3^2": 0.09}
    formula = " + ".join(f"{n} * {text}" for n, text in enumerate(terms, 1))
    entry = f'sum = {{ average = "u * ({formula.replace("0.3", "(0.15 * x)")})", over = "right" }}'
    exact = sum(n * value for n, value in enumerate(terms.values(), 1))
    solution = scfe.solve(read(ROD_FILE + entry), rtol=1e-4)
    assert solution.quantities["sum"]([2, 1]) == pytest.approx(exact / 4, rel=1e-4)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(read, tmp_path, encoding):
    msh, sides = box(comm=MPI.COMM_SELF)
    sides.name = "sides"
    form = getattr(io.XDMFFile.Encoding, encoding)
    with io.XDMFFile(msh.comm, tmp_path / "part.xdmf", "w", encoding=form) as file:
        file.write_mesh(msh)
        file.write_meshtags(sides, msh.geometry)
        for name, where in (("heaters", lambda x: x[0] < 0.6), ("rest", lambda x: x[0] > 0.4)):
            cells = mesh.locate_entities(msh, 2, where)
            tags = mesh.meshtags(msh, 2, cells, np.full(len(cells), 4, np.int32))
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
    problem = read(
        'mesh = "part.xdmf"\ncoefficient = 1\n[parameters]\nq = [1, 2]\n'
        '[source]\n"heaters:4" = "q"\n[dirichlet]\n1 = 0\n'
    )
    assert scfe.solve(problem).evaluate([1.6], [[1, 0.5]]) == pytest.approx([0.2], rel=0.01)


def test_xdmf_from_meshio_in_another_plane_with_facets_of_their_own(read, tmp_path):
    points = [[0.0, 7, 0], [1, 7, 0], [1, 7, 2], [0, 7, 2], [9, 7, 9]]
    for name, cells, tags in (
        ("part", ("triangle", [[0, 1, 2], [0, 3, 2]]), [3, 3]),
        ("facets", ("line", [[0, 1], [2, 3]]), [5, 6]),
    ):
        grid = meshio.Mesh(points, [cells], cell_data={"tags": [tags]})
        meshio.write(tmp_path / f"{name}.xdmf", grid)
    problem = read(
        'mesh = ["part.xdmf", "facets.xdmf"]\n[parameters]\ng = [1, 2]\n[coefficient]\n3 = 2\n'
        '[dirichlet]\n5 = 0\n6 = "g * z"\n'
    )
    assert scfe.solve(problem).evaluate([1.2], [[0.3, 1.5]]) == pytest.approx([1.8], rel=0.01)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-32", "\n")]
)
def test_encodings_and_line_ends(read, encoding, end):
    text = PLATE + '[coefficient]\nsteel = 3\n"béton armé" = 2.3\n'
    assert read(text.replace("\n", end), encoding).a_min == pytest.approx(2.3)


def test_what_is_within_the_limits_is_read(read):
    formula = ("(" * 30 + "2" + ")" * 30).ljust(19_000)
    text = f'{PLATE}coefficient = "{formula}"\n' + f"# {'-' * 97}\n" * 9000
    assert read(text).a_min == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("source = 1", "coefficient"),
        ("coefficient = 1\nnonsense = 1", "nonsense"),
        ('coefficient = "1 +"', "coefficient"),
        ('coefficient = "unknown"', "coefficient"),
        ("[coefficient]\nsteel = 1", "coefficient"),
        ("[coefficient]\nall = 1\nsteel = 2", "coefficient"),
        ("coefficient = 1\n[dirichlet]\nnowhere = 0", "nowhere"),
        ("coefficient = 1\n[dirichlet]\nleft = 0\n6 = 1", "dirichlet"),
        ("coefficient = 1\n[parameters]\npi = [1, 2]", "pi"),
        ("coefficient = 1\n[parameters]\nwidth = [2, 1]", "width"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(read, text, key):
    with pytest.raises(scfe.InputError, match=r"case\.toml") as caught:
        read(PLATE + text)
    assert key in str(caught.value).partition("case.toml")[2]
