"""The `scfe` command, as release 0.1 documented it. Its pictures have a file of their own."""

import contextlib
import csv
import importlib.metadata
import json
import math
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from released_cases import (
    FIRST,
    MEAN,
    ROD_FILE,
    SQUARE,
    STD,
    TOTAL,
    X,
    Y,
    command,
    names,
    rod_u,
)

import scfe_dolfinx as scfe

BARE = ("--no-plots", "--no-fields")
RESULTS = {"solution.npz", "summary.json", "history.csv"}
FIELDS = {"mean.vtu", "std.vtu", "density.vtu"}
COLUMNS = [
    *("step", "iteration", "action", "points", "dofs", "seconds", "zeta"),
    *("eta", "estimate", "spatial", "parametric", "error_bound"),
]
SCRIPT = """
from released_cases import rod

problem = rod()
if __name__ == "__main__":
    raise SystemExit("This part must not run.")
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder of a finished run of the rod."""
    folder = tmp_path_factory.mktemp("done")
    (folder / "rod.toml").write_text(ROD_FILE)
    with contextlib.chdir(folder):
        result = command("run", "rod.toml", "--rtol", "1e-3", "--no-plots")
    assert result.status == 0, result.err
    return folder / "rod-run"


@pytest.fixture(autouse=True)
def in_a_folder_with_the_rod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rod.toml").write_text(ROD_FILE)


def run(flags="", problem="rod.toml"):
    return command("run", problem, *flags.split(), *BARE).status


def summary(folder="rod-run"):
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


def table(text):
    """The columns of a CSV text by heading."""
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, np.array(rows, float).T, strict=True))


def assert_refused(result):
    assert result.status == 2
    assert len(result.err.strip().splitlines()) == 1


def test_the_files_of_a_run(done):
    assert names(done) >= RESULTS | FIELDS
    assert not list(done.glob("*.png"))
    solution = scfe.load(done / "solution.npz")
    assert solution.evaluate(Y, X * [2, 1]) == pytest.approx(rod_u(Y, X), rel=1e-3)
    with (done / "history.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[: len(COLUMNS)] == COLUMNS
    assert [int(row["dofs"]) for row in rows] == [record.dofs for record in solution.history]
    assert (rows[-1]["action"], float(rows[-1]["error_bound"])) == ("stop", solution.error_bound)


def test_the_summary(done):
    found, solution = summary(done), scfe.load(done / "solution.npz")
    assert Path(found["problem"]).samefile(done.parent / "rod.toml")
    assert found["converged"] is True
    assert (found["stop_reason"], found["ranks"], found["estimate"]) == ("tolerance", 1, None)
    assert (found["points"], found["dofs"]) == (len(solution.points), solution.dofs)
    assert found["error_bound"] == solution.error_bound <= 1e-3
    assert found["seconds"] > 0
    assert found["version"] == importlib.metadata.version("scfe_dolfinx")
    assert found["options"].keys() >= {"rtol", "eps", "meshes", "degree", "norm", "nodes"}
    assert found["parameters"] == {"k": [1, 3], "q": [0.25, 1]}
    heat, spread = found["quantities"]["heat"], 1e-3 * math.sqrt(SQUARE)
    assert heat["mean"] == pytest.approx(MEAN, rel=1e-3)
    assert heat["std"] == pytest.approx(STD, abs=spread)
    assert heat["sobol_first"] == pytest.approx(FIRST, abs=4 * spread / STD)
    assert heat["sobol_total"] == pytest.approx(TOTAL, abs=4 * spread / STD)


def test_the_defaults():
    assert run() == 0
    defaults = {"rtol": 0.01, "eps": None, "meshes": "single", "degree": 2, "norm": "max"}
    assert summary()["options"].items() >= defaults.items()
    assert summary()["error_bound"] <= 0.01
    assert names("rod-run") >= RESULTS
    assert not names("rod-run") & FIELDS


def test_the_options_of_solve():
    flags = "--rtol 0.02 --norm l2 --meshes per-point --degree 3 --nodes leja --out a/b"
    assert run(f"{flags} --petsc-options ksp_type=cg --petsc-options pc_type=jacobi") == 0
    given = {"rtol": 0.02, "norm": "l2", "meshes": "per-point", "degree": 3, "nodes": "leja"}
    options = summary("a/b")["options"]
    assert options.items() >= given.items()
    strategy = {"profit": "work", "fe_tolerance": "balanced", "inherit_meshes": True}
    assert options["strategy"].items() >= strategy.items()
    assert summary("a/b")["quantities"]["heat"]["mean"] == pytest.approx(MEAN, rel=0.03)


def test_the_set_up_of_the_paper():
    flags = ["--paper", "--eps", "0.5", "--strategy", "theta=0.5", "--strategy", "lazy=false"]
    assert command("run", "rod.toml", *flags, "--initial-indices", "1,1 2,1 3,1", *BARE).status == 0
    found = summary()
    assert found["error_bound"] is None
    assert 0 < found["estimate"] < 0.5
    assert found["options"].items() >= {"eps": 0.5, "degree": 1, "nodes": "clenshaw-curtis"}.items()
    strategy = {"theta": 0.5, "lazy": False, "fe_tolerance": "experiments", "bulk": 0}
    assert found["options"]["strategy"].items() >= strategy.items()
    assert scfe.load("rod-run/solution.npz").history[0].points == 7


@pytest.mark.parametrize(
    ("flag", "reason"),
    [
        ("--max-points 4", "max_points"),
        ("--max-dofs 300", "max_dofs"),
        ("--max-steps 0", "max_steps"),
        ("--max-seconds 0", "max_seconds"),
        ("--max-memory 1e-4", "max_memory"),
        ("--meshes fixed", "fixed mesh"),
    ],
)
def test_a_run_that_stops_early_has_status_three_and_results(flag, reason):
    assert run(f"--degree 1 {flag}") == 3
    assert names("rod-run") >= RESULTS
    assert (summary()["converged"], summary()["stop_reason"]) == (False, reason)


@pytest.mark.parametrize(
    ("name", "count"), [("inclusion", 8), ("kl3", 3), ("fourier2", 2), ("fourier1-l-shape", 1)]
)
def test_built_in_problems(name, count):
    assert run("--paper --eps 1e-6 --max-steps 0", name) == 3
    found = summary(f"{name}-run")
    assert (found["problem"], len(found["parameters"])) == (name, count)
    assert found["quantities"]["integral"]["mean"] > 0


def test_a_script_as_the_problem():
    Path("bar.py").write_text(SCRIPT)
    assert run(problem="bar.py") == 0
    assert summary("bar-run")["quantities"]["heat"]["mean"] == pytest.approx(MEAN, rel=0.01)
    assert command("verify", "bar-run").status == 0


def test_resume_starts_afresh_and_then_keeps_the_method():
    assert run("--resume --rtol 1e-4 --degree 3 --nodes leja --max-steps 1") == 3
    assert run("--resume --max-steps 1000") == 0
    assert summary()["options"].items() >= {"rtol": 1e-4, "degree": 3, "nodes": "leja"}.items()
    assert run("--resume --rtol 1e-5") == 0
    assert summary()["quantities"]["heat"]["mean"] == pytest.approx(MEAN, rel=1e-5)


def test_start_leaves_the_other_folder_as_it_is(done):
    before = {path: path.read_bytes() for path in done.iterdir()}
    assert command("run", "rod.toml", "--start", done, *BARE).status == 0
    assert summary()["error_bound"] <= summary()["options"]["rtol"] == 1e-3
    assert {path: path.read_bytes() for path in done.iterdir()} == before


def test_results_are_replaced_only_with_overwrite_and_good_input(done):
    shutil.copytree(done, "rod-run")
    Path("rod-run/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in Path("rod-run").iterdir()}
    for words in (
        "rod.toml",
        "rod.toml --overwrite --rtol -1",
        "rod.toml --overwrite --nonsense",
        "absent.toml --overwrite --out rod-run",
    ):
        assert_refused(command("run", *words.split()))
    assert {path: path.read_bytes() for path in Path("rod-run").iterdir()} == before
    assert run("--overwrite --rtol 0.05") == 0
    assert summary()["options"]["rtol"] == 0.05
    assert Path("rod-run/notes.txt").read_text() == "mine"


def test_a_signal_ends_the_process_with_results_to_go_on_from():
    endless = "run rod.toml --paper --eps 1e-9 --max-seconds 100"
    words = [sys.executable, "-m", "scfe_dolfinx", *endless.split()]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None and not Path("rod-run/solution.npz").exists():
                time.sleep(0.01)
            meanwhile, checkpoint = summary(), scfe.load("rod-run/solution.npz")
            process.terminate()
            assert process.wait(120) == 3
        finally:
            process.kill()
    assert meanwhile.keys() >= {"problem", "converged", "stop_reason"}
    assert meanwhile["stop_reason"] == checkpoint.stop_reason == "running"
    assert summary()["stop_reason"] == "interrupted"
    assert names("rod-run") >= RESULTS
    assert not [name for name in names("rod-run") if name.endswith((".png", ".vtu"))]
    assert run("--resume --eps 1") == 0


def test_eval_with_values_and_places(done):
    result = command("eval", done, "q=0.9", "k=1.2", "--at", "1,0.5", "--at", "2,1", "--gradient")
    assert result.status == 0
    columns = table(result.out)
    assert list(columns)[:3] == ["k", "q", "heat"]
    exact = {"k": 1.2, "q": 0.9, "heat": 0.75, "u(1 0.5)": 0.75 * 0.375, "u(2 1)": 0.375}
    for name, value in (exact | {"du/dx(1 0.5)": 0.75 / 4, "du/dy(1 0.5)": 0}).items():
        assert columns[name] == pytest.approx([value], rel=1e-3, abs=1e-6), name


def test_eval_of_a_saved_file_at_the_centre(done):
    columns = table(command("eval", done / "solution.npz", "q=1", "--centre").out)
    assert columns["k"].tolist() == [2]
    assert columns["heat"] == pytest.approx([0.5], rel=1e-3)


def test_eval_replaces_a_file_only_with_overwrite(done):
    words = ("eval", done, "--centre", "--out", "answers.csv")
    assert command(*words, "k=1").status == 0
    assert_refused(command(*words, "k=3"))
    assert table(Path("answers.csv").read_text())["heat"] == pytest.approx([0.625], rel=1e-3)
    assert command(*words, "k=3", "--overwrite").status == 0
    assert table(Path("answers.csv").read_text())["k"].tolist() == [3]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("k,q,remark\n1.5,0.3,a\n2.5,1,b\n", "utf-8"),
        ("Cases\n\nremark;Q;K\n# The first is wet.\na;0,3;1,5\n;;\nb;1;2,5\n", "utf-8-sig"),
        ("k\tremark\tq\r\n1.5\ta\t0.3\r\n2.5\tb\t1\r\n", "utf-16"),
        ("k|q|remark\n1.5|3e-1|a\n2.5|1|b\n", "utf-32"),
    ],
    ids=["comma", "semicolon", "tab", "bar"],
)
def test_eval_of_a_table(done, text, encoding):
    Path("cases.csv").write_bytes(text.encode(encoding))
    result = command("eval", done, "--csv", "cases.csv")
    assert result.status == 0
    assert "remark" in result.err
    assert table(result.out)["heat"] == pytest.approx([0.2, 0.4], rel=1e-3)


def test_eval_of_grouped_digits_and_a_heading_that_is_no_word():
    Path("rod.toml").write_text(ROD_FILE.replace("[1, 3]", "[1000, 3000]").replace("heat", "2nd"))
    assert run() == 0
    words = ("eval", "rod-run", "--csv", "cases.csv", "q=1")
    Path("cases.csv").write_text("k;remark\n1,234;a\n")
    assert_refused(command(*words))
    assert table(command(*words, "--decimal", "point").out)["k"].tolist() == [1234]
    Path("cases.csv").write_text("k;remark\n1.234;a\n")
    columns = table(command(*words, "--decimal", "comma").out)
    assert columns["'2nd"] == pytest.approx([1 / 1234], rel=0.01)


@pytest.mark.parametrize("row", ["2,", "2 W,0.5", "9,0.5", "Total,0.5"])
def test_eval_refuses_a_bad_row_with_its_line(done, row):
    Path("cases.csv").write_text("k,q\n" + "1.5,0.5\n" * 15 + f"{row}\n")
    result = command("eval", done, "--csv", "cases.csv")
    assert_refused(result)
    assert "17" in result.err


@pytest.mark.parametrize("words", ["k=2", "k=9 q=1", "other=1 --centre", "--centre --at 5,5"])
def test_eval_refuses_values_that_are_missing_or_outside(done, words):
    assert_refused(command("eval", done, *words.split()))


def test_verify_prints_the_error_beside_the_bound(done):
    assert run("--degree 1 --rtol 0.2") == 0
    solution = scfe.load("rod-run/solution.npz")
    error = scfe.verify(scfe.read_problem("rod.toml"), solution).error
    Path("rod.toml").rename("moved.toml")
    assert_refused(command("verify", "rod-run"))
    for flags in ((), ("--reference", done)):
        result = command("verify", "rod-run", "--problem", "moved.toml", *flags)
        assert result.status == 0
        printed = re.findall(r"(\d+\.\d+(?:e[-+]?\d+)?)(%?)", result.out)
        figures = [float(number) / (100 if percent else 1) for number, percent in printed]
        assert pytest.approx(error, rel=0.05) in figures
        assert pytest.approx(solution.error_bound, rel=0.01) in figures


@pytest.mark.parametrize("verb", ["plot", "eval", "verify"])
def test_a_folder_that_is_not_there_is_bad_input(verb):
    assert_refused(command(verb, "absent"))


def test_doctor_passes_where_the_tests_do():
    result = command("doctor")
    assert result.status == 0, result.out
    assert "DOLFINx" in result.out


def test_the_script_is_the_same_command(monkeypatch, capsys, done):
    (script,) = importlib.metadata.entry_points(group="console_scripts", name="scfe")
    monkeypatch.setattr(sys, "argv", ["scfe", "eval", str(done), "--centre"])
    assert not script.load()()
    assert capsys.readouterr().out == command("eval", done, "--centre").out
