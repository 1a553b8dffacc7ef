"""Setting a problem up and writing its fields, in shares and in compact tables."""

import errno
import json
from pathlib import Path

import numpy as np
import pytest
from problems import run_python

from scfe_dolfinx.arrays import classes_of
from scfe_dolfinx.mesh.boxes import meeting_pairs

JOB = Path(__file__).parent / "jobs" / "shares.py"


def job(ranks, *arguments):
    result = run_python(ranks, JOB, *arguments)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


def test_two_ranks_set_up_and_refuse_what_one_does():
    one, two = job(1), job(2)
    assert two == one
    assert one["sizes"] == pytest.approx([0.6, 0.4, 1, 5])
    assert "overlap" in one["folded"]
    assert "touch" in one["touching"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_full_disk_fails_the_export_on_all_ranks(tmp_path):
    assert job(2, tmp_path) == [errno.ENOSPC] * 2


def test_the_shares_of_a_search_find_each_pair_once():
    low = np.random.default_rng(0).uniform(size=(300, 3))
    high = low + 0.1
    found = [
        tuple(sorted(pair))
        for k in range(3)
        for batch in meeting_pairs(low, high, slice(k, None, 3))
        for pair in zip(*batch, strict=True)
    ]
    meet = (np.abs(low[:, None] - low) <= 0.1).all(axis=2)
    assert sorted(found) == list(zip(*np.nonzero(np.triu(meet, 1)), strict=True))


@pytest.mark.parametrize("columns", [1, 3, 100])
def test_classes_are_the_distinct_rows(columns):
    rng = np.random.default_rng(0)
    rows = rng.choice([-0.5, 0.0, 2.0], (40, columns))[rng.integers(40, size=500)]
    _, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    classes, found = classes_of(rows.T, len(rows))
    assert (classes.tolist(), found.tolist()) == (inverse.ravel().tolist(), first.tolist())
