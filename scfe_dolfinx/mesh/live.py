"""A DOLFINx mesh beside its record, and its refinement."""

from dataclasses import dataclass

import mpi4py.MPI  # noqa: F401  (loads the MPI library for DOLFINx)

import basix
import numpy as np
from dolfinx import mesh

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.communicators import check_spare_communicators
from scfe_dolfinx.mesh.conversion import geometry_dofmap, simplex_mesh
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.simplex import Simplices
from scfe_dolfinx.parallel import Comm, take

# Partitioning costs about as much as a solve, so it is repeated only past this imbalance.
_MAX_IMBALANCE = 1.1
# About how many cells a marked one adds, with the closure, in either dimension.
CELLS_PER_MARKED = 3


@dataclass(frozen=True, eq=False)
class LiveMesh:
    """A mesh that DOLFINx can assemble on and refine. All methods are collective.

    Attributes:
        comm: The ranks that share it.
        msh: The DOLFINx mesh, with a layer of ghost cells.
        record: This rank's cells in DOLFINx's order: the owned ones, then the ghosts.
        origin: For each of those cells, the global number of the cell that it was made from.
    """

    comm: Comm
    msh: mesh.Mesh
    record: MeshRecord
    origin: Ints

    @classmethod
    def build(cls, comm: Comm, block: MeshRecord) -> "LiveMesh":
        """Partition a mesh of which each rank gives a block of rows."""
        check_spare_communicators(comm)
        msh = simplex_mesh(comm, block.cells, block.x, _partitioner(comm))
        origin = np.array(msh.topology.original_cell_index)
        ancestor, masks = take(comm, [block.ancestor, block.masks], origin)
        return cls(comm, msh, MeshRecord(*_arrays(msh), ancestor, masks), origin)

    @property
    def owned(self) -> int:
        """How many cells this rank owns."""
        return self.msh.topology.index_map(self.record.dim).size_local

    def block(self) -> MeshRecord:
        """This rank's block of rows of the whole mesh."""
        record, owned, nodes = self.record, self.owned, self.msh.geometry.index_map()
        if self.comm.size == 1:
            return record
        cells = nodes.local_to_global(record.cells[:owned].ravel()).reshape(owned, record.dim + 1)
        x = record.x[: nodes.size_local]
        return MeshRecord(x, cells, record.ancestor[:owned], record.masks[:owned])

    def refined(self, marked: Ints | None) -> "LiveMesh":
        """Split some owned cells and close the mesh by Plaza's algorithm, or halve all edges.

        A marked triangle has all its edges halved, as in the paper. A tetrahedron has only its
        longest halved: with all six, the closure spreads so far that adaptivity gains little.
        """
        comm, topology, old = self.comm, self.msh.topology, self.record
        topology.create_entities(1)
        topology.create_connectivity(old.dim, 1)
        edges = topology.connectivity(old.dim, 1).array.reshape(len(old), old.dim * 3 - 3)
        chosen = np.zeros(edges.max(initial=0) + 1, dtype=bool)
        halved = edges if marked is None else edges[marked]
        loads = comm.allgather(self.owned + CELLS_PER_MARKED * len(halved))
        if marked is not None and old.dim == 3:
            ends = old.x[old.cells[marked][:, basix.topology(basix.CellType.tetrahedron)[1]]]
            lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
            halved = halved[lengths >= (1 - 1e-6) * lengths.max(axis=1, keepdims=True)]
        chosen[halved] = True
        unbalanced = max(loads) > _MAX_IMBALANCE * np.mean(loads)
        repartition = unbalanced or not _has_ghosts(self.msh, comm)
        options = {"partitioner": _partitioner(comm)} if repartition else {}
        msh, parents, _ = mesh.refine(self.msh, np.flatnonzero(chosen).astype(np.int32), **options)
        first = topology.index_map(old.dim).local_range[0]
        made_from = np.asarray(msh.topology.original_cell_index)
        (origin,) = take(comm, [parents.astype(np.int64) + first], made_from)
        x, cells = _arrays(msh)
        owned = slice(self.owned)
        corners, masks, ancestor = take(
            comm, [old.x[old.cells[owned]], old.masks[owned], old.ancestor[owned]], origin
        )
        for part in chunks(len(cells), 32):
            # A new vertex is an old one or an edge's midpoint: its weights are 0, 1/2 or 1.
            weights = simplex.barycentric(Simplices(corners[part]).pull_back(x[cells[part]]))
            masks[part] = np.bitwise_or.reduce((weights > 0.25) * masks[part, None], axis=2)
        return LiveMesh(comm, msh, MeshRecord(x, cells, ancestor, masks), origin)


def _arrays(msh: mesh.Mesh) -> tuple[Floats, Ints]:
    """The vertices and cells of a mesh, as copies, since a view would keep the mesh alive."""
    return msh.geometry.x[:, : msh.topology.dim].copy(), geometry_dofmap(msh).copy()


def _has_ghosts(msh: mesh.Mesh, comm: Comm) -> bool:
    """Whether any rank has ghosts. Without any, a refinement in place makes none. Collective."""
    return comm.allreduce(msh.topology.index_map(msh.topology.dim).num_ghosts) > 0


def _partitioner(comm: Comm) -> object:
    return None if comm.size == 1 else mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
