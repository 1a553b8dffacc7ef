"""The coefficient, the source and the boundary conditions, from their values on groups."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import Group, GroupedMesh, matching
from scfe_dolfinx.io.problem_file import document
from scfe_dolfinx.io.problem_file.expression import Value, balanced, translate
from scfe_dolfinx.io.problem_file.schema import Entry

_NOBODY = -1


@dataclass(frozen=True)
class Conditions:
    """Boundary conditions as `Problem` takes them, and the key in the file of each facet tag."""

    facet_tags: mesh.MeshTags | None
    dirichlet: dict[int, Value]
    neumann: dict[int, Value]
    keys: dict[int, str]


def piecewise(
    entries: Sequence[Entry], domain: Domain, names: Mapping[str, Value], *, everywhere: bool
) -> Value:
    """A datum from its values on regions.

    Args:
        entries: The values, with their regions.
        domain: The mesh.
        names: What the names in formulas stand for.
        everywhere: Whether a cell without a value is a mistake. Otherwise it gets 0.
    """
    arrays = domain.arrays
    values = _values(entries, names)
    groups = [_group(entry, arrays, "region") for entry in entries]
    # The first entry with a value stands for all that have it.
    first: dict[Value, int] = {}
    same = np.array([first.setdefault(value, i) for i, value in enumerate(values)], dtype=int)
    owner = _owners(entries, groups, same, len(arrays.cells), "cells")
    if None in groups:
        owner[owner == _NOBODY] = groups.index(None)
    if everywhere and (owner == _NOBODY).any():
        raise InputError(_uncovered(arrays.regions, owner == _NOBODY))

    owner = np.append(same, _NOBODY)[owner]
    present = np.unique(owner)
    if len(present) == 1:
        return 0.0 if present[0] == _NOBODY else values[present[0]]
    # However many regions have plain numbers, one function holds them all.
    numbers = np.array([value if isinstance(value, float) else 0.0 for value in [*values, 0.0]])
    terms = [domain.cell_function(numbers[owner])] if numbers[present].any() else []
    for i in present[present != _NOBODY]:
        if not isinstance(values[i], float):
            terms.append(_restricted(values[i], domain.cell_function(owner == i)))
    return balanced(operator.add, terms) if terms else 0.0


def conditions(
    dirichlet: Sequence[Entry], neumann: Sequence[Entry], domain: Domain, names: Mapping[str, Value]
) -> Conditions:
    """Boundary conditions from their values on boundaries. Facets keep the file's numbers."""
    arrays, entries = domain.arrays, [*dirichlet, *neumann]
    if not entries:
        return Conditions(None, {}, {}, {})
    values = _values(entries, names)
    groups = [_group(entry, arrays, "boundary") for entry in entries]
    first: dict[tuple[bool, Value], int] = {}
    same = np.array([first.setdefault((i < len(dirichlet), v), i) for i, v in enumerate(values)])
    owner = _owners(entries, groups, same, len(arrays.exterior), "facets")
    if None in groups:
        owner[arrays.exterior & (owner == _NOBODY)] = groups.index(None)

    tags = _facet_numbers(groups)
    present = np.unique(owner[owner != _NOBODY])
    return Conditions(
        domain.facet_tags(np.array([*tags, 0], dtype=np.int32)[owner]),
        dirichlet={tags[i]: values[i] for i in present if i < len(dirichlet)},
        neumann={tags[i]: values[i] for i in present if i >= len(dirichlet)},
        keys={tag: entry.where for tag, entry in zip(tags, entries, strict=True)},
    )


def _restricted(value: Value, indicator: fem.Function) -> Value:
    """A value on a region. A formula in x may be NaN elsewhere, which no factor of 0 removes."""
    if has_type(value, ufl.SpatialCoordinate):
        return ufl.conditional(ufl.gt(indicator, 0.5), value, 0.0)
    return indicator * value


def _values(entries: Sequence[Entry], names: Mapping[str, Value]) -> list[Value]:
    values = []
    for entry in entries:
        with blame(entry.where):
            values.append(translate(entry.formula, names))
    return values


def _group(entry: Entry, arrays: GroupedMesh, kind: str) -> Group | None:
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


def _owners(
    entries: Sequence[Entry], groups: Sequence[Group | None], same: Ints, count: int, what: str
) -> Ints:
    """For each of `count` members, the first entry that names it. Later ones must agree."""
    defaults = [entry.where for entry, group in zip(entries, groups, strict=True) if not group]
    if len(defaults) > 1:
        raise InputError(f"{' and '.join(defaults)} both claim all other {what}; keep one of them")
    owner = np.full(count, _NOBODY)
    for i, group in enumerate(groups):
        if group is None:
            continue
        earlier = owner[group.members]
        if (rivals := earlier[(earlier != _NOBODY) & (same[earlier] != same[i])]).size:
            raise InputError(
                f"{entries[rivals[0]].where} and {entries[i].where} give different values to the "
                f"same {what}, since the groups overlap; remove one, or call the larger `default`"
            )
        owner[group.members[earlier == _NOBODY]] = i
    return owner


def _facet_numbers(groups: Sequence[Group | None]) -> list[int]:
    """A distinct positive tag for each entry: the number of its group where that will do."""
    numbers = [group.number if group and 0 < group.number < 2**30 else 0 for group in groups]
    tags: list[int] = []
    for number in numbers:
        tags.append(number if number and number not in tags else max(numbers + tags) + 1)
    return tags


def _uncovered(regions: Sequence[Group], bare: NDArray[np.bool_]) -> str:
    touched = [region for region in regions if bare[region.members].any()]
    named = [region for region in touched if bare[region.members].all()] or touched
    if not named:
        return f"coefficient: {bare.sum()} cells are in no region; add `default = ...` for them"
    keys = ", ".join(repr(region.key) for region in named)
    return f"coefficient: no value for the region {keys}; give each one, or add `default = ...`"
