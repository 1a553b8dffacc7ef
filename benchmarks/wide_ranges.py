"""Default runs on conductivities that span decades, with their statistics, against `inclusion`.

The 2 x 2 block is also timed with release 0.1, which git exports into a temporary folder.
"""

import json
import resource
import sys
import time
import tracemalloc
from operator import itemgetter

import numpy as np
from release import exported, python_output

ROUNDS = 3  # Runs of a second or two vary by a third, so the fastest counts.
# The tolerance of each case.
CASES = {
    "inclusion": 0.01,
    "block 2 x 2": 0.05,
    "block 3 x 3": 0.05,
    "six layers": 0.01,
    "fin": 0.01,
}


def build(name):
    """A case by its name. Those that release 0.1 runs too use only what it had."""
    from mpi4py import MPI

    import scipy.stats
    import ufl
    from dolfinx import mesh

    import scfe_dolfinx as scfe

    if name in ("inclusion", "fin"):
        return scfe.examples.inclusion() if name == "inclusion" else scfe.examples.thermal_fin()
    if name == "block 3 x 3":
        return scfe.examples.thermal_block(3)
    count = {"six layers": 6, "one layer": 1, "one heated layer": 1}.get(name)
    msh = mesh.create_unit_square(MPI.COMM_WORLD, *[count + 1 if count else 8] * 2)
    x = ufl.SpatialCoordinate(msh)
    if not count:
        k = [scfe.Parameter(msh, f"k{n + 1}", (0.1, 10)) for n in range(4)]
        lower, upper = (ufl.conditional(x[0] < 0.5, *pair) for pair in (k[:2], k[2:]))
        data = {"source": 1, "quantities": {"integral": lambda u: u * ufl.dx}}
        return scfe.Problem(msh, k, coefficient=ufl.conditional(x[1] < 0.5, lower, upper), **data)
    k, a = [scfe.Parameter(msh, f"k{n}", scipy.stats.loguniform(1e-3, 1)) for n in range(count)], 1
    for n, own in enumerate(k):
        a = ufl.conditional(x[0] > (n + 1) / (count + 1), own, a)
    ends = mesh.locate_entities_boundary(msh, 1, lambda p: np.isclose(p[0] * (1 - p[0]), 0))
    data = {"facet_tags": mesh.meshtags(msh, 1, ends, 1), "dirichlet": {1: x[0]}}
    if name == "one heated layer":
        data |= {"dirichlet": {1: 0}, "source": 1}
    flux = {"flux": lambda u: a * u.dx(0) * ufl.dx}
    return scfe.Problem(msh, k, coefficient=a, quantities=flux, **data)


def cost_of_values(quantity, low, high):
    """The seconds for 100,000 values, and the megabytes beside the result for a third and all."""
    y = np.random.default_rng(0).uniform(low, high, (100_000, len(low)))
    started = time.process_time()
    quantity(y)
    seconds, megabytes = time.process_time() - started, []
    for rows in (y[: len(y) // 3], y):
        tracemalloc.start()
        result = quantity(rows)
        megabytes.append(round((tracemalloc.get_traced_memory()[1] - result.nbytes) / 1e6, 1))
        tracemalloc.stop()
    return {"values": seconds, "megabytes": megabytes}


def measure(name, options):
    """Time one case in this process, after a short run that compiles its forms."""
    import scfe_dolfinx as scfe

    scfe.solve(build(name), **options | {"max_steps": 0})
    started = time.process_time()
    solution = scfe.solve(build(name), **options)
    (quantity,) = solution.quantities.values()
    statistics = quantity.mean, quantity.std, quantity.sobol()
    seconds = time.process_time() - started
    assert solution.converged, (name, solution.stop_reason, statistics)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    figures = {"seconds": seconds, "gigabytes": gigabytes}
    if name == "block 3 x 3":
        figures |= cost_of_values(quantity, *np.transpose(list(solution.parameters.values())))
    return figures | {"solution": repr(solution), "points": len(solution.points)}


def run(name, package=None, **options):
    """`measure` in a process of its own, with the installed package or that of a folder."""
    output = python_output(__file__, name, json.dumps(options), package=package)
    return json.loads(output.splitlines()[-1])


def main():
    """Print the table, and the comparisons with release 0.1."""
    rounds = [{name: run(name, rtol=rtol) for name, rtol in CASES.items()} for _ in range(ROUNDS)]
    runs = {name: min((own[name] for own in rounds), key=itemgetter("seconds")) for name in CASES}
    print("| Case | Result | Seconds | Over inclusion | GB |\n|---|---|---|---|---|")
    for name, own in runs.items():
        ratio = own["seconds"] / runs["inclusion"]["seconds"]
        figures = f"{own['seconds']:.2f} | {ratio:.2f} | {own['gigabytes']:.2f}"
        print(f"| {name} | {own['solution']} | {figures} |", flush=True)
    block = runs["block 3 x 3"]
    print(f"100,000 values on the 3 x 3 block: {block['values'] / block['seconds']:.2f} of its run")
    print(f"Megabytes for a third of them and for all: {block['megabytes']}")
    with exported("0.1") as folder:
        before = run("block 2 x 2", folder, rtol=CASES["block 2 x 2"])
        gain = before["seconds"] / runs["block 2 x 2"]["seconds"]
        print(
            f"Release 0.1 on the 2 x 2 block: {before['seconds']:.1f} s, {gain:.0f} times as long"
        )
        for name in ("one heated layer", "one layer"):
            now, then = (run(name, own, meshes="per-point")["points"] for own in (None, folder))
            print(f"Per-point meshes, {name}: {now} points, against {then} with release 0.1")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], json.loads(sys.argv[2]))))
    else:
        main()
