"""Which of many axis-parallel boxes meet.

A tree of boxes finds them in near linear time on graded and stretched cells too, where the balls of
SciPy's trees hold thousands of neighbours. DOLFINx's tree would need a live mesh.
"""

from collections.abc import Iterator

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, chunks

# A pair of boxes makes four pairs of their halves, each with some numbers for each coordinate.
_NUMBERS_PER_PAIR = 16


def meeting_pairs(
    low: Floats, high: Floats, share: slice = slice(None)
) -> Iterator[tuple[Ints, Ints]]:
    """Each pair of distinct boxes that meet, once and in batches, from their corners (n, d).

    With the shares `slice(k, None, count)` for all k below a count, each pair comes in one of them.
    """
    depth = (len(low) - 1).bit_length()
    leaves = _leaf_order((low + high) / 2, depth)
    # The tree is full, so some boxes come twice. NaN makes the second copy meet nothing.
    corners = np.full((2, low.shape[1], len(leaves)), np.nan)
    corners[:, :, np.unique(leaves, return_index=True)[1]] = low.T, high.T
    levels = [(corners[0], corners[1])]
    for _ in range(depth):
        low, high = levels[-1]
        levels.append((np.fmin(low[:, ::2], low[:, 1::2]), np.fmax(high[:, ::2], high[:, 1::2])))

    def descend(level: int, first: Ints, second: Ints) -> Iterator[tuple[Ints, Ints]]:
        for lower, upper in zip(*levels[level], strict=True):
            meet = (lower[first] <= upper[second]) & (lower[second] <= upper[first])
            first, second = first[meet], second[meet]
        if not level:
            yield leaves[first], leaves[second]
            return
        for part in chunks(len(first), _NUMBERS_PER_PAIR):
            a, b = 2 * first[part], 2 * second[part]
            halves = np.concatenate([a, a, a + 1, a + 1]), np.concatenate([b, b + 1, b, b + 1])
            yield from descend(level - 1, *halves)

    for level in range(depth):  # Two leaves part at one level, where they lie in sibling boxes.
        siblings = np.arange(0, 2 ** (depth - level), 2)[share]
        yield from descend(level, siblings, siblings + 1)


def _leaf_order(centres: Floats, depth: int) -> Ints:
    """The box at each of the 2^depth leaves, from median splits of `centres`. Some come twice."""
    order = np.arange(2**depth) * len(centres) >> depth
    for level in range(depth):
        groups = order.reshape(2**level, -1)
        x = np.take(centres.T, groups, axis=1)
        along = x[np.ptp(x, axis=2).argmax(axis=0), np.arange(len(groups))]
        order = np.take_along_axis(groups, np.argpartition(along, groups.shape[1] // 2), axis=1)
    return order.ravel()
