"""The time for per-point meshes to reach a true error of 6% on `inclusion`."""

import time

import scfe_dolfinx as scfe

TARGET = 0.06
problem = scfe.examples.inclusion()
reference = scfe.solve(problem, rtol=3e-3, degree=3)
for degree in (1, 2):
    scfe.solve(problem, degree=degree, max_steps=0)


def report(name, solution, seconds):
    """Print a state, and say whether it is accurate enough."""
    error = scfe.verify(problem, solution, reference=reference).error
    print(f"{name}: {solution}, true error {error:.1%} after {seconds:.2f} s", flush=True)
    return error <= TARGET


# Both are stopped by the true error, at no charge. Ours pays for its bound all the same.
for rtol in (0.2, 0.15, 0.1, TARGET):
    started = time.perf_counter()
    solution = scfe.solve(problem, meshes="per-point", rtol=rtol)
    ours = time.perf_counter() - started
    if report(f"rtol={rtol}", solution, ours):
        break

published, started = 0.0, time.perf_counter()
for state in scfe.iterate(problem, meshes="per-point", degree=1, eps=1e-9, max_dofs=3e7):
    published += time.perf_counter() - started
    if report("published", state, published):
        break
    started = time.perf_counter()
print(f"The default is {published / ours:.0f} times as fast.")
