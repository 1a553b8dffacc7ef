"""The error bound and the paper's bound against the true error, and what the bound costs."""

import cProfile
import pstats
import sys

from timed_run import build

import scfe_dolfinx as scfe

NORMS = {"inclusion": "max", "kl5": "max", "kl11": "max", "l-shape20": "l2"}

print("| Problem | Meshes | rtol | Points | Total dofs | Bound | True error | Ratio ", end="")
print("| Published ratio | Time in the bound |\n" + "|---" * 10 + "|")
for name in sys.argv[1:] or NORMS:
    problem, norm = build(name), NORMS[name]
    reference = scfe.solve(problem, rtol=5e-4, degree=3, norm=norm)
    scfe.solve(problem, max_steps=0)
    for meshes, rtol in (("single", 1e-2), ("single", 3e-3), ("per-point", 1e-2)):
        with cProfile.Profile() as profile:
            solution = scfe.solve(problem, rtol=rtol, meshes=meshes, norm=norm)
        calls = pstats.Stats(profile).get_stats_profile().func_profiles
        share = calls["bound"].cumtime / calls["_solutions"].cumtime
        true = scfe.verify(problem, solution, reference=reference)
        published = scfe.solve(problem, start=solution, eps=1e9).history[-1].estimate
        print(
            f"| {name} | {meshes} | {rtol:g} | {len(solution.points)} | {solution.dofs:,} "
            f"| {solution.error_bound:.2e} | {true.error:.2e} "
            f"| {solution.error_bound / true.error:.2f} | {published / true.absolute_error:.0f} "
            f"| {share:.0%} |",
            flush=True,
        )
