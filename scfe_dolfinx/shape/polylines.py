"""The curves that chains of straight segments stand for, in the plane or in space.

Segments in one line form a side. Two sides of the lengths L and M that meet at the angle t show the
curvature k = 2 t / (L + M), and a side with that curvature bulges by k s (L - s) / 2 at the
distance s from its end.
"""

from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.mesh.initial import components
from scfe_dolfinx.shape import kinks
from scfe_dolfinx.shape.kinks import FLAT, SHARPEST, UNKNOWN_ENTITY, Mask

_LEAST_RUN = 3  # A chamfer has two kinks.
_SIMILAR = 2.5  # Neighbours on a curve differ by less. Where it meets a tangent, the kink is half.
_EQUAL = 1.02  # Two kinks or sides of one circle differ by less than this factor.
_LONGEST_ARC = 1.5  # A longer segment, compared with its neighbour on the same circle, is a chord.


class _Sides(NamedTuple):
    """For each segment: its side, and that side's length, number of segments and centre."""

    number: Ints
    length: Floats
    pieces: Ints
    centre: Floats


class _Kinks(NamedTuple):
    """Where two sides meet: their segments there (n, 2), the angle, and the way to the outside."""

    segments: Ints
    angle: Floats
    outwards: Floats


def line_bulges(x: Floats, segments: Ints, chains: Ints, entities: Ints) -> Floats:
    """The way to the curve from each segment's two ends and from its middle, (n, 3, d).

    Args:
        x: The vertices.
        segments: The two vertices of each segment.
        chains: Only segments that have the same number here can continue one another.
        entities: The entity of each segment.
    """
    ends = x[segments]
    tangents = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(tangents, axis=1)
    tangents /= lengths[:, None]
    joints, end = np.divmod(kinks.paired(segments.ravel(), np.repeat(chains, 2)), 2)
    away = tangents[joints] * (1 - 2 * end)[:, :, None]
    angles = kinks.turning_angles(away)
    bent = (angles > FLAT) & (angles <= SHARPEST)
    if not bent.any():
        return np.zeros((len(segments), 3, x.shape[1]))

    straight = joints[(angles <= FLAT) & np.equal(*entities[joints].T)]
    sides = _sides(ends, lengths, straight)
    entities = kinks.trusted_entities(
        entities, joints, angles, sides.pieces[joints].max(axis=1) > 1
    )
    found = _Kinks(joints[bent], angles[bent], -away[bent].sum(axis=1))
    curvatures = _curvatures(found, _smooth(found, sides, entities), sides, tangents)

    nodes = np.concatenate([ends, ends.mean(axis=1, keepdims=True)], axis=1)
    off_centre = np.sum((nodes - sides.centre[:, None]) ** 2, axis=2)
    parabola = (sides.length[:, None] ** 2 / 4 - off_centre) / 2
    parabola[parabola < FLAT * lengths[:, None] ** 2] = 0  # The ends of a side stay in place.
    return parabola[:, :, None] * curvatures[:, None]


def _sides(ends: Floats, lengths: Floats, straight: Ints) -> _Sides:
    side = components(len(lengths), *straight.T)
    total = np.bincount(side, lengths)
    moments = np.transpose([np.bincount(side, lengths * mid) for mid in ends.mean(axis=1).T])
    return _Sides(side, total[side], np.bincount(side)[side], moments[side] / total[side, None])


def _smooth(found: _Kinks, sides: _Sides, entities: Ints) -> Mask:
    """For each kink and each of its two sides, whether it shows that side's curvature, (n, 2)."""
    first, second = entities[found.segments].T
    within = (first == second) & (first != UNKNOWN_ENTITY)
    unknown = (first == UNKNOWN_ENTITY) & (second == UNKNOWN_ENTITY)
    smooth = within | _in_runs(found, sides, unknown)
    return smooth[:, None] | _single_arcs(found, sides, within, first != second)


def _in_runs(found: _Kinks, sides: _Sides, unknown: Mask) -> Mask:
    """The kinks in a run of similar ones, of which some are small, between sides that are alike."""
    lengths, counts = sides.length[found.segments], sides.pieces[found.segments]
    neighbours = kinks.paired(sides.number[found.segments].ravel()) // 2
    same_way = np.einsum("ni,ni->n", *found.outwards[neighbours.T]) > 0
    ratios = _ratios(found.angle[neighbours])
    linked = unknown[neighbours].all(axis=1) & same_way & (ratios <= _SIMILAR)
    run, small = components(len(unknown), *neighbours[linked].T), kinks.is_small(found.angle)
    in_run = np.bincount(run, small)[run] >= _LEAST_RUN
    linked &= small[neighbours].all(axis=1)
    regular = (ratios <= _EQUAL) & (_ratios(lengths)[neighbours] <= _EQUAL).all(axis=1)
    in_run[neighbours[linked & regular]] = True  # Two kinks will do if they lie on one circle.
    count = counts[:, 0]
    halved = (count & (count - 1) == 0) & (found.angle <= kinks.REFINED)
    alike = (count == counts[:, 1]) & (_ratios(lengths) <= _SIMILAR)
    return in_run & alike & ((count == 1) | halved)


def _single_arcs(found: _Kinks, sides: _Sides, within: Mask, between: Mask) -> Mask:
    """The kinks, (n, 2), at which a side of another entity goes on along its neighbour's circle.

    An arc with a single segment has no kink of its own.
    """
    segments, lengths = found.segments, sides.length[found.segments]
    shown = 2 * found.angle / lengths.sum(axis=1)
    known, outwards = np.zeros(len(sides.number)), np.zeros_like(sides.centre)
    known[segments[within]] = shown[within, None]
    outwards[segments[within]] = found.outwards[within, None]
    other = segments[:, ::-1]
    on_circle = np.abs(known[other] / shown[:, None] - 1) <= _EQUAL - 1
    on_circle &= np.einsum("nsi,ni->ns", outwards[other], found.outwards) > 0
    single = (sides.pieces[segments] == 1) & (known[segments] == 0)
    return between[:, None] & single & on_circle & (lengths <= _LONGEST_ARC * lengths[:, ::-1])


def _curvatures(found: _Kinks, smooth: Mask, sides: _Sides, tangents: Floats) -> Floats:
    """For each segment its side's curvature, as a vector to the outside: the mean of its kinks'."""
    kink, which = np.nonzero(smooth)
    segment = found.segments[kink, which]
    outwards, along = found.outwards[kink], tangents[segment]
    outwards -= np.einsum("ni,ni->n", outwards, along)[:, None] * along
    sizes = 2 * found.angle[kink] / sides.length[found.segments[kink]].sum(axis=1)
    sums = np.zeros_like(tangents)
    vectors = outwards * (sizes / np.linalg.norm(outwards, axis=1))[:, None]
    np.add.at(sums, sides.number[segment], vectors)
    counts = np.bincount(sides.number[segment], minlength=len(sums))
    return (sums / np.maximum(counts, 1)[:, None])[sides.number]


def _ratios(pairs: Floats) -> Floats:
    return pairs.max(axis=1) / pairs.min(axis=1)
