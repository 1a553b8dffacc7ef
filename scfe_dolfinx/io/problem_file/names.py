"""What a problem file calls the parts of its problem, for the outline in the result."""

import itertools
from collections.abc import Mapping

import numpy as np

from scfe_dolfinx.arrays import classes_of
from scfe_dolfinx.io.mesh_file.domain import Domain
from scfe_dolfinx.io.problem_file.schema import Quantity, Statement
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.problem.outline import Names

_MOST_GROUPS = 256  # Each takes a pass over the cells. With more, the data tell the regions apart.


def names_in(
    statement: Statement, domain: Domain, initial: InitialMesh, boundaries: Mapping[int, str]
) -> Names:
    """The names in a file and its mesh. Cells in the same groups form a region. Collective."""
    arrays = domain.arrays
    quantities = {name: _in_words(quantity) for name, quantity in statement.quantities.items()}
    motions = [f"{_subject(entry.group)} {entry.value.words}" for entry in statement.shape]
    if not 0 < len(arrays.regions) <= _MOST_GROUPS:
        return Names(arrays.axes, boundaries=boundaries, quantities=quantities, motions=motions)
    outside = np.ones((len(arrays.regions), len(arrays.cells)), dtype=bool)
    for row, group in zip(outside, arrays.regions, strict=True):
        row[group.members] = False
    classes, first = classes_of(outside, len(arrays.cells))
    titles = [
        " and ".join(group.key for group in itertools.compress(arrays.regions, ~outside[:, cell]))
        or "the cells in no group"
        for cell in first
    ]
    tags = domain.cell_tags(classes + 1)
    region = initial.read_tags(tags, initial.dim, "mesh").astype(np.int32) - 1
    return Names(arrays.axes, titles, region, boundaries, quantities, motions)


def _subject(key: str | None) -> str | None:
    return "the rest of the boundary" if key == "default" else key


def _in_words(quantity: Quantity) -> str:
    if quantity.kind == "flux":
        return f"what flows in through {quantity.group}"
    if quantity.kind == "value":
        return f"u at {quantity.group or describe_place(np.array(quantity.place))}"
    return f"the {quantity.kind} of {quantity.text} over {quantity.group or 'the domain'}"
