"""Rendered panels side by side, with their labels and one colour bar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.parallel import Comm, for_large_messages
from scfe_dolfinx.plot import rendering
from scfe_dolfinx.plot.canvas import DPI, LIT_SOLID_ID
from scfe_dolfinx.plot.triangles import Triangles
from scfe_dolfinx.plot.views import Cutaway, View

# So few that the colours and the lettering's greys fit into a PNG's palette.
_COLOUR_LEVELS = 128
_CAPTION_LINE_PIXELS = 15  # The height of one line of a caption.
_CAPTION_WIDTH_PIXELS = 190  # A narrower panel still gets this much room, for its caption.


@dataclass(frozen=True, eq=False)
class Panel:
    """A view with its caption and the letters of the coordinates, and this rank's share of it."""

    view: View
    triangles: Triangles
    caption: str = ""
    letters: str = "xyz"


@dataclass(frozen=True)
class Scale:
    """The colour bar.

    Attributes:
        label: What it measures.
        colours: The name of a colour map.
        span: The most that it covers, down from the largest value.
    """

    label: str
    colours: str = "viridis"
    span: float = math.inf


def sheet(
    comm: Comm, panels: Sequence[Panel], scale: Scale, title: str, columns: int, ticks: bool
) -> Figure:
    """Lay out panels in rows, pixel for pixel, with or without their coordinates. Collective."""
    origins, width, height = _layout(panels, columns, ticks)
    parts = for_large_messages(comm).gather([panel.triangles for panel in panels])
    colours = mpl.colormaps[scale.colours].resampled(_COLOUR_LEVELS)

    def paint() -> tuple[np.ndarray, tuple[float, float]]:
        drawn = [Triangles.joined(list(shares)) for shares in zip(*parts or [], strict=True)]
        low, high = _limits(np.concatenate([triangles.values for triangles in drawn]), scale.span)
        table = colours(np.arange(_COLOUR_LEVELS), bytes=True)

        def shaded(triangles: Triangles) -> tuple[np.ndarray, ...]:
            shades = np.clip((triangles.values - low) / (high - low), 0, 1)
            return triangles.corners, shades.astype(np.float32), table

        placed = list(zip((panel.view for panel in panels), drawn, origins, strict=True))
        plane = [
            Triangles(triangles.corners + origin, triangles.values)
            for view, triangles, origin in placed
            if not isinstance(view, Cutaway)
        ]
        picture = rendering.request("paint", *shaded(Triangles.joined(plane)), (width, height))
        for view, triangles, (left, bottom) in placed:
            if isinstance(view, Cutaway):
                across, up = view.size
                solid = rendering.request("solid", *shaded(triangles), view.size)
                picture[height - bottom - up : height - bottom, left : left + across] = solid
        return picture, (low, high)

    picture, limits = rendering.on_first_rank(comm, paint)
    figure = Figure((width / DPI, height / DPI), DPI)
    figure.figimage(picture, origin="upper", zorder=-1)

    def axes(*box: float) -> Axes:
        x, y, w, h = np.divide(box, [width, height, width, height])
        return figure.add_axes((x, y, w, h), facecolor="none")

    for panel, origin in zip(panels, origins, strict=True):
        size = panel.view.size
        if isinstance(panel.view, Cutaway):
            figure.set_gid(LIT_SOLID_ID)
            x, y = (origin[0] + size[0] / 2) / width, (origin[1] + size[1] + 20) / height
            figure.text(x, y, panel.caption, ha="center", va="bottom", fontsize=10)
        elif ticks:
            _coordinates(axes(*origin, *size), panel)
        else:
            x, y = (origin[0] + size[0] / 2) / width, (origin[1] - 5) / height
            figure.text(x, y, panel.caption, ha="center", va="top", fontsize=9)
    figure.suptitle(title, y=1 - 12 / height, va="top")
    mappable = ScalarMappable(Normalize(*limits), colours)
    bar = axes(width / 2 - 220, 50, 440, 14)
    figure.colorbar(mappable, bar, orientation="horizontal", label=scale.label)
    bar.locator_params(nbins=6)
    bar.ticklabel_format(scilimits=(-3, 5))
    return figure


def _layout(panels: Sequence[Panel], columns: int, ticks: bool) -> tuple[Ints, int, int]:
    """The lower left pixel of each panel, and the width and height of the sheet."""
    sizes = np.array([panel.view.size for panel in panels])
    caption = _CAPTION_LINE_PIXELS * max(len(panel.caption.splitlines()) for panel in panels)
    left, below, above = (84, 52, 22 + caption) if ticks else (16, 14 + caption, 0)
    rows, place = math.ceil(len(panels) / columns), np.arange(len(panels))
    grid = np.pad(sizes, ((0, rows * columns - len(sizes)), (0, 0))).reshape(rows, columns, 2)
    rooms = np.maximum(grid[:, :, 0].max(axis=0), _CAPTION_WIDTH_PIXELS)
    tallest = grid[:, :, 1].max(axis=1)
    starts, pitches = np.cumsum(rooms + left) - rooms, below + tallest + above
    used = starts[-1] + rooms[-1] + (40 if ticks else left)
    width, height = max(used, 620), pitches.sum() + 120
    across = (width - used) // 2 + (starts + rooms // 2)[place % columns]
    up = (78 + below + tallest // 2 + pitches.sum() - np.cumsum(pitches))[place // columns]
    origins = np.column_stack([across, up]) - sizes // 2
    return origins, width, height


def _limits(values: np.ndarray, span: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= 1e-9 * abs(high):  # Constant but for rounding, which colours would inflate.
        return (high - 0.1 * abs(high), high + 0.1 * abs(high)) if high else (0.0, 1.0)
    return max(low, high - span), high


def _coordinates(ax: Axes, panel: Panel) -> None:
    view = panel.view
    (right, up), corners = view.axes, view.extent.T
    ax.set(xlim=corners[right], ylim=corners[up])
    ax.set(xlabel=panel.letters[right], ylabel=panel.letters[up])
    ax.set_title(panel.caption, fontsize=10, pad=16)
    ax.tick_params(labelsize=9)
    ax.ticklabel_format(scilimits=(-3, 5))
    ax.locator_params("x", nbins=max(2, view.size[0] // 80))
    ax.locator_params("y", nbins=max(2, view.size[1] // 80))
