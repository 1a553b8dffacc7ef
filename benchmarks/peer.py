"""The peer: Tasmanian's adaptive sparse grid around a plain DOLFINx solve on a uniform mesh.

Nothing here uses scfe_dolfinx. The peer has every advantage that we know of:

- The true error stops it, and measuring that is not charged.
- Mesh, degree, nodes, refinement rule and direct solver are tuned for each case.
- One `LinearProblem` is reused, with its sparsity and symbolic factorisation, and is compiled
  for this processor. The terms of the coefficient are tabulated once.
- Tasmanian sees only a few outputs that steer it. The surrogate is its interpolation weights
  times the stored solutions, so it never computes surpluses of whole fields.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Protocol

from mpi4py import MPI

import basix.ufl
import numpy as np
import Tasmanian
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


@dataclass(frozen=True)
class Model:
    """-div(a grad u) = f on the unit square, u = 0 on its boundary, y in [-1, 1]^N.

    Attributes:
        parameters: N.
        terms: Maps points (3, m) to a_0, ..., a_N there, shape (N + 1, m).
        source: Maps points (3, m) to f there. It is constant on each cell.
        piecewise_constant: Whether a is constant on each cell, too.
        sides: The uniform meshes that fit the data, by cells along a side.
        singularities: Inner points where u is singular, each with how often to refine there
            for a reference solution.
    """

    parameters: int
    terms: Callable[[np.ndarray], np.ndarray]
    source: Callable[[np.ndarray], np.ndarray]
    piecewise_constant: bool
    sides: tuple[int, ...]
    singularities: tuple[tuple[np.ndarray, int], ...] = ()


def inclusion() -> Model:
    """Return the inclusion problem of Feischl and Scaglioni."""
    lows = [np.array([1 + 5 * i, 1 + 5 * j]) / 16 for j in range(3) for i in range(3)]
    heated = lows.pop(4)
    gammas = [1, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02, 0.01]

    def square(low: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.all(abs(x[:2].T - low - 0.125) < 0.125, axis=1)

    def terms(x: np.ndarray) -> np.ndarray:
        inclusions = [gamma * square(low, x) for gamma, low in zip(gammas, lows, strict=True)]
        return np.array([np.full(x.shape[1], 1.1), *inclusions])

    singularities = tuple(
        (low + offset, depth)
        for low, depth in zip([*lows, heated], [10, 8, 6, 4, 3, 2, 1, 1, 2], strict=True)
        for offset in product((0, 0.25), repeat=2)
    )
    sides = tuple(range(16, 145, 16))
    return Model(8, terms, lambda x: 100.0 * square(heated, x), True, sides, singularities)


def karhunen_loeve(count: int) -> Model:
    """Return the truncated Karhunen-Loève expansion with correlation length 1/2."""
    length = 0.5
    scale = np.sqrt(np.sqrt(np.pi) * length) / 3

    def terms(x: np.ndarray) -> np.ndarray:
        rows = [np.ones(x.shape[1]), np.full(x.shape[1], scale / np.sqrt(2))]
        for n in range(2, count + 1):
            frequency, wave = n // 2 * np.pi, np.cos if n % 2 else np.sin
            rows.append(scale * np.exp(-((frequency * length) ** 2) / 8) * wave(frequency * x[0]))
        return np.array(rows)

    sides = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64)
    return Model(count, terms, lambda x: np.ones(x.shape[1]), False, sides)


MODELS = {"inclusion": inclusion(), "kl5": karhunen_loeve(5), "kl11": karhunen_loeve(11)}


class Data:
    """The coefficient `a` and source `f` of a model on a mesh, and the measure `dx` for them."""

    def __init__(self, model: Model, V: fem.FunctionSpace, extra_quadrature: int) -> None:
        degree = 2 * V.ufl_element().degree - 2
        cellwise = W = fem.functionspace(V.mesh, ("DG", 0))
        if not model.piecewise_constant:
            degree += extra_quadrature
            W = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=degree))
        self.dx = ufl.dx(degree=degree)
        self.a, self.f = fem.Function(W), fem.Function(cellwise)
        self.f.interpolate(model.source)
        self._terms = model.terms(W.tabulate_dof_coordinates().T)

    def move_to(self, y: np.ndarray) -> None:
        """Set `a` to the coefficient at y."""
        self.a.x.array[:] = self._terms[0] + y @ self._terms[1:]


class PlainSolver:
    """Assembles and factorises anew for each y."""

    def __init__(self, model: Model, msh: mesh.Mesh, degree: int, package: str = "mumps") -> None:
        self.V = V = fem.functionspace(msh, ("Lagrange", degree))
        self._data = data = Data(model, V, extra_quadrature=1)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        msh.topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
        self.problem = LinearProblem(
            data.a * ufl.inner(ufl.grad(u), ufl.grad(v)) * data.dx,
            data.f * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, boundary, V)],
            petsc_options_prefix="peer_",
            petsc_options={
                "ksp_type": "preonly",
                "ksp_error_if_not_converged": True,
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": package,
                "pc_factor_mat_ordering_type": "nd" if package == "petsc" else "external",
            },
            jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]},
        )
        self.problem.A.setOption(self.problem.A.Option.SPD, True)
        if package == "mumps":
            # Approximate minimum fill factorises these matrices faster than the default ordering.
            pc = self.problem.solver.getPC()
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(7, 2)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        """Return the dofs of the solution at y."""
        self._data.move_to(y)
        return self.problem.solve().x.array.copy()


@dataclass(frozen=True)
class Settings:
    """What is tuned.

    Attributes:
        side: Cells along a side of the square.
        degree: Lagrange degree.
        nodes: Tasmanian's name of the one-dimensional rule.
        refinement: "surplus", or the type of Tasmanian's anisotropic refinement.
        outputs: What steers the grid: the "energy" (f, u), or u at a few dozen "probes".
        package: Whose Cholesky factorisation to use, "mumps" or "petsc".
    """

    side: int
    degree: int
    nodes: str
    refinement: str
    outputs: str
    package: str

    def __str__(self) -> str:
        return f"P{self.degree} on {self.side} x {self.side}, {self.nodes}"


# The nodes, refinements and outputs that `tune` tries. Tasmanian refines a Clenshaw-Curtis grid
# only anisotropically, and by a single output.
GRIDS = [
    *product(("leja", "rleja"), ("surplus",), ("probes", "energy")),
    *product(("leja",), ("iptotal", "ipcurved"), ("probes",)),
    *product(("clenshaw-curtis",), ("iptotal", "ipcurved"), ("energy",)),
]


@dataclass(frozen=True)
class Outcome:
    """Processor seconds to reach a tolerance, the size of the surrogate and its true error."""

    seconds: float
    points: int
    dofs: int
    error: float


class Judge(Protocol):
    """Knows the true solution at the test parameters `y`, shape (n, N)."""

    y: np.ndarray

    def errors_in(self, V: fem.FunctionSpace) -> Callable[[int, np.ndarray], float]:
        """Return the map from a row of `y` and dofs in V to their relative energy error."""


def uniform_solver(model: Model, settings: Settings) -> PlainSolver:
    """Return the solver that the settings describe."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, settings.side, settings.side)
    return PlainSolver(model, msh, settings.degree, settings.package)


def growing_grid(
    model: Model, settings: Settings, solver: PlainSolver
) -> Iterator[tuple[Tasmanian.SparseGrid, dict[bytes, np.ndarray]]]:
    """Yield the grid after each refinement, with the solutions by the bytes of their point."""
    size = solver.V.dofmap.index_map.size_local
    inner = np.setdiff1d(np.arange(size), solver.problem.bcs[0].dof_indices()[0])
    probes = inner[:: max(1, len(inner) // 48)]

    def outputs(u: np.ndarray) -> np.ndarray:
        if settings.outputs == "probes":
            return u[probes]
        return np.array([u @ solver.problem.b.array_r])

    count = len(probes) if settings.outputs == "probes" else 1
    by_surplus = settings.refinement == "surplus"
    make = Tasmanian.makeSequenceGrid
    if settings.nodes == "clenshaw-curtis":
        make = Tasmanian.makeGlobalGrid
    grid = make(model.parameters, count, 1 if by_surplus else 2, "iptotal", settings.nodes)
    solutions, threshold = {}, 1.0
    while True:
        new = {y.tobytes(): solver(y) for y in grid.getNeededPoints()}
        grid.loadNeededValues(np.array([outputs(u) for u in new.values()]))
        solutions |= new
        yield grid, solutions
        # Small steps, so that the grid overshoots the tolerance by little.
        while by_surplus and not grid.getNumNeeded():
            threshold *= 0.8
            grid.setSurplusRefinement(threshold, -1)
        if not by_surplus:
            growth = 1 + len(solutions) // 20
            grid.setAnisotropicRefinement(settings.refinement, growth, -1 if count > 1 else 0)


def run(
    model: Model, settings: Settings, tolerance: float, judge: Judge, max_seconds: float = 300
) -> Outcome | None:
    """Refine until the true error is within the tolerance; return None if time runs out first."""
    start = time.process_time()
    solver = uniform_solver(model, settings)
    seconds = time.process_time() - start
    error = judge.errors_in(solver.V)
    rows = list(range(len(judge.y)))

    start = time.process_time()
    for grid, solutions in growing_grid(model, settings, solver):
        seconds += time.process_time() - start
        if seconds > max_seconds:
            break
        fields = np.array([solutions[y.tobytes()] for y in grid.getLoadedPoints()])
        worst = 0.0
        for row in rows:
            worst = max(worst, error(row, grid.getInterpolationWeights(judge.y[row]) @ fields))
            if worst > tolerance:
                # It is likely to fail again, so try it first next time.
                rows.insert(0, rows.pop(rows.index(row)))
                break
        else:
            return Outcome(seconds, len(fields), fields.shape[1], worst)
        start = time.process_time()
    return None


def tune(
    model: Model, start: Settings, tolerance: float, judge: Judge, max_degree: int
) -> Settings:
    """Search from `start` for the fastest settings, a group at a time, and print each trial."""
    best, record = start, run(model, start, tolerance, judge)
    if record is None:
        raise RuntimeError(f"{start!r} misses {tolerance:g}: start from a finer mesh.")
    print(repr(best), record, flush=True)

    def attempt(trial: Settings) -> None:
        nonlocal best, record
        if trial != best:
            outcome = run(model, trial, tolerance, judge, record.seconds)
            print(repr(trial), outcome or "slower", flush=True)
            if outcome:
                best, record = trial, outcome

    for nodes, refinement, outputs in GRIDS:
        attempt(replace(best, nodes=nodes, refinement=refinement, outputs=outputs))
    for degree, side in product(range(max_degree, 1, -1), model.sides):
        trial = replace(best, side=side, degree=degree)
        # A finer mesh leaves more of the tolerance to the grid, but not enough to pay for this.
        if (side * degree) ** 2 > 1.5 * record.dofs:
            continue
        solver = uniform_solver(model, trial)
        error = judge.errors_in(solver.V)
        # A sample of the corners screens out meshes that are too coarse for any grid.
        if all(error(row, solver(judge.y[row])) < tolerance for row in range(0, 32, 3)):
            attempt(trial)
    attempt(replace(best, package="petsc" if best.package == "mumps" else "mumps"))
    return best
