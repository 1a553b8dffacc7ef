"""The boundaries and interfaces of a moving domain, at the ends of each parameter's range."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, override

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.points import QuadraturePoints
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.parameters.box import Box
from scfe_dolfinx.plot import canvas
from scfe_dolfinx.plot.outline import boundary_of
from scfe_dolfinx.plot.views import extent_of, simplices_in, tessellated
from scfe_dolfinx.problem.outline import Outline
from scfe_dolfinx.shape.placement import Placement

_MAX_PARAMETERS = 8  # Those that move the most are drawn. More would make the page endless.
_PIXELS = 400  # About the width of a panel.
_VISIBLE = 0.01  # A motion below this share of its panel is magnified.
_MAGNIFIED = 0.03  # Then it takes at most this share, so that it seldom crosses other lines.
_PROBE_DEGREE = 4  # Of the rule at whose points the motion of a face is measured.
_STILL = 1e-9  # A motion below this share of the domain is rounding.
_MOVING = 0.1  # Faces count as moving if they have this share of the largest motion.
_SMALL = 0.4  # A panel zooms in on the moving faces if they span at most this share of the domain.
_MARGIN = 0.3  # A panel that zooms in also shows this share of their size around them.
_FRAME = 0.04  # This share of a panel stays free around the extreme shapes.
_LEVELS = np.linspace(
    0.5 - 7 / 16, 0.5 + 7 / 16, 15
)  # Where among the moving faces a slice may lie.
_LEVEL_DIGITS = 2  # A slice's place is rounded to so many digits after the first of its panel.
_NEARLY_BEST = 0.9  # The most central slice is taken that shows this share of what the best does.
_MAX_ZOOM = 4  # The whole surface is made smooth for a zoom of up to this factor.
_MAX_ASPECT_RATIO = 6  # A longer panel is not drawn to scale.
_OUTWARDS = np.array([[-1.0], [1.0]])  # From the two corners of a box.
_STYLES: tuple[dict[str, Any], ...] = (
    {"colors": "0.3", "linewidths": 1.4, "zorder": 3},
    {"colors": "tab:blue", "linewidths": 1.3},
    {"colors": "tab:orange", "linewidths": 1.3},
)


@dataclass(frozen=True, eq=False)
class _Magnified(Placement):
    """A shape whose distance from the median one is multiplied by a factor."""

    median: Placement = field(kw_only=True)
    factor: float = field(kw_only=True)

    @override
    def place(self, points: QuadraturePoints) -> Floats:
        start = self.median.place(points)
        return start + self.factor * (super().place(points) - start)


class _Motion:
    """How one parameter moves the boundaries and interfaces.

    Attributes:
        ends: The shapes at the two ends of its range.
        sizes: For each piece of the median surface, the most that it moves along its normal.
    """

    def __init__(self, surface: "_Surface", box: Box, n: int) -> None:
        self._surface, self._box, self._n = surface, box, n
        median, chosen = surface.median, np.arange(len(box)) == n
        self.ends = [
            replace(median, values=np.where(chosen, end, median.values)) for end in box.bounds[n]
        ]
        moves = np.array([end.place(surface.probes) - surface.probe_places for end in self.ends])
        self.sizes = np.abs(np.einsum("epqi,pi->epq", moves, surface.normals)).max(axis=(0, 2))

    @cached_property
    def _focus(self) -> Floats:
        """The box around the faces that move."""
        if self._is_still:
            return self._surface.extent
        moving = self._surface.corners[self.sizes >= _MOVING * self.sizes.max()]
        return extent_of(np.concatenate(moving))

    @property
    def _is_still(self) -> bool:
        return self.sizes.max() <= _STILL * np.ptp(self._surface.extent, axis=0).max()

    @cached_property
    def _window(self) -> Floats:
        """The part of the median domain that shows."""
        whole, size = self._surface.extent, np.ptp(self._focus, axis=0).max()
        if size > _SMALL * np.ptp(whole, axis=0).max():
            return whole
        return np.clip(self._focus + _MARGIN * size * _OUTWARDS, *whole)

    @cached_property
    def _factor(self) -> float:
        """The magnification: 1, 2 or 5 times a power of ten."""
        share = self.sizes.max() / np.ptp(self._window, axis=0).max()
        if self._is_still or share >= _VISIBLE:
            return 1.0
        decade = 10.0 ** math.floor(math.log10(_MAGNIFIED / share))
        return max(k * decade for k in (1, 2, 5) if k == 1 or k * decade * share <= _MAGNIFIED)

    def draw(self, figure: SubFigure, letters: str) -> None:
        """Draw a plane domain in one panel, or a solid in three slices."""
        surface, dim = self._surface, len(letters)
        zoom = np.ptp(surface.extent, axis=0).max() / np.ptp(self._window, axis=0).max()
        ends = (
            _Magnified(end.map, end.values, median=surface.median, factor=self._factor)
            for end in self.ends
        )
        shapes = [
            tessellated(surface.faces, shape, round(_PIXELS * min(zoom, _MAX_ZOOM))).corners()
            for shape in (surface.median, *ends)
        ]
        reach = self._factor * self.sizes.max() + _FRAME * np.ptp(self._window, axis=0).max()
        window = self._window + reach * _OUTWARDS
        if dim == 2:
            self._panel(figure.subplots(), shapes, [0, 1], window, letters)
        else:
            self._slices(figure, shapes, window, letters)
        figure.suptitle(canvas.literal(self._title()), size=11)
        handles = figure.axes[0].collections
        figure.legend(
            handles=[handles[k] for k in (1, 0, 2)],
            loc="outside lower center",
            ncols=3,
            frameon=False,
            fontsize=9,
        )

    def _slices(
        self, figure: SubFigure, shapes: list[Floats], window: Floats, letters: str
    ) -> None:
        for ax, normal in zip(figure.subplots(1, 3), (2, 1, 0), strict=True):
            digits = _LEVEL_DIGITS - math.floor(math.log10(np.ptp(window[:, normal])))
            level = round(self._level(normal), digits) + 0.0
            lines = [_sliced(corners, normal, level)[1] for corners in shapes]
            self._panel(ax, lines, [k for k in range(3) if k != normal], window, letters)
            place = canvas.value_in(level, *window[:, normal])
            ax.set_title(f"{letters[normal]} = {place}", size=9)

    def _title(self) -> str:
        name = self._box.names[self._n]
        if self._is_still:
            return f"{name} moves no boundary or interface off its place"
        scale = "to scale" if self._factor == 1 else f"magnified {self._factor:,.0f} times"
        return f"The motion by {name}, {scale}"

    def _panel(
        self, ax: Axes, shapes: list[Floats], axes: list[int], window: Floats, letters: str
    ) -> None:
        n = self._n
        values = (shape.values[n] for shape in (self._surface.median, *self.ends))
        labels = [canvas.value_in(value, *self._box.bounds[n]) for value in values]
        labels[0] += " (median)"
        for lines, label, style in zip(shapes, labels, _STYLES, strict=True):
            ax.add_collection(
                LineCollection(list(lines[..., axes]), label=label, capstyle="round", **style)
            )
        (right, up), sides = axes, np.ptp(window[:, axes], axis=0)
        ax.set(xlim=window[:, right], ylim=window[:, up], xlabel=letters[right], ylabel=letters[up])
        ax.set_box_aspect(np.clip(sides[1] / sides[0], 1 / _MAX_ASPECT_RATIO, _MAX_ASPECT_RATIO))
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize=8)

    def _level(self, normal: int) -> float:
        """The place on an axis of the slice that shows the most motion."""
        surface = self._surface
        low, high = self._focus[:, normal]
        levels = low + (high - low) * _LEVELS[np.argsort(np.abs(_LEVELS - 0.5), kind="stable")]
        in_plane = self.sizes * (1 - surface.normals[:, normal] ** 2)
        if in_plane.max() <= _MOVING**2 * self.sizes.max():  # The faces move across such slices.
            return float(self._window[:, normal].mean())
        cuts = (_sliced(surface.corners, normal, level) for level in levels)
        shown = np.array([in_plane[k] @ np.linalg.norm(x[:, 1] - x[:, 0], axis=1) for k, x in cuts])
        return float(levels[np.argmax(shown >= _NEARLY_BEST * shown.max())])


class _Surface:
    """The boundaries and interfaces, and their flat pieces on the median shape."""

    def __init__(self, outline: Outline, median: Placement) -> None:
        self.faces, self.median = _faces(outline), median
        pieces = tessellated(self.faces, median, _PIXELS)
        self.corners, self.extent = pieces.corners(), extent_of(pieces.x)
        weights = simplex.barycentric(simplex.quadrature(self.faces.dim - 1, _PROBE_DEGREE)[0])
        straight = weights @ pieces.straight[pieces.pieces]
        self.probes = QuadraturePoints(self.faces.ancestor[pieces.parent], straight)
        self.probe_places = median.place(self.probes)
        # The last right singular vector is orthogonal to all edges.
        self.normals = np.linalg.svd(self.corners[:, 1:] - self.corners[:, :1])[2][:, -1]


def extreme_shapes(outline: Outline, box: Box, median: Placement) -> Figure:
    """Draw the shapes that each parameter gives alone, over the median one. Not collective."""
    assert median.map
    surface, solid = _Surface(outline, median), len(outline.axes) == 3
    motions = [_Motion(surface, box, n) for n in median.map.directions]
    largest = np.argsort([-motion.sizes.max() for motion in motions], kind="stable")
    drawn = [motions[k] for k in np.sort(largest[:_MAX_PARAMETERS])]
    columns = 1 if solid else min(len(drawn), 2)
    rows = math.ceil(len(drawn) / columns)
    height = 3.5 if solid else 4.4 if columns == 2 else 5.4
    figure = canvas.new_figure(9 if solid or columns == 2 else 6.4, rows * height)
    if len(drawn) < len(motions):
        figure.suptitle(f"The {len(drawn)} of {len(motions)} parameters that move the most")
    for motion, room in zip(
        drawn, figure.subfigures(rows, columns, squeeze=False).flat, strict=False
    ):
        motion.draw(room, outline.axes)
    return figure


def _faces(outline: Outline) -> MeshRecord:
    """The outline's facets, and those between two regions."""
    boundary, dim = boundary_of(outline), outline.x.shape[1]
    numbers = simplex.number_facets(outline.cells)
    lowest = np.full(numbers.max() + 1, len(outline.regions))
    np.minimum.at(lowest, numbers, outline.region[:, None])
    cells, sides = np.nonzero(lowest[numbers] < outline.region[:, None])
    between = outline.cells[cells[:, None], simplex.face_vertices(dim)[sides]]
    faces, ancestor = np.vstack([boundary.cells, between]), np.append(boundary.ancestor, cells)
    return simplices_in(outline.x, faces, ancestor)


def _sliced(corners: Floats, normal: int, level: float) -> tuple[Ints, Floats]:
    """The triangles (t, 3, 3) that a plane across an axis cuts, and the line in each, (c, 2, 3)."""
    following = np.roll(corners, -1, axis=1)
    rows, edges = np.nonzero((corners[..., normal] < level) != (following[..., normal] < level))
    start, step = corners[rows, edges], (following - corners)[rows, edges]
    crossings = start + ((level - start[:, normal]) / step[:, normal])[:, None] * step
    return rows[::2], crossings.reshape(-1, 2, 3)
