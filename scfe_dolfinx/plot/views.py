"""What a panel shows of a domain: all of a plane one, or a solid in a slice or cut open.

PyVista's filters cut the solids. They need no OpenGL, so each rank runs them on its own cells.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, override

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.shape.placement import Placement
from scfe_dolfinx.shape.tessellation import Tessellation

_MAX_ASPECT_RATIO = 6  # A longer domain is drawn shortened to this ratio of its sides.
# A plane moves by this share of the domain, so that it lies in cells and not between them.
_PLANE_OFFSET = 1e-9
_MIN_HEIGHT_SHARE = 0.7  # The least height of a picture of a solid, over its width.


@dataclass(frozen=True, eq=False)
class View:
    """A plane domain, or a slice of a solid one, on a grid of pixels.

    Attributes:
        extent: The corners of the domain's bounding box, (2, d).
        pixels: The number of pixels along the longest side of that box.
        normal: The axis across the slice; 2 for a plane domain.
        level: The coordinate of the slice on that axis.
    """

    extent: Floats
    pixels: int
    normal: int = 2
    level: float = 0.0

    @property
    def axes(self) -> list[int]:
        """The axes that run to the right and up."""
        return [axis for axis in range(3) if axis != self.normal]

    @cached_property
    def size(self) -> Ints:
        """The width and height in pixels."""
        return self._lengths

    def project(self, x: Floats) -> Floats:
        """The coordinates in pixels, along `axes`, of places (..., d)."""
        low, high = self.extent[:, self.axes]
        return (x[..., self.axes] - low) / (high - low) * self._lengths

    def section(self, x: Floats, cells: Ints) -> tuple[Ints, Floats]:
        """The visible triangles of some cells: each one's row in `cells`, and (t, 3, d) corners."""
        if x.shape[1] == 2:
            return np.arange(len(cells)), np.take(x, cells, axis=0)
        origin = self._inside(np.full(3, self.level))
        below = self._scaled(x)[cells, self.normal] < origin[self.normal]
        cut = np.flatnonzero(below.any(axis=1) & ~below.all(axis=1))
        if not len(cut):
            return cut, np.empty((0, 3, 3))
        grid = self._grid(x, cells, cut)
        normal = np.eye(3)[self.normal]
        rows, corners = self._triangles(grid.slice(normal, origin=origin, generate_triangles=True))
        corners[:, :, self.normal] = self.level
        return rows, corners

    @cached_property
    def _lengths(self) -> Ints:
        sides = np.ptp(self.extent, axis=0)
        shares = np.maximum(sides[self.axes] / sides.max(), 1 / _MAX_ASPECT_RATIO)
        return np.rint(self.pixels * shares).astype(int)

    def _scaled(self, x: Floats) -> Floats:
        """Places mapped from the bounding box to the unit cube, where VTK's tolerances hold."""
        return (x - self.extent[0]) / np.ptp(self.extent, axis=0)

    def _inside(self, place: Floats) -> Floats:
        return np.clip(self._scaled(place) - _PLANE_OFFSET, _PLANE_OFFSET, 1 - _PLANE_OFFSET)

    def _grid(self, x: Floats, cells: Ints, rows: Ints) -> Any:
        import pyvista as pv  # It is slow to load, and plane domains do without it.

        grid = pv.UnstructuredGrid({pv.CellType.TETRA: cells[rows]}, self._scaled(x))
        grid.cell_data["row"] = rows
        return grid

    def _triangles(self, surface: Any) -> tuple[Ints, Floats]:
        if not surface.n_cells:
            return np.empty(0, dtype=int), np.empty((0, 3, 3))
        corners = np.asarray(surface.points, dtype=float)[surface.regular_faces]
        rows = np.asarray(surface.cell_data["row"], dtype=int)
        return rows, self.extent[0] + corners * np.ptp(self.extent, axis=0)


@dataclass(frozen=True, eq=False)
class Cutaway(View):
    """The surface of a solid, without the corner that lies beyond a place on all three axes."""

    place: Floats = field(kw_only=True)

    @property
    def axes(self) -> list[int]:
        """All three axes, since the renderer does the projection."""
        return [0, 1, 2]

    @cached_property
    @override
    def size(self) -> Ints:
        return np.array(
            [self.pixels, max(round(_MIN_HEIGHT_SHARE * self.pixels), self._lengths[2])]
        )

    @override
    def section(self, x: Floats, cells: Ints) -> tuple[Ints, Floats]:
        # Faces between the pieces of a mesh are among the triangles, but stay hidden.
        rest, pieces = self._grid(x, cells, np.arange(len(cells))), []
        for normal in np.eye(3):
            if rest.n_cells:
                kept, rest = rest.clip(normal, origin=self._inside(self.place), return_clipped=True)
                pieces.append(self._triangles(kept.extract_surface(algorithm=None).triangulate()))
        rows, corners = zip(*pieces, strict=True)
        return np.concatenate(rows), np.concatenate(corners)


def extent_of(x: Floats) -> Floats:
    """The corners (2, d) of the box around some places (n, d). Without any, they are infinite."""
    return np.array([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])


def tessellated(mesh: MeshRecord, placement: Placement, pixels: int) -> Tessellation:
    """Simplices on the real domain, as pieces that look smooth in views with so many pixels."""
    pixel = np.ones(mesh.dim)
    if domain := placement.map:
        # The initial mesh gives the size, so that all ranks halve the same edges.
        sides = np.ptp(placement.vertices(simplices_in(domain.x, domain.cells)), axis=0)
        pixel = np.minimum(sides.max(), _MAX_ASPECT_RATIO * sides) / pixels
    return Tessellation.of(mesh, placement, pixel)


def simplices_in(x: Floats, vertices: Ints, ancestor: Ints | None = None) -> MeshRecord:
    """The initial cells, or faces or edges within some of them, as a record without masks."""
    ancestor = np.arange(len(vertices)) if ancestor is None else ancestor
    return MeshRecord(x, vertices, ancestor, vertices[:, :0])


def most_central(centres: Floats) -> Floats:
    """The point among some, (n, d), that is nearest to their median."""
    return centres[np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin()]
