"""Marking on per-point meshes, for the error of the interpolant and not of each point.

On a cell that several points have, their errors vary smoothly with y and cancel in the interpolant.
Errors on different cells are independent, so the Lagrange functions amplify them. The squared error
at y is therefore forecast as

    sum over distinct cells T of (sum over the points p that have T of L_p(y) eta_pT)^2,

and a point leaves the mesh of others only where its own error is much smaller than theirs.
"""

from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh.function_data import FunctionData, groups_by_mesh
from scfe_dolfinx.parallel import Comm, summed_by_key

SKETCH = 512  # So many numbers stand for a point's indicators, and give the forecast to 3%.
PROJECTIONS = 16  # So many random sums over y stand for all of them in the marking.
# Points are refined alike while each needs this share of the cells that are then marked.
_NEEDED = 0.7


def sketch(data: FunctionData, size: float) -> Floats:
    """A CountSketch of eta_T by cell, which keeps lengths on average. Their norm is made `size`."""
    keys, roots = data.mesh.keys, np.sqrt(data.error / max(data.error.sum(), 1e-300))
    signs = np.where(keys >> np.uint64(63), -size, size)
    return np.bincount((keys % np.uint64(SKETCH)).astype(np.intp), signs * roots, SKETCH)


def priorities(
    comm: Comm, functions: Mapping[int, FunctionData], weights: Floats, projections: Floats
) -> dict[int, Floats]:
    """What refining each cell of each of this rank's points gains. Collective.

    It is an equal share of the cell's term in the forecast, but at most the point's own error.

    Args:
        comm: The ranks.
        functions: The solutions, with their squared indicators.
        weights: For each point, the weighted sum of L_p^2 over samples of y.
        projections: Rows whose dot products estimate those sums of L_p L_q, (points, n).
    """
    groups = groups_by_mesh(functions)
    keys, sums = [np.empty(0, np.uint64)], [np.empty((0, 2 + projections.shape[1]))]
    for points in groups:
        squares = np.column_stack([functions[p].error for p in points])
        moments = squares.sum(axis=1), np.einsum("cp,cp->c", squares, squares)
        sums.append(np.column_stack([*moments, np.sqrt(squares) @ projections[points]]))
        keys.append(functions[points[0]].mesh.keys)
    total = summed_by_key(comm, np.concatenate(keys), np.vstack(sums))
    sharing = np.maximum(total[:, 0] ** 2 / np.maximum(total[:, 1], 1e-300), 1)
    shares = np.einsum("cn,cn->c", total[:, 2:], total[:, 2:]) / sharing
    by_group = np.split(shares, np.cumsum([len(part) for part in keys]))[1:-1]
    weights = np.maximum(weights, weights.mean())
    return {
        p: np.minimum(share, weights[p] * functions[p].error)
        for points, share in zip(groups, by_group, strict=True)
        for p in points
    }


def alike(marks: Mapping[int, Ints], exactly: bool) -> list[tuple[list[int], Ints]]:
    """Sets of the points of one mesh that are to be refined alike, each with all of its marks.

    Args:
        marks: For each point a bit for each cell, as `np.packbits` gives them.
        exactly: Whether no point may get a mark that is not its own.
    """
    needed = 1 if exactly else _NEEDED
    counts = {p: _count(bits) for p, bits in marks.items()}
    sets: list[tuple[list[int], Ints]] = []
    for p in sorted(marks, key=lambda p: (-counts[p], p)):
        for points, union in sets:
            if counts[p] >= needed * _count(union | marks[p]):
                points.append(p)
                union[:] |= marks[p]
                break
        else:
            sets.append(([p], marks[p].copy()))
    return sets


def _count(bits: Ints) -> int:
    return int.from_bytes(bits.tobytes()).bit_count()
