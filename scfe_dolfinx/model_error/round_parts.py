"""The boundaries and interfaces of a problem whose straight sides stand for curves, by name."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scfe_dolfinx.arrays import Floats, Ints, classes_of
from scfe_dolfinx.errors import enumerated
from scfe_dolfinx.mesh.initial import InitialMesh
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.problem.model import Model
from scfe_dolfinx.shape.bulges import NO_TAG, Bulges, missing_bulges, regions_beside

ADVICE = (
    "Mesh at order 2, and the cells are solved as curved. In Gmsh, set Mesh.ElementOrder = 2, and "
    "in 3D also Mesh.HighOrderOptimize = 2."
)
_MOST_NAMES = 4  # A sentence that lists more parts is hard to read.
_CELLS_PER_MATERIAL = 4  # A function with fewer cells for each of its values is a measured field.
_RESTORED = 0.7  # A displacement that adds this share of a bulge is meant to give the round shape.


class RoundPart(NamedTuple):
    """A boundary or an interface, or its convex or its concave half, with the bulges it lacks."""

    name: str
    bulges: Bulges


def finding(names: Iterable[str]) -> str:
    """A sentence, without its full stop, that says that some parts stand for curves."""
    subject = enumerated(list(dict.fromkeys(names)), _MOST_NAMES, "parts")
    return f"The mesh has straight sides that seem to stand for curves, on {subject}"


def named_parts(
    initial: InitialMesh,
    regions: Ints,
    tags: Ints,
    region_name: Callable[[int], str | None],
    boundary_name: Callable[[int], str | None],
) -> list[RoundPart]:
    """The round parts of a mesh, the largest bulges first.

    Args:
        initial: The mesh.
        regions: The region of each cell.
        tags: The part of the boundary that each facet belongs to, or `NO_TAG`.
        region_name: Gives the name of a region, if it has one.
        boundary_name: Gives the name of a tag, if it has one.
    """
    bulges = missing_bulges(initial, regions, tags)
    if not len(bulges):
        return []
    facets, outer = bulges.facets, initial.on_boundary[bulges.facets]
    normals = initial.on_facets(facets, bulges.places[:, None]).normal
    assert normals is not None
    rises = np.einsum("ni,ni->n", bulges.offsets, normals)
    pairs = np.where(outer[:, None], -1, regions_beside(initial, regions)[facets])
    part, first = classes_of([tags[facets], *pairs.T, outer & (rises > 0)], len(facets))

    def name(node: int) -> str:
        if tags[facets[node]] != NO_TAG and (given := boundary_name(int(tags[facets[node]]))):
            return f"the boundary {given}"
        titles = [] if outer[node] else [region_name(int(region)) for region in pairs[node]]
        if len(set(titles) - {None}) == 2:
            return f"the interface between {titles[0]} and {titles[1]}"
        kind = "boundary" if outer[node] else "interface"
        size = initial.facet_areas(facets[[node]])[0] ** (1 / (initial.dim - 1))
        place = initial.x[bulges.nodes[node, 0]].round(1 - math.floor(math.log10(size))) + 0.0
        return f"the {kind} near {describe_place(place)}"

    volumes = np.bincount(part, np.abs(rises) * initial.facet_areas(facets))
    members = np.split(np.argsort(part, kind="stable"), np.cumsum(np.bincount(part))[:-1])
    order = np.argsort(-volumes, kind="stable")
    return [RoundPart(name(first[k]), bulges[members[k]]) for k in order]


def round_parts(model: Model) -> list[RoundPart]:
    """The round parts of a problem: where its data, its conditions or its quantities jump."""
    outline, (regions, cell_of) = model.outline, _regions(model)
    tags, stated_tags = _tags(model)

    def region_name(region: int) -> str:
        title = outline.regions[outline.region[cell_of[region]]].name
        return repr(title) if model.names.region is not None else title

    def boundary_name(tag: int) -> str | None:
        if (stated := stated_tags[tag]) is None:
            return None
        name = model.names.boundaries.get(stated)
        return repr(name) if name else f"with tag {stated}"

    parts = named_parts(model.initial, regions, tags, region_name, boundary_name)
    return [part for part in parts if not _is_restored(model, part.bulges)]


def _regions(model: Model) -> tuple[Ints, Ints]:
    """The number of each cell's set of cells that the problem treats alike, and a cell of each."""
    count = len(model.initial.cells)
    regions, first = classes_of([model.outline.region], count)
    for values in _cell_values(model):
        splits = np.any(values != values[first][regions])
        if splits and len(np.unique(values)) <= max(count // _CELLS_PER_MATERIAL, 2):
            regions, first = classes_of([regions, values], count)
    return regions, first


def _cell_values(model: Model) -> Iterator[Floats | Ints]:
    """What is constant in each cell and may jump between them, in the data and the quantities."""
    for functional in model.functionals.values():
        yield from (integral.region for integral in functional.stated if not integral.on_facets)
    for function in model.domain.deformation.fields.functions.values():
        if not function.degree and function.rows is None:
            yield from function.values[:, 0].T


def _tags(model: Model) -> tuple[Ints, Sequence[int | None]]:
    """The number of each facet's set by conditions and quantities, and each set's stated tag."""
    stated = model.boundary.stated
    condition = np.full(len(model.initial.on_boundary), len(stated))
    for k, (_, _, facets, _) in enumerate(stated):
        condition[facets] = k
    integrals = (i for functional in model.functionals.values() for i in functional.stated)
    # An integral over all inner facets follows the mesh, and marks no curve.
    masks = [
        i.region
        for i in integrals
        if i.on_facets and not i.region[~model.initial.on_boundary].all()
    ]
    used = np.flatnonzero(np.any([condition < len(stated), *masks], axis=0))
    tags = np.full(len(condition), NO_TAG)
    tags[used], first = classes_of((column[used] for column in (condition, *masks)), len(used))
    names = [*(tag for _, tag, _, _ in stated), None]
    return tags, [names[k] for k in condition[used[first]]]


def _is_restored(model: Model, bulges: Bulges) -> bool:
    """Whether the problem's displacement bends the sides onto their curve."""
    domain, initial = model.domain, model.initial
    if not domain.deformation.displacement:
        return False
    ends = initial.x[bulges.nodes]
    points = initial.on_facets(bulges.facets, np.hstack([ends, bulges.places[:, None]]))
    moved = domain.place(points) - domain.unmoved().place(points)
    bend, offsets = moved[:, 2] - moved[:, :2].mean(axis=1), bulges.offsets
    return bool(np.sum(bend * offsets) >= _RESTORED * np.sum(offsets**2))
