"""Fluxes, point values and wells in problem files, and error bars on the command line."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest

import scfe_dolfinx as scfe
from scfe_dolfinx.cli import main

GMSH, DATA = Path(__file__).parent / "gmsh_files", Path(__file__).parent / "data"
QUIET = ["--no-plots", "--no-fields"]

# Water passes 10 m of gravel and 2 m of clay, 50 m wide, under 3 m of head.
AQUITARD = """
dirichlet = { pond = 15, base = 12 }
parameters.K_clay = { distribution = "loguniform", range = [1e-10, 1e-9] }
parameters.K_gravel = [8e-4, 1.2e-3]
coefficient = { clay = "K_clay", gravel = "K_gravel" }
quantities.from_pond = { flux = "pond" }
quantities.from_base = { flux = "base" }
quantities.head = { average = "u", over = "clay" }
quantities.middle = { value = "u", at = [20, 1] }
"""
SQUARE = 'coefficient = "k"\nparameters.k = [1, 2]\n'
SIDES = "".join(
    f'quantities.{s} = {{ flux = "{s}" }}\n' for s in ("left", "right", "top", "bottom")
)


@pytest.fixture
def write(tmp_path):
    def write(text, mesh="drained.msh"):
        (tmp_path / "problem.toml").write_text(f"mesh = '{GMSH / mesh}'\n{text}", "utf-8")
        return tmp_path / "problem.toml"

    return write


def solved(path, **options):
    solution = scfe.solve(scfe.read_problem(path), **options)
    assert solution.converged
    return solution.quantities


def assert_is_the_aquitard(quantities):
    y = np.array([[1e-10, 8e-4], [1e-9, 8e-4], [3e-10, 1.1e-3]])
    flow = 150 / (2 / y[:, 0] + 10 / y[:, 1])
    head = 12 + flow / 50 / y[:, 0]
    exact = {"from_pond": flow, "from_base": -flow, "head": head, "middle": head}
    for name, quantity in quantities.items():
        low, high = quantity.interval(y)
        assert np.all((low <= exact[name]) & (exact[name] <= high)), name
        assert quantity.guaranteed == (name != "middle")
        assert quantity.error_bound < 1e-3 * abs(quantity.mean)
    inflow, mean = quantities["from_pond"], 75 * 9e-10 / math.log(10)
    std = math.sqrt(75**2 * 0.99e-18 / (2 * math.log(10)) - mean**2)
    assert (inflow.mean, inflow.std) == pytest.approx((mean, std), rel=3e-5)
    assert inflow.sobol().total == pytest.approx({"K_clay": 1, "K_gravel": 0}, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"qtol": 0.01}, {"meshes": "per-point"}])
def test_the_flow_through_an_aquitard(write, options, tmp_path):
    """The gradient in the gravel gave an inflow that was 41% too high, with no spread."""
    solution = scfe.solve(scfe.read_problem(write(AQUITARD, "aquitard.msh")), **options)
    solution.save(tmp_path / "saved.npz")
    assert solution.converged
    assert_is_the_aquitard(solution.quantities)
    assert_is_the_aquitard(scfe.load(tmp_path / "saved.npz").quantities)


def test_a_file_of_version_3_opens_and_goes_on(write):
    stored = scfe.load(DATA / "version3_aquitard.npz")
    assert_is_the_aquitard(stored.quantities)
    problem = scfe.read_problem(write(AQUITARD, "aquitard.msh"))
    assert_is_the_aquitard(scfe.solve(problem, start=stored, qtol=1e-4).quantities)


def test_older_files_have_no_error_bars():
    for name in ("version1_single.npz", "version2_reduced.npz"):
        for quantity in scfe.load(DATA / name).quantities.values():
            assert (quantity.error_bound, quantity.guaranteed) == (None, False)


def test_a_prescribed_flux_has_no_spread(write):
    for quantity, exact in zip(
        solved(write(SQUARE + "dirichlet.left = 0\nneumann.right = 1\n" + SIDES)).values(),
        (-1, 1, 0, 0),
        strict=True,
    ):
        assert (quantity.mean, quantity.std) == (pytest.approx(exact, abs=1e-11), 0)
        assert quantity.sobol().total == {"k": 0}


def test_an_inner_drain_takes_the_whole_source(write):
    text = """
        source = 1
        dirichlet.drain = "y"
        quantities.flow = { flux = "drain" }
        quantities.head = { average = "u", over = "drain" }
        quantities.length = { integral = "1", over = "drain" }
    """
    found = solved(write(SQUARE + text), qtol=0.01)
    assert [own.mean for own in found.values()] == pytest.approx([-1, 0.5, 0.4], abs=1e-9)
    assert all(own.guaranteed for own in found.values())


@pytest.mark.parametrize(("entry", "rate"), [("1", 1), ('{ rate = "-2 * k", radius = 0.01 }', -3)])
def test_a_point_of_the_mesh_is_a_well(write, entry, rate):
    text = f'source.well = {entry}\nquantities.u = {{ value = "u", at = "well" }}\n'
    *sides, at_well = solved(write(SQUARE + SIDES + text)).values()
    assert sum(side.mean for side in sides) == pytest.approx(-rate, rel=1e-5)
    assert sides[2].mean == pytest.approx(
        sides[3].mean, abs=sides[2].error_bound + sides[3].error_bound
    )
    assert at_well.mean * rate > 0.4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('quantities.q = { flux = "drain" }', "quantities.q: the boundary lies inside"),
        ('quantities.q = { flux = "well" }', "'well' is a point, and a boundary"),
        ('quantities.q = { value = "u" }', "takes `at`"),
        ('quantities.q = { value = "2 * u", at = [0, 0] }', "only u has a value"),
        ('quantities.q = { value = "u", at = [2, 0] }', r"quantities.q: x = \(2, 0\) is outside"),
        ('quantities.q = { value = "u", at = [0.5] }', "give 2 coordinates"),
        ('quantities.q = { value = "u", at = "wel" }', "unknown point 'wel'.*well"),
        ('quantities.q = { average = "u", at = [0, 0] }', "only a value takes `at`"),
        ("source.well = { radius = 1 }", "source.well: rate is missing"),
        ("source.well = { rate = 1, radius = -1 }", "radius: found -1"),
        ('source.well = { rate = 1, radius = "k" }', "source.well: radius"),
        ("source.well = { rate = 1, size = 1 }", "size"),
        ('source.well = { rate = "u" }', "cannot hold the solution"),
        ("source.plate = { rate = 1 }", "'plate' is a region, and a point"),
        ("reaction.well = 1", "'well' is a point, and a region"),
    ],
)
def test_bad_files(write, text, message):
    with pytest.raises(scfe.InputError, match=message):
        scfe.read_problem(write(SQUARE + text))


def test_error_bars_on_the_command_line(write, tmp_path, capsys):
    out = tmp_path / "run"
    assert main(["run", str(write(AQUITARD, "aquitard.msh")), "--out", str(out), *QUIET]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    figures = json.loads((out / "summary.json").read_text())["quantities"]
    for name, kind in (("from_pond", "guaranteed"), ("middle", "estimated")):
        bar, said = lines[name].split()[3:5]
        assert (said, figures[name]["guaranteed"]) == (kind, kind == "guaranteed")
        assert 1 <= float(bar.removeprefix("+-")) / figures[name]["error_bound"] < 1.11

    values = ["eval", str(out), "K_clay=2e-10", "K_gravel=1e-3"]
    tables = []
    for flags in ([], ["--error-bars"]):
        assert main([*values, *flags]) == 0
        tables.append(next(csv.DictReader(io.StringIO(capsys.readouterr().out))))
    plain, barred = tables
    assert list(barred)[: len(plain)] == list(plain) == ["K_clay", "K_gravel", *figures]
    assert float(barred["from_pond low"]) < 150 / (1e10 + 1e4) < float(barred["from_pond high"])


def test_figures_that_the_bound_does_not_resolve_are_marked(write, tmp_path, capsys):
    text = """
        coefficient = "k"
        source = 1
        parameters.k = [1, 1.01]
        quantities.heat = { integral = "u" }
    """
    for qtol, resolved in (("0.1", False), ("heat=1e-6", True)):
        out = tmp_path / str(resolved)
        flags = ["--qtol", qtol, "--degree", str(1 + resolved), "--out", str(out), *QUIET]
        assert main(["run", str(write(text)), *flags]) == 0
        (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("heat"))
        heat = json.loads((out / "summary.json").read_text())["quantities"]["heat"]
        assert row.count("?") == (0 if resolved else 2)
        assert (heat["std_resolved"], heat["sobol_unresolved"]) == (
            resolved,
            ["k"] * (not resolved),
        )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--qtol", "0.1", "--qtol", "left=1"], "one share for all"),
        (["--qtol", "lft=1"], "--qtol: unknown quantity 'lft'"),
        (["--qtol", "0.1", "--eps", "1"], "--qtol and --eps"),
    ],
)
def test_bad_flags(write, tmp_path, capsys, flags, message):
    assert main(["run", str(write(SQUARE + SIDES)), "--out", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err
