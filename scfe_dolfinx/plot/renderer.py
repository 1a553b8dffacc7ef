"""The program that `rendering.py` starts. It answers pickled requests until its input ends.

It imports nothing of the package, so it needs neither MPI nor DOLFINx.
"""

import os
import pickle
import sys
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pyvista as pv

_TOWARDS_CAMERA = np.array([0.8, 1.0, 0.7])  # Off the diagonal, where edges would hide each other.
_VIEW_MARGIN = 1.08  # The view is this factor larger than the solid, so that no edge is cut off.
_NO_EDGES = np.empty((0, 2, 3))
_EDGE_LIFT = 2.0  # In pixels towards the camera, so that a surface does not hide its own lines.
_PLANE_LIFT = 1e-3  # A window lifts lines off a plane domain by this share of its size.
_CURVE_LEVELS = 3  # A window halves a curved edge one time less than this.
_DARKEST_CHANNEL = 48  # Of 255. Light would show no shape on black.
_KINDS = {  # By the number of nodes.
    3: pv.CellType.TRIANGLE,
    4: pv.CellType.TETRA,
    6: pv.CellType.QUADRATIC_TRIANGLE,
    10: pv.CellType.QUADRATIC_TETRA,
}


def paint(
    plotter: pv.Plotter,
    corners: np.ndarray,
    shades: np.ndarray,
    table: np.ndarray,
    size: tuple[int, int],
) -> np.ndarray:
    """An image of triangles (t, 3, 2) in pixels, with shades (t, 3) in [0, 1] of an RGBA table."""
    width, height = map(int, size)
    plotter.clear()
    plotter.window_size = [width, height]
    if len(corners):
        _add(plotter, np.pad(corners, ((0, 0), (0, 0), (0, 1))), shades, table, lighting=False)
    plotter.camera_position = [(width / 2, height / 2, 10), (width / 2, height / 2, 0), (0, 1, 0)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = height / 2
    plotter.camera.clipping_range = (1, 20)
    plotter.render()
    return np.array(plotter.screenshot(return_img=True))


def solid(
    corners: np.ndarray,
    shades: np.ndarray,
    table: np.ndarray,
    size: tuple[int, int],
    side: int = 1,
    edges: np.ndarray = _NO_EDGES,
) -> np.ndarray:
    """A lit image of triangles (t, 3, 3), with shades (t, 3) in [0, 1] of an RGBA table.

    The camera is on the high side of each axis if `side` is 1, and on the low side if it is -1.
    `edges` are lines (e, 2, 3) to draw on the triangles.
    """
    plotter, (width, height) = _solid_plotter(), map(int, size)
    plotter.clear_actors()
    plotter.window_size = [width, height]
    # Mostly ambient light, so that colours can still be read off the bar.
    light = {"ambient": 0.6, "diffuse": 0.45}
    table = np.maximum(table, _DARKEST_CHANNEL).astype(np.uint8)
    _add(plotter, corners, shades, table, **light)
    towards = side * _TOWARDS_CAMERA / np.linalg.norm(_TOWARDS_CAMERA)
    if len(edges):
        lines = pv.line_segments_from_points(edges.reshape(-1, 3) + _EDGE_LIFT * towards)
        plotter.add_mesh(lines, color="#404040", lighting=False)
    right = np.cross([0, 0, 1], towards) / np.hypot(*towards[:2])
    frame = np.array([right, np.cross(towards, right), towards])
    seen = corners.reshape(-1, 3) @ frame.T
    centre, sides = (seen.min(axis=0) + seen.max(axis=0)) / 2 @ frame, np.ptp(seen, axis=0)
    plotter.camera_position = [centre + 2 * sides.max() * towards, centre, (0, 0, 1)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = _VIEW_MARGIN * max(sides[1], sides[0] * height / width) / 2
    plotter.reset_camera_clipping_range()
    plotter.render()
    return np.array(plotter.screenshot(return_img=True))


@cache
def _solid_plotter() -> pv.Plotter:
    plotter = pv.Plotter(off_screen=True, theme=pv.themes.DocumentTheme(), lighting="none")
    plotter.add_light(pv.Light(position=(-0.5, 0.9, 1), light_type="camera light"))
    plotter.add_axes(xlabel="x", ylabel="y", zlabel="z")
    return plotter


def _add(
    plotter: pv.Plotter, corners: np.ndarray, shades: np.ndarray, table: np.ndarray, **style: Any
) -> None:
    points = corners.reshape(-1, 3)
    surface = pv.PolyData.from_regular_faces(points, np.arange(len(points)).reshape(-1, 3))
    surface.point_data["shade"] = shades.ravel()
    colours = pv.LookupTable(values=table, scalar_range=(0, 1))
    plotter.add_mesh(surface, scalars="shade", cmap=colours, show_scalar_bar=False, **style)


def show(meshes: Sequence[tuple[str, np.ndarray, np.ndarray, np.ndarray]], label: str) -> None:
    """Open a window on meshes, each with a caption, nodes, cells and a value for each cell."""
    plotter = pv.Plotter(title="scfe")
    limits = min(mesh[3].min() for mesh in meshes), max(mesh[3].max() for mesh in meshes)
    solid = meshes[0][1].shape[1] == 3
    state: dict[str, Any] = {"number": 0, "plane": {"normal": "x"}}

    def draw(step: int = 0, **changes: Any) -> None:
        state.update(changes, number=(state["number"] + step) % len(meshes))
        caption, x, cells, values = meshes[state["number"]]
        kind, curved = _KINDS[cells.shape[1]], cells.shape[1] > x.shape[1] + 1
        grid = pv.UnstructuredGrid({kind: cells}, np.pad(x, ((0, 0), (0, 3 - x.shape[1]))))
        grid.cell_data[label] = values
        if solid:
            kept = grid.clip(**state["plane"], crinkle=True)
            grid = kept if kept.n_cells else grid
        if curved:  # VTK would draw the edges of the flat pieces that it makes.
            grid, edges = _curved_surface(grid)
            edges = edges if solid else edges.translate((0, 0, _PLANE_LIFT))
            plotter.add_mesh(
                edges, name="edges", color="black", lighting=False, line_width=1 + solid
            )
        plotter.add_mesh(
            grid,
            name="mesh",
            scalars=label,
            clim=limits,
            show_edges=not curved,
            lighting=solid,
            scalar_bar_args={"fmt": "%.1f", "position_x": 0.2, "n_labels": 2},
        )
        keys = "\nleft and right arrow: other points" if len(meshes) > 1 else ""
        plotter.add_text(caption + keys, name="caption", font_size=10)

    draw()
    if solid:
        x = meshes[0][1]
        plotter.add_plane_widget(
            lambda normal, origin: draw(plane={"normal": normal, "origin": origin}),
            bounds=np.column_stack([x.min(axis=0), x.max(axis=0)]).ravel(),
        )
        plotter.view_isometric()
    else:
        plotter.view_xy()
        plotter.enable_image_style()
    plotter.add_key_event("Right", lambda: draw(1))
    plotter.add_key_event("Left", lambda: draw(-1))
    plotter.show()


def _curved_surface(grid: pv.UnstructuredGrid) -> tuple[pv.PolyData, pv.PolyData]:
    """The visible faces of quadratic cells in flat pieces, and the curved edges of those faces."""
    options: dict[str, Any] = {"algorithm": "dataset_surface"}
    grid.cell_data["number"] = np.arange(grid.n_cells)
    outer = np.unique(grid.extract_surface(**options)["number"])
    apart = grid.extract_cells(outer).separate_cells()
    surface = apart.extract_surface(nonlinear_subdivision=_CURVE_LEVELS, **options)
    return surface, surface.extract_feature_edges(manifold_edges=False, non_manifold_edges=False)


def main() -> None:
    """Answer the parent's requests on standard input, until that ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever VTK prints must not mix with the answers.
    plotter = pv.Plotter(off_screen=True, theme=pv.themes.DocumentTheme())
    plotter.disable_anti_aliasing()
    tasks: dict[str, Any] = {"paint": partial(paint, plotter), "solid": solid, "show": show}
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        task, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(tasks[task](*arguments), answers)
        answers.flush()


if __name__ == "__main__":
    main()
