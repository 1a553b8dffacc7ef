"""Time scfe_dolfinx against Tasmanian around plain DOLFINx (peer.py), on one core.

Run it with `make bench`, or `make bench ARGS="kl5-1e-3 --cubic-peer"`. It prints a Markdown table.

scfe_dolfinx stops when its own bound is below the tolerance; the peer is told its true error.
Both are timed in processor seconds from the mesh onwards, each in a process of its own with its
forms already compiled. A run of under three seconds counts with the best of three.
"""

import argparse
import dataclasses
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from typing import Any

from mpi4py import MPI

import numpy as np
import peer
import ufl
from dolfinx import fem, mesh
from peer import Outcome, Settings

import scfe_dolfinx as scfe

# The problem, the tolerance and the other options of `scfe.solve`.
CASES: dict[str, tuple[str, float, dict[str, Any]]] = {
    "inclusion-1e-2": ("inclusion", 1e-2, {"degree": 3}),
    "inclusion-3e-3": ("inclusion", 3e-3, {"degree": 3}),
    "inclusion-1e-3": ("inclusion", 1e-3, {"degree": 3}),
    "kl5-1e-3": ("kl5", 1e-3, {"degree": 3}),
    "kl11-1e-3": ("kl11", 1e-3, {"degree": 3}),
}

# The peer's fastest known settings, by its highest degree; --tune searches on from them.
# No mesh that it can afford reaches inclusion-1e-3.
PEER = {
    8: {
        "inclusion-1e-2": Settings(16, 4, "leja", "surplus", "energy", "petsc"),
        "inclusion-3e-3": Settings(32, 7, "leja", "surplus", "probes", "mumps"),
        "kl5-1e-3": Settings(6, 5, "rleja", "surplus", "probes", "petsc"),
        "kl11-1e-3": Settings(6, 5, "leja", "surplus", "probes", "petsc"),
    },
    3: {
        "inclusion-1e-2": Settings(32, 3, "leja", "iptotal", "probes", "mumps"),
        "inclusion-3e-3": Settings(112, 3, "leja", "surplus", "energy", "mumps"),
        "kl5-1e-3": Settings(16, 3, "rleja", "surplus", "probes", "petsc"),
        "kl11-1e-3": Settings(16, 3, "leja", "surplus", "probes", "petsc"),
    },
}


class Reference:
    """Measures true errors at fixed test parameters, independently of both contestants.

    With J(v) = (a grad v, grad v) - 2 (f, v), any v that vanishes on the boundary has the squared
    energy error J(v) - J(u), and u has the squared energy norm -J(u). So one number for each test
    parameter stands for the true solution, and J(v) is integrated on the mesh of v itself.

    Attributes:
        y: The test parameters: corners with every pattern of signs in the first six directions,
            and 32 inner points with the Chebyshev density.
        error: The reference's own relative energy error where the coefficient's terms are all
            at their lower end, estimated by a solve with a finer mesh and a higher degree.
    """

    def __init__(self, problem: str) -> None:
        self._problem = problem
        model = peer.MODELS[problem]
        rng = np.random.default_rng(0)
        signs = np.array(list(product((-1.0, 1.0), repeat=min(model.parameters, 6))))
        others = rng.choice((-1.0, 1.0), (len(signs), model.parameters - signs.shape[1]))
        inner = np.cos(rng.uniform(0, np.pi, (32, model.parameters)))
        self.y = np.vstack([np.hstack([signs, others]), inner])
        self._minima = self._solve(self.y, degree=5, deeper=0)
        (finer,) = self._solve(self.y[:1], degree=6, deeper=3)
        self.error = float(np.sqrt(abs(1 - self._minima[0] / finer)))

    def errors_in(self, V: fem.FunctionSpace) -> Callable[[int, np.ndarray], float]:
        """Return the map from a row of `y` and dofs in V to their relative energy error."""
        J = self._functional(V)
        return lambda row, dofs: float(np.sqrt(abs(1 - J(self.y[row], dofs) / self._minima[row])))

    def _functional(self, V: fem.FunctionSpace) -> Callable[[np.ndarray, np.ndarray], float]:
        data, v = peer.Data(peer.MODELS[self._problem], V, extra_quadrature=12), fem.Function(V)
        form = fem.form(
            data.a * ufl.inner(ufl.grad(v), ufl.grad(v)) * data.dx - 2 * data.f * v * ufl.dx
        )

        def functional(y: np.ndarray, dofs: np.ndarray) -> float:
            data.move_to(y)
            v.x.array[:] = dofs
            return fem.assemble_scalar(form)

        return functional

    def _solve(self, y: np.ndarray, degree: int, deeper: int) -> list[float]:
        """Return J at the solutions on a mesh that is graded towards the singularities."""
        model = peer.MODELS[self._problem]
        corners = [(np.array(corner), 3) for corner in product((0, 1), repeat=2)]
        points, depths = map(np.array, zip(*corners, *model.singularities, strict=True))
        msh = mesh.create_unit_square(MPI.COMM_SELF, 16, 16)
        for level in range(depths.max() + deeper):
            active = points[depths + deeper > level]
            # The coordinates are dyadic, so they compare exactly.
            vertices = mesh.locate_entities(
                msh, 0, lambda x, active=active: (x[:2].T[:, None] == active).all(2).any(1)
            )
            msh.topology.create_connectivity(0, 1)
            msh, *_ = mesh.refine(msh, mesh.compute_incident_entities(msh.topology, vertices, 0, 1))
        solver = peer.PlainSolver(model, msh, degree)
        J = self._functional(solver.V)
        return [J(row, solver(row)) for row in y]


@cache
def reference_for(problem: str) -> Reference:
    """Return the reference for a problem, computed once in this run."""
    return alone(Reference, problem)


def fastest[T](run: Callable[[], T], seconds: Callable[[T], float]) -> T:
    """Return the result of one run, or of the fastest of three if they are short."""
    first = run()
    return first if seconds(first) >= 3 else min(first, run(), run(), key=seconds)


def run_peer(case: str, settings: Settings, reference: Reference) -> Outcome:
    """Time the peer."""
    problem, tolerance, _ = CASES[case]
    peer.uniform_solver(peer.MODELS[problem], settings)  # Compiles its forms.

    def run() -> Outcome:
        if outcome := peer.run(peer.MODELS[problem], settings, tolerance, reference):
            return outcome
        raise RuntimeError(f"The peer ran out of time on {case}: it needs a finer mesh.")

    return fastest(run, lambda outcome: outcome.seconds)


def tune_peer(case: str, start: Settings, reference: Reference, max_degree: int) -> Settings:
    """Search for the peer's fastest settings."""
    problem, tolerance, _ = CASES[case]
    return peer.tune(peer.MODELS[problem], start, tolerance, reference, max_degree)


def run_product(case: str, reference: Reference) -> tuple[Outcome, float, float]:
    """Time scfe_dolfinx; also return its error bound and the process's peak memory in GB."""
    problem, tolerance, options = CASES[case]

    def run(rtol: float) -> tuple[float, scfe.Solution]:
        start = time.process_time()
        if problem == "inclusion":
            stated = scfe.examples.inclusion()
        else:
            stated = scfe.examples.karhunen_loeve(peer.MODELS[problem].parameters)
        stated = dataclasses.replace(stated, quantities=None)  # The peer bounds none either.
        solution = scfe.solve(stated, rtol=rtol, **options)
        return time.process_time() - start, solution

    run(5 * tolerance)  # Compiles its forms.
    seconds, solution = fastest(partial(run, tolerance), lambda timed: timed[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    if not solution.converged:
        raise RuntimeError(f"scfe_dolfinx stopped early on {case}: {solution.stop_reason}")

    first = solution.function(reference.y[0])
    error = reference.errors_in(first.function_space)
    worst = max(error(row, solution.function(y).x.array) for row, y in enumerate(reference.y))
    outcome = Outcome(seconds, len(solution.points), len(first.x.array), worst)
    return outcome, solution.error_bound, gigabytes


def alone[T](task: Callable[..., T], *arguments: Any) -> T:
    """Run a task in a fresh process with one thread."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def print_row(*cells: str) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(cells), "|", flush=True)


def compare(cases: list[str], peers: dict[str, Settings]) -> bool:
    """Print the table; return whether each of our true errors is within our bound."""
    columns = ["Case", "Method", "Points", "Dofs per point", "True error", "Bound", "Peak GB"]
    columns += ["Seconds", "Time / peer's"]
    print_row(*columns)
    print_row(*["---"] * len(columns))

    def sizes(outcome: Outcome) -> list[str]:
        return [f"{outcome.points:,}", f"{outcome.dofs:,}", f"{outcome.error:.2e}"]

    reliable, peer_seconds = True, {}
    for case in cases:
        problem, _, options = CASES[case]
        reference = reference_for(problem)
        if case in peers:
            theirs = alone(run_peer, case, peers[case], reference)
            peer_seconds[problem] = case, theirs.seconds
            method = f"peer: {peers[case]}"
            print_row(case, method, *sizes(theirs), "none", "", f"{theirs.seconds:.2f}", "1")
        ours, bound, gigabytes = alone(run_product, case, reference)
        reliable &= ours.error <= bound
        ratio = ""
        if problem in peer_seconds:
            rival, seconds = peer_seconds[problem]
            ratio = f"{ours.seconds / seconds:.2f}" + ("" if rival == case else f" of {rival}")
        method = "scfe: " + ", ".join(f"{key}={value}" for key, value in options.items())
        figures = f"{bound:.2e}", f"{gigabytes:.2f}", f"{ours.seconds:.2f}", ratio
        print_row(case, method, *sizes(ours), *figures)

    print("\nThe true error is the largest relative energy error at the test parameters.")
    for problem in dict.fromkeys(CASES[case][0] for case in cases):
        reference = reference_for(problem)
        print(f"- {problem}: {len(reference.y)} of them, reference good to {reference.error:.0e}")
    return reliable


def main() -> None:
    """Compare the two, or tune the peer."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"from {', '.join(CASES)} (default: all)")
    parser.add_argument("--cubic-peer", action="store_true", help="hold the peer to degree 3")
    parser.add_argument("--tune", action="store_true", help="search for the peer's best settings")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}: choose from {', '.join(CASES)}")
    cases = [case for case in CASES if case in (arguments.cases or CASES)]
    max_degree = 3 if arguments.cubic_peer else 8
    peers = PEER[max_degree]

    if arguments.tune:
        for case in filter(peers.__contains__, cases):
            best = alone(tune_peer, case, peers[case], reference_for(CASES[case][0]), max_degree)
            print(f"Fastest on {case}: {best!r}")
    elif not compare(cases, peers):
        sys.exit("A true error of scfe_dolfinx exceeds its bound.")


if __name__ == "__main__":
    main()
