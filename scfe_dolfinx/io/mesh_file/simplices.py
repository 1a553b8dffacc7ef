"""From elements of any shape and order to straight simplices in the same groups."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.mesh_file.elements import Block, Elements, row_keys
from scfe_dolfinx.mesh import splitting
from scfe_dolfinx.mesh.cell_maps import CellMaps
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.shapes import QUADRILATERAL, SIMPLICES, TRIANGLE, Shape
from scfe_dolfinx.mesh.simplex import face_vertices
from scfe_dolfinx.mesh.split_mesh import SplitMesh


def as_simplices(elements: Elements, columns: list[int]) -> tuple[Elements, SplitMesh | None]:
    """The split elements, and where their cells came from, unless all were straight simplices.

    Args:
        elements: What a file holds.
        columns: The coordinates that vary, as many as the mesh has dimensions.
    """
    tdim = len(columns)
    if all(block.nodes.shape[1] == block.shape.dim + 1 for block in elements.blocks):
        return elements, None
    # Numbering the points by their coordinates makes the split independent of the file's numbers.
    order = np.lexsort(elements.points[:, columns].T[::-1])
    number, x = np.argsort(order), elements.points[order][:, columns]
    listed = [block._replace(nodes=number[block.nodes]) for block in elements.blocks]
    kinds: dict[tuple[Shape, int], list[Block]] = defaultdict(list)
    for block in listed:
        if block.shape.dim == tdim and len(block.nodes):
            kinds[block.shape, block.nodes.shape[1]].append(block)
    maps, rows = [], []
    for (shape, _), alike in kinds.items():
        nodes, block_rows = _merged(alike)
        maps.append(CellMaps.from_file(shape, nodes, x))
        rows.append(block_rows)

    pieces, x, rank = splitting.split(maps)
    blocks = [
        _of_pieces(block, SIMPLICES[tdim], split.simplices[chosen], split.used[chosen])
        for alike, split, block_rows in zip(kinds.values(), pieces, rows, strict=True)
        for block, chosen in zip(alike, block_rows, strict=True)
    ]
    blocks += [_of_lower_dimension(block, rank) for block in listed if block.shape.dim < tdim]
    whole = SplitMesh.of(maps, pieces, x)
    if tdim == 3:
        _check_diagonals(whole, rank)
    points = np.zeros((len(x), 3))
    points[:, columns] = x
    model = elements.model and elements.model.reordered(order, len(x))
    return replace(elements, points=points, blocks=blocks, model=model), whole


def _merged(blocks: list[Block]) -> tuple[Ints, list[Ints]]:
    """The distinct cells of blocks of one kind, and which of them each block lists."""
    listed = np.concatenate([block.nodes for block in blocks])
    keys = row_keys(listed[:, : blocks[0].shape.size])
    _, first, cell_of_row = np.unique(keys, return_index=True, return_inverse=True)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    return listed[first], np.split(cell_of_row, ends[:-1])


def _of_pieces(block: Block, shape: Shape, simplices: Ints, used: Ints) -> Block:
    """A block of the used simplices, (elements, places, vertices), with ascending vertices."""
    entities = None if block.entities is None else np.repeat(block.entities, used.sum(axis=1))
    return Block(shape, np.sort(simplices[used], axis=1), block.labels, entities)


def _of_lower_dimension(block: Block, rank: Ints) -> Block:
    """Faces, edges or points as those of the split cells."""
    vertices = block.nodes[:, : block.shape.size]
    if block.shape != QUADRILATERAL:
        return block._replace(nodes=vertices)
    triangles = _halved(vertices, rank)
    return _of_pieces(block, TRIANGLE, triangles, splitting.distinct(triangles))


def _halved(quadrilaterals: Ints, rank: Ints, other_diagonal: bool = False) -> Ints:
    corners = splitting.halves(rank[quadrilaterals]) ^ int(other_diagonal)
    return np.take_along_axis(quadrilaterals[:, None], corners, axis=2)


def _check_diagonals(split: SplitMesh, rank: Ints) -> None:
    """Refuse triangles that cross the cut of a quadrilateral face: they would leave a slit."""
    faces = [m.nodes[:, face] for m in split.maps for face in m.shape.faces if len(face) == 4]
    if not faces:
        return
    quadrilaterals = np.concatenate(faces)
    crossing = _halved(
        quadrilaterals[splitting.distinct(quadrilaterals)], rank, other_diagonal=True
    ).reshape(-1, 3)
    keys = row_keys(np.concatenate([crossing, split.cells[:, face_vertices(3)].reshape(-1, 3)]))
    if (found := np.isin(keys[: len(crossing)], keys[len(crossing) :])).any():
        place = describe_place(split.x[crossing[found.argmax()]].mean(axis=0))
        raise InputError(
            f"a quadrilateral face meets two triangular ones at {place}; mesh it with pyramids "
            "between the two kinds of cells, or with tetrahedra alone"
        )
