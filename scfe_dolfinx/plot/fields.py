"""Pictures of meshes and fields. A solid shows cut open and in three slices, at the place `at`."""

import math
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import numpy.typing as npt
from matplotlib.figure import Figure

from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.arrays import Floats, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh.function_data import FunctionData
from scfe_dolfinx.mesh.locate import Locator
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parallel import allgather_rows, allreduce, for_large_messages, local_range
from scfe_dolfinx.plot import canvas, rendering, triangles
from scfe_dolfinx.plot.canvas import Target
from scfe_dolfinx.plot.sheet import Panel, Scale, sheet
from scfe_dolfinx.plot.triangles import Triangles
from scfe_dolfinx.plot.views import Cutaway, View, most_central
from scfe_dolfinx.solution.basis import SpatialBasis

type Place = npt.ArrayLike | None

MESHES_PER_PAGE = 30  # More panels in a gallery would be too small to read.
_CAPTION_CHARACTERS = 26  # A longer line would be wider than a panel of the gallery.
_CAPTION_LINES = 3  # More would take the room of the panels.
_NO_TRIANGLES = Triangles.joined([])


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
        data: FunctionData | None = basis.common.local
        title = "The mesh" if basis.shared else "A mesh as fine as that of each point"
    else:
        data, title = basis.functions.get(point), f"The mesh for {_caption(solution, point, 50)}"
    title += f": {basis.comm.allreduce(len(data.mesh) if data else 0):,} cells"
    return _picture(
        solution, lambda view: _density(data, view), _density_scale(basis), title, at, path
    )


def gallery(solution: Solution, path: Target = None, *, page: int = 1, at: Place = None) -> Figure:
    """The density of each point's mesh, 30 to a page in the order added, under one colour bar.

    A caption names the parameters that are not at the middle of their range, or if unbounded at
    their median. In 3D a panel is the slice through `at` across the shortest side. A shared mesh
    gives the picture of `density`.
    """
    basis = _basis(solution)
    pages = 1 if basis.shared else math.ceil(basis.width / MESHES_PER_PAGE)
    if not isinstance(page, Integral) or not 1 <= page <= pages:
        raise InputError(f"page: found {page!r}; give a page from 1 to {pages}")
    if basis.shared:
        return density(solution, path, at=at)
    points = range((page - 1) * MESHES_PER_PAGE, min(page * MESHES_PER_PAGE, basis.width))
    columns = min(len(points), 6, math.ceil(math.sqrt(1.5 * len(points))))
    views = _views(basis, at, {6: 200, 5: 240}.get(columns, 280))
    view = views[np.ptp(basis.extent, axis=0)[::-1].argmin()] if len(views) > 1 else views[0]
    cells = allreduce(
        basis.comm, [len(p.mesh) if (p := basis.functions.get(k)) else 0 for k in points]
    )
    panels = [
        Panel(
            view, _density(basis.functions.get(k), view), f"{_caption(solution, k)}\n{n:,.0f} cells"
        )
        for k, n in zip(points, cells, strict=True)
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
    data = replace(data, values=data.values @ result_of(solution).surrogate.expansion[:1].T)
    draw = partial(triangles.of_function, data)
    return _picture(solution, draw, Scale("mean of u"), "The mean", at, path)


def std(solution: Solution, path: Target = None, *, at: Place = None) -> Figure:
    """The standard deviation of u, interpolated from its values at the nodes."""
    basis, surrogate = _basis(solution), result_of(solution).surrogate
    data = basis.common.local
    values = np.empty((len(data.values), 1))
    for part in chunks(len(values), basis.width):
        values[part, 0] = np.sqrt(surrogate.variance(data.values[part]))

    def draw(view: View) -> Triangles:
        drawn = triangles.of_function(replace(data, values=values), view)
        return replace(drawn, values=np.maximum(drawn.values, 0))

    return _picture(
        solution,
        draw,
        Scale("standard deviation of u", "magma"),
        "The standard deviation",
        at,
        path,
    )


def error_in_space(solution: Solution, path: Target = None, *, at: Place = None) -> Figure:
    """The estimated squared error per unit area or volume, relative to its mean over the domain."""
    basis = _basis(solution)
    mesh = basis.common.local.mesh
    volumes = mesh.volumes()
    values = basis.common.error / volumes if basis.shared else _summed_error(basis, mesh)
    amount, size = allreduce(basis.comm, np.array([values @ volumes, volumes.sum()]))
    values = values * (size / amount) if 0 < amount < math.inf else np.ones(len(mesh))
    title = "Where the error remains" if amount else "No error is left, or none was estimated"
    scale = Scale("log₁₀ of the density of the squared error, over its mean", "magma_r", span=5)
    return _picture(solution, lambda view: _logarithm(mesh, values, view), scale, title, at, path)


def show(solution: Solution) -> None:
    """Open the meshes in a window, and return when it is closed.

    The arrow keys go through the points' meshes. In 3D a plane that can be dragged cuts them open.
    """
    basis = _basis(solution)
    local_meshes = {
        k: (p.mesh.x, p.mesh.cells, p.local.mesh.volumes()) for k, p in basis.functions.items()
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
            x, cells, volumes = map(np.concatenate, blocks)
            caption = "" if basis.shared else f"point {k + 1}: {_caption(solution, k, 60)}\n"
            caption = caption.replace("\N{MINUS SIGN}", "-")
            # OpenGL computes in single precision.
            x = (x - basis.extent[0]) / np.ptp(basis.extent, axis=0).max()
            meshes.append((f"{caption}{len(cells):,} cells", x, cells, -np.log10(volumes)))
        rendering.request("show", meshes, "log10 of the density of cells")

    basis.extent  # noqa: B018  (collective when first used)
    rendering.on_first_rank(basis.comm, open_window)


def _basis(solution: Solution) -> SpatialBasis:
    return result_of(solution).surrogate.basis


def _picture(
    solution: Solution,
    draw: Callable[[View], Triangles],
    scale: Scale,
    title: str,
    at: Place,
    path: Target,
) -> Figure:
    basis = _basis(solution)
    # Only the fingerprint of a saved result tells that its problem was axisymmetric.
    letters = "rz" if "symmetry" in result_of(solution).fingerprint.sums else "xyz"
    sides = np.sort(np.ptp(basis.extent, axis=0))
    solid, oblong = len(sides) == 3, min(sides[-1] / sides[-2], 2.5)
    views = _views(basis, at, round((360 if solid else 600) * math.sqrt(oblong)))
    panels = [
        Panel(view, draw(view), _slice_label(view) if solid else "", letters) for view in views
    ]
    if solid:
        place = np.array([view.level for view in reversed(views)])
        cutaway = Cutaway(basis.extent, views[0].pixels, place=place)
        panels.insert(0, Panel(cutaway, draw(cutaway), "cut open along the three slices"))
    figure = sheet(basis.comm, panels, scale, title, 2 if solid else 1, ticks=True)
    return canvas.finished(figure, path, basis.comm)


def _views(basis: SpatialBasis, at: Place, pixels: int) -> list[View]:
    """The plane domain, or the slices across z, y and x."""
    extent = basis.extent
    if extent.shape[1] == 2:
        if at is not None:
            raise InputError("at: the domain is plane, so it has no slices; leave it out")
        return [View(extent, pixels)]
    if at is None:
        meshes = [data.local.mesh for data in basis.functions.values()]
        some = [m.geometry(slice(0, None, len(m) // 2000 + 1)).vertices.mean(1) for m in meshes]
        at = most_central(allgather_rows(basis.comm, np.concatenate([np.empty((0, 3)), *some])))
    place = np.asarray(at, dtype=float)
    if place.shape != (3,) or not np.all((extent[0] <= place) & (place <= extent[1])):
        low, high = extent.tolist()
        raise InputError(f"at: found {place.tolist()}; give a place between {low} and {high}")
    return [View(extent, pixels, normal, place[normal]) for normal in (2, 1, 0)]


def _slice_label(view: View) -> str:
    return f"{'xyz'[view.normal]} = {canvas.value_in(view.level, *view.extent[:, view.normal])}"


def _density_scale(basis: SpatialBasis) -> Scale:
    return Scale(f"log₁₀ of cells per unit {'area' if basis.extent.shape[1] == 2 else 'volume'}")


def _density(data: FunctionData | None, view: View) -> Triangles:
    return _logarithm(data.mesh, 1 / data.mesh.volumes(), view) if data else _NO_TRIANGLES


def _logarithm(mesh: MeshRecord, values: Floats, view: View) -> Triangles:
    drawn = triangles.of_cells(mesh, values, view)
    return replace(drawn, values=np.log10(np.maximum(drawn.values, 1e-300)))


def _summed_error(basis: SpatialBasis, mesh: MeshRecord) -> Floats:
    """The error densities of all per-point meshes, at this rank's cells of their common mesh."""
    x, ancestor = (
        allgather_rows(basis.comm, mesh.centroids()),
        allgather_rows(basis.comm, mesh.ancestor),
    )
    values = np.zeros(len(x))
    for data in basis.functions.values():
        cells, _ = Locator(data.mesh).find(x, 0.0, ancestor)
        values += (data.error / data.mesh.volumes())[cells]
    return allreduce(basis.comm, values)[local_range(basis.comm, len(x))]


def _caption(solution: Solution, point: int, width: int = _CAPTION_CHARACTERS) -> str:
    """The parameters that are not at the centre of the box, in a few lines."""
    box, y = result_of(solution).surrogate.box, result_of(solution).surrogate.grid.points[point]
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
