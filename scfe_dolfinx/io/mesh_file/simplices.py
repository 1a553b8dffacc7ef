"""From elements of any shape and order to first-order simplices in the same groups."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.mesh_file.elements import Block, Elements, row_keys
from scfe_dolfinx.mesh import curved, splitting
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.shapes import QUADRILATERAL, SIMPLICES, TRIANGLE, Shape
from scfe_dolfinx.mesh.simplex import Simplices, face_vertices


def as_simplices(elements: Elements, columns: list[int]) -> tuple[Elements, tuple[str, ...]]:
    """The split elements, and any warning about a change of volume.

    Args:
        elements: What a file holds.
        columns: The coordinates that vary, as many as the mesh has dimensions.
    """
    tdim = len(columns)
    if all(block.nodes.shape[1] == block.shape.dim + 1 for block in elements.blocks):
        return elements, ()
    # Numbering the points by their coordinates makes the split independent of the file's numbers.
    order = np.lexsort(elements.points[:, columns].T[::-1])
    number, x = np.argsort(order), elements.points[order][:, columns]
    listed = [block._replace(nodes=number[block.nodes]) for block in elements.blocks]
    kinds: dict[tuple[Shape, int], list[Block]] = defaultdict(list)
    for block in listed:
        if block.shape.dim == tdim and len(block.nodes):
            kinds[block.shape, block.nodes.shape[1]].append(block)
    given, cells, rows = 0.0, [], []
    for (shape, _), alike in kinds.items():
        nodes, block_rows = _merged(alike)
        given += curved.enclosed_volume(shape, curved.reference_nodes(shape, nodes, x), nodes, x)
        cells.append((shape, nodes[:, : shape.size]))
        rows.append(block_rows)

    pieces, x, rank = splitting.split(cells, x)
    blocks = [
        Block(SIMPLICES[tdim], split.simplices[chosen][split.used[chosen]], block.labels)
        for alike, split, block_rows in zip(kinds.values(), pieces, rows, strict=True)
        for block, chosen in zip(alike, block_rows, strict=True)
    ]
    blocks += [_of_lower_dimension(block, rank) for block in listed if block.shape.dim < tdim]
    whole = np.concatenate([split.simplices[split.used] for split in pieces])
    if tdim == 3:
        _check_diagonals(cells, whole, x, rank)
    points = np.zeros((len(x), 3))
    points[:, columns] = x
    straight = float(Simplices(x[whole]).volume.sum())
    higher_order = any(count > shape.size for shape, count in kinds)
    warnings = curved.change_of_volume(tdim, given, straight, higher_order)
    return replace(elements, points=points, blocks=blocks), warnings


def _merged(blocks: list[Block]) -> tuple[Ints, list[Ints]]:
    """The distinct cells of blocks of one kind, and which of them each block lists."""
    listed = np.concatenate([block.nodes for block in blocks])
    keys = row_keys(listed[:, : blocks[0].shape.size])
    _, first, cell_of_row = np.unique(keys, return_index=True, return_inverse=True)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    return listed[first], np.split(cell_of_row, ends[:-1])


def _of_lower_dimension(block: Block, rank: Ints) -> Block:
    """Faces, edges or points as those of the split cells."""
    vertices = block.nodes[:, : block.shape.size]
    if block.shape != QUADRILATERAL:
        return block._replace(nodes=vertices)
    triangles = _halved(vertices, rank)
    return Block(TRIANGLE, triangles[splitting.distinct(triangles)], block.labels)


def _halved(quadrilaterals: Ints, rank: Ints, other_diagonal: bool = False) -> Ints:
    corners = splitting.halves(rank[quadrilaterals]) ^ int(other_diagonal)
    return np.take_along_axis(quadrilaterals[:, None], corners, axis=2).reshape(-1, 3)


def _check_diagonals(
    cells: list[tuple[Shape, Ints]], tetrahedra: Ints, x: Floats, rank: Ints
) -> None:
    """Refuse triangles that cross the cut of a quadrilateral face: they would leave a slit."""
    faces = [nodes[:, face] for shape, nodes in cells for face in shape.faces if len(face) == 4]
    if not faces:
        return
    quadrilaterals = np.concatenate(faces)
    crossing = _halved(
        quadrilaterals[splitting.distinct(quadrilaterals)], rank, other_diagonal=True
    )
    keys = row_keys(np.concatenate([crossing, tetrahedra[:, face_vertices(3)].reshape(-1, 3)]))
    if (found := np.isin(keys[: len(crossing)], keys[len(crossing) :])).any():
        place = describe_place(x[crossing[found.argmax()]].mean(axis=0))
        raise InputError(
            f"a quadrilateral face meets two triangular ones at {place}; mesh it with pyramids "
            "between the two kinds of cells, or with tetrahedra alone"
        )
