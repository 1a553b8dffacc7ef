"""Pictures of meshes and fields. A solid shows cut open and in three slices, at the place `at`."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import allgather_rows, allreduce, for_large_messages, local_range
from scfe_dolfinx.plot import canvas, rendering, triangles
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.plot.sheet import Panel, Scale, sheet
from scfe_dolfinx.plot.triangles import Triangles
from scfe_dolfinx.plot.views import (
    Cutaway,
    View,
    extent_of,
    most_central,
    simplices_in,
    tessellated,
)
from scfe_dolfinx.shape.placement import Placement
from scfe_dolfinx.shape.tessellation import Tessellation
from scfe_dolfinx.solution.basis import SpatialBasis
from scfe_dolfinx.solution.surrogate import Surrogate

type Place = npt.ArrayLike | None
type Draw = Callable[[Tessellation, View], Triangles]

MESHES_PER_PAGE = 30  # More panels in a gallery would be too small to read.
_CAPTION_CHARACTERS = 26  # A longer line would be wider than a panel of the gallery.
_CAPTION_LINES = 3  # More would take the room of the panels.
_PANEL_PIXELS = {2: 600, 3: 360}  # By dimension, along a side of a square panel.
_MOST_OBLONG = 2.5  # Up to this ratio of its sides, a longer panel keeps the area of a square one.
_VTK_EDGES = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])  # Of its quadratic cells.


def density(
    solution: Solution, path: Target = None, *, point: int | None = None, at: Place = None
) -> Figure:
    """The logarithm of the number of cells per unit area or volume.

    Args:
        solution: The solution.
        path: Where to write the picture.
        point: With per-point meshes, the row of `solution.points` whose mesh to show. By default
            they show as one mesh that is as fine as each.
        at: In 3D, the place that the slices pass through; by default one amid the cells.
    """
    basis, count = _basis(solution), len(solution.points)
    if point is not None and not (isinstance(point, Integral) and 0 <= point < count):
        raise InputError(f"point: found {point!r}; give a row of points, from 0 to {count - 1}")
    if basis.shared or point is None:
        mesh, placement = basis.common.local.mesh, _surrogate(solution).placement()
        title = "The mesh" if basis.shared else "A mesh as fine as that of each point"
        title += _at_medians(solution)
    else:
        mesh, placement = _of_point(solution, point)
        title = f"The mesh for {_caption(solution, point, 50)}"
    title += f": {basis.comm.allreduce(len(mesh)):,} cells"
    draw = partial(_logarithm, 1 / placement.volumes(mesh))
    return _picture(solution, mesh, placement, draw, _density_scale(basis), title, at, path)


def gallery(solution: Solution, path: Target = None, *, page: int = 1, at: Place = None) -> Figure:
    """The density of each point's mesh, 30 to a page in the order added, under one colour bar.

    A caption names the parameters that are not at the middle of their range, or if unbounded at
    their median. In 3D a panel is the slice through `at` across the shortest side. A shared mesh
    gives the picture of `density`. A domain that moves has the shape of each point.
    """
    basis = _basis(solution)
    pages = 1 if basis.shared else math.ceil(basis.width / MESHES_PER_PAGE)
    if not isinstance(page, Integral) or not 1 <= page <= pages:
        raise InputError(f"page: found {page!r}; give a page from 1 to {pages}")
    if basis.shared:
        return density(solution, path, at=at)
    points = range((page - 1) * MESHES_PER_PAGE, min(page * MESHES_PER_PAGE, basis.width))
    columns = min(len(points), 6, math.ceil(math.sqrt(1.5 * len(points))))
    pixels = {6: 200, 5: 240}.get(columns, 280)
    placed = [_of_point(solution, k) for k in points]
    shapes = [tessellated(mesh, placement, pixels) for mesh, placement in placed]
    extent = _extent(basis, shapes)
    views = _views(basis, _surrogate(solution).placement(), extent, at, pixels)
    view = views[np.ptp(extent, axis=0)[::-1].argmin()] if len(views) > 1 else views[0]
    cells = allreduce(basis.comm, [len(mesh) for mesh, _ in placed])
    panels = [
        Panel(
            view,
            _logarithm(1 / placement.volumes(mesh), shape, view),
            f"{_caption(solution, k)}\n{n:,.0f} cells",
        )
        for k, n, (mesh, placement), shape in zip(points, cells, placed, shapes, strict=True)
    ]
    title = f"The meshes of points {points[0] + 1:,} to {points[-1] + 1:,} of {basis.width:,}"
    title = title if pages > 1 else "The mesh of each point"
    title += f", at {_slice_label(view)}" if len(views) > 1 else ""
    figure = sheet(basis.comm, panels, _density_scale(basis), title, columns, ticks=False)
    return canvas.finished(figure, path, basis.comm)


def mean(solution: Solution, path: Target = None, *, at: Place = None) -> Figure:
    """The mean of u."""
    basis = _basis(solution)
    data = basis.common.local
    data = replace(data, values=data.values @ _surrogate(solution).expansion[:1].T)
    draw = partial(triangles.of_function, data)
    return _of_field(solution, draw, Scale("mean of u"), "The mean", at, path)


def std(solution: Solution, path: Target = None, *, at: Place = None) -> Figure:
    """The standard deviation of u, interpolated from its values at the nodes."""
    basis, surrogate = _basis(solution), _surrogate(solution)
    data = basis.common.local
    values = np.empty((len(data.values), 1))
    for part in chunks(len(values), basis.width):
        values[part, 0] = np.sqrt(surrogate.variance(data.values[part]))

    def draw(mesh: Tessellation, view: View) -> Triangles:
        drawn = triangles.of_function(replace(data, values=values), mesh, view)
        return replace(drawn, values=np.maximum(drawn.values, 0))

    scale = Scale("standard deviation of u", "magma")
    return _of_field(solution, draw, scale, "The standard deviation", at, path)


def error_in_space(solution: Solution, path: Target = None, *, at: Place = None) -> Figure:
    """The estimated squared error per unit area or volume, relative to its mean over the domain."""
    basis = _basis(solution)
    mesh = basis.common.local.mesh
    volumes = _surrogate(solution).placement().volumes(mesh)
    values = (basis.common.error if basis.shared else _summed_error(basis, mesh)) / volumes
    amount, size = allreduce(basis.comm, np.array([values @ volumes, volumes.sum()]))
    values = values * (size / amount) if 0 < amount < math.inf else np.ones(len(mesh))
    title = "Where the error remains" if amount else "No error is left, or none was estimated"
    scale = Scale("log₁₀ of the density of the squared error, over its mean", "magma_r", span=5)
    return _of_field(solution, partial(_logarithm, values), scale, title, at, path)


def show(solution: Solution) -> None:
    """Open the meshes in a window, and return when it is closed.

    The arrow keys go through the points' meshes. In 3D a plane that can be dragged cuts them open.
    """
    basis, surrogate = _basis(solution), _surrogate(solution)
    local_meshes = {
        k: (p.mesh.x, p.mesh.cells, p.mesh.ancestor) for k, p in basis.functions.items()
    }
    gathered = for_large_messages(basis.comm).gather(local_meshes) or []

    def open_window() -> None:
        if sys.platform == "linux" and not os.environ.get("DISPLAY"):
            raise rendering.RenderError(
                "there is no display for a window; connect with ssh -X, or copy the results to a "
                "desktop machine"
            )
        meshes = []
        for k in sorted(set().union(*gathered)):
            blocks = zip(*(functions[k] for functions in gathered if k in functions), strict=True)
            mesh = simplices_in(*map(np.concatenate, blocks))
            placement = surrogate.placement(None if basis.shared else surrogate.grid.points[k])
            (x, cells), volumes = _window_cells(mesh, placement), placement.volumes(mesh)
            caption = "" if basis.shared else f"point {k + 1}: {_caption(solution, k, 60)}\n"
            caption = caption.replace("\N{MINUS SIGN}", "-")
            # OpenGL computes in single precision.
            x = (x - basis.extent[0]) / np.ptp(basis.extent, axis=0).max()
            meshes.append((f"{caption}{len(cells):,} cells", x, cells, -np.log10(volumes)))
        rendering.request("show", meshes, "log10 of the density of cells")

    basis.extent  # noqa: B018  (collective when first used)
    rendering.on_first_rank(basis.comm, open_window)


def _window_cells(mesh: MeshRecord, placement: Placement) -> tuple[Floats, Ints]:
    """The real nodes and the cells of a mesh, which are VTK's quadratic ones if it is curved."""
    if placement.degree == 1:
        return placement.vertices(mesh), mesh.cells
    pairs, corners = _VTK_EDGES[: 3 * mesh.dim - 3], np.eye(mesh.dim + 1)[:, 1:]
    ends = np.sort(mesh.cells[:, pairs], axis=2).astype(np.int64)
    _, edges = np.unique(ends @ [len(mesh.x), 1], return_inverse=True)
    cells = np.hstack([mesh.cells, len(mesh.x) + edges.reshape(len(mesh), -1)])
    return placement.nodes(mesh, cells, np.vstack([corners, corners[pairs].mean(axis=1)])), cells


def _surrogate(solution: Solution) -> Surrogate:
    return result_of(solution).surrogate


def _basis(solution: Solution) -> SpatialBasis:
    return _surrogate(solution).basis


def _of_point(solution: Solution, point: int) -> tuple[MeshRecord, Placement]:
    """A point's own mesh, which is empty on all ranks but one, and its shape of the domain."""
    surrogate = _surrogate(solution)
    data, dim = surrogate.basis.functions.get(point), surrogate.basis.extent.shape[1]
    empty = simplices_in(np.empty((0, dim)), np.empty((0, dim + 1), dtype=int))
    return data.mesh if data else empty, surrogate.placement(surrogate.grid.points[point])


def _at_medians(solution: Solution) -> str:
    """The end of a title, which says what shape shows if the domain moves."""
    domain = _surrogate(solution).domain_map
    return ", on the median shape" if domain and domain.directions else ""


def _of_field(
    solution: Solution, draw: Draw, scale: Scale, title: str, at: Place, path: Target
) -> Figure:
    """The picture of a field on the common mesh, at the parameters' medians."""
    mesh, placement = _basis(solution).common.local.mesh, _surrogate(solution).placement()
    return _picture(solution, mesh, placement, draw, scale, title + _at_medians(solution), at, path)


def _picture(
    solution: Solution,
    mesh: MeshRecord,
    placement: Placement,
    draw: Draw,
    scale: Scale,
    title: str,
    at: Place,
    path: Target,
) -> Figure:
    basis, solid, side = _basis(solution), mesh.dim == 3, _PANEL_PIXELS[mesh.dim]
    # Only the fingerprint of a saved result tells that its problem was axisymmetric.
    letters = "rz" if "symmetry" in result_of(solution).fingerprint.sums else "xyz"
    shape = tessellated(mesh, placement, side)
    extent = _extent(basis, [shape])
    sides = np.sort(np.ptp(extent, axis=0))
    pixels = round(side * math.sqrt(min(sides[-1] / sides[-2], _MOST_OBLONG)))
    views = _views(basis, placement, extent, at, pixels)
    panels = [
        Panel(view, draw(shape, view), _slice_label(view) if solid else "", letters)
        for view in views
    ]
    if solid:
        place = np.array([view.level for view in reversed(views)])
        cutaway = Cutaway(extent, views[0].pixels, place=place)
        panels.insert(0, Panel(cutaway, draw(shape, cutaway), "cut open along the three slices"))
    figure = sheet(basis.comm, panels, scale, title, 2 if solid else 1, ticks=True)
    return canvas.finished(figure, path, basis.comm)


def _extent(basis: SpatialBasis, shapes: Sequence[Tessellation]) -> Floats:
    """The corners of the box around the shapes of all ranks, (2, d)."""
    corners = allgather_rows(basis.comm, np.vstack([extent_of(shape.x) for shape in shapes]))
    return extent_of(corners[np.isfinite(corners).all(axis=1)])


def _views(
    basis: SpatialBasis, placement: Placement, extent: Floats, at: Place, pixels: int
) -> list[View]:
    """The plane domain, or the slices across z, y and x."""
    if extent.shape[1] == 2:
        if at is not None:
            raise InputError("at: the domain is plane, so it has no slices; leave it out")
        return [View(extent, pixels)]
    if at is None:
        meshes = [data.local.mesh for data in basis.functions.values()]
        some = [m.places(slice(0, None, len(m) // 2000 + 1), np.full((1, 3), 0.25)) for m in meshes]
        centres = np.vstack([np.empty((0, 3)), *(placement.place(points)[:, 0] for points in some)])
        at = most_central(allgather_rows(basis.comm, centres)).clip(*extent)
    place = np.asarray(at, dtype=float)
    if place.shape != (3,) or not np.all((extent[0] <= place) & (place <= extent[1])):
        low, high = extent.tolist()
        raise InputError(f"at: found {place.tolist()}; give a place between {low} and {high}")
    return [View(extent, pixels, normal, place[normal]) for normal in (2, 1, 0)]


def _slice_label(view: View) -> str:
    return f"{'xyz'[view.normal]} = {canvas.value_in(view.level, *view.extent[:, view.normal])}"


def _density_scale(basis: SpatialBasis) -> Scale:
    return Scale(f"log₁₀ of cells per unit {'area' if basis.extent.shape[1] == 2 else 'volume'}")


def _logarithm(values: Floats, mesh: Tessellation, view: View) -> Triangles:
    drawn = triangles.of_cells(values, mesh, view)
    return replace(drawn, values=np.log10(np.maximum(drawn.values, 1e-300)))


def _summed_error(basis: SpatialBasis, mesh: MeshRecord) -> Floats:
    """The errors of all per-point meshes, within this rank's cells of their common mesh."""
    x, ancestor = (
        allgather_rows(basis.comm, mesh.centroids()),
        allgather_rows(basis.comm, mesh.ancestor),
    )
    values = np.zeros(len(x))
    for data in basis.functions.values():
        cells, _ = Locator(data.mesh).find(x, 0.0, ancestor)
        values += (data.error / data.mesh.volumes())[cells]
    return allreduce(basis.comm, values)[local_range(basis.comm, len(x))] * mesh.volumes()


def _caption(solution: Solution, point: int, width: int = _CAPTION_CHARACTERS) -> str:
    """The parameters that are not at the centre of the box, in a few lines."""
    box, y = _surrogate(solution).box, _surrogate(solution).grid.points[point]
    lines: list[str] = []
    for n in np.flatnonzero(np.abs(y) > 1e-12):
        name = box.names[n] if len(box.names[n]) <= 16 else box.names[n][:15] + "…"
        item = f"{name} = {canvas.value_in(box.physical(y)[n], *box.likely[n])}"
        if lines and len(lines[-1]) + len(item) + 2 <= width:
            lines[-1] += f", {item}"
        else:
            lines.append(item)
    if len(lines) > _CAPTION_LINES:
        lines[_CAPTION_LINES - 1 :] = [lines[_CAPTION_LINES - 1] + ", …"]
    if not box.bounded:
        centre = "y at the median" if all(box.unbounded) else "y at the centre or median"
    else:
        centre = "y at the centre (log scale)" if any(box.logarithmic) else "y at the centre"
    return canvas.literal("\n".join(lines)) or centre
