"""Functions, exports and pictures of a moving ring on several ranks, against those of one."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista as pv
from PIL import Image
from test_shape_outputs import heat, integral, ring

import scfe_dolfinx as scfe
from scfe_dolfinx import plot

folder, comm = Path(sys.argv[1]), MPI.COMM_WORLD
for meshes in ("single", "per-point"):
    solution = scfe.solve(ring(), rtol=0.01, meshes=meshes)
    solution.save(folder / "ring.npz")
    alone, own = scfe.load(folder / "ring.npz", MPI.COMM_SELF), folder / str(comm.rank)
    for copy in (solution, scfe.load(folder / "ring.npz")):
        u = copy.function([2.5, 0.4])
        assert np.isclose(integral(u, u.function_space.mesh), heat(2.5, 0.4), rtol=1e-3)
    for copy, out in ((solution, folder), (alone, own)):
        scfe.export(copy, out)
        plot.mean(copy, out / "mean.png")
        plot.gallery(copy, out / "gallery.png")
    for name, array in (("mean", "mean"), ("std", "std"), ("density", "log10_density")):
        first, second = (pv.read(out / f"{name}.vtu") for out in (folder, own))
        assert np.allclose(np.sort(first[array]), np.sort(second[array]), atol=1e-7)
        assert np.allclose(np.sort(first.points, axis=0), np.sort(second.points, axis=0))
    for name in ("mean.png", "gallery.png"):
        first, second = (np.array(Image.open(o / name).convert("RGB"), int) for o in (folder, own))
        assert np.mean(np.abs(first - second) > 30) < 1e-3
    scfe.report(solution, folder / "report.html")
    comm.barrier()
