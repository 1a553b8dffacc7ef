"""Reader of XDMF meshes with tags, as DOLFINx and meshio write them.

Neither library reads all that the other writes: meshio takes a single grid, and DOLFINx needs
the names of the grids in advance and cannot read a mixed topology.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
    Label,
    curved_cells,
    leading_run,
    other_shapes,
    parse_numbers,
    split_by_value,
)

MAX_GROUPS = 10_000
"""An array with more distinct values than this is a field or a numbering, not a set of tags."""

_NODE_COUNT = {"polyvertex": 1, "polyline": 2, "triangle": 3, "tetrahedron": 4}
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
}
_DAMAGED = "the file is damaged, so export the mesh again"


@dataclass(frozen=True)
class _Block:
    """Simplices of one dimension, with the arrays of tags on them by name."""

    nodes: Ints
    tags: dict[str, Ints]


def read_xdmf(paths: Sequence[Path]) -> Elements:
    """Read a mesh from the first file, and tags from all. Messages name the file."""
    points, blocks = None, []
    for path in paths:
        with blame(path):
            for own_points, own_blocks in _grids(path):
                points = own_points if points is None else points
                if points is None:
                    raise InputError("the first grid has no <Geometry>; list the mesh file first")
                blocks += [_on_points(block, own_points, points) for block in own_blocks]
    assert points is not None
    return Elements(points, list(_labelled(blocks)))


def _grids(path: Path) -> Iterator[tuple[Floats | None, list[_Block]]]:
    """The points of each grid, unless it refers to those of another, and its simplices."""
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
        simplices = _simplices(topology, path.parent)
        ends = np.cumsum([len(nodes) for nodes in simplices], dtype=int)
        tags = _tags(grid, sum(map(len, simplices)), path.parent)
        blocks = [
            _Block(nodes, {name: values[end - len(nodes) : end] for name, values in tags.items()})
            for nodes, end in zip(simplices, ends, strict=True)
        ]
        geometry = grid.find("Geometry")
        yield None if geometry is None else _points(geometry, path.parent), blocks


def _points(geometry: ET.Element, folder: Path) -> Floats:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise InputError(f"geometry of type {kind} is not supported; export it as XY or XYZ")
    coordinates = _rows(_array(geometry, folder), len(kind)).astype(np.float64)
    return np.pad(coordinates, ((0, 0), (0, 3 - len(kind))))


def _simplices(topology: ET.Element, folder: Path) -> list[Ints]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    width = None if kind == "mixed" else _node_count(kind, topology.get("NodesPerElement"))
    stream = _array(topology, folder).ravel()
    if not _whole(stream):
        raise InputError(f"the topology holds numbers that are not whole; {_DAMAGED}")
    stream = stream.astype(np.int64)
    if width is not None:
        return [_rows(stream, width)]
    blocks = []
    while len(stream):
        # A record is the type, for the first two types the number of nodes, and then the nodes.
        code = int(stream[0])
        header = 2 if code in (1, 2) else 1
        stated = str(stream[1]) if header == 2 and len(stream) > 1 else None
        width = _node_count(_MIXED_TYPES.get(code, f"type_{code}"), stated)
        run = leading_run(stream, header + width, slice(0, header))
        blocks.append(run[:, header:])
        stream = stream[run.size :]
    return blocks


def _node_count(kind: str, stated: str | None) -> int:
    if "_" in kind:
        raise curved_cells(f"XDMF {kind}")
    if kind not in _NODE_COUNT or stated not in (None, str(_NODE_COUNT[kind])):
        raise other_shapes(f"cells of type {kind!r}" + (f" with {stated} nodes" if stated else ""))
    return _NODE_COUNT[kind]


def _tags(grid: ET.Element, count: int, folder: Path) -> dict[str, Ints]:
    """The arrays of a grid that hold one whole number for each of its `count` elements."""
    tags: dict[str, Ints] = {}
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        # meshio also passes on Gmsh's numbering of entities, which is not the user's.
        if attribute.get("Center") != "Cell" or name == "gmsh:geometrical":
            continue
        values = _array(attribute, folder).ravel()
        if len(values) == count and _whole(values) and len(np.unique(values)) <= MAX_GROUPS:
            tags[name] = values.astype(np.int64)
    return tags


def _whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind != "f" or bool(
        ((values == values.round()) & (abs(values) < 2**53)).all()
    )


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
    except (OSError, KeyError, TypeError, ValueError, MemoryError):
        raise InputError(
            f"{excerpt(name)} cannot be read: the file is truncated, still being written, or "
            "from another mesh; export the mesh again"
        ) from None
    if values.dtype.kind not in "iufb":
        raise InputError(f"{excerpt(name)} does not hold numbers; {_DAMAGED}")
    return values


def _on_points(block: _Block, own: Floats | None, points: Floats) -> _Block:
    """Number the nodes of a block as the mesh does. A file of tags may have its own numbering."""
    own = points if own is None else own
    if (missing := block.nodes[(block.nodes < 0) | (block.nodes >= len(own))]).size:
        raise InputError(f"an element uses node {missing[0]}, which is missing; {_DAMAGED}")
    if own is points or np.array_equal(own, points):
        return block
    if len(points) and np.isfinite(points).all() and np.isfinite(own).all():
        distance, nodes = KDTree(points).query(own[block.nodes])
        if (distance <= 1e-9 * np.ptp(points, axis=0).max()).all():
            return _Block(np.asarray(nodes, dtype=np.int64), block.tags)
    raise InputError(
        "a grid has nodes that the first grid lacks; give one mesh, and then tags made for it"
    )


def _labelled(blocks: Sequence[_Block]) -> Iterator[tuple[Ints, list[Label]]]:
    """Make a group of each value. It gets a name only if several arrays tag its dimension."""
    arrays: dict[int, set[str]] = {dim: set() for dim in range(4)}
    for block in blocks:
        arrays[block.nodes.shape[1] - 1].update(block.tags)
    for block in blocks:
        dim = block.nodes.shape[1] - 1
        if not block.tags:
            yield block.nodes, []
        for array, values in block.tags.items():
            for nodes, number in split_by_value(block.nodes, values):
                name = f"{array}:{number}" if len(arrays[dim]) > 1 else None
                yield nodes, [Label(dim, number, name)]
