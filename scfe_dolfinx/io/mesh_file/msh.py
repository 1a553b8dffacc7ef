"""Reader of Gmsh's formats 2.2 and 4.1, text and binary.

meshio keeps only the first physical group of an entity, and fails on a file in which only some
entities have one. Gmsh's own library runs whatever script it finds in a file that it opens.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io import text
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.mesh_file.cad_model import CadModel, Entity
from scfe_dolfinx.io.mesh_file.elements import (
    Block,
    Elements,
    Label,
    in_basix_order,
    leading_run,
    other_cells,
    parse_numbers,
    positions,
    split_by_value,
)
from scfe_dolfinx.mesh import shapes

type _Nodes = tuple[Ints, Floats, Ints | None]
"""The numbers of the nodes, their places, and the dimension and number of the entity of each."""
type _Block = tuple[int, Ints, list[int], Ints | None]
"""The element type, each element's nodes, the physical groups of all, and each one's entity."""
type _ByEntity = dict[Entity, list[int]]

# The number of nodes by Gmsh's type: the orders 1 to 5, and then those with nodes on edges only.
_TYPES = {
    shapes.POINT: {15: 1},
    shapes.INTERVAL: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    shapes.TRIANGLE: {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 20: 9, 22: 12, 24: 15},
    shapes.QUADRILATERAL: {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 16: 8, 39: 12, 40: 16, 41: 20},
    shapes.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16, 32: 22, 33: 28},
    shapes.HEXAHEDRON: {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 17: 20, 99: 32, 100: 44, 101: 56},
    shapes.PRISM: {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 18: 15, 111: 24, 112: 33, 113: 42},
    shapes.PYRAMID: {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 19: 13, 125: 21, 126: 29, 127: 37},
}
_SHAPES = {kind: shape for shape, counts in _TYPES.items() for kind in counts}
_HEADER = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t]*(\r\n|\n|\r)")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_NAME = re.compile(r'\s*([0-3])\s+(\d{1,18})\s+"?(.*?)"?\s*')
_DAMAGED = "the data do not match their own counts, so the file is damaged; export it again"


def read_msh(path: Path) -> Elements:
    """Read a Gmsh file. Messages leave it to the caller to name the file."""
    data = text.read_bytes(path)
    header = _HEADER.search(data)
    if not header or header[2] == b"0":
        data = _plain_text(data)
        header = _HEADER.search(data)
    if not header:
        raise InputError(
            "no $MeshFormat header, so this is truncated or not a Gmsh mesh; "
            "export it from Gmsh in format 4.1 or 2.2"
        )
    version = header[1].decode()
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"Gmsh format {version} is not supported; export with -format msh41")
    byte_order = _byte_order(data[header.end() : header.end() + 4]) if header[2] == b"1" else None
    sections = _sections(data)

    def stream(name: str, dtype: type) -> _Stream:
        return _Stream(sections[name], byte_order, int(header[3]), dtype)

    with blame("$Nodes"):
        read_nodes = _nodes_41 if version == "4.1" else _nodes_22
        numbers, points, of_nodes = read_nodes(stream("Nodes", np.float64))
    with blame("$Entities"):
        listed = "Entities" in sections
        physical, bounds = _entities_41(stream("Entities", np.float64)) if listed else ({}, {})
    elements = stream("Elements", np.int64)
    blocks = list(_elements_41(elements, physical) if version == "4.1" else _elements_22(elements))
    with blame("$PhysicalNames"):
        names = _physical_names(sections.get("PhysicalNames", b""))
    model = None if of_nodes is None else CadModel(bounds, of_nodes)
    return _labelled(numbers, points, blocks, names, model)


def _plain_text(data: bytes) -> bytes:
    """Text in any Unicode encoding and with any line ends, as UTF-8 with line feeds."""
    if data.isascii() and b"\r" not in data and text.detect_encoding(data) == "utf-8":
        return data
    return text.decode(data).encode()


def _byte_order(one: bytes) -> str:
    orders = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
    if one not in orders:
        raise InputError("the binary header is truncated or damaged; export the mesh again")
    return orders[one]


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    position = 0
    while start := _SECTION.search(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise InputError(f"${name} has no $End{name}: the file is truncated; export it again")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"${name} comes twice; export a single mesh, without views")
        sections[name] = data[start.end() : end]
        position = end + len(closing)
    if "PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned; export it whole, without -part")
    if "ParametricNodes" in sections:
        raise InputError("the nodes are parametric; export with Mesh.SaveParametric = 0")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(
                f"no ${name} section: the file is truncated, or was saved before meshing; "
                "mesh it (gmsh -2 or -3) and export it again"
            )
    return sections


class _Stream:
    """The numbers of one section, text or binary, taken in order and never past its end."""

    def __init__(self, data: bytes, byte_order: str | None, size_bytes: int, dtype: type) -> None:
        self.binary = byte_order is not None
        self.byte_order = byte_order
        self.size = f"i{size_bytes}"
        self.rest = np.frombuffer(data, np.uint8) if self.binary else parse_numbers(data, dtype)

    def take(self, count: int, kind: str) -> NDArray[Any]:
        """The next `count` numbers, which a binary file stores with the NumPy type `kind`."""
        length = count * np.dtype(kind).itemsize if self.binary else count
        if not 0 <= length <= len(self.rest):
            raise InputError(_DAMAGED)
        values, self.rest = self.rest[:length], self.rest[length:]
        if self.binary:
            values = values.view(f"{self.byte_order}{kind}")
        return values.astype(np.float64) if kind == "f8" else _integers(values)

    def integers(self, count: int, kind: str) -> list[int]:
        return [int(value) for value in self.take(count, kind)]

    def count_line(self) -> int:
        """The count that opens a section of format 2.2, which is text even in a binary file."""
        if not self.binary:
            return self.integers(1, "i4")[0]
        line = re.match(rb"(\d+)\n", self.rest[:20].tobytes())
        if not line:
            raise InputError(_DAMAGED)
        self.rest = self.rest[line.end() :]
        return int(line[1])

    def finish(self) -> None:
        if len(self.rest.tobytes().strip() if self.binary else self.rest):
            raise InputError(_DAMAGED)


def _integers(values: NDArray[Any]) -> Ints:
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    if values.dtype.kind == "f" and (integers != values).any():
        raise InputError(_DAMAGED)
    return integers


def _node_count(kind: int) -> int:
    if kind in _SHAPES:
        return _TYPES[_SHAPES[kind]][kind]
    if 8 <= kind <= 140:
        raise other_cells(f"elements of Gmsh type {kind}")
    raise InputError(_DAMAGED)


def _nodes_22(stream: _Stream) -> _Nodes:
    count = stream.count_line()
    if stream.binary:
        record = np.dtype(
            [("number", f"{stream.byte_order}i4"), ("x", f"{stream.byte_order}f8", 3)]
        )
        records = stream.take(count * record.itemsize, "u1").astype(np.uint8).view(record)
        numbers, points = records["number"], records["x"].astype(np.float64)
    else:
        rows = stream.take(4 * count, "f8").reshape(count, 4)
        numbers, points = rows[:, 0], rows[:, 1:]
    stream.finish()
    return _integers(numbers), points, None


def _elements_22(stream: _Stream) -> Iterator[_Block]:
    remaining = stream.count_line()
    rest = stream.take(len(stream.rest) // 4 if stream.binary else len(stream.rest), "i4")
    stream.finish()
    while len(rest) >= 3:
        if stream.binary:
            kind, count, tags = map(int, rest[:3])
            width = 1 + tags + _node_count(kind)
            run = leading_run(rest, 3 + count * width, slice(0, 3))
        else:
            kind, count, tags = int(rest[1]), 1, int(rest[2])
            width = 1 + tags + _node_count(kind)
            run = leading_run(rest, 2 + width, slice(1, 3))
        if tags < 0 or count < 0:
            raise InputError(_DAMAGED)
        # Each row ends with its tags, which begin with the group and the entity, and its nodes.
        rows = run[:, run.shape[1] - count * width :].reshape(-1, width)
        groups = np.abs(rows[:, 1]) if tags else np.zeros(len(rows), np.int64)
        for alike, group in split_by_value(rows, groups):
            entities = alike[:, 2] if tags > 1 else None
            yield kind, alike[:, 1 + tags :], [group] if group else [], entities
        rest, remaining = rest[run.size :], remaining - len(rows)
    if remaining or len(rest):
        raise InputError(_DAMAGED)


def _entities_41(stream: _Stream) -> tuple[_ByEntity, _ByEntity]:
    """The physical groups of each entity, and the entities that bound it."""
    physical, bounds = {}, {}
    for dim, count in enumerate(stream.integers(4, stream.size)):
        for _ in range(count):
            (entity,) = stream.integers(1, "i4")
            stream.take(6 if dim else 3, "f8")
            groups = stream.integers(stream.integers(1, stream.size)[0], "i4")
            # A sign only gives the orientation of the entity within the group.
            physical[dim, entity] = sorted({abs(group) for group in groups})
            if dim:
                oriented = stream.integers(stream.integers(1, stream.size)[0], "i4")
                bounds[dim, entity] = [abs(bound) for bound in oriented]
    stream.finish()
    return physical, bounds


def _nodes_41(stream: _Stream) -> _Nodes:
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    entities = [np.empty((0, 2), np.int64)]
    for _ in range(stream.integers(4, stream.size)[0]):
        dim, entity, parametric = stream.integers(3, "i4")
        (count,) = stream.integers(1, stream.size)
        if not 0 <= dim <= 3:
            raise InputError(_DAMAGED)
        width = 3 + dim if parametric else 3
        numbers.append(stream.take(count, stream.size))
        points.append(stream.take(count * width, "f8").reshape(count, width)[:, :3])
        entities.append(np.broadcast_to([dim, entity], (count, 2)))
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points), np.concatenate(entities)


def _elements_41(stream: _Stream, physical: _ByEntity) -> Iterator[_Block]:
    for _ in range(stream.integers(4, stream.size)[0]):
        dim, entity, kind = stream.integers(3, "i4")
        (count,) = stream.integers(1, stream.size)
        width = 1 + _node_count(kind)
        rows = stream.take(count * width, stream.size).reshape(count, width)
        yield kind, rows[:, 1:], physical.get((dim, entity), []), np.broadcast_to(entity, count)
    stream.finish()


def _physical_names(section: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in text.decode(section).strip().split("\n")[1:]:
        if entry := _NAME.fullmatch(line):
            names[int(entry[1]), int(entry[2])] = entry[3]
        elif line.strip():
            raise InputError(_DAMAGED)
    return names


def _labelled(
    numbers: Ints,
    points: Floats,
    blocks: list[_Block],
    names: dict[tuple[int, int], str],
    model: CadModel | None,
) -> Elements:
    """Replace node numbers, which may have gaps and any order, by positions, and name groups."""
    order = np.argsort(numbers, kind="stable")
    found, labelled = positions(numbers[order], [block[1] for block in blocks]), []
    for (kind, _, groups, entities), nodes in zip(blocks, found, strict=True):
        shape = _SHAPES[kind]
        labels = [Label(shape.dim, group, names.get((shape.dim, group))) for group in groups]
        labelled.append(Block(shape, in_basix_order(shape, nodes), labels, entities))
    declared = [Label(dim, number, name) for (dim, number), name in names.items()]
    return Elements(points[order], labelled, declared, model and model.reordered(order, len(order)))
