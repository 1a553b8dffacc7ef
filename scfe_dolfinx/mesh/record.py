"""Meshes as plain arrays.

A DOLFINx mesh holds several MPI communicators, and a few hundred live ones crash the process. So
whatever lasts is kept in this form.

A point of an initial cell lies inside one of its vertices, edges, faces, or inside the cell. That
entity is named by a mask: bit k is set if it has the cell's vertex k. A refined cell carries its
ancestor and the masks of its vertices, so tags follow refinement exactly and with no messages.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.simplex import Simplices, face_vertices
from scfe_dolfinx.parallel import Comm, local_range

# Coordinates are hashed to this share of the domain's size: far above rounding, and far below the
# tolerance of any search.
_KEY_RESOLUTION = 2.0**-44


@dataclass(frozen=True, eq=False)
class MeshRecord:
    """A refinement of the initial mesh.

    Attributes:
        x: The vertices, (vertices, d).
        cells: The vertices of each cell, (cells, d + 1).
        ancestor: The initial cell that holds each cell.
        masks: For each vertex of each cell, the entity of the ancestor that it lies inside.
    """

    x: Floats
    cells: Ints
    ancestor: Ints
    masks: Ints

    @classmethod
    def initial(cls, mesh: InitialMesh) -> "MeshRecord":
        """The initial mesh itself."""
        count, corners = mesh.cells.shape
        masks = np.tile((1 << np.arange(corners)).astype(np.uint8), (count, 1))
        return cls(mesh.x, mesh.cells, np.arange(count, dtype=np.int32), masks)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def dim(self) -> int:
        """The dimension, 2 or 3."""
        return self.x.shape[1]

    @cached_property
    def digest(self) -> int:
        """A hash of the vertices and the cells, which is equal for meshes with equal arrays."""
        arrays = self.x.tobytes() + self.cells.astype(np.int64).tobytes()
        return int.from_bytes(hashlib.blake2b(arrays, digest_size=8).digest(), signed=True)

    @cached_property
    def keys(self) -> npt.NDArray[np.uint64]:
        """A hash of each cell's set of corners, which names it in every mesh that has it.

        Coordinates are relative to the bounding box, so that units and position change no key.
        """
        of_vertices = np.zeros(len(self.x), dtype=np.uint64)
        for coordinate in self.x.T:
            share = (coordinate - coordinate.min()) / np.ptp(coordinate)
            of_vertices = _scrambled(
                of_vertices + np.rint((1 + share) / _KEY_RESOLUTION).astype(np.uint64)
            )
        return _scrambled(np.sum([of_vertices[corner] for corner in self.cells.T], axis=0))

    def geometry(self, cells: Ints | slice) -> Simplices:
        """The geometry of some cells."""
        return Simplices(np.take(self.x, self.cells[cells], axis=0))

    def places(self, cells: Ints | slice, X: Floats) -> QuadraturePoints:
        """Reference points, mapped into some cells."""
        return QuadraturePoints(self.ancestor[cells], self.geometry(cells).place(X))

    def corners(self) -> QuadraturePoints:
        """The vertices of each cell."""
        return QuadraturePoints(self.ancestor, np.take(self.x, self.cells, axis=0))

    def centroids(self) -> Floats:
        """The centre of each cell."""
        return sum(self.x[corner] for corner in self.cells.T) / (self.dim + 1)  # type: ignore[return-value]

    def volumes(self) -> Floats:
        """The area or volume of each cell."""
        volumes = np.empty(len(self))
        for part in chunks(len(self), 16):
            volumes[part] = self.geometry(part).volume
        return volumes

    def block(self, comm: Comm) -> "MeshRecord":
        """This rank's block of rows of every array. `cells` keeps the global vertex numbers."""
        rows = local_range(comm, len(self))
        x = self.x[local_range(comm, len(self.x))]
        return MeshRecord(x, self.cells[rows], self.ancestor[rows], self.masks[rows])


def _scrambled(bits: Ints) -> Ints:
    """The finaliser of SplitMix64 (Steele, Lea and Flood), in which each bit affects all."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def simplices(
    initial: InitialMesh, record: MeshRecord, region: npt.NDArray[np.bool_], on_facets: bool
) -> tuple[Ints, Ints, QuadraturePoints]:
    """The cells of a mesh within some initial cells, or its faces on some initial facets.

    `region` marks those initial cells or facets. Returns, for each simplex found, its cell in the
    mesh, the numbers of its vertices, and their coordinates.
    """
    if not on_facets:
        cells = np.flatnonzero(region[record.ancestor])
        vertices = record.cells[cells]
        return cells, vertices, QuadraturePoints(record.ancestor[cells], record.x[vertices])
    facets = initial.facets_under(record.ancestor, record.masks)
    cells, sides = np.nonzero(np.append(region, False)[facets])
    vertices = record.cells[cells[:, None], face_vertices(record.dim)[sides]]
    return cells, vertices, initial.on_facets(facets[cells, sides], record.x[vertices])
