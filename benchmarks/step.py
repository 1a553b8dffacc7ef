"""One step on 512 cells (build the mesh, solve, estimate) against `LinearProblem`."""

import timeit

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from threadpoolctl import threadpool_limits

import scfe_dolfinx as scfe
from scfe_dolfinx.diffusion.equation import DiffusionEquation
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.mesh.conversion import coordinate_element
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.options.goal import EstimateGoal
from scfe_dolfinx.options.settings import Settings
from scfe_dolfinx.parameters.norms import WorstCase
from scfe_dolfinx.point_meshes.solver import PointSolver
from scfe_dolfinx.problem.problem import model_of

model = model_of(scfe.examples.inclusion())
record, y = MeshRecord.initial(model.initial), np.linspace(-1, 1, 8)
centres = record.places(slice(None), np.full((1, 2), 1 / 3))
data = [datum.at(centres, y[None]).ravel() for datum in (model.a, model.f)]
settings = Settings(EstimateGoal(1.0), "per-point", 1, WorstCase(), "leja", scfe.Strategy.paper())
solver = PointSolver(DiffusionEquation(Scheme(model, 1, MPI.COMM_SELF), settings), published=True)


def ours():
    """The estimator, as a run computes it."""
    return solver.first(y[None], record)[0].eta


def plain():
    """The estimator, with `LinearProblem` and `fem.form`."""
    msh = mesh.create_mesh(MPI.COMM_SELF, record.cells, coordinate_element(2), record.x)
    V, Q = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    a, f = fem.Function(Q), fem.Function(Q)
    a.x.array[:], f.x.array[:] = (values[msh.topology.original_cell_index] for values in data)
    msh.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    u, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(Q)
    U = LinearProblem(
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, rim, V)],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "pc_type": "cholesky"},
    ).solve()
    jump = ufl.jump(a * ufl.grad(U), ufl.FacetNormal(msh)) / 2
    form = ufl.CellDiameter(msh) ** 2 * f**2 * q * ufl.dx
    form += ufl.FacetArea(msh)("+") * jump**2 * (q("+") + q("-")) * ufl.dS
    return np.sqrt(fem.assemble_vector(fem.form(form)).array.sum())


with threadpool_limits(1):
    assert np.isclose(ours(), plain(), rtol=1e-10)
    times = np.median(
        [[timeit.timeit(f, number=5) / 5 for f in (ours, plain)] for _ in range(20)], 0
    )
print(f"ours {1e3 * times[0]:.2f} ms, LinearProblem {1e3 * times[1]:.2f} ms: ", end="")
print(f"ratio {times[0] / times[1]:.2f}")
