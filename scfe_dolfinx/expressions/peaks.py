"""Searching simplices for values of a tree that lie outside given ranges, by branch and bound."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.expressions.enclosure import Enclosure
from scfe_dolfinx.expressions.evaluation import Fields
from scfe_dolfinx.expressions.intervals import Interval
from scfe_dolfinx.expressions.trees import Expr
from scfe_dolfinx.mesh.points import QuadraturePoints

# Below this share of the largest coordinate, rounding distorts a simplex.
SMALLEST = 1e-10
# A value counts as outside if it passes its range by this share of the tree's largest value.
_NOTICED = 1e-3
_TOTAL_PIECES = 40_000  # All simplices together keep about this many, which bounds the work.
_MIN_PIECES = 16  # Each simplex may keep this many, however many simplices there are.
_DOUBTFUL = 0.05  # A piece that was dropped matters if it may pass its range by this share.


class Peaks(NamedTuple):
    """What a search found in each simplex.

    Attributes:
        found: Whether it has a value outside its range.
        too_narrow: Whether it may have one in a piece that is lost in rounding.
        undecided: Whether the enclosures were too wide to rule one out.
        amplitude: The largest absolute value that is known.
    """

    found: npt.NDArray[np.bool_]
    too_narrow: npt.NDArray[np.bool_]
    undecided: npt.NDArray[np.bool_]
    amplitude: float


def find_peaks(
    expr: Expr,
    fields: Fields,
    corners: QuadraturePoints,
    ranges: Interval,
    amplitude: float,
    given: Mapping[Expr, Any],
) -> Peaks:
    """Halve the pieces whose enclosures leave their simplex's range, until a centre does.

    Args:
        expr: The tree.
        fields: The captured functions and constants.
        corners: The vertices of the simplices.
        ranges: The values that need no attention on each.
        amplitude: The largest absolute value that is known so far.
        given: Values of further terminals.
    """
    degrees: dict[Expr, float] = {}
    smallest = SMALLEST * np.abs(fields.extent).max()
    seen, tiny, dropped = np.zeros((3, len(corners)))
    for part in chunks(len(corners), 32):
        pieces, owners = corners[part], np.arange(part.start, part.stop)
        while len(owners):
            enclosure = Enclosure(fields, pieces, given, degrees)
            (low, high), values = enclosure(expr), enclosure.at_centres(expr).astype(float)
            least, largest = ranges[0][owners], ranges[1][owners]
            amplitude = float(np.abs(values).max(where=np.isfinite(values), initial=amplitude))
            np.fmax.at(seen, owners, np.maximum(values - largest, least - values))
            excess = np.maximum(high - largest, least - low)
            live = np.flatnonzero((excess > _NOTICED * amplitude) & (seen[owners] <= excess / 10))
            live, surplus = _beam(live, owners, excess)
            np.maximum.at(dropped, owners[surplus], excess[surplus])
            lost = np.ptp(pieces.x[live], axis=1).max(axis=1) < smallest
            np.maximum.at(tiny, owners[live[lost]], excess[live[lost]])
            pieces, owners = _halves(pieces[live[~lost]]), np.tile(owners[live[~lost]], 2)
    found = seen > _NOTICED * amplitude
    too_narrow, undecided = (np.array([tiny, dropped]) > _DOUBTFUL * amplitude) & ~found
    return Peaks(found, too_narrow, undecided, amplitude)


def _beam(live: Ints, owners: Ints, excess: Floats) -> tuple[Ints, Ints]:
    """Split pieces into those to keep, which may pass their simplex's range most, and the rest."""
    order = live[np.lexsort((-excess[live], owners[live]))]
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    width = max(_MIN_PIECES, math.ceil(_TOTAL_PIECES / max(int(np.sum(ranks == 0)), 1)))
    return order[ranks < width], order[ranks >= width]


def _halves(pieces: QuadraturePoints) -> QuadraturePoints:
    """Bisect the longest edges: all first halves, and then all second ones."""
    x, rows = pieces.x, np.arange(len(pieces))
    edges = np.transpose(np.triu_indices(x.shape[1], 1))
    ends = edges[np.linalg.norm(x[:, edges[:, 0]] - x[:, edges[:, 1]], axis=2).argmax(axis=1)].T
    halves = np.stack([x, x])
    for half, end in zip(halves, ends, strict=True):
        half[rows, end] = (x[rows, ends[0]] + x[rows, ends[1]]) / 2
    return replace(pieces[np.tile(rows, 2)], x=halves.reshape(-1, *x.shape[1:]))
