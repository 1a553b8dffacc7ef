"""The pictures of a report, as data URLs."""

import base64
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from scfe_dolfinx import plot
from scfe_dolfinx.api.solution import Solution, result_of
from scfe_dolfinx.plot.canvas import png_of
from scfe_dolfinx.plot.fields import Place
from scfe_dolfinx.plot.outline import tagged_mesh
from scfe_dolfinx.plot.rendering import on_first_rank
from scfe_dolfinx.plot.shapes import extreme_shapes

type Drawn = Mapping[tuple[Callable[..., Any], str | None], Path]
"""PNG files, by the function that drew each and the quantity that it shows."""

_MAX_HISTOGRAMS = 24  # More would make the file large, and the page endless.


class Pictures:
    """The pictures of one report. One that could not be drawn is `None`. Built collectively.

    Attributes:
        can_render: Whether OpenGL works.
        complaint: What the renderer said, if it failed here.
    """

    def __init__(self, solution: Solution, at: Place, drawn: Drawn, can_render: bool) -> None:
        self._solution, self._drawn = solution, drawn
        surrogate = result_of(solution).surrogate
        self._comm = surrogate.basis.comm
        self.can_render = can_render
        self.complaint: str | None = None
        varies = bool(solution.parameters)
        names = list(solution.quantities)[:_MAX_HISTOGRAMS] if varies else []
        self.histograms = {name: self._of(plot.histogram, quantity=name) for name in names}
        self.convergence = self._of(plot.convergence)
        self.mean, self.std, self.meshes, self.error = (
            self._rendered(partial(self._of, draw, at=at))
            if varies or draw is not plot.std
            else None
            for draw in (plot.mean, plot.std, plot.gallery, plot.error_in_space)
        )
        self.problem = self.shapes = None
        if outline := result_of(solution).outline:
            box, median = surrogate.box, surrogate.placement()
            if median.map and median.map.directions:
                self.shapes = self._embedded(lambda: png_of(extreme_shapes(outline, box, median)))
            draw = partial(self._embedded, lambda: png_of(tagged_mesh(outline, median)))
            self.problem = draw() if len(outline.axes) == 2 else self._rendered(draw)

    def _of(self, draw: Callable[..., Figure], **options: Any) -> str:
        if path := self._drawn.get((draw, options.get("quantity"))):
            return self._embedded(path.read_bytes)
        return self._embedded(partial(png_of, draw(self._solution, **options)))

    def _embedded(self, png: Callable[[], bytes]) -> str:
        return "data:image/png;base64," + base64.b64encode(on_first_rank(self._comm, png)).decode()

    def _rendered(self, draw: Callable[[], str]) -> str | None:
        try:
            return draw() if self.can_render else None
        except plot.RenderError as error:
            self.can_render, self.complaint = False, str(error)
            return None
