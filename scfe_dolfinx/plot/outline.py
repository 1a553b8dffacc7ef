"""The initial mesh, coloured by its regions and by the conditions on its boundary."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_hex, to_rgba_array
from matplotlib.figure import Figure

from scfe_dolfinx.arrays import Floats, Ints, classes_of
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.plot import canvas, rendering
from scfe_dolfinx.plot.views import (
    Cutaway,
    View,
    extent_of,
    most_central,
    simplices_in,
    tessellated,
)
from scfe_dolfinx.problem.outline import Outline
from scfe_dolfinx.shape.placement import Placement

_MAX_CELLS_WITH_EDGES = 20_000  # The edges of more cells would merge into grey.
_MAX_LABELS = 24  # More labels would cover the mesh.
_PLANE_PIXELS = 680  # Along the longest side of a plane domain, which fills the page's width.
_SOLID_PIXELS = 400  # The width of a view of a solid; two stand side by side.


def region_colours(outline: Outline) -> list[str]:
    """The colour of each region. They are pale, so that the boundaries stand out."""
    return _colours("Set3", len(outline.regions))


def boundary_colours(outline: Outline) -> list[str]:
    """The colour of each part of the boundary."""
    return _colours("tab10", len(outline.boundaries))


def boundary_label(number: int) -> str:
    """Letters for a part of the boundary, since the regions have the numbers."""
    return (boundary_label(number // 26 - 1) if number >= 26 else "") + chr(ord("A") + number % 26)


def tagged_mesh(outline: Outline, placement: Placement) -> Figure:
    """Draw the mesh with its regions and boundaries. A solid needs OpenGL. Not collective."""
    return (_plane if outline.x.shape[1] == 2 else _solid)(outline, placement)


def boundary_of(outline: Outline) -> MeshRecord:
    """The outline's facets, each within a cell that has it."""
    dim, facets = outline.x.shape[1], outline.facets
    faces = outline.cells[:, simplex.face_vertices(dim)].reshape(-1, dim)
    near = np.flatnonzero(np.isin(faces, facets).all(axis=1))
    sets, _ = classes_of(
        np.sort(np.vstack([faces[near], facets]), axis=1).T, len(near) + len(facets)
    )
    holder = np.zeros(len(sets), dtype=int)
    holder[sets[: len(near)]] = near // (dim + 1)
    return simplices_in(outline.x, facets, holder[sets[len(near) :]])


def _edges(mesh: MeshRecord, placement: Placement, pixels: int) -> Floats:
    """The edges of triangles as short lines, (lines, 2, d). There are none if they would merge."""
    if len(mesh) > _MAX_CELLS_WITH_EDGES:
        return np.empty((0, 2, mesh.dim))
    ends = np.sort(mesh.cells[:, simplex.face_vertices(2)].reshape(-1, 2), axis=1)
    ends, first = np.unique(ends, axis=0, return_index=True)
    edges = simplices_in(mesh.x, ends, mesh.ancestor[first // 3])
    return tessellated(edges, placement, pixels).corners()


def _centres(mesh: MeshRecord, placement: Placement) -> Floats:
    corners = mesh.corners()
    return placement.place(corners.moved(corners.x.mean(axis=1, keepdims=True)))[:, 0]


def _colours(name: str, count: int) -> list[str]:
    palette = mpl.colormaps[name]
    return [to_hex(palette(k % palette.N)) for k in range(count)]


def _plane(outline: Outline, placement: Placement) -> Figure:
    mesh, boundary = simplices_in(outline.x, outline.cells), boundary_of(outline)
    cells, facets = (tessellated(m, placement, _PLANE_PIXELS) for m in (mesh, boundary))
    width, height = View(extent_of(cells.x), _PLANE_PIXELS).size / canvas.DPI
    ax = canvas.new_figure(width + 1, height + 0.8).subplots()
    colours = region_colours(outline)
    ax.tripcolor(
        *cells.x.T,
        triangles=cells.pieces,
        facecolors=outline.region[cells.parent],
        cmap=ListedColormap(colours),
        clim=(-0.5, len(colours) - 0.5),
    )
    edges = list(_edges(mesh, placement, _PLANE_PIXELS))
    ax.add_collection(LineCollection(edges, colors="0.55", linewidths=0.5))
    ends, colours = facets.corners(), boundary_colours(outline)
    lines = to_rgba_array(colours)[outline.boundary[facets.parent]]
    ax.add_collection(LineCollection(list(ends), colors=lines, linewidths=3.5, capstyle="round"))
    if len(outline.regions) + len(outline.boundaries) <= _MAX_LABELS:
        centres, middles = _centres(mesh, placement), _centres(boundary, placement)
        for k in range(len(outline.regions)):
            _label(ax, centres[outline.region == k], str(k + 1), "0.3")
        for k, colour in enumerate(colours):
            _label(ax, middles[outline.boundary == k], boundary_label(k), colour)
    ax.set(xlabel=outline.axes[0], ylabel=outline.axes[1])
    ax.use_sticky_edges = False
    ax.margins(0.12 / width, 0.12 / height)
    return canvas.finished(ax, None, None)


def _label(ax: Axes, centres: Floats, text: str, colour: str) -> None:
    frame = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colour}
    x, y = most_central(centres)
    ax.text(x, y, text, ha="center", va="center", fontsize=9, bbox=frame)


def _solid(outline: Outline, placement: Placement) -> Figure:
    mesh, boundary = simplices_in(outline.x, outline.cells), boundary_of(outline)
    cells, facets = (tessellated(m, placement, _SOLID_PIXELS) for m in (mesh, boundary))
    extent = extent_of(cells.x)
    view = Cutaway(extent, _SOLID_PIXELS, place=most_central(_centres(mesh, placement)))

    def image(corners: Floats, tags: Ints, colours: list[str], *style: Any) -> Floats:
        shades = np.repeat((tags[:, None] + 0.5) / len(colours), 3, axis=1)
        table = np.rint(255 * to_rgba_array(colours)).astype(np.uint8)
        return rendering.request("solid", view.project(corners), shades, table, view.size, *style)

    def regions(cut: Cutaway) -> Floats:
        pieces, corners = cut.section(cells.x, cells.pieces)
        return image(corners, outline.region[cells.parent[pieces]], region_colours(outline))

    surface = facets.corners(), outline.boundary[facets.parent], boundary_colours(outline)
    edges = view.project(_edges(boundary, placement, _SOLID_PIXELS))
    images = {
        # A region may lie in the corner that is cut away, so the whole surface shows too.
        "The regions": regions(Cutaway(extent, _SOLID_PIXELS, place=extent[1])),
        "The regions, cut open": regions(view),
        "The boundary from above": image(*surface, 1, edges),
        "The boundary from below and behind": image(*surface, -1, edges),
    }
    figure = canvas.new_figure(*(2 * view.size / canvas.DPI + [0.2, 0.7]))
    figure.set_gid(canvas.LIT_SOLID_ID)
    for ax, (title, pixels) in zip(figure.subplots(2, 2).flat, images.items(), strict=True):
        ax.imshow(pixels)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    return figure
