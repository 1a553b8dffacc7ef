"""Which entry of a problem file holds on each cell or facet, where groups may overlap."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.mesh_file.groups import Group, GroupedMesh, matching
from scfe_dolfinx.io.problem_file import document
from scfe_dolfinx.io.problem_file.entries import Entry

NOBODY = -1


def group_of(entry: Entry[Any], arrays: GroupedMesh, kind: str) -> Group | None:
    """The group of an entry, or None if the entry is for whatever the others leave."""
    if entry.group is None:
        return None
    with blame(entry.where):
        if entry.group == "default":
            if named := matching(arrays.groups(kind), "default"):
                raise InputError(
                    f"the mesh has a {kind} called 'default', and the word also means all that is "
                    f"not named; call the {kind} by its number, {named[0].number}, or rename it"
                )
            return None
        return arrays.find(entry.group, kind, document.misplaced(entry.group))


def kinds_called(key: str, arrays: GroupedMesh) -> list[str]:
    """Which of "region" and "boundary" a name stands for, in this order: one or both."""
    kinds = [kind for kind in ("region", "boundary") if matching(arrays.groups(kind), key)]
    if not kinds:
        known = (group.key for group in (*arrays.regions, *arrays.boundaries))
        raise InputError(unknown_name("region or boundary", key, known))
    return kinds


def first_alike(values: Iterable[Hashable]) -> Ints:
    """For each value, the position of the first one that equals it."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(value, i) for i, value in enumerate(values)], dtype=int)


def owners(
    entries: Sequence[Entry[Any]],
    groups: Sequence[Group | None],
    alike: Ints,
    by_default: NDArray[np.bool_],
    what: str,
    conflict: Callable[[int, int], str | None] = lambda first, second: None,
) -> Ints:
    """For each cell or side, the first entry that names it, or `NOBODY`. Later ones must agree.

    Args:
        entries: The entries.
        groups: The group of each entry, from `group_of`.
        alike: For each entry, the first one with the same value, from `first_alike`.
        by_default: For each cell or side, whether a default may hold on it.
        what: "cells" or "facets".
        conflict: The complaint about two entries that disagree, if the usual one will not do.
    """
    defaults = [entry.where for entry, group in zip(entries, groups, strict=True) if not group]
    if len(defaults) > 1:
        raise InputError(f"{' and '.join(defaults)} both claim all other {what}; keep one of them")
    owner = np.full(len(by_default), NOBODY)
    for i, group in enumerate(groups):
        if group is None:
            continue
        earlier = owner[group.members]
        if (rivals := earlier[(earlier != NOBODY) & (alike[earlier] != alike[i])]).size:
            complaint = conflict(rivals[0], i) or (
                f"give different values to the same {what}, since the groups overlap; "
                "remove one, or call the larger `default`"
            )
            raise InputError(f"{entries[rivals[0]].where} and {entries[i].where} {complaint}")
        owner[group.members[earlier == NOBODY]] = i
    if None in groups:
        owner[by_default & (owner == NOBODY)] = groups.index(None)
    return owner
