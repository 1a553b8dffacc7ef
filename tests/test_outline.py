"""The problem as a result describes it, and the blank problem file of `scfe init`."""

import re
import shutil
import tomllib
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from problems import LEFT, box, function
from surrogates import wall

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.cli import main
from scfe_dolfinx.problem.problem import model_of

DEMOS = Path(__file__).parents[1] / "demos"


def said(parts):
    return {part.name: (pytest.approx(part.size), *part.statements) for part in parts}


def test_a_problem_in_python_is_split_where_its_data_jump(tmp_path):
    scfe.solve(wall(), rtol=0.2).save(tmp_path / "wall.npz")
    outline = result_of(scfe.load(tmp_path / "wall.npz")).outline
    assert said(outline.regions) == {
        "region 1": (0.5, "coefficient = k2", "source = head^2"),
        "region 2": (0.5, "coefficient = k1", "source = head^2"),
    }
    assert np.array_equal(outline.region, outline.x[outline.cells].mean(axis=1)[:, 0] < 0.5)
    assert said(outline.boundaries)[f"tag {LEFT}"] == (1, "fixed value: u = head")
    assert not outline.x[outline.facets[outline.boundary == 0], 0].any()
    assert outline.boundaries[2].statements == ("convection: h = k2, ambient = head - 1",)
    assert outline.quantities["flow"] == f"what flows in through tag {LEFT}"
    assert outline.quantities["square"] == "the integral of u^2 over the domain"


def test_tags_matrices_and_the_default_boundary():
    msh, _ = box(2, 2)
    lower = mesh.locate_entities(msh, 2, lambda x: x[1] < 0.6)
    inside = scfe.indicator(msh, mesh.meshtags(msh, 2, lower, 7), 7)
    k = scfe.Parameter(msh, "k", (1, 2))
    a = ufl.diag(ufl.as_vector([1 + inside * k, 1]))
    outline = model_of(scfe.Problem(msh, [k], coefficient=a, source=inside)).outline
    assert said(outline.regions) == {
        "region 1": (0.5, "coefficient = 1"),
        "tag 7": (0.5, "coefficient = diag(1 + k, 1)", "source = 1"),
    }
    assert said(outline.boundaries) == {"the whole boundary": (4, "fixed value: u = 0")}


@pytest.mark.parametrize(
    "text",
    [
        "k - (x - 2 * q)",
        "k / (q * (1 + x)) - (-3) ** 2 * q",
        "-(k + q) ** 2 * y + (k ** q) ** x",
        "k / (q / (2 + y)) * -exp(-x * k)",
        "1 - k - q - max(x, 0.25) / -2",
    ],
)
def test_a_printed_formula_has_the_value_of_its_tree(text):
    msh, _ = box(2, 2)
    k, q = scfe.Parameter(msh, "k", (1, 2)), scfe.Parameter(msh, "q", (2, 3))
    x, y = ufl.SpatialCoordinate(msh)
    source = eval(text, {"k": k, "q": q, "x": x, "y": y, "exp": ufl.exp, "max": ufl.max_value})
    (region,) = model_of(
        scfe.Problem(msh, [k, q], coefficient=k * q, source=source)
    ).outline.regions
    printed = region.statements[1].removeprefix("source = ").replace("^", "**")
    values = {"k": 1.3, "q": 2.9, "x": 0.7, "y": 0.2, "exp": np.exp}
    assert eval(printed, values) == pytest.approx(eval(text, values))


def test_names_that_clash_and_integrals_over_inner_facets():
    msh, _ = box(2, 2)
    y, x = scfe.Parameter(msh, "y", (1, 2)), ufl.SpatialCoordinate(msh)
    first, second = (function(msh, "Lagrange", 1, lambda p, n=n: 1 + p[n]) for n in (0, 1))
    middle = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda p: p[0] == 0.5), 9)
    dS = ufl.Measure("dS", msh, subdomain_data=middle)
    data = {"coefficient": first / second, "source": y * (x[1] - 5432104.5)}
    problem = scfe.Problem(msh, [y], **data, quantities={"seam": lambda u: u("+") * dS(9)})
    outline = model_of(problem).outline
    coefficient, source = outline.regions[0].statements
    assert set(coefficient.split()[2:]) == {"f#1", "/", "f#2"}
    assert "(x[1] - 5432104.5)" in source
    assert "u / 2 over each of the two sides" in outline.quantities["seam"]


def test_a_problem_file_keeps_its_names_its_field_and_its_well():
    outline = model_of(scfe.read_problem(DEMOS / "pumping" / "problem.toml")).outline
    statements = {part.name: part.statements for part in outline.regions}
    assert statements["wetland"] == ("coefficient = 0.005 * exp(logT)",)
    assert re.fullmatch(r"source = .*well at .*260, 220.* of radius 5.*", statements["meadow"][1])
    assert [part.name for part in outline.boundaries][:2] == ["lake", "river"]
    assert outline.distributions[:3] == ["uniform", "lognormal", "normal"]
    assert outline.quantities["drawdown"] == "the average of u over wetland"


def filled(text):
    """Every offered line that can stand beside the others, with 1 for each value."""
    text = re.sub(r"(?s)\[neumann\].*\[robin\].*?\n\n", "", text)
    text = re.sub(r"(?m)^# .*\b(offset|shift) = .*", "", text)  # A motion by 1 would fold the part.
    return re.sub(r'(?m)^# (?=.* = ("" |""$|\{ [frav]))', "", text).replace('""', "1")


@pytest.mark.parametrize("path", sorted(DEMOS.glob("*/*.msh")), ids=lambda path: path.stem)
def test_init_lists_every_group_and_is_refused_until_filled_in(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", str(path)]) == 0
    out = tmp_path / f"{path.stem}.toml"
    text, groups = out.read_text(), meshio.read(path).field_data
    dim = max(own[1] for own in groups.values())
    with pytest.raises(scfe.InputError, match=r"coefficient.*empty"):
        scfe.read_problem(out)
    out.write_text(filled(text))
    tables = tomllib.loads(out.read_text())
    for table, own in (("coefficient", dim), ("dirichlet", dim - 1)):
        assert set(tables[table]) == {name for name, (_, d) in groups.items() if d == own}
    assert len(scfe.read_problem(out).quantities) == len(groups) + 1


def test_init_quotes_names_and_keeps_a_file_that_exists(tmp_path, capsys):
    source = Path(shutil.copy(DEMOS / "groundwater" / "aquifer.msh", tmp_path / "my dam.msh"))
    text = source.read_text().replace('"sand"', '"Grès #1 {a}.b"').replace('"silt"', '"default"')
    source.write_text(text.replace('"river"', '"gravel"'))
    out = tmp_path / "cases" / "dam.toml"
    out.parent.mkdir()
    arguments = ["init", str(source), "--out", str(out)]
    assert main(arguments) == 0
    out.write_text(mine := filled(out.read_text()))
    assert tomllib.loads(mine)["mesh"] == "../my dam.msh"
    assert "in_Grès #1 {a}.b" in scfe.read_problem(out).quantities
    assert main(arguments) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert out.read_text() == mine
    assert main(["init", str(tmp_path / "absent.msh"), "--out", str(out), "--overwrite"]) == 2
    assert out.read_text() == mine


def test_the_slips_of_a_newcomer_are_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = [[0, 0], [2, 0], [0, 2], [0.5, 0.5], [3, 0.5], [0.5, 3]]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), {"triangle": [[0, 1, 2], [3, 4, 5]]}).write(
        "two.vtu"
    )
    assert main(["init", "two.vtu"]) == 2
    assert "overlap" in capsys.readouterr().err

    shutil.copy(DEMOS / "groundwater" / "aquifer.msh", tmp_path)
    text = """mesh = "aquifer.msh"
        coefficient = "k"
        quantities.heat = { integral = "u" }
        parameters.k = { distribution = "loguniform", range = [1, 100] }
        source.sand = 1
    """
    Path("dam.toml").write_text(text)
    assert main(["run", "dam.toml", "--qtol", "0.1", "--no-plots", "--no-fields"]) == 0
    assert "u = 0 on the whole boundary" in capsys.readouterr().out
    assert main(["eval", "dam-run", "--medians"]) == 0
    assert float(capsys.readouterr().out.split()[1].split(",")[0]) == pytest.approx(10)
    Path("dam.toml").write_text(text + "source.river = { h = 1, ambient = 2 }")
    with pytest.raises(scfe.InputError, match=r"belongs under \[robin\]"):
        scfe.read_problem("dam.toml")
