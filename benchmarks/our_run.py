"""The side of scfe_dolfinx against the peers: its time, its true error, its floor and its mesh."""

import dataclasses
import resource
import sys
import time
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

from mpi4py import MPI

import numpy as np
from reference import Outcome, Reference
from timing import fastest

import scfe_dolfinx as scfe
from scfe_dolfinx.api.solution import result_of
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.problem.problem import model_of

EXAMPLES = {
    "inclusion": scfe.examples.inclusion,
    "kl5": partial(scfe.examples.karhunen_loeve, 5),
    "kl11": partial(scfe.examples.karhunen_loeve, 11),
    "block": partial(scfe.examples.thermal_block, 3),
    "fin": scfe.examples.thermal_fin,
}
TIMED_SOLVES = 5  # The fastest of them counts, so the floor leaves out the symbolic factorisation.


@dataclass(frozen=True)
class OurRun:
    """A timed run.

    Attributes:
        floor: The seconds of one full solve on the final mesh for each function of the basis.
        gigabytes: The peak memory of the process.
        triangles: The vertices and the cells of the final mesh.
    """

    outcome: Outcome
    floor: float
    gigabytes: float
    triangles: tuple[np.ndarray, np.ndarray]


def one_solve(problem: scfe.Problem, solution: scfe.Solution) -> float:
    """Return the seconds to assemble, factorise and solve once on the mesh of a solution."""
    model, basis = model_of(problem), result_of(solution).surrogate.basis
    y = np.random.default_rng(0).uniform(-1, 1, (TIMED_SOLVES, 1, len(problem.parameters)))
    live, times = LiveMesh.build(MPI.COMM_SELF, basis.common.mesh), []
    with Space(Scheme(model, basis.degree, MPI.COMM_SELF), live) as space:
        for row in y:
            start = time.process_time()
            space.solve(model.load, row)
            times.append(time.process_time() - start)
    return min(times)


def run(
    example: str, tolerance: float, degree: int, surrogate: str, reference: Reference, short: float
) -> OurRun:
    """Time the building and solving of a problem. See `timing.fastest` for `short`."""

    def timed(**options: float) -> tuple[float, scfe.Problem, scfe.Solution]:
        start = time.process_time()
        problem = dataclasses.replace(EXAMPLES[example](), quantities=None)  # No peer bounds any.
        solution = scfe.solve(problem, degree=degree, surrogate=surrogate, **options)
        return time.process_time() - start, problem, solution

    timed(rtol=min(5 * tolerance, 0.5))  # Compiles its forms.
    seconds, problem, solution = fastest(partial(timed, rtol=tolerance), itemgetter(0), short)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    if not solution.converged:
        raise RuntimeError(f"scfe_dolfinx stopped early on {example}: {solution.stop_reason}")

    first, basis = solution.function(reference.y[0]), result_of(solution).surrogate.basis
    error = reference.worst_in(first.function_space)(lambda y: solution.function(y).x.array)
    outcome = Outcome(seconds, basis.width, len(first.x.array), error, solution.error_bound)
    floor, record = basis.width * one_solve(problem, solution), basis.common.mesh
    return OurRun(outcome, floor, gigabytes, (record.x, record.cells))
