"""A mesh with its regions and boundaries, which are found by name or number."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.typing import NDArray

from scfe_dolfinx.arrays import Floats, Ints
from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.mesh.initial import near_axis
from scfe_dolfinx.mesh.simplex import face_vertices


@dataclass(frozen=True, eq=False)
class Group:
    """A region, a boundary or a set of points. Groups may overlap.

    Attributes:
        number: The group's number in the file.
        name: The group's name in the file, if it has one.
        members: The cells of a region, the sides of a boundary, or the coordinates of points. Side
            `(tdim + 1) * c + i` is the facet of cell `c` opposite its vertex `i`, so an inner facet
            has two sides.
        unmatched: How many of its elements are not facets of any cell.
    """

    number: int
    name: str | None
    members: Ints
    unmatched: int = 0

    @property
    def key(self) -> str:
        """The group's name, or else its number, as a problem file gives it."""
        return self.name or str(self.number)


@dataclass(frozen=True, eq=False)
class GroupedMesh:
    """A mesh of simplices as plain arrays, with every cell once and every point in use.

    Attributes:
        points: Coordinates, of shape (n, tdim).
        axes: The file's names for the columns of `points`: "xyz", "xy", "xz" or "yz".
        cells: Indices into `points`, of shape (m, tdim + 1).
        exterior: Whether each side (see `Group`) lies on the boundary of the domain.
        regions: Groups of cells.
        boundaries: Groups of facets, which may lie inside the domain.
        places: Groups of points, which need not be vertices.
        warnings: How the mesh differs from that of the file.
    """

    points: Floats
    axes: str
    cells: Ints
    exterior: NDArray[np.bool_]
    regions: Sequence[Group]
    boundaries: Sequence[Group]
    places: Sequence[Group]
    warnings: tuple[str, ...]

    def groups(self, kind: str) -> Sequence[Group]:
        """The groups of the kind "region", "boundary" or "point"."""
        return {"region": self.regions, "boundary": self.boundaries, "point": self.places}[kind]

    def find(self, key: str, kind: str, remark: str = "") -> Group:
        """The one usable group of a kind that is called `key`. `remark` is added if none is."""
        groups = self.groups(kind)
        found = matching(groups, key)
        if not found:
            if others := [
                k for k in ("region", "boundary", "point") if matching(self.groups(k), key)
            ]:
                remark = f" ({key!r} is a {others[0]}, and a {kind} is needed here)"
            elif not groups:
                remark = f", so define physical groups in the mesh{remark}"
            raise InputError(unknown_name(kind, key, (group.key for group in groups)) + remark)
        if len(found) > 1:
            candidates = " or ".join(f"{group.key!r} (number {group.number})" for group in found)
            raise InputError(
                f"{key!r} could be the {kind} {candidates}; use a name or number that only one has"
            )
        (group,) = found
        if group.unmatched:
            raise InputError(
                f"{group.unmatched} elements of the {kind} {key!r} match no facet of the mesh; in "
                "Gmsh, embed them in the domain, and put all of the domain into physical groups"
            )
        if not group.members.size:
            raise InputError(
                f"the {kind} {key!r} has a name in the mesh file but no elements; check its "
                "entities, and leave Mesh.SaveAll off in format 2.2, where it drops the groups"
            )
        return group

    def volume(self, cells: Ints, revolved: bool = False) -> float:
        """The total volume of some cells: in 2D their area, unless they are revolved."""
        corners = self.points[self.cells[cells]]
        edges = corners[:, 1:] - corners[:, :1]
        return _total(np.abs(np.linalg.det(edges)), corners, revolved) / factorial(len(self.axes))

    def area(self, sides: Ints, revolved: bool = False) -> float:
        """The total area of some sides: in 2D their length, unless they are revolved."""
        cell, opposite = np.divmod(sides, self.cells.shape[1])
        corners = self.points[self.cells[cell[:, None], face_vertices(len(self.axes))[opposite]]]
        edges = corners[:, 1:] - corners[:, :1]
        normals = edges[:, 0] if len(self.axes) == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
        return _total(np.linalg.norm(normals, axis=1), corners, revolved)

    def sides_on_axis(self) -> NDArray[np.bool_]:
        """Whether the first coordinate is zero on each side, by the tolerance of the solver."""
        near = near_axis(self.points)[self.cells]
        return np.all(near[:, face_vertices(len(self.axes))], axis=2).ravel()


def _total(sizes: Floats, corners: Floats, revolved: bool) -> float:
    """The sum of the sizes of simplices. By Pappus, revolving multiplies by the centroid's path."""
    return float(sizes @ (2 * np.pi * corners[:, :, 0].mean(axis=1)) if revolved else sizes.sum())


def normal_name(name: str) -> str:
    """A name without stray spaces, and with accents composed as most systems store them."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def matching(groups: Sequence[Group], key: str) -> list[Group]:
    """The groups that have `key` as their name or number."""
    key = normal_name(key)
    number = int(key) if re.fullmatch(r"-?[0-9]{1,18}", key) else None
    return [group for group in groups if group.name == key or group.number == number]
