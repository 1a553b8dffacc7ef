"""Reader of XDMF meshes with tags, as DOLFINx, legacy FEniCS and meshio write them.

Neither library reads all that the other writes: meshio takes a single grid, and DOLFINx needs
the names of the grids in advance and cannot read a mixed topology.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as ET

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io import text
from scfe_dolfinx.io.blame import blame, excerpt
from scfe_dolfinx.io.mesh_file.elements import (
    Elements,
    check_nodes,
    in_basix_order,
    leading_run,
    other_cells,
    parse_numbers,
    shape_called,
    too_large,
)
from scfe_dolfinx.io.mesh_file.tags import Tagged, all_integers, groups_of_values, tagged
from scfe_dolfinx.mesh.shapes import Shape

_MIXED_TYPES = {
    1: "polyvertex",
    2: "polyline",
    3: "polygon",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hexahedron_20",
    50: "hexahedron_27",
}
_DAMAGED = "the file is damaged, so export the mesh again"


def read_xdmf(paths: Sequence[Path]) -> Elements:
    """Read a mesh from the first file, and tags from all. Messages name the file."""
    points, blocks = None, []
    for path in paths:
        with blame(path):
            for grid_points, grid_blocks in _grids(path):
                points = grid_points if points is None else points
                if points is None:
                    raise InputError("the first grid has no <Geometry>; list the mesh file first")
                blocks += [_renumbered(block, grid_points, points) for block in grid_blocks]
    assert points is not None
    return Elements(points, list(groups_of_values(blocks)))


def _grids(path: Path) -> Iterator[tuple[Floats | None, list[Tagged]]]:
    """The points of each grid, unless it refers to those of another, and its elements."""
    try:
        root = ET.fromstring(text.decode(text.read_bytes(path)).lstrip())
    except ET.ParseError as error:
        raise InputError(f"truncated, or not XDMF ({error}); export the mesh again") from None
    grids = [(grid, grid.find("Topology")) for grid in root.iter("Grid")]
    if all(topology is None for _, topology in grids):
        raise InputError("no <Grid> with a <Topology>; export the mesh with DOLFINx or meshio")
    for grid, topology in grids:
        if topology is None:
            continue
        arrays = {
            attribute.get("Name", ""): _array(attribute, path.parent)
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        blocks = tagged(_elements(topology, path.parent), arrays)
        geometry = grid.find("Geometry")
        if geometry is not None and "Reference" in geometry.attrib:
            geometry = _referred(root, geometry)
        yield None if geometry is None else _points(geometry, path.parent), blocks


def _referred(root: ET.Element, reference: ET.Element) -> ET.Element:
    """The element that another stands for, by a path such as /Xdmf/Domain/Grid/Geometry."""
    path = reference.attrib["Reference"]
    path = (reference.text or "").strip() if path == "XML" else path
    try:
        found = root.find(f".{path.removeprefix('/Xdmf')}")
    except (SyntaxError, KeyError, TypeError):
        found = None
    if found is None:
        raise InputError(
            f"<{reference.tag}> refers to {excerpt(path)}, which is missing; {_DAMAGED}"
        )
    return found


def _points(geometry: ET.Element, folder: Path) -> Floats:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise InputError(f"geometry of type {kind} is not supported; export it as XY or XYZ")
    coordinates = _rows(_array(geometry, folder), len(kind)).astype(np.float64)
    return np.pad(coordinates, ((0, 0), (0, 3 - len(kind))))


def _elements(topology: ET.Element, folder: Path) -> list[tuple[Shape, Ints]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    stream = _array(topology, folder).ravel()
    if not all_integers(stream):
        raise InputError(f"the topology holds numbers that are not whole; {_DAMAGED}")
    stream = stream.astype(np.int64)
    if kind != "mixed":
        shape, width = _kind(kind, topology.get("NodesPerElement"))
        return [(shape, in_basix_order(shape, _rows(stream, width)))]
    blocks = []
    while len(stream):
        # A record is the type, for the first two types the number of nodes, and then the nodes.
        code = int(stream[0])
        header = 2 if code in (1, 2) else 1
        stated = str(stream[1]) if header == 2 and len(stream) > 1 else None
        shape, width = _kind(_MIXED_TYPES.get(code, str(code)), stated)
        run = leading_run(stream, header + width, slice(0, header))
        blocks.append((shape, in_basix_order(shape, run[:, header:])))
        stream = stream[run.size :]
    return blocks


def _kind(name: str, stated: str | None) -> tuple[Shape, int]:
    """The shape and the number of nodes of a type of element."""
    shape, suffix = shape_called(name), re.search(r"[1-9]\d{0,3}$", name)
    count = int(suffix[0]) if suffix else shape.size
    if stated not in (None, str(count)):
        raise other_cells(f"cells of type {name!r} with {stated} nodes")
    return shape, count


def _rows(values: NDArray[Any], width: int) -> NDArray[Any]:
    if values.size % width or (values.ndim == 2 and values.shape[1] not in (1, width)):
        raise InputError(f"an array of shape {values.shape} needs {width} columns; {_DAMAGED}")
    return values.reshape(-1, width)


def _array(parent: ET.Element, folder: Path) -> NDArray[Any]:
    """The contents of the data item within an element."""
    item = parent.find("DataItem")
    if item is None or "Reference" in item.attrib or len(item):
        raise InputError(
            f"<{parent.tag}> has no plain <DataItem>; export the mesh with DOLFINx or meshio"
        )
    content, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        values = parse_numbers(content.encode(), np.float64)
    elif storage == "HDF":
        name, _, dataset = content.rpartition(":")
        with blame(f"its data file {excerpt(name)}"):
            values = _dataset(folder / name, dataset)
    else:
        raise InputError(f"data in the format {storage!r} cannot be read; export as HDF or XML")
    shape = parse_numbers(item.get("Dimensions", str(values.size)).encode(), np.int64)
    if (shape < 0).any() or shape.prod(dtype=float) != values.size:
        raise InputError(
            f"<{parent.tag}> has {values.size} numbers but the dimensions {shape}; {_DAMAGED}"
        )
    return values.reshape(shape)


def _dataset(path: Path, name: str) -> NDArray[Any]:
    # Imported late: it brings an HDF5 library of its own, which most runs never need.
    import h5py

    if not path.is_file():
        raise InputError("no such file; keep it in the folder of the XDMF file")
    try:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][()])
    except MemoryError:
        raise too_large() from None
    except (OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{excerpt(name)} cannot be read: the file is truncated, still being written, or "
            "from another mesh; export the mesh again"
        ) from None
    if values.dtype.kind not in "iufb":
        raise InputError(f"{excerpt(name)} does not hold numbers; {_DAMAGED}")
    return values


def _renumbered(block: Tagged, grid_points: Floats | None, points: Floats) -> Tagged:
    """Number the nodes of a block as the mesh does. A file of tags may have its own numbering."""
    grid_points = points if grid_points is None else grid_points
    check_nodes(block.nodes, len(grid_points))
    if grid_points is points or np.array_equal(grid_points, points):
        return block
    if len(points) and np.isfinite(points).all() and np.isfinite(grid_points).all():
        distance, nodes = KDTree(points).query(grid_points[block.nodes])
        if (distance <= 1e-9 * np.ptp(points, axis=0).max()).all():
            return block._replace(nodes=np.asarray(nodes, dtype=np.int64))
    raise InputError(
        "a grid has nodes that the first grid lacks; give one mesh, and then tags made for it"
    )
