"""Reader of the formats of VTK, Salome and Medit, through meshio."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io import text
from scfe_dolfinx.io.blame import excerpt
from scfe_dolfinx.io.mesh_file import tags
from scfe_dolfinx.io.mesh_file.elements import (
    Block,
    Elements,
    Label,
    check_nodes,
    in_basix_order,
    shape_called,
    split_by_value,
    too_large,
)
from scfe_dolfinx.mesh.shapes import Shape

FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".med": "med", ".mesh": "medit", ".meshb": "medit"}
"""By suffix, the module of meshio that reads it."""


def read_with_meshio(path: Path) -> Elements:
    """Read a file with a suffix in `FORMATS`. Messages leave it to the caller to name the file."""
    file = _read(path, FORMATS[path.suffix.lower()])
    points = np.asarray(file.points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("its nodes have neither two nor three coordinates; export it again")
    elements = []
    for cells in file.cells:
        shape, nodes = shape_called(cells.type), np.asarray(cells.data, dtype=np.int64)
        check_nodes(nodes, len(points))
        elements.append((shape, in_basix_order(shape, nodes)))
    if getattr(file, "cell_tags", None) and "cell_tags" in file.cell_data:
        blocks = list(_families(elements, file.cell_data["cell_tags"], file.cell_tags))
    else:
        arrays = {
            name: np.concatenate([np.ravel(part) for part in parts])
            for name, parts in file.cell_data.items()
            if parts and all(part is not None for part in parts)
        }
        blocks = list(tags.groups_of_values(tags.tagged(elements, arrays)))
    blocks += list(tags.groups_of_nodes(blocks, _node_sets(file)))
    return Elements(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), blocks)


def _read(path: Path, kind: str) -> Any:
    import meshio  # It is slow to load, and most runs do not need it.

    data = text.read_bytes(path)
    # meshio would return the cells of the last piece alone.
    if kind == "vtu" and data.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        raise InputError("it has several pieces; merge them (in ParaView: Clean to Grid)")
    # meshio takes the end of the file for the end of the mesh.
    if path.suffix.lower() == ".mesh" and not re.search(rb"^\s*End\b", data, re.MULTILINE):
        raise InputError(
            "no End line, so this is truncated or not a Medit mesh in ASCII; export it again"
        )
    printed = io.StringIO()
    try:
        # `meshio.read` would end the process on a bad file.
        with contextlib.redirect_stderr(printed):
            file = getattr(meshio, kind).read(str(path))
    except MemoryError:
        raise too_large() from None
    except Exception as error:  # Its readers check little, and fail in any way.
        raise InputError(
            f"meshio cannot read it as a {kind} file ({excerpt(error)}): it is damaged, or has "
            "cells that meshio does not know; export it again, with first-order cells"
        ) from None
    if re.search(r"cannot\s+handle|Gmf(Tri|Quad|Tet|Hex|Pri|Pyr)", printed.getvalue()):
        raise InputError(
            "it has cells of a type that meshio skips, such as voxels; convert them to "
            "tetrahedra (in ParaView: Tetrahedralize)"
        )
    return file


def _families(
    elements: list[tuple[Shape, Ints]], values: list[Ints], families: dict[int, list[str]]
) -> Iterator[Block]:
    """The blocks of a MED file, where each element has a family that lists its groups."""
    names = sorted({name for groups in families.values() for name in groups})
    numbers = {name: number for number, name in enumerate(names, 1)}
    for (shape, all_nodes), element_families in zip(elements, values, strict=True):
        for nodes, family in split_by_value(all_nodes, element_families):
            groups = families.get(family, [])
            yield Block(shape, nodes, [Label(shape.dim, numbers[name], name) for name in groups])


def _node_sets(file: Any) -> dict[str, Ints]:
    """The groups of nodes in a MED file."""
    if "point_tags" not in file.point_data:
        return {}
    families: dict[str, list[int]] = {}
    for family, names in getattr(file, "point_tags", {}).items():
        for name in names:
            families.setdefault(name, []).append(family)
    values = file.point_data["point_tags"]
    return {name: np.flatnonzero(np.isin(values, numbers)) for name, numbers in families.items()}
