"""The entries of a problem file's tables of data, checked as far as possible without the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame, dotted, excerpt
from scfe_dolfinx.io.problem_file import document
from scfe_dolfinx.io.problem_file.syntax import Tree

ROBIN_KEYS = ("h", "ambient")
_WELL_KEYS = ("rate", "radius")
_ROBIN_EXAMPLE = "{ h = 10, ambient = 20 }"


@dataclass(frozen=True)
class Entry[T]:
    """One value of the coefficient, the source, the reaction or a boundary condition.

    Attributes:
        where: The key as messages give it, such as `dirichlet.rim`.
        group: The name or number of its group, "default", or None if it is the only value.
        value: The formula or formulas.
    """

    where: str
    group: str | None
    value: T


@dataclass(frozen=True)
class Convection:
    """The formulas of an inflow h (ambient - u)."""

    h: Tree
    ambient: Tree


@dataclass(frozen=True)
class Well:
    """The formula of what a point adds in all, and the radius that it is spread over."""

    rate: Tree
    radius: float | None = None


@dataclass(frozen=True)
class Matrix:
    """The formulas of a diagonal, or of rows. Their sizes are not yet checked."""

    items: tuple[Tree, ...] | tuple[tuple[Tree, ...], ...]

    def rows(self, dim: int) -> list[list[Tree]]:
        """All `dim` x `dim` formulas, unless the file gives another size."""
        rows = [list(item) for item in self.items if isinstance(item, tuple)]
        diagonal = [item for item in self.items if not isinstance(item, tuple)]
        if len(diagonal) == dim:
            return [[a if i == j else 0.0 for j in range(dim)] for i, a in enumerate(diagonal)]
        if [len(row) for row in rows] == [dim] * dim:
            return rows
        found = f"a list of length {len(diagonal)}"
        if rows:
            found = f"rows with the lengths {excerpt([len(row) for row in rows])}"
        hint = document.RANGE_HINT if len(diagonal) == 2 else ""
        example = [[3 if i == j else 1 for j in range(dim)] for i in range(dim)]
        raise InputError(
            f"found {found}, but the mesh is in {dim}D; give a diagonal of {dim} values, such as "
            f"{[5] * (dim - 1) + [1]}, or {dim} rows of {dim}, such as {example}{hint}"
        )


def scalar_entries(given: Any, table: str) -> list[Entry[Tree]]:
    """The entries of a table whose values are numbers or formulas."""
    return _entries(given, table, document.formula)


def source_entries(given: Any) -> list[Entry[Tree | Well]]:
    """The entries of the source, which may be wells too."""
    return _entries(given, "source", _scalar_or_well)


def coefficient_entries(given: Any) -> list[Entry[Tree | Matrix]]:
    """The entries of the coefficient, which may be matrices too."""
    return _entries(given, "coefficient", _scalar_or_matrix)


def robin_entries(given: Any) -> list[Entry[Convection]]:
    """The entries of `robin`. With `h` and `ambient` directly in it, it has one for everywhere."""
    # A boundary may be called "ambient" too, but then its value is a table.
    alone = not isinstance(given, dict) or any(
        not isinstance(given.get(key, {}), dict) for key in ROBIN_KEYS
    )
    entries = []
    for key, value in [(None, given)] if alone else given.items():
        where = "robin" if key is None else dotted("robin", key)
        with blame(where + document.misplaced(key)):
            _check_convection(value)
        formulas = []
        for part in ROBIN_KEYS:
            with blame(dotted(where, part)):
                formulas.append(document.formula(value[part]))
        entries.append(Entry(where, key, Convection(*formulas)))
    return entries


def _entries[T](given: Any, table: str, read: Callable[[Any], T]) -> list[Entry[T]]:
    entries = []
    for key, value in given.items() if isinstance(given, dict) else [(None, given)]:
        where = table if key is None else dotted(table, key)
        with blame(where + document.misplaced(key)):
            if isinstance(value, dict) and set(value) == set(ROBIN_KEYS):
                raise InputError("an entry with h and ambient belongs under [robin]; move it there")
            entries.append(Entry(where, key, read(value)))
    return entries


def _scalar_or_well(value: Any) -> Tree | Well:
    if not isinstance(value, dict) or not set(value) & set(_WELL_KEYS):
        return document.formula(value)
    radius = document.table(value, _WELL_KEYS).get("radius")
    if "rate" not in value:
        raise InputError("rate is missing; write a well as in { rate = -0.01, radius = 0.1 }")
    with blame("radius"):
        radius = None if radius is None else document.number(radius)
        if radius is not None and radius <= 0:
            raise InputError(f"found {radius:g}; give a positive number")
    with blame("rate"):
        return Well(document.formula(value["rate"]), radius)


def _scalar_or_matrix(value: Any) -> Tree | Matrix:
    if not isinstance(value, list):
        return document.formula(value)
    if not any(isinstance(item, list) for item in value):
        return Matrix(tuple(map(document.formula, value)))
    if not all(isinstance(row, list) and list not in map(type, row) for row in value):
        raise InputError(
            f"found {excerpt(value)}; a matrix is a list of the values on its diagonal, or a list "
            "of rows that are each a list of values"
        )
    return Matrix(tuple(tuple(map(document.formula, row)) for row in value))


def _check_convection(value: Any) -> None:
    if not isinstance(value, dict):
        raise InputError(
            f"expected h and ambient, found {excerpt(value)}; write for example {_ROBIN_EXAMPLE}"
        )
    if any(isinstance(part, dict) for key, part in value.items() if key not in ROBIN_KEYS):
        raise InputError(
            f"expected only h and ambient, found {excerpt(value)}; give each boundary its own "
            f"{_ROBIN_EXAMPLE}, and put a name in quotes if it has a dot in it"
        )
    document.table(value, ROBIN_KEYS)
    if missing := [key for key in ROBIN_KEYS if key not in value]:
        raise InputError(
            f"{missing[0]} is missing; the inflow is h (ambient - u), so give both, "
            f"as in {_ROBIN_EXAMPLE}"
        )
