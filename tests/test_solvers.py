"""The iterative solvers for u and for fluxes, and the choice between them and Cholesky."""

import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from equilibrium import CASES, check_multigrid, misses, problem_of, sides
from problems import BOTTOM, LEFT, RIGHT, box, mostly_slow, run_python

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion import solver_choice as choosing
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.diffusion.solver_choice import solver_choice
from scfe_dolfinx.diffusion.space import Space
from scfe_dolfinx.fem import multigrid
from scfe_dolfinx.fem.petsc_options import PetscOptions
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.problem.problem import model_of

JOB = Path(__file__).parent / "jobs" / "multigrid.py"
CENTRE = np.zeros((1, 1))


def space_of(problem, degree=2, **options):
    model = model_of(problem)
    scheme = Scheme(model, degree, MPI.COMM_WORLD, **options)
    return Space(scheme, LiveMesh.build(MPI.COMM_WORLD, model.first_mesh))


@pytest.mark.parametrize(("kind", "dim"), CASES)
def test_multigrid_balances_and_bounds_as_cholesky_does(kind, dim):
    check_multigrid(kind, dim, degree=2)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(("kind", "dim"), mostly_slow(CASES, 5))
def test_multigrid_at_other_degrees(kind, dim, degree):
    check_multigrid(kind, dim, degree)


@pytest.mark.parametrize(("kind", "dim"), mostly_slow(CASES, 2))
def test_multigrid_without_hypre(kind, dim, monkeypatch):
    monkeypatch.setattr(multigrid, "AMG", "gamg")
    check_multigrid(kind, dim, degree=2)


@pytest.mark.parametrize(("ranks", "amg"), mostly_slow([(2, "any"), (3, "any"), (3, "gamg")], 3))
def test_multigrid_on_several_ranks(ranks, amg):
    waiting = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > os.cpu_count() else {}
    result = run_python(ranks, JOB, amg, **waiting)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == [str(len(CASES))]


@pytest.mark.parametrize("degree", [1, 2])
def test_factorised_fluxes_have_no_jumps_on_slivers(degree):
    """Their mass matrices are so ill-conditioned that a plain inverse left jumps of per cents."""
    msh, tags = box(3, 4)
    x = msh.geometry.x
    x[:, :2] += 0.1 * np.sin(np.pi * x[:, :2]) * np.sin(7 * x[:, 2:] + 5 * x[:, 1::-1])
    x[:, 2] *= 1e-4
    data = {"facet_tags": tags, "dirichlet": {LEFT: 0}, "robin": {RIGHT: (1, 1)}}
    problem = scfe.Problem(msh, [], coefficient=1, source=1, **data)
    with space_of(problem, degree) as space:
        load, y = space.scheme.model.load, np.zeros((1, 0))
        U = space.solve(load, y)
        sigma = space.equilibration().fluxes(load, y, space.dofmap, U)
        assert space.direct
        assert max(misses(space, load, y, U, sigma)) < 3e-12


def test_factorised_fluxes_balance_where_the_contrast_defeats_cholesky():
    problem = sides(*box(2, 32), contrast=1e12, dirichlet={RIGHT: 0})
    with space_of(problem) as space:
        load = space.scheme.model.load
        U = np.zeros((space.size, 1))
        sigma = space.equilibration().fluxes(load, CENTRE, space.dofmap, U)
        assert max(misses(space, load, CENTRE, U, sigma)) < 3e-12


@pytest.mark.parametrize("options", [{}, {"pc_type": "jacobi"}])
@pytest.mark.parametrize("size", [0, 1e-16, 1])
def test_a_guess_may_be_far_larger_than_the_solution(size, options):
    """That happens where a lifting already solves the problem, and leaves only rounding to do."""
    settings = {"max_memory": 1e-9, "petsc_options": PetscOptions(options)}
    with space_of(problem_of("dirichlet", 2), **settings) as space:
        exact, guess = np.random.default_rng(0).normal(size=(2, space.size, 1))
        exact[space.fixed] = 0
        (entries,) = space.stiffness(CENTRE)
        space.solver.set_matrix(entries)
        found = space.solver.solve(size * (space.matrix(entries) @ exact), guess)
        assert found == pytest.approx(size * exact, abs=1e-6 * size)


def test_a_run_whose_lifting_is_the_solution(monkeypatch):
    """The right-hand sides are then rounding, and the guesses come from a coarser mesh."""
    monkeypatch.setitem(choosing.DIRECT_DOFS, 2, 0)
    msh, tags = box(2, 4)
    x, k = ufl.SpatialCoordinate(msh), scfe.Parameter(msh, "k", (1, 2))
    exact = ufl.sin(3 * x[1]) * ufl.exp(3 * x[0])
    data = {"facet_tags": tags, "dirichlet": dict.fromkeys(range(1, 5), exact)}
    solution = scfe.solve(scfe.Problem(msh, [k], coefficient=k, **data), rtol=5e-3)
    assert solution.converged
    assert len(solution.history) > 1
    assert solution.evaluate([1.5], [[0.5, 0.5]]) == pytest.approx(np.sin(1.5) * np.exp(1.5), 1e-3)


def test_a_rough_solve_meets_its_own_tolerance_in_energy():
    with space_of(problem_of("robin", 3), max_memory=1e-9) as space:
        (entries,) = space.stiffness(CENTRE)
        A, rhs = space.matrix(entries), space.loads(space.scheme.model.load, CENTRE)
        space.solver.set_matrix(entries)
        exact = np.linalg.solve(A.toarray(), rhs)
        for rough, tolerance in ((1e-2, 1e-2), (False, 1e-10), (1e-6, 1e-6), (True, 1e-3)):
            error = space.solver.solve(rhs, rough=rough) - exact
            relative = np.sqrt(np.sum(error * (A @ error)) / np.sum(exact * rhs))
            assert tolerance / 100 < relative < 3 * tolerance


def test_options_for_gamg_are_read_on_a_large_mesh():
    options = PetscOptions({"pc_gamg_threshold": 0.05, "mg_levels_pc_type": "jacobi"})
    with space_of(problem_of("robin", 3), max_memory=1e-9, petsc_options=options) as space:
        space.solve(space.scheme.model.load, CENTRE)
    assert not options.warnings(MPI.COMM_WORLD)


@pytest.mark.parametrize("dim", [2, 3])
def test_no_factorisation_is_chosen_that_passes_the_memory(dim):
    model = model_of(problem_of("flat", dim))
    for memory in (0.1, 1, 4):
        scheme = Scheme(model, 2, MPI.COMM_WORLD, max_memory=memory)
        choices = [solver_choice(scheme, cells, 1) for cells in np.geomspace(10, 1e7, 50)]
        direct = [choice for choice in choices if choice.direct_solves or choice.direct_fluxes]
        assert 0 < len(direct) < len(choices)
        assert max(choice.solve_bytes + choice.flux_bytes for choice in direct) < memory * 1e9


def test_anisotropy_keeps_cholesky_as_flat_cells_do():
    msh, tags = box(3, 2)
    for strength, direct in ((2, False), (1e4, True)):
        a = ufl.as_matrix(np.diag([1, 1, strength]))
        model = model_of(sides(msh, tags, shape=a, dirichlet={BOTTOM: 0}))
        assert solver_choice(Scheme(model, 2, MPI.COMM_WORLD), 20_000, 1)[:2] == (direct, direct)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limit on the address space")
def test_a_factorisation_without_memory_raises_memory_error():
    script = f"""
import resource, sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
import psutil
from test_solvers import *
options = PetscOptions({{"pc_type": "cholesky"}})
space = space_of(sides(*box(3, 16), dirichlet={{LEFT: 0}}), petsc_options=options)
space.solver.set_matrix(space.stiffness(CENTRE)[0])
limit = psutil.Process().memory_info().vms + 60 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    space.solver.solve(np.ones((space.size, 1)))
except MemoryError as error:
    print(error)
"""
    result = run_python(1, "-c", script)
    assert "is out of memory" in result.stdout, result.stderr
