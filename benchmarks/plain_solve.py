"""A problem file of large/, solved with plain DOLFINx. Nothing here uses scfe_dolfinx.

As a script it is the yardstick of large_meshes.py: one solve at degree 2 with CG and multigrid.
"""

import json
import resource
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector
from dolfinx.io.gmsh import read_from_msh
from petsc4py import PETSc

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg",
}
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class PlainFile:
    """A file whose data are constant in each group, and whose quantities are averages or fluxes.

    Attributes:
        ranges: The ends of each parameter's range, (N, 2).
    """

    def __init__(self, path, degree, options):
        self._file = file = tomllib.loads(Path(path).read_text())
        self._data = data = read_from_msh(Path(path).with_name(file["mesh"]), MPI.COMM_SELF)
        msh, given = data.mesh, file["parameters"]
        self.ranges = np.array([p["range"] if isinstance(p, dict) else p for p in given.values()])
        self._parameters = {name: fem.Constant(msh, 0.0) for name in given}
        self._V = V = fem.functionspace(msh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        form = fem.Constant(msh, 0.0) * v * ufl.dx(subdomain_data=data.cell_tags)
        for group, k in file["coefficient"].items():
            a = ufl.diag(ufl.as_vector(k)) if isinstance(k, list) else self._value(k)
            form += ufl.dot(a * ufl.grad(u), ufl.grad(v)) * self._over(group)
        for group, supply in (file.get("source", {}) | file.get("neumann", {})).items():
            form -= self._value(supply) * v * self._over(group)
        for group, robin in file.get("robin", {}).items():
            h, ambient = self._value(robin["h"]), self._value(robin["ambient"])
            form += h * (u - ambient) * v * self._over(group)
        held = file.get("dirichlet", {}).items()
        self._form, self._u = form, fem.Function(V)
        self._problem = LinearProblem(
            *ufl.system(form),
            u=self._u,
            bcs=[fem.dirichletbc(float(value), self._dofs(group), V) for group, value in held],
            petsc_options_prefix=f"plain{degree}_",
            petsc_options=options | {"ksp_error_if_not_converged": True},
        )

    def __call__(self, y):
        """Solve for some parameter values, and return the quantities by name."""
        for constant, value in zip(self._parameters.values(), y, strict=True):
            constant.value = value
        self._problem.solve()
        return {name: self._quantity(entry) for name, entry in self._file["quantities"].items()}

    def _quantity(self, entry):
        if "flux" in entry:  # The residual in the rows of a Dirichlet boundary is what flows in.
            residual = assemble_vector(fem.form(ufl.action(self._form, self._u)))
            return float(residual.array[self._dofs(entry["flux"])].sum())
        integrands = self._value(entry["average"], u=self._u), 1.0
        forms = (fem.form(integrand * self._over(entry["over"])) for integrand in integrands)
        total, size = map(fem.assemble_scalar, forms)
        return total / size

    def _value(self, formula, **more):
        return eval(str(formula), self._parameters | more)

    def _over(self, name):
        group, data = self._data.physical_groups[name], self._data
        measure, tags = (ufl.dx, data.cell_tags) if group.dim == 3 else (ufl.ds, data.facet_tags)
        return measure(group.tag, domain=data.mesh, subdomain_data=tags)

    def _dofs(self, name):
        facets = self._data.facet_tags.find(self._data.physical_groups[name].tag)
        return fem.locate_dofs_topological(self._V, 2, facets)


if __name__ == "__main__":
    plain = PlainFile(sys.argv[1], 2, MULTIGRID)
    values = plain(plain.ranges.mean(axis=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps({"peak": peak, "values": values, "multigrid": MULTIGRID["pc_type"]}))
