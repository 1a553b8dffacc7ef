"""A spatial basis in a DOLFINx function space, which lives only while it is needed."""

import weakref
from typing import NamedTuple

from mpi4py import MPI

from dolfinx import fem, mesh

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.fem.space import element
from scfe_dolfinx.mesh.communicators import check_spare_communicators, hold_for_a_while
from scfe_dolfinx.mesh.conversion import with_geometry
from scfe_dolfinx.mesh.function_data import transferred
from scfe_dolfinx.mesh.live import LiveMesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.placement import Placement
from scfe_dolfinx.solution.basis import SpatialBasis

type ShapeKey = tuple[float, ...]
"""Equal for parameter values that give the same domain."""


class Held(NamedTuple):
    """The straight common mesh, the basis' space on it, and the basis in that, (dofs, width)."""

    live: LiveMesh
    V: fem.FunctionSpace
    values: Floats


class LiveBasis:
    """Builds the common mesh of a basis on demand, and drops it when many others are alive.

    While the user keeps a function on one shape of the domain, all further functions on that shape
    get the same mesh. All shapes share one topology. The methods are collective.
    """

    def __init__(self, basis: SpatialBasis) -> None:
        self._basis = basis
        self._held: Held | None = None
        self._last: tuple[weakref.ref[mesh.Mesh], MeshRecord, Ints] | None = None
        self._shapes = weakref.WeakValueDictionary[ShapeKey, mesh.Mesh]()
        self._latest_space: fem.FunctionSpace | None = None
        # A placed mesh keeps its straight one alive, since a new one may be partitioned otherwise.
        self._origins = weakref.WeakKeyDictionary[mesh.Mesh, mesh.Mesh]()

    def straight(self) -> Held:
        """The basis on the straight mesh."""
        if self._held is None:
            data, live = self._basis.common, self._mesh()
            V = _lagrange_space(live.msh, data.degree)
            values = transferred(data, live, data.degree, V.dofmap.list)
            hold_for_a_while(live.comm, self._release)
            self._held = Held(live, V, values)
        return self._held

    def space(self, degree: int, placement: Placement, key: ShapeKey) -> fem.FunctionSpace:
        """The Lagrange space of a degree on one shape, with its cells in the straight order."""
        live, V, _ = self.straight()
        if placement.map:
            V = self._placed(live, placement, key)
        return V if degree == self._basis.degree else _lagrange_space(V.mesh, degree)

    def _placed(self, live: LiveMesh, placement: Placement, key: ShapeKey) -> fem.FunctionSpace:
        msh = self._shapes.get(key)
        if not live.comm.allreduce(msh is not None, MPI.LAND):
            check_spare_communicators(live.comm)
            msh = with_geometry(
                live.msh,
                placement.degree,
                lambda dofmap, X: placement.nodes(live.record, dofmap, X),
            )
            self._shapes[key], self._origins[msh] = msh, live.msh
        if self._latest_space is None or self._latest_space.mesh is not msh:
            self._latest_space = _lagrange_space(msh, self._basis.degree)
        return self._latest_space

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
        self._held = self._latest_space = None


def _lagrange_space(msh: mesh.Mesh, degree: int) -> fem.FunctionSpace:
    return fem.functionspace(msh, element(msh.topology.dim, "Lagrange", degree))
