"""What tells a kink, where straight sides stand for a curve, from a corner that the part has.

A mesh file may say which facets lie on one curve or surface of its geometry, which Gmsh calls an
entity. A kink within an entity is a curve that was cut short, and one between two is a corner.
Without entities, or in one that holds a plain corner, only a run of similar small kinks counts.
"""

import math

import numpy as np
import numpy.typing as npt

from scfe_dolfinx.arrays import Floats, Ints, classes_of

type Mask = npt.NDArray[np.bool_]

UNKNOWN_ENTITY = -1
# Rounded coordinates bend a plane by up to this angle. A curve with smaller kinks misses its area
# by a share of 2e-7.
FLAT = 1e-3
SHARPEST = math.radians(80)  # No mesh generator cuts a curve more coarsely.
# A finer copy of a round mesh has smaller kinks than this. With larger ones, it is a polygon's.
REFINED = math.radians(25)
_SMALL = math.radians(41)  # Between the kinks of a nonagon and those of an octagon.
_HEPTAGON = 2 * math.pi / 7  # Gmsh gives a small circle seven sides, and hardly a part has those.


def paired(*keys: Ints) -> Ints:
    """The positions, (pairs, 2), of the items that share all their keys with exactly one other."""
    classes = classes_of(keys, len(keys[0]))[0]
    twice = np.flatnonzero(np.bincount(classes)[classes] == 2)
    return twice[np.argsort(classes[twice], kind="stable")].reshape(-1, 2)


def turning_angles(directions: Floats) -> Floats:
    """The angle between two sides, zero if flat, from unit vectors (n, 2, d) into them."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(directions.sum(axis=1), axis=1) / 2, 1))


def is_small(angles: Floats) -> Mask:
    """Whether kinks of these angles suggest a curve, if there is a run of them."""
    return (angles <= _SMALL) | (np.abs(angles - _HEPTAGON) < FLAT)


def trusted_entities(entities: Ints, joints: Ints, angles: Floats, beside_flat: Mask) -> Ints:
    """The entity of each facet, or `UNKNOWN_ENTITY` if that is no smooth curve or surface.

    Converted files often have one entity for a whole boundary. A right angle gives that away, and
    so does a kink beside a flat stretch.

    Args:
        entities: The entity of each facet, as the file has it.
        joints: The pairs of facets that meet, (n, 2).
        angles: The turning angle at each joint.
        beside_flat: Whether one of its facets is part of a flat stretch.
    """
    first, second = entities[joints].T
    corner = (np.abs(angles - math.pi / 2) < FLAT) | (beside_flat & (angles > FLAT))
    return np.where(np.isin(entities, first[corner & (first == second)]), UNKNOWN_ENTITY, entities)
