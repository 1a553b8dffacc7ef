"""The initial mesh, coloured by its regions and by the conditions on its boundary."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_hex, to_rgba_array
from matplotlib.figure import Figure

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.plot import canvas, rendering
from scfe_dolfinx.plot.views import Cutaway, View, most_central
from scfe_dolfinx.problem.outline import Outline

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


def tagged_mesh(outline: Outline) -> Figure:
    """Draw the mesh with its regions and boundaries. A solid needs OpenGL. Not collective."""
    extent = np.array([outline.x.min(axis=0), outline.x.max(axis=0)])
    return (_plane if outline.x.shape[1] == 2 else _solid)(outline, extent)


def _colours(name: str, count: int) -> list[str]:
    palette = mpl.colormaps[name]
    return [to_hex(palette(k % palette.N)) for k in range(count)]


def _plane(outline: Outline, extent: Floats) -> Figure:
    width, height = View(extent, _PLANE_PIXELS).size / canvas.DPI
    ax = canvas.new_figure(width + 1, height + 0.8).subplots()
    colours = region_colours(outline)
    ax.tripcolor(
        *outline.x.T,
        triangles=outline.cells,
        facecolors=outline.region,
        cmap=ListedColormap(colours),
        clim=(-0.5, len(colours) - 0.5),
        edgecolors="0.55" if len(outline.cells) <= _MAX_CELLS_WITH_EDGES else "none",
        linewidth=0.3,
    )
    ends, colours = outline.x[outline.facets], boundary_colours(outline)
    lines = to_rgba_array(colours)[outline.boundary]
    ax.add_collection(LineCollection(list(ends), colors=lines, linewidths=3.5, capstyle="round"))
    if len(outline.regions) + len(outline.boundaries) <= _MAX_LABELS:
        centres = outline.x[outline.cells].mean(axis=1)
        for k in range(len(outline.regions)):
            _label(ax, centres[outline.region == k], str(k + 1), "0.3")
        for k, colour in enumerate(colours):
            _label(ax, ends[outline.boundary == k].mean(axis=1), boundary_label(k), colour)
    ax.set(xlabel=outline.axes[0], ylabel=outline.axes[1])
    ax.use_sticky_edges = False
    ax.margins(0.12 / width, 0.12 / height)
    return canvas.finished(ax, None, None)


def _label(ax: Axes, centres: Floats, text: str, colour: str) -> None:
    frame = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colour}
    x, y = most_central(centres)
    ax.text(x, y, text, ha="center", va="center", fontsize=9, bbox=frame)


def _solid(outline: Outline, extent: Floats) -> Figure:
    view = Cutaway(extent, _SOLID_PIXELS, place=most_central(outline.x[outline.cells].mean(axis=1)))

    def image(corners: Floats, tags: Ints, colours: list[str], *style: int) -> Floats:
        shades = np.repeat((tags[:, None] + 0.5) / len(colours), 3, axis=1)
        table = np.rint(255 * to_rgba_array(colours)).astype(np.uint8)
        return rendering.request("solid", view.project(corners), shades, table, view.size, *style)

    def regions(cut: Cutaway) -> Floats:
        cells, corners = cut.section(outline.x, outline.cells)
        return image(corners, outline.region[cells], region_colours(outline))

    surface = outline.x[outline.facets], outline.boundary, boundary_colours(outline)
    edges = len(outline.facets) <= _MAX_CELLS_WITH_EDGES
    images = {
        # A region may lie in the corner that is cut away, so the whole surface shows too.
        "The regions": regions(Cutaway(extent, _SOLID_PIXELS, place=extent[1])),
        "The regions, cut open": regions(view),
        "The boundary from above": image(*surface, 1, edges),
        "The boundary from below and behind": image(*surface, -1, edges),
    }
    figure = canvas.new_figure(*(2 * view.size / canvas.DPI + [0.2, 0.7]))
    for ax, (title, pixels) in zip(figure.subplots(2, 2).flat, images.items(), strict=True):
        ax.imshow(pixels)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    return figure
