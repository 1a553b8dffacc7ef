"""What release 0.2 added to the `scfe` command, to its folder and to its pictures."""

import csv
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh
from matplotlib.figure import Figure
from second_release_cases import (
    FIN_FILE,
    FLOW,
    LOGNORMAL_FILE,
    WARMTH,
    assert_refused,
    command,
    fin_flow,
    fin_warmth,
    finished_run,
    sides,
    square,
    summary,
    table,
    write_square,
)

import scfe_dolfinx as scfe
from scfe_dolfinx import plot

QTOL = 1e-3
BARE = "--no-plots --no-fields"
SCFE = [sys.executable, "-m", "scfe_dolfinx"]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The folder of a finished run of the fin, with its report, pictures and fields."""
    return finished_run(tmp_path_factory.mktemp("fin"), FIN_FILE, f"--qtol {QTOL}")


@pytest.fixture(scope="module")
def unbounded(tmp_path_factory):
    text = LOGNORMAL_FILE.replace("[0, 1]", '{ distribution = "loguniform", range = [1, 4] }')
    return finished_run(tmp_path_factory.mktemp("lognormal"), text, f"--qtol {QTOL} {BARE}")


@pytest.fixture(autouse=True)
def in_a_folder_with_the_fin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_square(tmp_path)
    Path("fin.toml").write_text(FIN_FILE)


def run(flags="", problem="fin.toml"):
    return command("run", problem, *flags.split(), *BARE.split())


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def assert_is_a_report(path, title):
    page = Path(path).read_text(encoding="utf-8")
    assert title in re.search(r"<title>(.*?)</title>", page, re.DOTALL)[1]
    assert "data:image/" in page
    assert not re.search(r"""(src=|<link[^>]*href=)["']?(https?:)?//""", page)
    return page


def test_init_writes_a_file_to_fill_in():
    assert command("init", "square.msh").status == 0
    text = Path("square.toml").read_text(encoding="utf-8")
    assert all(name in text for name in ("near", "far", "left", "seam", "probe"))
    assert_refused(run(problem="square.toml"))
    text = re.sub(r'(?m)^(near|far) = ""', r"\1 = 2", text)
    Path("square.toml").write_text(text.replace("\n[dirichlet]", '\n[dirichlet]\nleft = "3"'))
    assert run(problem="square.toml").status == 0
    assert scfe.load("square-run/solution.npz").evaluate([], [[1, 1]]) == pytest.approx([3])


def test_init_replaces_a_file_only_with_overwrite():
    assert_refused(command("init", "square.msh", "--out", "fin.toml"))
    assert Path("fin.toml").read_text() == FIN_FILE
    assert command("init", "square.msh", "--out", "fin.toml", "--overwrite").status == 0
    written = tomllib.loads(Path("fin.toml").read_text(encoding="utf-8"))
    assert (written["mesh"], set(written["coefficient"])) == ("square.msh", {"near", "far"})


def test_init_takes_files_of_tags_after_an_xdmf_mesh():
    msh, tags = square()
    for name in ("part", "facets"):
        with io.XDMFFile(msh.comm, f"{name}.xdmf", "w") as file:
            file.write_mesh(msh)
            if name == "facets":
                file.write_meshtags(tags, msh.geometry)
    assert command("init", "part.xdmf", "facets.xdmf").status == 0
    written = tomllib.loads(Path("part.toml").read_text(encoding="utf-8"))
    assert written["mesh"] == ["part.xdmf", "facets.xdmf"]


def test_the_summary(done):
    found, solution = summary(done), scfe.load(done / "solution.npz")
    assert found["surrogate"] == solution.surrogate == "reduced"
    assert found["warnings"] == list(solution.warnings)
    assert found["full_solves"] >= 1
    assert found["stored_functions"] >= 1
    assert found["points"] == len(solution.points)
    assert found["options"].items() >= {"qtol": QTOL, "rtol": None, "surrogate": "auto"}.items()
    for name, exact in {"flow": FLOW, "warmth": WARMTH}.items():
        own = found["quantities"][name]
        assert own["error_bound"] == solution.quantities[name].error_bound
        assert own["error_bound"] <= 1.01 * QTOL * exact.rms
        moments = pytest.approx((exact.mean, exact.std), abs=own["error_bound"])
        assert (own["mean"], own["std"]) == moments
        assert own["guaranteed"] is own["std_resolved"] is True
        for parameter, (low, high) in own["sobol_total_range"].items():
            assert low <= exact.total[parameter] <= high
        assert list(own["sobol_total_range"]) == ["k", "c"]
    assert "c" not in found["quantities"]["flow"]["sobol_unresolved"]


def test_the_history_has_the_error_of_the_quantities(done):
    with (done / "history.csv").open(newline="") as file:
        assert 0 <= float(list(csv.DictReader(file))[-1]["quantity_error"]) <= 1


def test_a_spread_below_the_error_bar_is_marked():
    Path("fin.toml").write_text(re.sub(r"\[1, \d\]", "[1, 1.000001]", FIN_FILE))
    result = run("--qtol 0.1 --degree 1")
    flow = summary("fin-run")["quantities"]["flow"]
    assert (result.status, flow["std_resolved"]) == (0, False)
    assert set(flow["sobol_unresolved"]) == {"k", "c"}
    assert "?" in result.out


def test_the_default_tolerances():
    result = run()
    assert result.status == 0
    assert all(word in result.out for word in ("flow", "warmth", "guaranteed"))
    assert summary("fin-run")["options"].items() >= {"qtol": 0.01, "rtol": 0.01}.items()
    assert "report.html" not in names("fin-run")


@pytest.mark.parametrize("surrogate", ["polynomial", "reduced"])
def test_absolute_tolerances_and_the_surrogate(surrogate):
    assert run(f"--qtol flow=1e-3 --qtol warmth=2e-4 --surrogate {surrogate}").status == 0
    found = summary("fin-run")
    assert found["surrogate"] == surrogate
    for name, exact, tolerance in (("flow", FLOW, 1e-3), ("warmth", WARMTH, 2e-4)):
        own = found["quantities"][name]
        assert abs(own["mean"] - exact.mean) <= own["error_bound"] <= tolerance


def test_a_resumed_run_keeps_the_other_fields_of_its_strategy():
    assert run("--qtol 0.01 --strategy theta=0.5").status == 0
    assert run("--resume --qtol 1e-4 --strategy bulk=0.3").status == 0
    found = summary("fin-run")
    assert found["options"]["strategy"].items() >= {"theta": 0.5, "bulk": 0.3}.items()
    assert found["quantities"]["flow"]["mean"] == pytest.approx(FLOW.mean, abs=1e-4 * FLOW.rms)


def test_the_defaults_with_an_unbounded_parameter(unbounded):
    found = summary(unbounded)
    assert found["options"].items() >= {"norm": "l2", "nodes": "leja"}.items()
    assert found["parameters"] == {"k": [0, None], "q": [1, 4]}
    heat = found["quantities"]["heat"]
    assert heat["mean"] == pytest.approx(math.exp(0.045) / math.log(4), rel=1.1 * QTOL)


@pytest.mark.parametrize(
    ("name", "count", "quantity"),
    [
        ("thermal-block", 4, "integral"),
        ("thermal_block2", 4, "integral"),
        ("thermal-block3", 9, "integral"),
        ("thermal-fin", 5, "root"),
        ("fourier1_l_shape", 1, "integral"),
    ],
)
def test_built_in_problems(name, count, quantity):
    assert run("--paper --eps 1e-6 --max-steps 0 --out here", name).status == 3
    assert len(summary("here")["parameters"]) == count
    assert summary("here")["quantities"][quantity]["mean"] > 0


def test_a_run_writes_a_report_and_lists_its_files(done):
    page = assert_is_a_report(done / "report.html", "strip")
    assert all(word in page for word in ("flow", "warmth", "guaranteed", "left"))
    assert json.loads((done / ".scfe-files.json").read_text())
    assert names(done) >= {"convergence.png", "sobol-flow.png", "histogram-warmth.png", "std.vtu"}


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_going_on_deletes_the_old_pictures_but_not_files_of_the_user(done, flag):
    shutil.copytree(done, "fin-run")
    for name in ("mean.png", "sobol-mine.png"):
        Path("fin-run", name).write_text("mine")
    assert run(flag).status == 0
    assert not names("fin-run") & {"report.html", "convergence.png", "sobol-flow.png", "std.vtu"}
    for name in ("mean.png", "sobol-mine.png"):
        assert Path("fin-run", name).read_text() == "mine"


def test_in_a_folder_without_a_list_the_names_tell_what_is_old(done):
    shutil.copytree(done, "fin-run")
    Path("fin-run/.scfe-files.json").unlink()
    Path("fin-run/sobol-mine.png").write_text("mine")
    assert run("--overwrite").status == 0
    assert {path.name for path in Path("fin-run").glob("*.png")} == {"sobol-mine.png"}


def test_a_run_leaves_a_page_of_the_user_in_place_of_its_report(done):
    shutil.copytree(done, "fin-run")
    Path("fin-run/report.html").write_text("mine")
    result = command("run", "fin.toml", "--resume", "--no-fields")
    assert (result.status, Path("fin-run/report.html").read_text()) == (0, "mine")
    assert "report.html" in result.out + result.err


def test_a_folder_with_a_file_named_as_a_result_is_refused():
    Path("fin-run").mkdir()
    Path("fin-run/history.csv").write_text("mine")
    assert_refused(run())
    assert Path("fin-run/history.csv").read_text() == "mine"


def test_report_replaces_an_earlier_report_but_no_other_file(done):
    shutil.copytree(done, "fin-run")
    assert command("report", "fin-run", "--title", "The north fin").status == 0
    assert_is_a_report("fin-run/report.html", "The north fin")
    Path("mine.html").write_text("mine")
    assert_refused(command("report", "fin-run", "--out", "mine.html"))
    assert Path("mine.html").read_text() == "mine"


def test_reports_of_a_solid():
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    k = scfe.Parameter(msh, "k", (1, 3))
    data = {"facet_tags": sides(msh), "dirichlet": {1: 0}, "quantities": {"out": scfe.Flux(1)}}
    solution = scfe.solve(scfe.Problem(msh, [k], coefficient=1, source=k, **data))
    assert scfe.report(solution, "python.html", title="A cube", at=(0.3, 0.4, 0.6)) is None
    assert_is_a_report("python.html", "A cube")
    solution.save("cube.npz")
    assert command("report", "cube.npz", "--out", "cube.html", "--at", "0.3,0.4,0.6").status == 0
    assert_is_a_report("cube.html", "")


@pytest.mark.parametrize(
    "draw",
    [plot.convergence, plot.index_set, plot.error_over_parameters, plot.sobol, plot.histogram],
)
def test_curves_of_a_reduced_solution_with_an_unbounded_parameter(unbounded, draw):
    options = {"quantity": "heat"} if draw in (plot.sobol, plot.histogram) else {}
    figure = draw(scfe.load(unbounded / "solution.npz"), **options)
    assert isinstance(figure, Figure)
    assert any(ax.has_data() for ax in figure.axes)


def test_eval_with_error_bars(done):
    result = command("eval", done, "k=1.3", "--medians", "--error-bars", "--at", "1,1")
    assert result.status == 0
    columns = table(result.out)
    assert list(columns)[-4:] == ["flow low", "flow high", "warmth low", "warmth high"]
    assert columns["c"] == pytest.approx([2.5])
    for name, exact, moments in (("flow", fin_flow, FLOW), ("warmth", fin_warmth, WARMTH)):
        (low,), (high,) = columns[f"{name} low"], columns[f"{name} high"]
        assert low <= exact([1.3, 2.5]) <= high <= low + 2.02 * QTOL * moments.rms


@pytest.mark.parametrize(("flag", "q"), [("--medians", 2), ("--centre", 2.5)])
def test_eval_at_the_medians_and_at_the_centre(unbounded, flag, q):
    columns = table(command("eval", unbounded, flag).out)
    found = np.concatenate([columns[name] for name in ("k", "q", "heat")])
    assert found == pytest.approx([2, q, math.sqrt(q) / 2], rel=QTOL)


def test_eval_warns_far_in_the_tails(unbounded):
    likely, rare = (command("eval", unbounded, f"k={k}", "q=1") for k in (3, 30))
    assert likely.status == rare.status == 0
    assert len(rare.err.splitlines()) > len(likely.err.splitlines())
    assert_refused(command("eval", unbounded, "k=-1", "q=1"))


def test_eval_has_no_error_bars_in_the_mean_square(unbounded):
    assert_refused(command("eval", unbounded, "--medians", "--error-bars"))


def test_warnings_are_printed_saved_and_repeated():
    Path("fin.toml").write_text(FIN_FILE + 'tip = { value = "u", at = [1, 1] }')
    result = run("--qtol 0.01")
    found = summary("fin-run")
    assert found["quantities"]["tip"]["guaranteed"] is False
    assert any("tip" in sentence for sentence in found["warnings"])
    assert "estimated" in result.out
    assert "tip" in command("eval", "fin-run", "--centre").err


@pytest.mark.parametrize("verb", ["init", "report", "serve"])
def test_a_path_that_is_not_there_is_bad_input(verb):
    assert_refused(command(verb, "absent.msh"))


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_lone_copy_under_a_launcher_refuses_to_run(variable):
    words, environment = [*SCFE, "run", "fin.toml", *BARE.split()], os.environ | {variable: "2"}
    assert subprocess.run(words, env=environment, timeout=240, check=False).returncode != 0
    assert not Path("fin-run/solution.npz").exists()


def test_sigusr1_ends_a_run_in_good_order():
    endless = "run fin.toml --paper --eps 1e-9 --max-seconds 100"
    words = [*SCFE, *endless.split()]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None and not Path("fin-run/solution.npz").exists():
                time.sleep(0.01)
            process.send_signal(signal.SIGUSR1)
            assert process.wait(120) == 3
        finally:
            process.kill()
    assert summary("fin-run")["stop_reason"] == "interrupted"
    assert run("--resume --eps 1").status == 0


def test_a_run_outlives_the_reader_of_its_output():
    words = [*SCFE, "run", "fin.toml", *BARE.split()]
    with subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.close()
            assert process.wait(240) == 0
        finally:
            process.kill()
    flow = summary("fin-run")["quantities"]["flow"]
    assert flow["mean"] == pytest.approx(FLOW.mean, abs=0.01 * FLOW.rms)
