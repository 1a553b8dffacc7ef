"""The diffusion equation on a live mesh: assembly by DOLFINx, and solves by PETSc."""

from collections.abc import Iterator
from functools import cached_property

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import numpy as np
import scipy.sparse
from dolfinx import fem

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.data.datum import Datum, FacetDatum
from scfe_dolfinx.diffusion.flux import Equilibration
from scfe_dolfinx.diffusion.operator import DATA_DEGREE, FACE_DATA_DEGREE
from scfe_dolfinx.diffusion.scheme import Scheme
from scfe_dolfinx.expressions.factors import Columns
from scfe_dolfinx.fem.linear import LinearSolver, Numbering
from scfe_dolfinx.fem.space import LagrangeSpace, assign
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, NEUMANN, ROBIN, Faces
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.quadrature import Quadrature
from scfe_dolfinx.parallel import allreduce
from scfe_dolfinx.problem.load import Load

# By dimension, the number of dofs up to which Cholesky beats multigrid.
DIRECT_DOFS = {2: 1_000_000, 3: 15_000}
# Multigrid is slow on flat cells, and the thin parts that have them leave Cholesky little fill.
_DIRECT_IF_FLAT = 300_000
# Past this many dofs, the solver and the fluxes take turns, to keep the peak of memory down.
_BOTH_FACTORS = 150_000
_LOADS = 16  # So many loads for one matrix are projected and held at once.


class Space(LagrangeSpace):
    """The diffusion equation on one mesh. Building it and solving are collective.

    Matrices and loads hold what the rank's own cells contribute, so a product v . A u is the sum
    of the ranks' products.

    Attributes:
        direct: Whether solves are direct, so that a guess is of no use.
    """

    def __init__(self, scheme: Scheme, mesh: LiveMesh) -> None:
        super().__init__(mesh, scheme.degree)
        self.scheme = scheme
        self.direct = self.size <= max(
            DIRECT_DOFS[scheme.dim], _DIRECT_IF_FLAT * scheme.has_flat_cells
        )
        self._projected: dict[Datum, tuple[Floats, Floats]] = {}
        self._equilibration: tuple[bytes | None, Equilibration] | None = None
        forms = scheme.forms
        self._a, self._scalar = self.function(forms.a), self.function(forms.f)
        data = {forms.a: self._a, forms.c: self._scalar}
        self._stiffness = self.bind(forms.stiffness, [self.V] * 2, data)
        self._load = self.bind(forms.load, [self.V], {forms.f: self._scalar})
        self._assembled = fem.create_matrix(self._stiffness)
        # DOLFINx adds the columns that other ranks would send to this one's rows.
        count, columns = len(self.numbering.numbers), self._assembled.indices
        self._kept = slice(None) if self.comm.size == 1 else np.flatnonzero(columns < count)
        self._rows = np.repeat(np.arange(count, dtype=np.int32), np.diff(self._assembled.indptr))
        self._rows, self._columns = self._rows[self._kept], columns[self._kept]
        self._starts = np.searchsorted(self._rows, np.arange(count + 1)).astype(np.int32)

    def close(self) -> None:
        """Free the factorisations. A later solve or flux makes a new one."""
        self._free_solver()
        self._free_equilibration()

    def equilibration(self, y: Floats | None = None) -> Equilibration:
        """The map to fluxes with the weights of one row, or of the centre. The last one is kept."""
        key = None if y is None else y.tobytes()
        if self._equilibration is None or self._equilibration[0] != key:
            self._free_equilibration()
            if self.size > _BOTH_FACTORS:
                self._free_solver()
            faces, topology = self.faces, self.mesh.msh.topology
            facets = Numbering.of(self.comm, topology.index_map(self.scheme.dim - 1))
            self._equilibration = key, Equilibration(self.scheme, faces, self.mesh.owned, facets, y)
        return self._equilibration[1]

    def _free_solver(self) -> None:
        if solver := self.__dict__.pop("solver", None):
            solver.close()

    def _free_equilibration(self) -> None:
        if self._equilibration:
            self._equilibration[1].close()
        self._equilibration = None

    @cached_property
    def faces(self) -> Faces:
        """The faces, with DOLFINx's numbers for the facets."""
        topology, dim = self.mesh.msh.topology, self.scheme.dim
        topology.create_entities(dim - 1)
        topology.create_connectivity(dim, dim - 1)
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
        return self.scheme.model.boundary.faces(self.record, facets)

    @cached_property
    def fixed(self) -> Ints:
        """The dofs on the Dirichlet boundary."""
        cells, nodes, _ = self._dirichlet_nodes
        return np.unique(self.dofmap[cells, nodes])

    @cached_property
    def solver(self) -> LinearSolver:
        """The solver for matrices with this space's sparsity."""
        if self.size > _BOTH_FACTORS:
            self._free_equilibration()
        settings = self.scheme.dim, self.direct, self.scheme.tolerance, self.scheme.petsc_options
        return LinearSolver(self.numbering, self._rows, self._columns, self.fixed, *settings)

    def project(self, datum: Datum, y: Columns) -> Floats:
        """`Scheme.project` on all cells. The indicators reuse what the solve has projected."""
        single = y if isinstance(y, np.ndarray) and len(y) == 1 else None
        known = self._projected.get(datum)
        if known and single is not None and np.array_equal(known[0], single):
            return known[1]
        basis = simplex.lagrange(self.scheme.dim, self.scheme.data_degree).dim
        nodal = np.empty((len(self.record), basis, *datum.shape, len(y)))
        for part in chunks(len(nodal), 2 * basis * len(datum.components) * max(len(y), 8)):
            nodal[part] = self.scheme.project(datum, self.record, part, y)
        if single is not None:
            self._projected[datum] = single, nodal
        return nodal

    def stiffness(self, y: Columns) -> list[Floats]:
        """For each column, the entries of the operator's matrix."""
        model, operator, matrices = self.scheme.model, self.scheme.operator, []
        a = self.project(model.a, y)
        c = self.project(model.c, y) if operator.reaction else None
        for k in range(len(y)):
            stopping.check(self.comm)
            assign(self._a, a[..., k])
            if c is not None:
                assign(self._scalar, c[..., k])
            self._assembled.data[:] = 0
            fem.assemble_matrix(self._assembled, self._stiffness)
            matrices.append(np.array(self._assembled.data[self._kept]))
        if operator.robin:
            self._add_face_mass(model.h, y, matrices)
        return matrices

    def matrix(self, entries: Floats | Ints) -> scipy.sparse.csr_array:
        """The matrix with these entries."""
        shape = (len(self._starts) - 1,) * 2
        return scipy.sparse.csr_array((entries, self._columns, self._starts), shape)

    def loads(self, load: Load, y: Columns) -> Floats:
        """The load vectors, (dofs, K)."""
        loads, f = self.face_loads(load.inflow, y), self.project(load.source, y)
        for k in range(len(y)):
            assign(self._scalar, f[..., k])
            loads[:, k] += fem.assemble_vector(self._load).array
        if load.imposed_flux:
            scheme, width = self.scheme, 16 * self.dofmap.shape[1] * max(len(y), 4)
            degree = scheme.degree + DATA_DEGREE * load.imposed_flux.varies_in_cells
            for part in chunks(self.mesh.owned, width):
                rule = Quadrature.in_cells(self.faces.initial, self.record, part, degree)
                flux = load.imposed_flux.at(rule.points, y) * rule.measure[:, :, None, None]
                local = scheme.operator.diffusion.against_basis(rule, scheme.degree, flux)
                np.add.at(loads, self.dofmap[part], local)
        return loads

    def face_loads(self, datum: FacetDatum, y: Columns) -> Floats:
        """The integrals (dofs, K) of a datum on faces against the basis."""
        loads = np.zeros((len(self.numbering.numbers), len(y)))
        if datum:
            rule = self._face_rule(NEUMANN, ROBIN, DIRICHLET, inner=datum.inner_facets)
            tests = simplex.shape_values(self.scheme.degree, rule.X) * rule.measure[:, :, None]
            local = tests.transpose(0, 2, 1) @ datum.at(rule.points, y)
            np.add.at(loads, self.dofmap[rule.cells], local)
        return loads

    def boundary_values(self, load: Load, y: Columns) -> Floats:
        """Vectors (dofs, K) that have the Dirichlet values, and are zero elsewhere."""
        vectors = np.zeros((len(self.numbering.numbers), len(y)))
        if load.dirichlet:
            cells, nodes, points = self._dirichlet_nodes
            vectors[self.dofmap[cells, nodes]] = load.dirichlet.at(points, y)[:, 0]
        return vectors

    def solve(
        self, load: Load, y: Columns, guess: Floats | None = None, entries: Floats | None = None
    ) -> Floats:
        """The finite element solutions, (dofs, K). A single column may bring its `entries`."""
        solutions = self.boundary_values(load, y)
        for part, matrix, loads in self._systems(load, y, entries):
            lifting = solutions[:, part]
            rhs = loads - self.matrix(matrix) @ lifting if load.dirichlet else loads
            self.solver.set_matrix(matrix)
            lifting += self.solver.solve(rhs, None if guess is None else guess[:, part] - lifting)
        return solutions

    def _systems(
        self, load: Load, y: Columns, entries: Floats | None
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some columns, their common matrix and their loads. Many are summed from the terms."""
        operator = self.scheme.operator
        if len(y) == 1:
            entries = self.stiffness(y)[0] if entries is None else entries
            yield slice(None), entries, self.loads(load, y)
            return
        assert isinstance(y, np.ndarray)
        terms = vectors = None
        if operator.separable and operator.directions and len(operator.factors) < len(y):
            terms = np.array(self.stiffness(operator.factors.terms))
        if load.separable and len(load.factors) < len(y):
            vectors = self.loads(load, load.factors.terms)
        step = 1 if operator.directions else _LOADS
        for part in (slice(k, k + step) for k in range(0, len(y), step)):
            rows = y[part]
            if terms is not None:
                entries = operator.factors(rows[:1])[0] @ terms
            elif entries is None or operator.directions:
                entries = self.stiffness(rows[:1])[0]
            own = self.loads(load, rows) if vectors is None else vectors @ load.factors(rows).T
            yield part, entries, own

    def norms(self, load: Load, y: Floats, U: Floats) -> Floats:
        """The norm of each column of U as a solution, at its row of y, by a cheap rule."""
        scheme, squares = self.scheme, np.zeros(len(y))
        for part in chunks(self.mesh.owned, 4 * self.dofmap.shape[1] * scheme.dim * len(y)):
            arguments = self.faces, part, scheme.degree, U[self.dofmap[part]], y, load
            squares += scheme.operator.energies(*arguments, extra=0).sum(axis=0)
        return np.sqrt(allreduce(self.comm, squares))

    @cached_property
    def _dirichlet_nodes(self) -> tuple[Ints, Ints, QuadraturePoints]:
        return self.scheme.model.boundary.dirichlet_nodes(self.record, self.scheme.degree)

    def _face_rule(self, *kinds: int, inner: Ints | None = None) -> Quadrature:
        degree = 2 * self.scheme.degree + FACE_DATA_DEGREE
        return self.faces.quadrature(kinds, slice(self.mesh.owned), degree, inner)[1]

    def _add_face_mass(self, h: FacetDatum, y: Columns, matrices: list[Floats]) -> None:
        """Add the Robin term. A form would need h in cells, and a cell's faces may differ in it."""
        rule = self._face_rule(ROBIN)
        if not len(rule):
            return
        table, dofs = simplex.shape_values(self.scheme.degree, rule.X), self.dofmap[rule.cells]
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        numbered = self.matrix(np.arange(len(self._columns)))
        positions = numbered[rows.ravel(), columns.ravel()]
        weights = h.at(rule.points, y) * rule.measure[:, :, None]
        for k, entries in enumerate(matrices):
            local = table.transpose(0, 2, 1) @ (weights[:, :, k, None] * table)
            np.add.at(entries, positions, local.ravel())
