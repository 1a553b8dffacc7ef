"""One mesh that is as fine as each of many. Plaza meshes have no exact common refinement."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from scfe_dolfinx.mesh.live import CELLS_PER_MARKED, LiveMesh
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import Comm, allreduce

# A cell counts as coarser than another past this ratio of volumes. Equal cells have 1, and a cell
# and its half have 2.
_COARSER_RATIO = 1.5
_LEAST_GROWTH = 1.2  # A refinement is not worth its cost unless the mesh may grow by this factor.


def is_as_fine(mesh: MeshRecord, other: MeshRecord) -> bool:
    """Whether no cell of a mesh, or of a block of one, is coarser than the other mesh is there."""
    if not len(mesh):
        return True
    cells = Locator(other).find(mesh.centroids(), 0.0, mesh.ancestor)[0]
    return bool(np.all(mesh.volumes() < _COARSER_RATIO * other.volumes()[cells]))


def covering(
    comm: Comm, start: MeshRecord, meshes: Iterable[MeshRecord], max_cells: int
) -> MeshRecord:
    """Refine a mesh that all ranks have wherever one of the ranks' own meshes is finer.

    The refinement ends near `max_cells`, with the relatively coarsest cells first. Collective.
    """
    if len(start) * _LEAST_GROWTH > max_cells:
        return start
    others = [(Locator(mesh), mesh.volumes()) for mesh in {m.digest: m for m in meshes}.values()]
    live, record, unchecked = None, start, np.arange(len(start))
    while len(record) * _LEAST_GROWTH <= max_cells:
        x, volumes = record.centroids()[unchecked], record.volumes()
        finest = np.full(len(unchecked), np.inf)
        for locator, sizes in others:
            finest = np.minimum(finest, sizes[locator.find(x, 0.0, record.ancestor[unchecked])[0]])
        coarseness = volumes[unchecked] / allreduce(comm, finest, MPI.MIN)
        room = (max_cells - len(record)) // (3 * CELLS_PER_MARKED)
        count = min(np.count_nonzero(coarseness > _COARSER_RATIO), room)
        marked = unchecked[np.argsort(-coarseness, kind="stable")[:count]]
        if not len(marked):
            break
        if live is None:
            live = LiveMesh.build(MPI.COMM_SELF, record)
            marked, volumes = np.argsort(live.origin)[marked], volumes[live.origin]
        live = live.refined(marked)
        record = live.record
        split = record.volumes() < 0.75 * volumes[live.origin]
        unchecked = np.arange(len(record)) if room < len(unchecked) else np.flatnonzero(split)
    return record
