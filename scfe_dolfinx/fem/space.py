"""The Lagrange space on a live mesh: assembly by DOLFINx, and solves by PETSc."""

from functools import cached_property
from types import TracebackType
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.fem.linear import LinearSolver, Numbering
from scfe_dolfinx.fem.scheme import Scheme, element
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import Faces, dirichlet_nodes, face_points
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import FunctionData
from scfe_dolfinx.parallel import allreduce, take
from scfe_dolfinx.problem.boundary import NEUMANN
from scfe_dolfinx.problem.datum import Affine, with_one

# By dimension, the number of dofs up to which Cholesky beats multigrid.
DIRECT_DOFS = {2: 1_000_000, 3: 15_000}


class Space:
    """A finite element space. Building it and solving are collective; close it after use.

    Vectors hold a rank's owned dofs and then its ghosts. Matrices and loads hold what the rank's
    own cells contribute, so a product v . A u is the sum of the ranks' products.

    Attributes:
        size: The number of dofs on all ranks.
        direct: Whether solves are direct, so that a guess is of no use.
        dofmap: The dofs of each cell, (cells, basis).
    """

    def __init__(self, scheme: Scheme, mesh: LiveMesh) -> None:
        self.scheme, self.mesh, self.comm, self.record = scheme, mesh, mesh.comm, mesh.record
        self.V = fem.functionspace(mesh.msh, element(scheme.dim, "Lagrange", scheme.degree))
        self.dofmap: Ints = self.V.dofmap.list.copy()
        self.numbering = Numbering.of(mesh.comm, self.V.dofmap.index_map)
        self.size: int = self.V.dofmap.index_map.size_global
        self.direct = self.size <= DIRECT_DOFS[scheme.dim]
        self.W = fem.functionspace(mesh.msh, element(scheme.dim, "DG", scheme.data_degree))
        self._projected: dict[Affine, tuple[Floats, Floats]] = {}
        self._datum = fem.Function(self.W)
        forms = scheme.forms
        self._stiffness = self.bind(forms.stiffness, [self.V] * 2, {forms.a: self._datum})
        self._load = self.bind(forms.load, [self.V], {forms.f: self._datum})
        self._assembled = fem.create_matrix(self._stiffness)
        # DOLFINx adds the columns that other ranks would send to this one's rows.
        count, columns = len(self.numbering.numbers), self._assembled.indices
        self._kept = slice(None) if self.comm.size == 1 else np.flatnonzero(columns < count)
        self._rows = np.repeat(np.arange(count, dtype=np.int32), np.diff(self._assembled.indptr))
        self._rows, self._columns = self._rows[self._kept], columns[self._kept]
        self._starts = np.searchsorted(self._rows, np.arange(count + 1)).astype(np.int32)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        """Free the solver. A later solve makes a new one."""
        if solver := self.__dict__.pop("solver", None):
            solver.close()

    def bind(self, form: Any, spaces: list[Any], functions: dict[Any, Any], **domains: Any) -> Any:
        """A compiled form on this mesh."""
        subdomains = {getattr(fem.IntegralType, kind): part for kind, part in domains.items()}
        return fem.create_form(form, spaces, self.mesh.msh, subdomains, functions, {})

    @cached_property
    def faces(self) -> Faces:
        """The faces, with DOLFINx's numbers for the facets."""
        topology, dim = self.mesh.msh.topology, self.scheme.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        return Faces(self.scheme.model.boundary, self.record, facets)

    @cached_property
    def fixed(self) -> Ints:
        """The dofs on the Dirichlet boundary."""
        cells, nodes, _ = self._dirichlet(np.zeros((0, len(self.scheme.model.box) + 1)))
        return np.unique(self.dofmap[cells, nodes])

    @cached_property
    def solver(self) -> LinearSolver:
        """The solver for matrices with this space's sparsity."""
        settings = self.direct, self.scheme.tolerance, self.scheme.petsc_options
        return LinearSolver(self.numbering, self._rows, self._columns, self.fixed, *settings)

    def project(self, datum: Affine, factors: Floats) -> Floats:
        """`Scheme.project` on all cells. The indicators reuse what the solve has projected."""
        known = self._projected.get(datum)
        if known and np.array_equal(known[0], factors):
            return known[1]
        basis = self.W.dofmap.list.shape[1]
        nodal = np.empty((len(self.record), basis, len(factors)))
        for part in chunks(len(nodal), 2 * basis * max(len(factors), 8)):
            nodal[part] = self.scheme.project(datum, self.record, part, factors)
        if len(factors) == 1:
            self._projected[datum] = factors, nodal
        return nodal

    def stiffness(self, a: Floats) -> Floats:
        """The entries of the stiffness matrix for a projected coefficient (cells, basis)."""
        self._datum.x.array[self.W.dofmap.list] = a
        self._assembled.data[:] = 0
        fem.assemble_matrix(self._assembled, self._stiffness)
        return np.array(self._assembled.data[self._kept])

    def matrix(self, entries: Floats) -> scipy.sparse.csr_array:
        """The matrix with these entries."""
        shape = (len(self._starts) - 1,) * 2
        return scipy.sparse.csr_array((entries, self._columns, self._starts), shape)

    def loads(self, factors: Floats) -> Floats:
        """The load vectors (dofs, K) of combinations of the source's and Neumann data's terms."""
        scheme, model = self.scheme, self.scheme.model
        loads = np.zeros((len(self.numbering.numbers), len(factors)))
        f = self.project(model.f, factors)
        for k in range(len(factors)):
            self._datum.x.array[self.W.dofmap.list] = f[:, :, k]
            loads[:, k] = fem.assemble_vector(self._load).array
        if any(datum.terms for datum in model.boundary.data_of(NEUMANN)):
            cells, faces = self.faces.neumann(slice(self.mesh.owned))
            degree = 2 * scheme.degree + 4
            X, weights = face_points(scheme.dim, degree)
            tests = simplex.shape_values(scheme.degree, X)[self.faces.arrangement[cells, faces]]
            areas = self.record.geometry(cells).face_areas[np.arange(len(cells)), faces]
            g = self.faces.boundary_values(cells, faces, degree, factors)
            local = np.einsum("f,q,fqi,fqk->fik", areas, weights, tests, g, optimize=True)
            np.add.at(loads, self.dofmap[cells], local)
        return loads

    def boundary_values(self, factors: Floats) -> tuple[Floats, Floats]:
        """The Dirichlet data as constants (K,) plus vectors (dofs, K) that are zero elsewhere.

        The constant is the middle of the data. Kept apart, a large one costs no accuracy.
        """
        vectors = np.zeros((len(self.numbering.numbers), len(factors)))
        if not self.scheme.model.lifted_terms:
            return np.zeros(len(factors)), vectors
        cells, nodes, values = self._dirichlet(factors)
        ends = [sign * (sign * values).max(axis=0, initial=-np.inf) for sign in (1, -1)]
        middle = (
            allreduce(self.comm, ends[0], MPI.MAX) + allreduce(self.comm, ends[1], MPI.MIN)
        ) / 2
        vectors[self.dofmap[cells, nodes]] = values - middle
        return middle, vectors

    def solve(self, y: Floats, guess: Floats | None = None) -> Floats:
        """The finite element solution, (dofs, 1), for one vector of parameter values."""
        factors = with_one(y[None])
        entries = self.stiffness(self.project(self.scheme.model.a, factors)[:, :, 0])
        middle, lifting = self.boundary_values(factors)
        self.solver.set_matrix(entries)
        rhs = self.loads(factors) - self.matrix(entries) @ lifting
        guess = None if guess is None else guess - middle - lifting
        return middle + lifting + self.solver.solve(rhs, guess)

    def data(self, values: Floats, error: Floats) -> FunctionData:
        """Vectors (dofs, K), and a number for each owned cell, as plain data."""
        numbers, owned = self.numbering.numbers, self.numbering.owned
        dofmap = self.dofmap if self.comm.size == 1 else numbers[self.dofmap[: self.mesh.owned]]
        parts = dofmap, values[:owned], error
        return FunctionData(self.mesh.block(), self.scheme.degree, *parts, self.comm)

    def inherited(self, data: FunctionData) -> Floats:
        """The functions on the mesh that this one was built or refined from. Collective."""
        return transferred(data, self.mesh, self.scheme.degree, self.dofmap)

    def _dirichlet(self, factors: Floats) -> tuple[Ints, Ints, Floats]:
        return dirichlet_nodes(self.scheme.model.boundary, self.record, self.scheme.degree, factors)


def transferred(data: FunctionData, mesh: LiveMesh, degree: int, dofmap: Ints) -> Floats:
    """Interpolate functions on a mesh whose `origin` names its cells: (dofs, K). Collective."""
    local, record = data.local, mesh.record
    corners, numbers = take(mesh.comm, [local.mesh.x[local.mesh.cells], data.dofmap], mesh.origin)
    if mesh.comm.size == 1:
        source = data.values
    else:
        wanted, numbers = np.unique(numbers, return_inverse=True)
        (source,) = take(mesh.comm, [data.values], wanted)
    nodes = simplex.lagrange(record.dim, degree).points
    values = np.empty((dofmap.max(initial=-1) + 1, source.shape[1]))
    for part in chunks(len(record), len(nodes) * (data.dofmap.shape[1] + source.shape[1])):
        vertices = record.geometry(part).vertices
        X = nodes
        if not np.array_equal(vertices, corners[part]):
            # Rounding to the halves that they are keeps the transfer exact far from the origin.
            X = np.round(2 * simplex.Simplices(corners[part]).pull_back(vertices)) / 2
            X = simplex.barycentric(nodes) @ X
        values[dofmap[part]] = simplex.shape_values(data.degree, X) @ source[numbers[part]]
    return values
