"""The boundary conditions, from their values on boundaries."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import mesh

from scfe_dolfinx.io.blame import blame, dotted
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.mesh_file.groups import Group
from scfe_dolfinx.io.problem_file.entries import Convection, Entry
from scfe_dolfinx.io.problem_file.expression import Value, translate
from scfe_dolfinx.io.problem_file.ownership import NOBODY, first_alike, group_of, owners
from scfe_dolfinx.io.problem_file.schema import Statement


@dataclasses.dataclass(frozen=True)
class Conditions:
    """Boundary conditions as `Problem` takes them.

    Attributes:
        keys: The key in the file of each facet tag.
        names: What a reader would call the facets of each tag.
    """

    facet_tags: mesh.MeshTags | None
    dirichlet: dict[int, Value]
    neumann: dict[int, Value]
    robin: dict[int, tuple[Value, Value]]
    keys: dict[int, str]
    names: dict[int, str]


def conditions(statement: Statement, domain: Domain, names: Mapping[str, Value]) -> Conditions:
    """The conditions that a file states. Facets keep the file's numbers. Collective."""
    tables: dict[str, Sequence[Entry[Any]]] = {
        "dirichlet": statement.dirichlet,
        "neumann": statement.neumann,
        "robin": statement.robin,
    }
    kinds = [kind for kind, table in tables.items() for _ in table]
    entries = [entry for table in tables.values() for entry in table]
    values = [_value(entry, names) for entry in entries]
    groups = [_off_axis(group_of(entry, domain.arrays, "boundary"), domain) for entry in entries]
    owner = owners(
        entries,
        groups,
        first_alike(zip(kinds, values, strict=True)),
        domain.arrays.exterior & ~domain.on_axis,
        "facets",
        lambda first, second: _two_conditions(kinds[first], kinds[second]),
    )

    tags = _facet_numbers(groups)
    side_tags = np.array([*tags, 0], dtype=np.int32)[owner]
    by_kind: dict[str, dict[int, Any]] = {kind: {} for kind in tables}
    for i in np.unique(owner[owner != NOBODY]):
        by_kind[kinds[i]][tags[i]] = values[i]
    return Conditions(
        domain.facet_tags(side_tags) if entries else None,
        **by_kind,
        keys={tag: entry.where for tag, entry in zip(tags, entries, strict=True)},
        names={
            tag: group.key if group else "the rest of the boundary"
            for tag, group in zip(tags, groups, strict=True)
        },
    )


def _value(entry: Entry[Any], names: Mapping[str, Value]) -> Value | tuple[Value, Value]:
    if not isinstance(entry.value, Convection):
        with blame(entry.where):
            return translate(entry.value, names)
    with blame(dotted(entry.where, "h")):
        h = translate(entry.value.h, names)
    with blame(dotted(entry.where, "ambient")):
        return h, translate(entry.value.ambient, names)


def _off_axis(group: Group | None, domain: Domain) -> Group | None:
    """A boundary without its part on the axis. One with no other part is left to `Problem`."""
    if group is None or domain.on_axis[group.members].all():
        return group
    return dataclasses.replace(group, members=group.members[~domain.on_axis[group.members]])


def _two_conditions(first: str, second: str) -> str | None:
    if first == second:
        return None
    complaint = (
        "put two conditions on the same facets; keep one of the two, or where the groups only "
        "overlap, call the larger `default`"
    )
    if {first, second} == {"neumann", "robin"}:
        complaint += " (to add an inflow g to convection, raise the ambient value by g / h)"
    return complaint


def _facet_numbers(groups: Sequence[Group | None]) -> list[int]:
    """A distinct positive tag for each entry: the number of its group where that will do."""
    numbers = [group.number if group and 0 < group.number < 2**30 else 0 for group in groups]
    tags: list[int] = []
    for number in numbers:
        tags.append(number if number and number not in tags else max(numbers + tags) + 1)
    return tags
