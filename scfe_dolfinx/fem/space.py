"""A Lagrange space on a live mesh, and its vectors as plain data."""

from functools import cache
from types import TracebackType
from typing import Any, Self

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from scfe_dolfinx import stopping
from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.multigrid import Multigrid, TwoLevel
from scfe_dolfinx.fem.numbering import Numbering
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.function_data import FunctionData, transferred
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord


@cache
def element(dim: int, family: str, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """A UFL element with the nodes of `simplex.lagrange`."""
    variant, cell = basix.LagrangeVariant.gll_warped, simplex.CELL_TYPES[dim]
    return basix.ufl.element(family, cell, degree, lagrange_variant=variant, shape=shape or None)


class LagrangeSpace:
    """Continuous piecewise polynomials on a mesh. Building it is collective; close it after use.

    Vectors hold a rank's owned dofs and then its ghosts.

    Attributes:
        V: The space in DOLFINx.
        size: The number of dofs on all ranks.
        dofmap: The dofs of each cell, (cells, basis).
    """

    def __init__(self, mesh: LiveMesh, degree: int) -> None:
        stopping.check(mesh.comm)
        self.mesh, self.degree, self.comm, self.record = mesh, degree, mesh.comm, mesh.record
        self.V = fem.functionspace(mesh.msh, element(mesh.record.dim, "Lagrange", degree))
        self.dofmap: Ints = self.V.dofmap.list.copy()
        self.numbering = Numbering.of(mesh.comm, self.V.dofmap.index_map)
        self.size: int = self.V.dofmap.index_map.size_global
        self._spaces: dict[Any, fem.FunctionSpace] = {}

    def close(self) -> None:
        """Free what PETSc holds for this space. It can still be used afterwards."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    @property
    def vertices(self) -> Numbering:
        """The global numbers of the record's vertices."""
        return Numbering.of(self.comm, self.mesh.msh.geometry.index_map())

    def multigrid(self, fixed: Ints) -> Multigrid:
        """A preconditioner for this space's matrices with some fixed dofs. Collective."""
        if self.degree == 1:
            return Multigrid()
        dim, count = self.record.dim, len(self.numbering.numbers)
        places = np.empty(count, dtype=np.intp)
        places[self.dofmap.ravel()] = np.arange(self.dofmap.size)
        cells, nodes = np.divmod(places[: self.numbering.owned], self.dofmap.shape[1])
        weights = simplex.barycentric(simplex.lagrange(dim, self.degree).points)[nodes]
        held = np.zeros(count, dtype=bool)
        held[fixed] = True
        # A fixed vertex keeps its own dof, so that its row of the coarse matrix is not zero.
        weights[held[self.dofmap[cells, : dim + 1]] & (nodes[:, None] > dim)] = 0
        return TwoLevel(self.vertices, self.record.cells[cells], weights)

    def bind(self, form: Any, spaces: list[Any], functions: dict[Any, Any], **domains: Any) -> Any:
        """A compiled form on this mesh."""
        subdomains = {getattr(fem.IntegralType, kind): part for kind, part in domains.items()}
        used = {symbol: functions[symbol] for symbol in form.ufl_form.coefficients()}
        return fem.create_form(form, spaces, self.mesh.msh, subdomains, used, {})

    def function_space(self, kind: Any) -> fem.FunctionSpace:
        """The space of a UFL element on this mesh."""
        if kind not in self._spaces:
            self._spaces[kind] = fem.functionspace(self.mesh.msh, kind)
        return self._spaces[kind]

    def function(self, symbol: ufl.Coefficient, nodal: Floats | None = None) -> fem.Function:
        """A function to bind to a symbol of the forms, with nodal values (cells, basis, ...)."""
        function = fem.Function(self.function_space(symbol.ufl_element()))
        if nodal is not None:
            assign(function, nodal)
        return function

    def data(self, values: Floats, error: Floats) -> FunctionData:
        """Vectors (dofs, K), and a number for each owned cell, as plain data."""
        numbers, owned = self.numbering.numbers, self.numbering.owned
        dofmap = self.dofmap if self.comm.size == 1 else numbers[self.dofmap[: self.mesh.owned]]
        parts = dofmap, values[:owned], error
        return FunctionData(self.mesh.block(), self.degree, *parts, self.comm)

    def local(self, values: Floats) -> FunctionData:
        """Vectors (dofs, K) on this rank's own cells alone. It is not collective."""
        record, owned = self.record, slice(self.mesh.owned)
        mesh = MeshRecord(
            record.x, record.cells[owned], record.ancestor[owned], record.masks[owned]
        )
        return FunctionData(mesh, self.degree, self.dofmap[owned], values, np.zeros(len(mesh)))

    def inherited(self, data: FunctionData) -> Floats:
        """The functions on the mesh that this one was built or refined from. Collective."""
        return transferred(data, self.mesh, self.degree, self.dofmap)


def assign(function: fem.Function, nodal: Floats) -> None:
    """Give a discontinuous function its nodal values, (cells, basis, ...)."""
    dofmap = function.function_space.dofmap
    function.x.array.reshape(-1, *nodal.shape[2:])[dofmap.list] = nodal
