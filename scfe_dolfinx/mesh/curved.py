"""The curvature that gives straight simplices the shape of the cells that they stand for.

Only curved simplices cost time in a solve. So an edge, a face or an interior takes its part of the
cells' own maps only if the shape needs that, or if a simplex would otherwise be squeezed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints, chunks
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.cell_polynomials import CellPolynomials, rows_of
from scfe_dolfinx.mesh.entities import (
    closures,
    entity_of_node,
    local_entities,
    number_entities,
    number_nodes,
    restricted,
)
from scfe_dolfinx.mesh.points import describe_place
from scfe_dolfinx.mesh.rounding import Rounding
from scfe_dolfinx.mesh.split_mesh import SplitMesh
from scfe_dolfinx.mesh.untangling import BentEdges, untangle, volume_ratios
from scfe_dolfinx.tensors import unit

type _Flags = NDArray[np.bool_]

FLAT_VOLUME = 1e-13
"""Below this share of diameter^d, the volume of a cell is only rounding."""

_NOISE = 1e-6  # Mesh generators misplace nodes by up to this share of a cell's diameter.
_ROUNDING_STEPS = 3  # Rounded coordinates make bulges of up to so many of their steps.
# No bulge above this share of the diameter is rounding. A circle loses at most 3e-5 of its radius.
_VISIBLE = 2e-3
# A simplex is squeezed if its least ratio of volumes is below this share of its parent's.
_SQUEEZED = 0.5
_SINGULAR = 1e-2  # A map with a lower ratio counts as singular, like that of a quarter-point cell.
_POOR = 0.1  # Where the file shows which edges are free, they are bent to raise a ratio below this.


class Fitted(NamedTuple):
    """The curvature of a DOLFINx mesh.

    Attributes:
        curvature: It is `None` if the cells have the shape of the straight simplices.
        same_maps: Whether the simplices with it have the very maps of the mesh's cells.
        bent: The edges that were bent to unfold cells. Data must not jump across them.
    """

    curvature: CellPolynomials | None
    same_maps: bool
    bent: BentEdges | None = None


def curvature_of_file(split: SplitMesh, marks: Ints) -> CellPolynomials | None:
    """The curvature of the lowest degree that gives a file's groups their shapes.

    Args:
        split: The simplices.
        marks: For each face of each simplex, 0 if it lies inside its groups. The faces of the
            outside, of boundaries and between regions have a number for each set of boundaries.

    Raises:
        InputError: A simplex is flat or inverted, although its curved parent need not be.
    """
    curvature = _of_shape(split, marks != 0)
    if curvature and (tangled := _below(_POOR, split, curvature)).size:
        return (untangle(split.x, split.cells, curvature, tangled, marks) or (curvature,))[0]
    return curvature


def curvature_of_mesh(split: SplitMesh) -> Fitted:
    """The curvature for cells of one kind, any of whose faces may part two materials.

    Simplices keep their own maps, on which a user's functions rest, unless those are singular.

    Raises:
        InputError: A simplex is flat or inverted, although its curved parent need not be.
    """
    own = None
    if split.maps[0].shape.is_simplex:
        fit = _Fit(split)
        for rows, bulges in fit.suspects():
            fit.keep(rows, bulges, np.ones((1, len(local_entities(split.dim))), dtype=bool))
        if not (own := fit.curvature()) or not _below(_SINGULAR, split, own).size:
            return Fitted(own, True)
    curvature = _of_shape(split, np.ones(split.cells.shape, dtype=bool))
    if not curvature or not (tangled := _below(_SINGULAR, split, curvature)).size:
        return Fitted(curvature, False)
    facets = simplex.number_facets(split.cells)
    outside = (np.bincount(facets.ravel()) == 1)[facets].astype(np.int8)
    found = untangle(split.x, split.cells, curvature, tangled, outside)
    if found and len(_below(_SINGULAR, split, found[0])) < len(tangled):
        return Fitted(found[0], False, found[1])
    return Fitted(own or curvature, own is not None)


def _of_shape(split: SplitMesh, distinct: _Flags) -> CellPolynomials | None:
    """The curvature that reproduces the parents' edges, and those faces that are distinct.

    Nodes that merely slide along a straight edge or within a plane face make none.
    """
    fit = _Fit(split)
    for rows, bulges in fit.suspects():
        fit.keep(rows, bulges, fit.bent(rows, bulges, distinct))
    while (curvature := fit.curvature()) and fit.relieve(curvature):
        pass
    return curvature


def _least_ratios(split: SplitMesh, curvature: CellPolynomials) -> tuple[Ints, Floats]:
    """The curved simplices, and the least ratio of curved to straight volume in each."""
    assert curvature.rows is not None
    rows = np.flatnonzero(curvature.rows >= 0)
    return rows, volume_ratios(split[rows].geometry(), curvature.degree, curvature.values)[0]


def _below(ratio: float, split: SplitMesh, curvature: CellPolynomials) -> Ints:
    rows, ratios = _least_ratios(split, curvature)
    return rows[ratios < ratio]


class _Fit:
    """The entities that follow the parents' maps so far, and the degree that they need."""

    def __init__(self, split: SplitMesh) -> None:
        self._split, self._dim, self._degree = split, split.dim, 2
        self._face_degree = split.degree(split.dim - 1)
        self._kept: _Flags | None = None

    def suspects(self) -> Iterator[tuple[Ints, Floats]]:
        """Batches of the simplices that may be curved, with their bulges, exact on the faces."""
        split = self._split
        curved = split.of_parents([maps.may_be_curved(_NOISE / 4) for maps in split.maps])
        rows = np.flatnonzero(curved)
        for part in chunks(len(rows), simplex.lagrange(self._dim, self._face_degree).dim):
            yield rows[part], split[rows[part]].bulges(self._face_degree)

    def bent(self, rows: Ints, bulges: Floats, distinct: _Flags) -> _Flags:
        """The entities that shape an edge or a distinct face of a parent, (rows, entities)."""
        some, dim, tolerance = self._split[rows], self._dim, self._tolerance(rows)
        geometry, holders = some.geometry(), some.holders()
        nodes = closures(dim)[:, entity_of_node(dim, self._face_degree)]
        found = np.zeros(holders.shape, dtype=bool)
        for k, entity in enumerate(local_entities(dim)):
            if not 1 < len(entity) <= dim:
                continue
            tangents = geometry.vertices[:, entity[1:]] - geometry.vertices[:, entity[:1]]
            moved = bulges[:, nodes[k]]
            if len(entity) == 2:
                along = unit(tangents)
                across = moved - (moved * along).sum(axis=2, keepdims=True) * along
            else:
                across = moved @ unit(np.cross(tangents[:, 0], tangents[:, 1]))[:, :, None]
            bent = (np.abs(across).max(axis=(1, 2)) > tolerance) & (holders[:, k] < len(entity))
            if len(entity) == 3:
                bent &= distinct[rows, sum(range(4)) - sum(entity)]
            found[bent] |= closures(dim)[k]
        return found

    def keep(self, rows: Ints, bulges: Floats, entities: _Flags) -> None:
        """Let some entities follow their parents, in a degree that holds them."""
        dim, high, tolerance = self._dim, self._face_degree, self._tolerance(rows)
        self._follow(rows, entities & self._displaced(high, bulges, tolerance))
        while self._degree < high:
            low = self._degree
            down = simplex.shape_values(high, simplex.lagrange(dim, low).points)
            up = simplex.shape_values(low, simplex.lagrange(dim, high).points)
            if not np.any(entities & self._displaced(high, up @ down @ bulges - bulges, tolerance)):
                break
            self._degree += 1

    def curvature(self) -> CellPolynomials | None:
        """The curvature that the kept entities make."""
        if self._kept is None:
            return None
        split, degree, kept = self._split, self._degree, self._kept[self._entities]
        curved = kept.any(axis=1)
        some = split[rows := np.flatnonzero(curved)]
        geometry = some.geometry()
        if (flat := geometry.volume <= FLAT_VOLUME * geometry.diameter**self._dim).any():
            self._refuse(rows[flat])
        values = restricted(degree, some.bulges(degree), kept[rows])
        # Neighbours agree up to rounding. If their orders differ, the higher one knows the shape.
        dofmap = number_nodes(some.cells, degree)
        nodal = np.empty((dofmap.max() + 1, self._dim))
        for kind in np.argsort([maps.order for maps in split.maps], kind="stable"):
            nodal[dofmap[some.kinds == kind]] = values[some.kinds == kind]
        numbers = rows_of(curved)
        return CellPolynomials(degree, nodal[dofmap], numbers)

    def relieve(self, curvature: CellPolynomials) -> bool:
        """Bring the squeezed simplices closer to their parents, and say if that was possible."""
        rows, ratios = _least_ratios(self._split, curvature)
        tight, full = ratios < _SQUEEZED, self._split.degree(self._dim)
        if not (rows := rows[tight]).size:
            return False
        some = self._split[rows]
        bulges = some.bulges(full)
        least, most = volume_ratios(some.geometry(), full, bulges)
        if (inverted := most < 0).any():
            self._refuse(rows[inverted])
        squeezed = (least > 0) & (ratios[tight] < _SQUEEZED * least)
        rows, bulges = rows[squeezed], bulges[squeezed]
        if self._follow(rows, self._displaced(full, bulges, self._tolerance(rows))):
            return True
        if coarse := len(rows) > 0 and self._degree < full:
            self._degree += 1
        return coarse

    def _follow(self, rows: Ints, entities: _Flags) -> bool:
        """Keep some entities, (rows, entities), and say whether any of them is new."""
        if not entities.any():
            return False
        if self._kept is None:
            self._kept = np.zeros(self._entities.max() + 1, dtype=bool)
        numbers = self._entities[rows][entities]
        known = self._kept[numbers].all()
        self._kept[numbers] = True
        return not known

    def _displaced(self, degree: int, values: Floats, tolerance: Floats) -> _Flags:
        """Whether nodal values pass a tolerance anywhere on each entity, (rows, entities)."""
        passing = (np.abs(values) > tolerance[:, None, None]).any(axis=2)
        return passing @ closures(self._dim).T[entity_of_node(self._dim, degree)]

    def _tolerance(self, rows: Ints) -> Floats:
        """For some simplices, the size up to which a bulge is no shape."""
        geometry = self._split[rows].geometry()
        rounding = _ROUNDING_STEPS * self._rounding.near(geometry.vertices)
        return np.clip(rounding, _NOISE * geometry.diameter, _VISIBLE * geometry.diameter)

    @cached_property
    def _rounding(self) -> Rounding:
        return Rounding.of(self._split.maps[0].x)

    @cached_property
    def _entities(self) -> Ints:
        """One number for each entity of the mesh, (cells, entities). All vertices have 0."""
        cells = self._split.cells
        numbers = [np.zeros(cells.shape, dtype=np.int32)]
        for dim in range(1, self._dim + 1):
            numbers.append((number_entities(cells, dim) + numbers[-1].max() + 1).astype(np.int32))
        return np.hstack(numbers)

    def _refuse(self, rows: Ints) -> NoReturn:
        place = describe_place(self._split[rows[:1]].geometry().vertices[0].mean(axis=0))
        raise InputError(
            f"the curved cell at {place} is so thin that straight sides between its vertices leave "
            "it flat or turn it over, and the solver starts from those; mesh that part more finely "
            "along the curve"
        )
