"""How time and memory grow. Name the parts to run, or none for all."""

import sys

import numpy as np
from timed_run import timed_run


def published():
    """The time per dof of the published P1 algorithm, at 2e5 and at 2e6 total dofs."""
    print("| Meshes | us per dof at 2e5 dofs | at 2e6 | Ratio |\n|---|---|---|---|")
    for meshes in ("per-point", "single"):
        run = timed_run("inclusion", meshes=meshes, degree=1, eps=1e-9, max_dofs=3.5e6)
        # A state counts with the time that it took to get there, read off between the records.
        dofs, seconds = np.log([record[:2] for record in run.history]).T
        sizes = np.array([2e5, 2e6])
        small, large = 1e6 * np.exp(np.interp(np.log(sizes), dofs, seconds)) / sizes
        print(f"| {meshes} | {small:.1f} | {large:.1f} | {large / small:.2f} |", flush=True)


def tenfold():
    """Default runs, and runs with about ten times their total dofs, in 2D and in 3D."""
    print("| Problem | rtol | Total dofs | Seconds | GB | Growth of dofs, time, memory |")
    print("|---" * 6 + "|")
    for problem, tolerances in (("inclusion", (1e-2, 2.2e-3)), ("cube", (0.06, 0.02))):
        usual, large = (timed_run(problem, rtol=rtol) for rtol in tolerances)
        cells = [" to ".join(f"{rtol:g}" for rtol in tolerances)]
        figures = ("dofs", "seconds", "gigabytes")
        cells += [f"{getattr(usual, f):.3g} to {getattr(large, f):.3g}" for f in figures]
        cells.append(", ".join(f"{getattr(large, f) / getattr(usual, f):.1f}" for f in figures))
        print(f"| {problem} | {' | '.join(cells)} |", flush=True)


def parameters():
    """A hundred parameters against twenty."""
    few, many = (timed_run(name, rtol=5e-3, norm="l2") for name in ("fourier20", "fourier100"))
    print(f"fourier20 {few.seconds:.2f} s, fourier100 {many.seconds:.2f} s: ", end="")
    print(f"{many.seconds / few.seconds:.2f} times as long")


for part in (published, tenfold, parameters):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
