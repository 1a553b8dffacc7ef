"""What the command says while it works for long, and when memory runs out."""

import os
import pty
import re
import sys

import pytest
from petsc4py import PETSc
from test_cli_process import EXIT_NOTICE, started

from scfe_dolfinx.errors import InputError, is_lack_of_memory
from scfe_dolfinx.progress import listening, phase

QUIET = "--no-plots --no-fields"
RANKS = [1, pytest.param(2, marks=pytest.mark.slow)]
# Like a call of PETSc, a call through PyDLL holds Python's lock, so that no thread can print.
BUSY = """
import ctypes
import scfe_dolfinx as scfe
from scfe_dolfinx.progress import phase
with phase("bounding the error of T_base"), phase("solving its dual"):
    ctypes.PyDLL(None).sleep({seconds})
problem = scfe.examples.karhunen_loeve(1)
"""
# The limit counts from what is mapped after a first run, which differs between installations.
LIMITED = """
import resource
import psutil
from mpi4py import MPI
from dolfinx import mesh
import scfe_dolfinx as scfe

for degree in (1, 3):
    scfe.solve(scfe.examples.karhunen_loeve(1), eps=1e-9, degree=degree, max_steps=2)
{before}
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    limit = psutil.Process().memory_info().vms + {megabytes} * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
{after}
"""
SQUARE = """
msh = mesh.create_unit_square(MPI.COMM_WORLD, {0}, {0})
k = scfe.Parameter(msh, "k", (1, 2))
problem = scfe.Problem(msh, [k], coefficient=k, source=1.0)
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the addresses")


def finished(command, folder, ranks=1):
    with started(command, folder, ranks) as process:
        output, errors = process.communicate(timeout=240)
    return process.returncode, output, EXIT_NOTICE.sub("", errors)


def limited(folder, megabytes, before="", after=""):
    (folder / "big.py").write_text(LIMITED.format(megabytes=megabytes, before=before, after=after))


def test_a_listener_hears_phases_begin_and_end_even_on_an_error():
    heard = []
    with listening(heard.append), pytest.raises(KeyError), phase("outer"), phase("inner"):
        raise KeyError
    with phase("unheard"):
        assert heard == [("outer",), ("outer", "inner"), ("outer",), ()]


@pytest.mark.parametrize("ranks", RANKS)
def test_a_log_names_a_long_phase_once(ranks, tmp_path):
    (tmp_path / "busy.py").write_text(BUSY.format(seconds=7))
    status, output, errors = finished(f"run busy.py --rtol 0.2 {QUIET}", tmp_path, ranks)
    assert (status, errors) == (0, "")
    assert output.count("... running busy.py: bounding the error of T_base: solving its dual") == 1


def test_a_terminal_shows_a_phase_that_holds_the_lock(tmp_path):
    (tmp_path / "busy.py").write_text(BUSY.format(seconds=1))
    ours, theirs = pty.openpty()
    with started(f"run busy.py --rtol 0.2 {QUIET}", tmp_path, stdout=theirs) as process:
        os.close(theirs)
        seen = b""
        while b"The results are in" not in seen:
            seen += os.read(ours, 4096)
        assert process.wait(120) == 0
    os.close(ours)
    assert b"bounding the error of T_base: solving its dual" in seen


def test_a_lack_of_memory_is_told_from_other_failures():
    assert is_lack_of_memory(PETSc.Error(55))
    assert not is_lack_of_memory(PETSc.Error(56))
    assert is_lack_of_memory(RuntimeError("MUMPS error: INFOG(1)=-13, INFO(2)=1111732"))
    assert not is_lack_of_memory(RuntimeError("MUMPS error: INFOG(1)=-10, INFO(2)=13"))
    assert not is_lack_of_memory(InputError("unknown region 'std::bad_alloc'"))


@on_linux
def test_a_mesh_that_dolfinx_cannot_hold_gives_one_line(tmp_path):
    limited(tmp_path, 100, after=SQUARE.format(3000))
    status, _, errors = finished("run big.py", tmp_path)
    assert status == 1
    assert re.fullmatch(r"scfe: out of memory; the problem does not fit, .*\n", errors)


@on_linux
def test_the_advice_on_the_first_solves_works(tmp_path):
    limited(tmp_path, 150, before=SQUARE.format(200))
    command = f"run big.py --eps 1e9 {QUIET}"
    status, _, errors = finished(f"{command} --degree 3", tmp_path)
    assert status == 1
    assert re.fullmatch(r"scfe: out of memory; .*use --degree 1 or .*\n", errors)
    assert finished(f"{command} --degree 1", tmp_path)[::2] == (0, "")


@on_linux
@pytest.mark.parametrize("ranks", RANKS)
def test_a_run_that_outgrows_one_rank_ends_with_advice_that_works(ranks, tmp_path):
    limited(tmp_path, 150, before="problem = scfe.examples.inclusion()")
    command = f"run big.py --paper --eps 1e-3 {QUIET}"
    status, output, errors = finished(f"{command} --max-memory 100", tmp_path, ranks)
    assert "Traceback" not in errors
    if status == 3:  # The loop could go back to its last good state.
        assert "Stopped early" in output
        return
    assert status == 1
    (advice,) = re.findall(r"scfe: out of memory; start again with (.*?), which", errors)
    assert finished(f"{command} {advice}", tmp_path, ranks)[::2] == (3, "")


@on_linux
def test_the_default_budget_knows_the_limit_on_addresses(tmp_path):
    limited(tmp_path, 100, before="problem = scfe.examples.inclusion()")
    status, output, errors = finished(f"run big.py --paper --eps 1e-3 {QUIET}", tmp_path)
    assert (status, errors) == (3, "")
    assert "--max-memory" in output
