"""Other installations and launchers, and readers or children that go away. All are processes."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from problems import run_python
from test_cli_process import MPIRUN, started

import scfe_dolfinx as scfe
from scfe_dolfinx import child
from scfe_dolfinx.cli import main

QUICK = "run kl1 --rtol 0.2 --no-fields"
OLD_FILE = Path(__file__).parent / "data" / "version1_single.npz"
# A new process id namespace, as a container has.
AS_PROCESS_1 = ["unshare", "--map-root-user", "--pid", "--fork", "--mount-proc", "--kill-child"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_whose_reader_and_renderer_have_gone_writes_its_result(tmp_path, monkeypatch):
    # Only the renderer imports PyVista, so this ends it at its start.
    (tmp_path / "pyvista.py").write_text("raise SystemExit('no start')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with started(QUICK, tmp_path, stderr=subprocess.STDOUT) as process:
        assert "1 parameter" in process.stdout.readline()
        process.stdout.close()
        assert process.wait(120) == 0
    out = tmp_path / "kl1-run"
    assert json.loads((out / "summary.json").read_text())["converged"]
    assert scfe.load(out / "solution.npz").error_bound < 0.2
    assert (out / "histogram-integral.png").exists()
    assert not (out / "mean.png").exists()


def test_a_dead_renderer_raises_in_python():
    script = f"""
import scfe_dolfinx as scfe
solution = scfe.load({str(OLD_FILE)!r})
renderer, _ = scfe.plot.rendering.start()
renderer.kill()
renderer.wait()
try:
    scfe.plot.density(solution)
except scfe.plot.RenderError as error:
    print(error)
"""
    result = run_python(1, "-c", script)
    assert (result.returncode, result.stderr) == (0, "")
    assert "PyVista cannot render here" in result.stdout


def test_a_conda_environment_renders_without_the_drivers_of_the_system(monkeypatch):
    # conda-forge's EGL does not find conda-forge's Mesa by itself, which a system's Mesa hides.
    if not any(Path(sys.base_prefix).glob("conda-meta/mesalib-*")):
        pytest.skip("this is no conda environment with mesalib")
    hide = "for d in /etc/glvnd /usr/share/glvnd; do [ ! -d $d ] || mount -t tmpfs none $d; done"
    without_drivers = ["unshare", "--map-root-user", "--mount", "sh", "-ec", f'{hide}; "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.call([*without_drivers, "true"]):
        pytest.skip("this system allows no mount namespace")
    for name in ("__EGL_VENDOR_LIBRARY_DIRS", "DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    script = f"from scfe_dolfinx import load, plot; plot.density(load({str(OLD_FILE)!r}), 'a.png')"
    command = [*without_drivers, sys.executable, "-c", script]
    subprocess.run(command, env=child.environment(), check=True, timeout=240)
    assert Path("a.png").exists()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        ("__version__ = '0.9.0'", ["DOLFINx 0.9.0 is not supported", "0.10 to 0.12"]),
        ("__version__ = '0.13.0.dev0'", ["DOLFINx 0.13.0.dev0 is not supported"]),
        ("__version__, default_scalar_type = '0.10.0.post2', complex", ["complex128", "real-mode"]),
        ("__version__, default_scalar_type = '0.12.0.dev0', 'float32'", ["float32 scalars"]),
    ],
)
def test_an_unsupported_dolfinx_gets_one_line_at_first_use(build, words, tmp_path):
    (tmp_path / "dolfinx.py").write_text(build)
    result = run_python(1, "-m", "scfe_dolfinx", "run", "inclusion")
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert all(word in line for word in words), line
    assert not (tmp_path / "inclusion-run").exists()
    result = run_python(1, "-c", "from scfe_dolfinx import sparse_grid, examples")
    assert result.stderr.endswith(f"InstallationError: {line.removeprefix('scfe: ')}\n")


@pytest.mark.parametrize(
    ("variables", "status", "words"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, 1, "srun started 4 separate copies"),
        ({"OMPI_COMM_WORLD_SIZE": "3"}, 1, "the launcher started 3 separate copies"),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_NTASKS": "4"}, 2, "no such folder"),
        ({"SLURM_STEP_NUM_TASKS": "4", "OMPI_COMM_WORLD_SIZE": "1"}, 2, "no such folder"),
    ],
)
def test_only_unconnected_copies_are_refused(variables, status, words):
    result = run_python(1, "-m", "scfe_dolfinx", "eval", "absent", **variables)
    assert result.returncode == status
    assert words in result.stderr.splitlines()[-1]


def test_the_doctor_solves_and_gets_a_launcher_to_start_as_root(tmp_path, monkeypatch, capsys):
    # Open MPI's launcher does that only if both variables are set.
    launcher = tmp_path / "mpirun"
    launcher.write_text(
        '#!/bin/sh\n[ "$OMPI_ALLOW_RUN_AS_ROOT$OMPI_ALLOW_RUN_AS_ROOT_CONFIRM" = 11 ] && '
        f'exec "{shutil.which(MPIRUN)}" "$@"\n'
    )
    launcher.chmod(0o755)
    monkeypatch.delenv("OMPI_ALLOW_RUN_AS_ROOT")
    monkeypatch.delenv("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert "ok      solve         a small problem has its known mean" in output
    assert f"{launcher}: starts 2 ranks" in output


def test_a_second_ctrl_c_ends_process_1(tmp_path):
    if not shutil.which("unshare") or subprocess.call([*AS_PROCESS_1, "true"]):
        pytest.skip("this system allows no process id namespace")
    (tmp_path / "slow.py").write_text(
        "import os, time\nprint(os.getpid(), flush=True)\ntime.sleep(100)\n"
    )
    with subprocess.Popen(
        [*AS_PROCESS_1, sys.executable, "-m", "scfe_dolfinx", "run", "slow.py"],
        env=child.environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    ) as process:
        try:
            assert process.stdout.readline() == b"1\n"
            (inner,) = psutil.Process(process.pid).children()
            inner.send_signal(signal.SIGINT)
            assert b"Ctrl-C again" in process.stdout.readline() + process.stdout.readline()
            time.sleep(0.3)  # Sooner, it would be taken for a launcher's echo of the first.
            inner.send_signal(signal.SIGINT)
            assert process.wait(30) == 128 + signal.SIGINT
        finally:
            process.kill()


@pytest.mark.slow
def test_a_message_over_2_gib_arrives_without_a_pickled_copy():
    script = """
from mpi4py import MPI
import numpy as np, resource
from scfe_dolfinx.parallel import for_large_messages
comm = MPI.COMM_WORLD
own = np.zeros(2**31 + 8 if comm.rank else 1, np.uint8)
own[-1] = 7 + comm.rank
if parts := for_large_messages(comm).gather(own):
    print(len(parts[1]), parts[1][-1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    if sys.platform != "linux" or psutil.virtual_memory().available < 6 * 2**30:
        pytest.skip("it needs Linux and 6 GiB of free memory")
    result = run_python(2, "-c", script)
    length, last, peak_kib = map(int, result.stdout.split())
    assert (length, last) == (2**31 + 8, 8)
    assert peak_kib < 3 * 2**20
