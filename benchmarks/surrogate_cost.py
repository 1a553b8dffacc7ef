"""What it costs to evaluate a quantity, and to keep a checkpoint."""

import cProfile
import pstats
import tempfile
import timeit
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import numpy as np

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.problem.problem import model_of

problem = scfe.examples.inclusion()
solution = scfe.solve(problem, rtol=1e-2)
integral = solution.quantities["integral"]
y = np.random.default_rng(0).uniform(-1, 1, (1_000_000, 8))

mesh = LiveMesh.build(MPI.COMM_SELF, result_of(solution).surrogate.basis.common.mesh)
with Space(Scheme(model_of(problem), 2, MPI.COMM_SELF), mesh) as space:
    solve = min(
        timeit.repeat(lambda: space.solve(space.scheme.model.load, y[:1]), number=1, repeat=10)
    )
many = min(timeit.repeat(lambda: integral(y[:100_000]), number=1, repeat=5))
print(f"100,000 evaluations: {many:.3f} s, or {many / solve:.1f} solves of {1e3 * solve:.1f} ms")

for count in (100_000, 1_000_000):
    tracemalloc.start()
    values = integral(y[:count])
    extra = tracemalloc.get_traced_memory()[1] - values.nbytes
    tracemalloc.stop()
    print(f"{count:,} evaluations: {extra / 1e6:.1f} MB beside the result")

for options in ({"rtol": 3e-3}, {"rtol": 0.02, "meshes": "per-point"}):
    with tempfile.TemporaryDirectory() as folder, cProfile.Profile() as profile:
        scfe.solve(problem, checkpoint=Path(folder) / "state.npz", **options)
    rows = pstats.Stats(profile).stats
    own = {key[2]: row for key, row in rows.items() if key[0].endswith("checkpoint.py")}
    run = max(row[3] for row in rows.values())
    # The writes along the way are inside `offer`; the last one is called from the run itself.
    last = sum(row[3] for caller, row in own["write"][4].items() if caller[2] != "offer")
    share = (own["offer"][3] + last) / run
    print(f"{options}: {own['write'][1]} checkpoints take {share:.1%} of {run:.1f} s")
