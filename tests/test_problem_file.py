"""Problem files: what they mean, however they are saved, and what their mistakes are called.

Run as a script, this file is the program that the parallel test starts.
"""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import io, mesh

import scfe_dolfinx as scfe

GMSH = Path(__file__).parent / "gmsh_files"
MESH = 'mesh = "plate-41-text.msh"\n'
PLAIN = MESH + "coefficient = 1\n"

# Two layers in series, each of length 1: see `assert_layers_in_series`.
SERIES = """\
mesh = "plate-41-text.msh"

[parameters]
k = [0.5, 2.0]
head = { distribution = "beta", a = 2, b = 5, range = [1, 3] }

[coefficient]
steel = "k"
"béton armé" = 4

[dirichlet]
left = "head"
right = 0

[quantities]
inflow = { flux = "left" }
"""


@pytest.fixture
def read(tmp_path):
    """Read a problem from its text, in a folder that holds the test meshes."""
    folder = shutil.copytree(GMSH, tmp_path / "études 2")

    def read(content):
        path = folder / "problem.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return scfe.read_problem(path, MPI.COMM_SELF)

    read.folder = folder
    return read


def solved(problem, **options):
    options = {"meshes": "fixed", "degree": 2, "max_steps": 0, "comm": MPI.COMM_SELF} | options
    return scfe.solve(problem, **options)


def assert_layers_in_series(problem):
    assert [(p.name, p.bounds) for p in problem.parameters] == [("k", (0.5, 2)), ("head", (1, 3))]
    solution = solved(problem)
    k, head = y = [1.25, 2.0]
    flow = head / (1 / k + 1 / 4)
    assert solution.quantities["inflow"](y) == pytest.approx(flow)
    values = solution.evaluate(y, [[0.5, 0.3], [1.5, 0.8]])
    assert values == pytest.approx([head - flow / k / 2, flow / 8])


def edited(*pairs):
    text = SERIES
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text


SAME_PROBLEM = {
    "clean": SERIES,
    "byte-order mark": SERIES.encode("utf-8-sig"),
    "utf-16 and crlf": SERIES.replace("\n", "\r\n").encode("utf-16"),
    "decomposed accents": edited(("é", "e\u0301")),
    "numbers in quotes": edited(("[0.5, 2.0]", '["0.5", " 2 "]'), ("= 4", '= "4"')),
    "powers": edited(("= 4", '= "2^2"'), ('"k"', '"k * x**0"')),
    "groups by number": edited(("steel =", "1 ="), ("right =", "3 ="), ('"left"', "1")),
    "default": edited(("steel =", "default =")),
    "overlaps that agree": edited(("steel =", '1 = "1 * k"\nsteel ='), ("right", "3 = 0.0\nright")),
    "no flux spelt out": SERIES + "[neumann]\ndefault = 0\n6 = 0",
    "formula undefined elsewhere": edited(("= 4", '= "4 * sqrt(x - 0.9) / (x - 0.9)^0.5"')),
    "windows path": edited(('"plate-41-text.msh"', r"'..\études 2\plate-22-binary.msh'")),
}


@pytest.mark.parametrize("variant", SAME_PROBLEM)
def test_layers_in_series_however_they_are_written(variant, read):
    assert_layers_in_series(read(SAME_PROBLEM[variant]))


def test_each_kind_of_quantity_and_condition_against_a_known_solution(read):
    # u = x^2 + y, which is in the finite element space.
    solution = solved(
        read(
            MESH
            + """coefficient = "lambda"
            source = "-2 * lambda"
            [parameters]
            lambda = [2, 4]
            [dirichlet]
            default = "x^2 + y"
            seam = "1 + y"
            [neumann]
            right = "2 * x * lambda"
            [quantities]
            whole = { integral = "u" }
            mean = { average = "u" }
            region = { integral = "u * y", over = "steel" }
            top = { average = "u", over = 6 }
            square = { integral = "lambda * u^2", over = { boundary = 1 } }
            flux = { flux = "ends" }
            nothing = { integral = "0 * u" }
            area = { integral = 1, over = { region = 1 } }
            """
        )
    )
    values = {name: quantity([3.0]) for name, quantity in solution.quantities.items()}
    expected = {"whole": 11 / 3, "mean": 11 / 6, "region": 1 / 2, "top": 7 / 3, "square": 1}
    assert values == pytest.approx(expected | {"flux": 12, "nothing": 0, "area": 1})


def test_tetrahedra_without_parameters(read):
    problem = read(
        """mesh = "block-22-binary.msh"
        coefficient = 2
        source = { solid = -4 }
        dirichlet = { bottom = 0 }
        neumann = { top = "4 * z" }
        quantities.top = { average = "u", over = "top" }
        """
    )
    assert solved(problem).quantities["top"].mean == pytest.approx(9)  # u = z^2


@pytest.mark.parametrize(
    ("entry", "median"),
    [
        ('distribution = "Uniform"', 5),
        ('distribution = "log-uniform"', 3),
        ('distribution = "beta", a = 2, b = 1', 1 + 8 * math.sqrt(0.5)),
        ('distribution = "triangular", mode = 1', 9 - 8 * math.sqrt(0.5)),
        ('distribution = "normal", mean = 1, std = "1/2"', 1 + 0.5 * 0.67448975),
        ('distribution = "lognormal", median = 1, sigma = 0.2', math.exp(0.2 * 0.67448975)),
    ],
)
def test_distributions(entry, median, read):
    (k,) = read(PLAIN + f"parameters.k = {{ {entry}, range = [1, 9] }}").parameters
    assert k.bounds == pytest.approx((1, 9))
    frozen = scipy.stats.uniform(1, 8) if isinstance(k.distribution, tuple) else k.distribution
    assert frozen.ppf(0.5) == pytest.approx(median)
    assert frozen.cdf(median) == pytest.approx(0.5)
    x = np.linspace(1, median, 201)
    assert frozen.pdf((x[1:] + x[:-1]) / 2) @ np.diff(x) == pytest.approx(0.5, rel=1e-4)


def parameter(entry):
    return edited(("k = [0.5, 2.0]", entry))


def value(formula):
    return edited(('steel = "k"', f"steel = {formula}"))


def quantity(entry):
    return edited(('{ flux = "left" }', entry))


MISTAKES = [
    # The file as a whole
    ("", ["empty"]),
    (SERIES[:60], ["not valid TOML"]),
    (SERIES.encode("cp1252"), ["line 9", "code page", "UTF-8"]),
    (SERIES + "#" * 1_000_000, ["limit of 1,000,000 bytes"]),
    ("a = " + "[" * 5000, ["nested too deeply"]),
    ("a." * 100_000 + "a = 1", ["nested too deeply"]),
    ("a = " + "9" * 5000, ["digits"]),
    (edited(("[coefficient]", "[coeficient]")), ["did you mean 'coefficient'", "neumann"]),
    (edited((MESH, "")), ["mesh is missing"]),
    (MESH + "[parameters]\ncoefficient = 1", ["coefficient is missing", "above the first"]),
    (edited(("= 4", "= 4\nsource = 1")), ["coefficient.source", "above the first"]),
    (edited(('"béton armé"', "béton armé")), ["line 9", "put the name in quotes"]),
    (edited(("right = 0", "right = 0\nright = 1")), ["line 14", "once"]),
    (value("0,5"), ["line 8", "decimal comma"]),
    (value(".5"), ["digit on each side"]),
    (value("2 * k"), ["formula", "in quotes"]),
    (value("\u201ck\u201d"), ["straight quotes"]),
    # The path of the mesh
    (edited(("plate-41", "plat-41")), ["mesh: ", "plat-41-text.msh: no such file"]),
    (edited(("plate-41-text.msh", "plate.geo")), ["plate.geo", "with gmsh"]),
    (edited(("plate-41", r"meshes\plate")), ["write paths with /"]),
    (edited(("plate-41", r"meshes\new")), ["mesh: ", "write paths with /"]),
    (edited(('"plate-41-text.msh"', "3")), ["mesh: ", "path"]),
    (edited(('"plate-41-text.msh"', '["a.msh", "b.msh"]')), ["only XDMF"]),
    # Parameters
    (parameter("k = [2, 0.5]"), ["parameters.k", "reversed"]),
    (parameter("k = [0,5, 2,0]"), ["parameters.k", "decimal comma"]),
    (parameter("k = 2"), ["parameters.k", "[low, high]"]),
    (parameter("k = [1, inf]"), ["parameters.k", "unbounded", "truncate"]),
    (parameter("k = [nan, 1]"), ["parameters.k", "NaN"]),
    (parameter('k = [1, "head"]'), ["parameters.k", "only a number"]),
    (parameter("x = [1, 2]"), ["parameters.x", "coordinate", "rename"]),
    (parameter("pi = [1, 2]"), ["parameters.pi", "constant", "rename"]),
    (parameter("u = [1, 2]"), ["parameters.u", "solution", "rename"]),
    (parameter("k-1 = [1, 2]"), ["parameters.k-1", "letters, digits and _"]),
    (parameter('k = { distribution = "normal", mean = 1, std = 0 }'), ["std must be positive"]),
    (parameter('k = { distribution = "lognormal" }'), ["needs median and sigma"]),
    (parameter('k = { distribution = "loguniform", range = [0, 1] }'), ["must be positive"]),
    (parameter('k = { distribution = "triangular", mode = 3, range = [1, 2] }'), ["outside"]),
    (edited(('"beta"', '"betta"')), ["parameters.head", "did you mean 'beta'", "uniform"]),
    (edited(("a = 2", "alpha = 2")), ["parameters.head", "unknown key 'alpha'", "a, b"]),
    (edited(("a = 2, ", "")), ["parameters.head", "needs a"]),
    (edited(("a = 2", "a = -2")), ["parameters.head", "a must be positive"]),
    # Values on regions
    (edited(("steel =", "stel =")), ["coefficient.stel", "did you mean 'steel'", "béton armé"]),
    (edited(("steel =", "left =")), ["coefficient.left", "is a boundary"]),
    (edited(("steel =", "steel.a =")), ["coefficient.steel", "dot", "quotes"]),
    (edited(('"béton armé" = 4', "")), ["no value for the region 'béton armé';", "default"]),
    (edited(("= 4", "= 4\nall = 4")), ["coefficient.steel and coefficient.all", "overlap"]),
    (value('"kk"'), ["coefficient.steel", "did you mean 'k'", "list it under [parameters]"]),
    (value('"0,5"'), ["coefficient.steel", "decimal comma"]),
    (SERIES + "[source]\nsteel = [1, 2]", ["source.steel", "for a range", "[parameters]"]),
    (value("true"), ["coefficient.steel", "expected a number"]),
    (value("nan"), ["coefficient.steel", "NaN"]),
    (value('"k + sqrt(x - 0.5)"'), ["coefficient.steel", "NaN", "x = ("]),
    (value('"exp(900 * k * x)"'), ["coefficient.steel", "overflows", "k = "]),
    (value('"k * head - 1"'), ["coefficient.steel", "not positive", "k = 0.5, head = 1"]),
    (value('"k - 1"'), ["coefficient.steel", "not positive", "k = 0.5"]),
    (value('"9^9^9"'), ["coefficient.steel", "overflows"]),
    (value('"1 + u"'), ["coefficient.steel", "only a quantity"]),
    (SERIES + '[source]\n"béton armé" = "1 / (k - 1)"', ['source."béton armé"', "near k = 1"]),
    # Boundary conditions
    (edited(("right =", "rigth =")), ["dirichlet.rigth", "did you mean 'right'", "left"]),
    (edited(("right =", "99 =")), ["dirichlet.99", "unknown boundary"]),
    (edited(("right =", "ends =")), ["dirichlet.left and dirichlet.ends", "different values"]),
    (edited(("right =", "6 =")), ["dirichlet.6", "dirichlet.left", "jumps"]),
    (edited(('"head"', '"sqrt(head - 9 * y)"')), ["dirichlet.left", "NaN"]),
    (SERIES + "[neumann]\nends = 0", ["dirichlet.", "neumann.ends", "overlap"]),
    (SERIES + "[neumann]\nseam = 1", ["neumann.seam", "inside the domain"]),
    (PLAIN + "[neumann]\nleft = 1", ["no Dirichlet boundary"]),
    (PLAIN + "dirichlet = 0\nneumann = 1", ["dirichlet and neumann", "keep one"]),
    # Quantities
    (quantity('"u"'), ["quantities.inflow", '{ integral = "u" }']),
    (quantity('{ integrale = "u" }'), ["quantities.inflow", "did you mean 'integral'"]),
    (quantity('{ integral = "T" }'), ["quantities.inflow", "unknown name 'T'", "u"]),
    (quantity('{ integral = "u", over = "steal" }'), ["did you mean 'steel'", "seam"]),
    (quantity('{ integral = "u", over = 1 }'), ["both a region and a boundary", "{ region ="]),
    (quantity('{ flux = "seam" }'), ["quantities.inflow", "inside the domain"]),
    (quantity('{ flux = "steel" }'), ["quantities.inflow", "is a region"]),
    (quantity('{ flux = "u", over = "left" }'), ["quantities.inflow", "no `over`"]),
]


def assert_refused(read, content, words):
    with pytest.raises(scfe.InputError) as caught:
        read(content)
    (message,) = str(caught.value).splitlines()
    assert message.startswith(f"{read.folder / 'problem.toml'}: ")
    assert [word for word in words if word not in message] == [], message


@pytest.mark.parametrize(("content", "words"), MISTAKES, ids=[" ".join(w) for _, w in MISTAKES])
def test_a_mistake_names_its_file_key_and_mend(content, words, read):
    assert_refused(read, content, words)


@pytest.mark.parametrize(
    ("elements", "tables", "words"),
    [
        (["1 1 7 2 4"], "[dirichlet]\nrim = 0", ["dirichlet.rim", "match no facet"]),
        ([], "[dirichlet]\nrim = 0", ["dirichlet.rim", "no elements"]),
        (["1 1 7 1 2", "2 1 1 5 6 7"], "[dirichlet]\nrim = 0", ["no Dirichlet boundary", "5.33"]),
        (["2 1 1 1 2 5"], "", ["mesh: ", "zero volume"]),
        (["3 1 1 1 2 4 3"], "", ["mesh: ", "small.msh", "folded"]),
        ([], "[source]\ndefault = 1", ["source.default", "by its number, 1"]),
    ],
)
def test_a_mistake_in_the_mesh(elements, tables, words, read):
    rows = [f"{i} {row}" for i, row in enumerate(["2 1 1 1 2 3", "2 1 1 1 3 4", *elements], 1)]
    (read.folder / "small.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        '$PhysicalNames\n2\n1 7 "rim"\n2 1 "default"\n$EndPhysicalNames\n'
        "$Nodes\n7\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 5 0 0\n6 6 0 0\n7 5 1 0\n$EndNodes\n"
        f"$Elements\n{len(rows)}\n{'\n'.join(rows)}\n$EndElements\n"
    )
    assert_refused(read, f'mesh = "small.msh"\ncoefficient = 1\n{tables}', words)


def test_a_missing_problem_file_or_a_folder(tmp_path):
    with pytest.raises(scfe.InputError, match=r"absent\.toml: no such file"):
        scfe.read_problem(tmp_path / "absent.toml")
    with pytest.raises(scfe.InputError, match="is a folder"):
        scfe.read_problem(str(tmp_path))


TWIN = """\
mesh = "square.xdmf"
[parameters]
k = { distribution = "beta", a = 2, b = 5, range = [1, 2] }
q = [-1, 2]
[coefficient]
default = 1
5 = "k * (1 + 0.1 * sin(pi * y))"
[source]
5 = 3
[dirichlet]
1 = "y^2"
[neumann]
2 = "q * y"
[quantities]
heat = { integral = "u", over = 5 }
"""


def twin_in_python(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    msh.topology.create_connectivity(1, 2)
    cell_tags = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51), 5)
    ends = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    numbers = 1 + mesh.compute_midpoints(msh, 1, ends)[:, 0].round().astype(np.int32)
    facet_tags = mesh.meshtags(msh, 1, ends, numbers)
    k = scfe.Parameter(msh, "k", scipy.stats.beta(2, 5, loc=1))
    q = scfe.Parameter(msh, "q", (-1, 2))
    y, core = ufl.SpatialCoordinate(msh)[1], scfe.indicator(msh, cell_tags, 5)
    problem = scfe.Problem(
        msh,
        [k, q],
        coefficient=1 - core + core * k * (1 + 0.1 * ufl.sin(ufl.pi * y)),
        source=3 * core,
        facet_tags=facet_tags,
        dirichlet={1: y**2},
        neumann={2: q * y},
        quantities={"heat": lambda u: u * ufl.dx(5, subdomain_data=cell_tags)},
    )
    return problem, cell_tags


def figures(problem, comm):
    solution = solved(problem, comm=comm, initial_indices=[(1, 1), (2, 1), (1, 2), (2, 2)])
    heat = solution.quantities["heat"]
    values = solution.evaluate([1.3, 0.2], [[0.3, 0.6], [0.9, 0.1]])
    return [heat.mean, heat.variance, *values]


def report_from_every_rank(folder):
    comm, messages = MPI.COMM_WORLD, []
    for path in sorted(folder.glob("bad-*.toml")):
        with pytest.raises(scfe.InputError) as caught:
            scfe.read_problem(path)
        messages.append(str(caught.value))
    problems = scfe.read_problem(folder / "twin.toml"), twin_in_python(comm)[0]
    report = {"messages": messages, "figures": [figures(problem, comm) for problem in problems]}
    (folder / f"rank-{comm.rank}.json").write_text(json.dumps(report))


def test_python_and_toml_agree_on_one_and_on_two_ranks(read):
    problem, cell_tags = twin_in_python(MPI.COMM_SELF)
    with io.XDMFFile(MPI.COMM_SELF, read.folder / "square.xdmf", "w") as file:
        file.write_mesh(problem.msh)
        for name, tags in (("cells", cell_tags), ("facets", problem.facet_tags)):
            tags.name = name
            file.write_meshtags(tags, problem.msh.geometry)
    expected = figures(problem, MPI.COMM_SELF)
    assert figures(read(TWIN), MPI.COMM_SELF) == pytest.approx(expected, rel=1e-9)

    (read.folder / "twin.toml").write_text(TWIN)
    # One mistake for each stage: the text, its syntax, the mesh, a group, and the problem.
    bad = ["", "[", edited(("41", "0")), edited(("steel", "tin")), value('"ln(-k*x)"'), value("-1")]
    messages = []
    for i, content in enumerate(bad):
        (path := read.folder / f"bad-{i}.toml").write_text(content, "utf-8")
        with pytest.raises(scfe.InputError) as caught:
            scfe.read_problem(path, MPI.COMM_SELF)
        messages.append(str(caught.value))

    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpirun", path=search), "-n", "2", sys.executable, "-m", "mpi4py"]
    subprocess.run([*command, __file__, read.folder], env=os.environ, check=True, timeout=300)
    for rank in range(2):
        report = json.loads((read.folder / f"rank-{rank}.json").read_text())
        assert report["messages"] == messages
        assert np.array(report["figures"]) == pytest.approx(np.array([expected] * 2), rel=1e-7)


if __name__ == "__main__":
    report_from_every_rank(Path(sys.argv[1]))
