"""A spatial basis in a DOLFINx function space, which lives only while it is needed."""

import weakref

from mpi4py import MPI

from dolfinx import fem, mesh

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh.communicators import hold_for_a_while
from scfe_dolfinx.mesh.function_data import transferred
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.solution.basis import SpatialBasis


class LiveBasis:
    """Builds the common mesh of a basis on demand, and drops it when many others are alive.

    While the user keeps a function on that mesh, all further functions get the same one.
    """

    def __init__(self, basis: SpatialBasis) -> None:
        self._basis = basis
        self._held: tuple[fem.FunctionSpace, Floats] | None = None
        self._last: tuple[weakref.ref[mesh.Mesh], MeshRecord, Ints] | None = None

    def space_and_values(self) -> tuple[fem.FunctionSpace, Floats]:
        """The space on the common mesh, and the basis in it, (dofs, width). Collective."""
        if self._held is None:
            data, live = self._basis.common, self._mesh()
            V = fem.functionspace(live.msh, element(live.record.dim, "Lagrange", data.degree))
            values = transferred(data, live, data.degree, V.dofmap.list)
            hold_for_a_while(live.comm, self._release)
            self._held = V, values
        return self._held

    def _mesh(self) -> LiveMesh:
        comm = self._basis.comm
        if self._last:
            reference, record, origin = self._last
            msh = reference()
            if comm.allreduce(msh is not None, MPI.LAND):
                assert msh is not None
                return LiveMesh(comm, msh, record, origin)
        live = LiveMesh.build(comm, self._basis.common.mesh)
        self._last = weakref.ref(live.msh), live.record, live.origin
        return live

    def _release(self) -> None:
        self._held = None
