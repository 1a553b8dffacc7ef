"""The same results on one, two and three ranks, through a real `mpirun`."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from problems import run_python

JOB = Path(__file__).parent / "jobs" / "ranks.py"


def job(ranks, task, folder, **environment):
    if ranks > os.cpu_count():
        # MPICH's waiting ranks spin, which with release 4.3 makes each message 20 times slower.
        environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    result = run_python(ranks, JOB, task, folder, **environment)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.slow
def test_ranks_agree_and_open_each_others_files(tmp_path):
    runs = {}
    for ranks in (1, 2, 3):
        (tmp_path / str(ranks)).mkdir()
        runs[ranks] = job(ranks, "solve", tmp_path / str(ranks))
    for name, serial in runs[1].items():
        for parallel in (runs[2][name], runs[3][name]):
            tolerance = 1e-9 if "per-point" in name else 0.01
            if "per-point" in name or "paper" in name:
                assert parallel["indices"] == serial["indices"], name
            for key in ("values", "mean", "quantities"):
                scale = np.abs(serial[key]).max(initial=0)
                assert parallel[key] == pytest.approx(serial[key], abs=tolerance * scale), name

    for writer, reader in ((2, 1), (1, 2)):
        for name, loaded in job(reader, "load", tmp_path / str(writer)).items():
            saved = dict(runs[writer][name])
            assert loaded.pop("mean") == pytest.approx(saved.pop("mean"), rel=1e-5), name
            assert loaded == saved, name


@pytest.mark.slow
def test_an_empty_form_cache(tmp_path):
    assert job(3, "cold", tmp_path, XDG_CACHE_HOME=str(tmp_path)) is True
    assert list((tmp_path / "fenics").rglob("*.so"))


@pytest.mark.parametrize(
    ("task", "error"), [("fail_in_callback", "ZeroDivisionError"), ("fail_in_a_step", "TypeError")]
)
def test_an_error_on_one_rank_ends_all(task, error, tmp_path):
    result = run_python(2, JOB, task, tmp_path)
    assert result.returncode != 0
    assert error in result.stderr
