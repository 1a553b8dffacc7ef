"""Which facets and cells each entry of the table of motions moves, and how far."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.problem_file.amounts import Amounts
from scfe_dolfinx.io.problem_file.entries import Entry
from scfe_dolfinx.io.problem_file.initial_groups import InitialGroups
from scfe_dolfinx.io.problem_file.motions import Motion
from scfe_dolfinx.io.problem_file.ownership import group_of, kinds_called
from scfe_dolfinx.mesh.points import describe_place

_NO_CELLS = np.empty(0, dtype=int)


class Move(NamedTuple):
    """The offset or the shift of one entry.

    Attributes:
        where: The entry's key.
        facets: For each initial facet, 0 if it is not in the group. Else it is 1, or for an offset
            -1 if that goes into the facet's `facet_cell`.
        cells: The initial cells that it shifts.
        multiples: For some of `Amounts.distinct`, how far it moves for each unit of that: one
            number for an offset, and a vector for a shift.
    """

    where: str
    is_offset: bool
    facets: Ints
    cells: Ints
    multiples: dict[int, Floats]


def moves_of(
    entries: Sequence[Entry[Motion]], groups: InitialGroups, amounts: Amounts
) -> list[Move]:
    """The offsets and shifts of some entries. Those that overlap must agree."""
    members = [_members(entry, groups) for entry in entries]
    rest = groups.domain.arrays.exterior & ~groups.domain.on_axis
    for sides, cells in members:
        if sides is not None and not len(cells):
            rest[sides] = False
    moves: list[Move] = []
    for entry, (sides, cells) in zip(entries, members, strict=True):
        moved = np.flatnonzero(rest) if sides is None else sides
        with blame(entry.where):
            moves += _moves(entry, moved, cells, groups, amounts)
    for first, second in itertools.combinations(moves, 2):
        if first.is_offset == second.is_offset:
            _check_agreement(first, second, groups)
    return moves


def _members(entry: Entry[Motion], groups: InitialGroups) -> tuple[Ints | None, Ints]:
    """The file's sides that an entry moves, or None for the default, and its cells."""
    arrays, on_axis, key = groups.domain.arrays, groups.domain.on_axis, str(entry.group)
    if key != "default":
        with blame(entry.where):
            if _kind(key, entry.value, groups) == "region":
                cells, width = arrays.find(key, "region").members, arrays.cells.shape[1]
                return (width * cells[:, None] + np.arange(width)).ravel(), cells
    if not (group := group_of(entry, arrays, "boundary")):
        return None, _NO_CELLS
    if on_axis[group.members].all():
        raise InputError(f"{entry.where}: the boundary lies on the axis, which cannot move")
    return group.members[~on_axis[group.members]], _NO_CELLS


def _kind(key: str, motion: Motion, groups: InitialGroups) -> str:
    kinds = kinds_called(key, groups.domain.arrays)
    if motion.offset is not None and "boundary" not in kinds:
        raise InputError(
            f"{key!r} is a region, which has no normal; give the offset to its boundary, with "
            f'out_of = "{key}", or shift the region'
        )
    if motion.offset is None and len(kinds) > 1:
        raise InputError(
            f"both a region and a boundary are called {key!r}; add offset = 0 for the boundary, "
            "or give the region another name or number in the mesh"
        )
    return kinds[-1]


def _moves(
    entry: Entry[Motion], sides: Ints, cells: Ints, groups: InitialGroups, amounts: Amounts
) -> Iterator[Move]:
    motion, dim = entry.value, groups.initial.dim
    if motion.offset is not None:
        with blame("offset"):
            multiples = {k: np.array([m]) for k, m in amounts.read(motion.offset).items()}
        facets = np.zeros(len(groups.initial.on_boundary), dtype=np.int8)
        if multiples or motion.out_of:
            behind = _sides_behind(sides, motion.out_of, groups)
            facets[groups.facet[behind]] = groups.outwards[behind]
        yield Move(entry.where, True, facets, _NO_CELLS, multiples)
    if motion.shift:
        vectors: dict[int, Floats] = {}
        with blame("shift"):
            if len(motion.shift) != dim:
                raise InputError(
                    f"found {len(motion.shift)} distances, but the mesh is in {dim}D; give one "
                    f"along each of {', '.join(groups.domain.arrays.axes)}"
                )
            for axis, tree in enumerate(motion.shift):
                for k, multiple in amounts.read(tree).items():
                    vectors.setdefault(k, np.zeros(dim))[axis] = multiple
        facets = np.zeros(len(groups.initial.on_boundary), dtype=np.int8)
        facets[groups.facet[sides]] = 1
        yield Move(entry.where, False, facets, groups.cell[cells], vectors)


def _sides_behind(sides: Ints, out_of: str | None, groups: InitialGroups) -> Ints:
    """For each facet of a boundary, the side that an offset leaves."""
    arrays = groups.domain.arrays
    cells = sides // arrays.cells.shape[1]

    def strays(members: Ints) -> Ints:
        """The facets that do not have these cells on exactly one side."""
        facets, rows = np.unique(groups.facet[sides], return_inverse=True)
        return facets[np.bincount(rows, np.isin(cells, members)) != 1]

    if out_of is None and arrays.exterior[sides].all():
        return sides
    fitting = [f'"{group.key}"' for group in arrays.regions if not len(strays(group.members))]
    fix = f"write out_of = {' or '.join(fitting)}"
    if not fitting:
        fix = "no region lies on just one side of all of it, so split it in the mesh, or shift it"
    if out_of is None:
        raise InputError(
            f"the boundary lies inside the domain, so its offset has no direction; {fix}"
        )
    with blame("out_of"):
        members = arrays.find(out_of, "region").members
        if len(wrong := strays(members)):
            raise InputError(
                f"at {_place(wrong[0], groups)} the region {out_of!r} lies on both sides of the "
                f"boundary or on neither; {fix}"
            )
    return sides[np.isin(cells, members)]


def _check_agreement(first: Move, second: Move, groups: InitialGroups) -> None:
    signs = first.facets * second.facets
    for sign, k in itertools.product((1, -1), first.multiples | second.multiples):
        ours, theirs = first.multiples.get(k, 0.0), second.multiples.get(k, 0.0)
        shared = np.flatnonzero(signs == sign)
        if len(shared) and not np.allclose(ours, sign * theirs, atol=0):
            raise InputError(
                f"{first.where} and {second.where} contradict each other at "
                f"{_place(shared[0], groups)}, where they move the same facets differently; give "
                f"them the same {'offset' if first.is_offset else 'shift'}, or keep only one"
            )


def _place(facet: int, groups: InitialGroups) -> str:
    initial = groups.initial
    return describe_place(initial.x[initial.facet_vertices(np.array([facet]))[0, 0]])
