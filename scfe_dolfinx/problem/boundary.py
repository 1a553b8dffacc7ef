"""Boundary conditions on the initial mesh, and how refined meshes find them."""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl

from scfe_dolfinx.arrays import Ints, classes_of
from scfe_dolfinx.data.datum import Datum, FacetDatum, StatedDatum
from scfe_dolfinx.data.pulled_back import density
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.expressions.mixed import Scope
from scfe_dolfinx.expressions.separation import LOAD_DEGREE, Separation
from scfe_dolfinx.expressions.trees import Expr
from scfe_dolfinx.mesh import simplex
from scfe_dolfinx.mesh.faces import DIRICHLET, INTERIOR, NEUMANN, ROBIN, Faces
from scfe_dolfinx.mesh.points import QuadraturePoints, describe_place
from scfe_dolfinx.mesh.record import MeshRecord
from scfe_dolfinx.mesh.source import UNTAGGED
from scfe_dolfinx.problem.integrals import Mask
from scfe_dolfinx.shape.real_domain import RealDomain


class _Condition(NamedTuple):
    """A kind of face, the attributes of `Boundary` that hold its data, and an example of those."""

    kind: int
    roles: tuple[str, ...]
    example: str = "0.0"


# By the argument of `Problem` that states it.
CONDITIONS = {
    "dirichlet": _Condition(DIRICHLET, ("dirichlet",)),
    "neumann": _Condition(NEUMANN, ("neumann",)),
    "robin": _Condition(ROBIN, ("h", "ambient"), "(h, ambient)"),
}
_ROLES = [role for condition in CONDITIONS.values() for role in condition.roles]
_DENSITIES = "neumann", "h"  # The roles that are per unit of area.
_NAMES = {DIRICHLET: "a Dirichlet value", NEUMANN: "a Neumann value"}


class Boundary:
    """The condition on each facet of the initial mesh. Building it is collective.

    Args:
        separation: What splits the problem's data into factors and terms.
        domain: The real domain.
        facet_tags: The tags that the conditions name.
        conditions: The arguments `dirichlet`, `neumann` and `robin` of the problem, by name.

    Attributes:
        kind: `INTERIOR`, `DIRICHLET`, `NEUMANN` or `ROBIN` by facet. One more entry, `INTERIOR`,
            serves the facet number -1. The axis of a solid of revolution counts as insulated.
        dirichlet: The values of u.
        neumann: The inflows, per area of the straight facets.
        h: The heat transfer coefficients, per area of the straight facets.
        ambient: The values outside the Robin faces.
        stated: For each condition that has facets: its argument, its tag, facets and data.
    """

    dirichlet: FacetDatum
    neumann: FacetDatum
    h: FacetDatum
    ambient: FacetDatum

    def __init__(
        self,
        separation: Separation,
        domain: RealDomain,
        facet_tags: Any,
        conditions: Mapping[str, Mapping[int, Any] | None],
    ) -> None:
        self.initial = initial = separation.fields.initial
        self._separation, self._domain = separation, domain
        self._owner = np.full(len(initial.on_boundary), -1, dtype=np.int32)
        unnamed = DIRICHLET if all(given is None for given in conditions.values()) else NEUMANN
        kind = np.where(initial.on_axis, NEUMANN, np.where(initial.on_boundary, unnamed, INTERIOR))
        self.kind = np.append(kind, INTERIOR).astype(np.int8)
        parts: dict[str, dict[int, StatedDatum]] = {role: {} for role in _ROLES}
        self.stated: list[tuple[str, int, Ints, dict[str, StatedDatum]]] = []
        keys = itertools.count()
        for name, given in conditions.items():
            tags = self._tags(name, given, facet_tags)
            for (tag, value), key in zip((given or {}).items(), keys, strict=False):
                where = f"{name}[{int(tag) if isinstance(tag, Integral) else tag!r}]"
                data = self._read(name, value, where)
                facets = self._claim(tags, tag, CONDITIONS[name].kind, where, any(data.values()))
                if len(facets):
                    self.kind[facets], self._owner[facets] = CONDITIONS[name].kind, key
                    self.stated.append((name, int(tag), facets, data))
                    for role, datum in data.items():
                        parts[role][key] = datum
        self._dirichlet_row, self._dirichlet_facet = self._dirichlet_entities()
        self._parts = parts
        self._set_stated_data()

    @property
    def data(self) -> list[FacetDatum]:
        """The data of all conditions: `dirichlet`, `neumann`, `h` and `ambient`."""
        return [getattr(self, role) for role in _ROLES]

    @property
    def stated_data(self) -> dict[str, FacetDatum]:
        """The data by their names here, with the values that they have on the real boundary."""
        return {role: FacetDatum(self.initial, self._owner, self._parts[role]) for role in _ROLES}

    def on(self, scope: Scope, domain: RealDomain) -> "Boundary":
        """These conditions, with their data separated again for another scope or shape."""
        other = copy.copy(self)
        other._parts = {
            role: {key: datum.on(scope, domain.deformation) for key, datum in by_key.items()}
            for role, by_key in self._parts.items()
        }
        other._domain = domain
        other._set_stated_data()
        return other

    def reloaded(
        self, values: Sequence[tuple[Mask, Datum]], inflows: Sequence[tuple[Mask, Datum]]
    ) -> "Boundary":
        """The conditions of a dual problem: each facet keeps its kind and its h.

        Args:
            values: The Dirichlet and ambient values, as sets of facets with a datum each.
            inflows: What flows in besides, on facets of any kind. Where sets overlap, data add up.
        """
        sets: list[Ints] = [
            self._owner,
            self.kind[:-1],
            *(facets for facets, _ in (*values, *inflows)),
        ]
        used = np.flatnonzero(np.any(sets[1:], axis=0))
        alike, first = classes_of((members[used] for members in sets), len(used))
        owner, zero = np.full_like(self._owner, -1), Datum("", self._separation.fields, [{}])
        owner[used] = alike
        parts: dict[str, dict[int, Datum]] = {role: {} for role in _ROLES}
        for key, facet in enumerate(used[first].tolist()):
            value = sum((datum for facets, datum in values if facets[facet]), zero)
            if summands := [datum for facets, datum in inflows if facets[facet]]:
                parts["neumann"][key] = sum(summands[1:], summands[0])
            if self.kind[facet] == DIRICHLET:
                parts["dirichlet"][key] = value
            elif self.kind[facet] == ROBIN:
                parts["h"][key], parts["ambient"][key] = self.h.parts[self._owner[facet]], value
        other = copy.copy(self)
        other._set_data(owner, parts)
        return other

    def inflows(self, u: Expr) -> Iterator[tuple[Mask, Expr]]:
        """The facets of each Neumann and Robin condition, and what it says flows in there."""
        parts = self._parts
        for key, g in parts["neumann"].items():
            yield self._owner == key, g.expression
        for key, h in parts["h"].items():
            yield self._owner == key, h.expression * (parts["ambient"][key].expression - u)

    def facets(self, kind: int) -> Ints:
        """The initial facets with one kind of condition."""
        return np.flatnonzero(self.kind == kind)

    def faces(self, mesh: MeshRecord, facets: Ints | None = None) -> Faces:
        """The faces of a refined mesh, with their conditions."""
        return Faces(self.initial, self.kind, mesh, self._domain.bends(mesh), facets)

    def dirichlet_nodes(self, mesh: MeshRecord, degree: int) -> tuple[Ints, Ints, QuadraturePoints]:
        """The Lagrange nodes on the Dirichlet boundary: cells, nodes in them, and their places."""
        table, row = self._dirichlet_facet, self._dirichlet_row[mesh.ancestor]
        near = np.flatnonzero(row >= 0)
        near = near[(table[row[near, None], mesh.masks[near]] >= 0).any(axis=1)]
        X = simplex.lagrange(mesh.dim, degree).points
        inside = (simplex.barycentric(X) > 1e-9) * mesh.masks[near, None]
        facets = table[row[near, None], np.bitwise_or.reduce(inside, axis=2)]
        rows, nodes = np.nonzero(facets >= 0)
        cells = near[rows]
        x = mesh.geometry(cells).place(X[nodes, None])
        return cells, nodes, QuadraturePoints(mesh.ancestor[cells], x, facet=facets[rows, nodes])

    def _set_stated_data(self) -> None:
        parts = {
            role: {key: density(d) if role in _DENSITIES else d for key, d in by_key.items()}
            for role, by_key in self._parts.items()
        }
        self._set_data(self._owner, parts)

    def _set_data(self, owner: Ints, parts: Mapping[str, Mapping[int, Datum]]) -> None:
        for role, by_key in parts.items():
            setattr(self, role, FacetDatum(self.initial, owner, by_key))

    def _tags(self, name: str, given: Any, facet_tags: Any) -> Ints:
        if given is not None and not isinstance(given, Mapping):
            example = CONDITIONS[name].example
            raise InputError(f"{name}: give a dict from facet tags to data, as in {{1: {example}}}")
        if not given:
            return np.empty(0, dtype=int)
        if facet_tags is None:
            raise InputError(f"{name}: it names facet tags, so pass facet_tags too")
        return self.initial.read_tags(facet_tags, self.initial.dim - 1, "facet_tags")

    def _read(self, name: str, value: Any, where: str) -> dict[str, StatedDatum]:
        """The data of one condition, by their role."""

        def read(value: Any, where: str, is_h: bool = False) -> StatedDatum:
            separation = replace(self._separation, degree=1 if is_h else LOAD_DEGREE)
            return StatedDatum.read(value, separation, where, on_facets=True, definite=is_h)

        if name == "neumann" and _holds_unknown(value):
            raise InputError(
                f"{where}: a Neumann value is a number or a UFL expression without the solution u; "
                f"for an inflow h (ambient - u), write robin={{{where[8:-1]}: (h, ambient)}}"
            )
        if name != "robin":
            return {name: read(value, where)}
        if not isinstance(value, tuple | list) or len(value) != 2:
            raise InputError(f"{where}: give a pair (h, ambient), such as (25.0, 20.0)")
        h, ambient = read(value[0], f"{where}.h", is_h=True), read(value[1], f"{where}.ambient")
        return {"h": h, "ambient": ambient}

    def _claim(self, tags: Ints, tag: int, kind: int, where: str, nonzero: bool) -> Ints:
        """The facets of a tag that may take a condition."""
        initial = self.initial
        facets = np.flatnonzero(tags == tag) if isinstance(tag, Integral) else np.empty(0, int)
        if not len(facets):
            known = unknown_name("tag", tag, np.unique(tags[tags != UNTAGGED]))
            raise InputError(f"{where}: it matches no facet: {known}")
        if (taken := facets[self._owner[facets] >= 0]).size:
            other = int(self.kind[taken[0]])
            message = f"{where}: the tag has {_NAMES[other]} too; keep one of the two"
            if other == NEUMANN:
                message += " (to add an inflow g to convection, raise the ambient value by g / h)"
            raise InputError(message)
        inside = facets[~initial.on_boundary[facets]]
        if kind != DIRICHLET and len(inside):
            place = describe_place(initial.x[initial.facet_vertices(inside)[0]].mean(0))
            instead = "a source" if kind == NEUMANN else "a thin region with a reaction"
            raise InputError(
                f"{where}: the tag lies inside the domain, at {place}; a flux can be given "
                f"on the boundary only, so use {instead} there"
            )
        if initial.on_axis[facets].all() and (nonzero or kind != NEUMANN):
            raise InputError(
                f"{where}: the tag lies on the axis, which has no area and takes no condition; "
                "leave it out, or start the mesh at the radius of the well or wire"
            )
        return facets[~initial.on_axis[facets]]

    def _dirichlet_entities(self) -> tuple[Ints, Ints]:
        """The row of each initial cell, or -1 if it touches no Dirichlet facet, and the table.

        By row and bit mask of the cell's vertices, it has a Dirichlet facet with them all, or -1.
        """
        initial, dim = self.initial, self.initial.dim
        facets = self.facets(DIRICHLET)
        vertices = initial.facet_vertices(facets).astype(np.int64)
        is_fixed = np.zeros(len(initial.x), dtype=bool)
        is_fixed[vertices] = True
        near = np.flatnonzero(is_fixed[initial.cells].any(axis=1))
        row = np.full(len(initial.cells), -1, dtype=np.int32)
        row[near] = np.arange(len(near))
        table = np.full((len(near), 2 ** (dim + 1)), -1, dtype=np.int32)
        for size in range(1, dim):
            powers = len(initial.x) ** np.arange(size)
            subsets = list(itertools.combinations(range(dim), size))
            keys, first = np.unique(vertices[:, subsets] @ powers, return_index=True)
            for subset in itertools.combinations(range(dim + 1), size):
                wanted = initial.cells[near][:, subset] @ powers
                at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
                found = np.where(keys[at] == wanted, facets[first[at] // len(subsets)], -1)
                table[:, sum(1 << k for k in subset)] = found
        for face, facet in enumerate(initial.facets[near].T):
            mask = (2 ** (dim + 1) - 1) ^ (1 << face)
            table[:, mask] = np.where(self.kind[facet] == DIRICHLET, facet, -1)
        return row, table


def _holds_unknown(value: Any) -> bool:
    """Whether a value is a function of u, or holds a trial function."""
    if isinstance(value, ufl.core.expr.Expr):
        return bool(ufl.algorithms.extract_arguments(value))
    return callable(value)
