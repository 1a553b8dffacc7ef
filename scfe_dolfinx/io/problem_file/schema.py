"""What a problem file states, checked as far as that is possible without its mesh."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.expressions.parameter import check_count
from scfe_dolfinx.io.blame import blame, dotted, excerpt
from scfe_dolfinx.io.problem_file import document, terms_in_u
from scfe_dolfinx.io.problem_file.distributions import read_distribution
from scfe_dolfinx.io.problem_file.entries import (
    Convection,
    Entry,
    Matrix,
    Well,
    coefficient_entries,
    robin_entries,
    scalar_entries,
    source_entries,
)
from scfe_dolfinx.io.problem_file.expression import CONSTANTS, FUNCTIONS
from scfe_dolfinx.io.problem_file.fields import check_names, read_field
from scfe_dolfinx.io.problem_file.motions import Motion, motion_entries
from scfe_dolfinx.io.problem_file.syntax import NAME, Tree

_VALUE_EXAMPLE = '{ value = "u", at = [1.5, 2] }'
_RESERVED = {
    **dict.fromkeys(FUNCTIONS, "a function"),
    **dict.fromkeys(CONSTANTS, "a constant"),
    **dict.fromkeys("xyz", "a coordinate"),
    "u": "the solution",
}


@dataclass(frozen=True)
class Quantity:
    """A quantity of interest.

    Attributes:
        kind: "integral", "average", "flux" or "value".
        formula: The integrand, which a flux and a value do not have.
        group: The name or number of the group that it is taken over, or None for the domain.
        group_kind: "region" or "boundary", or None if the file leaves that to the name.
        place: The coordinates of a value that names no point.
        text: The integrand as it was written.
    """

    kind: str
    formula: Tree | None
    group: str | None
    group_kind: str | None
    place: tuple[float, ...] | None = None
    text: str = ""


@dataclass(frozen=True)
class Statement:
    """The contents of a problem file."""

    mesh: list[str]
    axisymmetric: bool
    parameters: dict[str, Any]
    fields: dict[str, dict[str, Any]]
    coefficient: list[Entry[Tree | Matrix]]
    reaction: list[Entry[Tree]]
    source: list[Entry[Tree | Well]]
    dirichlet: list[Entry[Tree]]
    neumann: list[Entry[Tree]]
    robin: list[Entry[Convection]]
    shape: list[Entry[Motion]]
    quantities: dict[str, Quantity]


def read_statement(text: str) -> Statement:
    """Parse and check the text of a problem file."""
    top = document.table(document.load(text), document.KEYS)
    for key, example in (("mesh", '"part.msh"'), ("coefficient", "1")):
        if top.get(key, {}) == {}:
            raise InputError(f"{key} is missing; write {key} = {example} above the first [table]")
    with blame("mesh"):
        files = _mesh_files(top["mesh"])
    if not isinstance(axisymmetric := top.get("axisymmetric", False), bool):
        raise InputError(
            f"axisymmetric: found {excerpt(axisymmetric)}; write axisymmetric = true or "
            "axisymmetric = false, without quotes"
        )
    statement = Statement(
        mesh=files,
        axisymmetric=axisymmetric,
        parameters=_named(top, "parameter", read_distribution),
        fields=_named(top, "field", read_field),
        coefficient=coefficient_entries(top["coefficient"]),
        reaction=scalar_entries(top.get("reaction", {}), "reaction"),
        source=source_entries(top.get("source", {})),
        dirichlet=scalar_entries(top.get("dirichlet", {}), "dirichlet"),
        neumann=scalar_entries(top.get("neumann", {}), "neumann"),
        robin=robin_entries(top.get("robin", {})),
        shape=motion_entries(top.get("shape", {})),
        quantities=_quantities(_section(top, "quantities")),
    )
    check_names(statement.fields, statement.parameters)
    for entry in statement.source:
        terms_in_u.check_source(entry)
    for entry in statement.neumann:
        terms_in_u.check_neumann(entry)
    return statement


def _section(top: dict[str, Any], key: str) -> dict[str, Any]:
    with blame(key):
        return document.table(top.get(key, {}))


def _mesh_files(value: Any) -> list[str]:
    files = value if isinstance(value, list) and value else [value]
    for file in files:
        if not isinstance(file, str) or not file.strip():
            raise InputError(f"expected the path of a file in quotes, found {excerpt(file)}")
        if any(character < " " for character in file):
            raise InputError(f"{excerpt(file)} has a backslash escape; write paths with /")
    return files


def _named[T](top: dict[str, Any], kind: str, read: Callable[[Any], T]) -> dict[str, T]:
    """The table of parameters or of fields, by the names that formulas use."""
    section = f"{kind}s"
    table = _section(top, section)
    check_count(len(table), section)
    named = {}
    for key, value in table.items():
        name = unicodedata.normalize("NFC", key).strip()
        with blame(dotted(section, key) + document.misplaced(key)):
            if name in _RESERVED:
                raise InputError(f"in formulas {name} is {_RESERVED[name]}; rename the {kind}")
            if not NAME.fullmatch(name):
                raise InputError(
                    "formulas cannot refer to this name; use letters, digits and _, "
                    "and begin with a letter"
                )
            if name in named:
                raise InputError(f"the {kind} is listed twice; remove one")
            named[name] = read(value)
    return named


def _quantities(table: dict[str, Any]) -> dict[str, Quantity]:
    quantities = {}
    for name, value in table.items():
        with blame(dotted("quantities", name) + document.misplaced(name)):
            quantities[name] = _quantity(value)
    return quantities


def _quantity(value: Any) -> Quantity:
    kinds = ("integral", "average", "flux", "value")
    given = document.table(value, (*kinds, "over", "at")) if isinstance(value, dict) else {}
    stated = [kind for kind in kinds if kind in given]
    if len(stated) != 1:
        raise InputError(
            f"expected one of integral, average, flux and value, found {excerpt(value)}; write for "
            'example { integral = "u" }, { average = "u", over = "core" }, { flux = "rim" } or '
            + _VALUE_EXAMPLE
        )
    (kind,) = stated
    if kind == "value":
        return _point_value(given)
    if "at" in given:
        raise InputError(f"only a value takes `at`, as in {_VALUE_EXAMPLE}")
    if kind == "flux":
        if "over" in given:
            raise InputError('a flux takes no `over`; name its boundary as in { flux = "rim" }')
        return Quantity(kind, None, document.group_key(given["flux"]), "boundary")
    formula, over = document.formula(given[kind]), given.get("over")
    text = document.as_written(given[kind])
    if isinstance(over, dict) and len(over) == 1:
        ((group_kind, key),) = document.table(over, ("region", "boundary")).items()
        return Quantity(kind, formula, document.group_key(key), group_kind, text=text)
    return Quantity(
        kind, formula, None if over is None else document.group_key(over), None, text=text
    )


def _point_value(given: dict[str, Any]) -> Quantity:
    if "over" in given or "at" not in given:
        raise InputError(f"a value takes `at` and no `over`, as in {_VALUE_EXAMPLE}")
    if document.formula(given["value"]) != "u":
        raise InputError(
            f"found {excerpt(given['value'])}; only u has a value, as in {_VALUE_EXAMPLE}"
        )
    with blame("at"):
        if not isinstance(at := given["at"], list):
            return Quantity("value", None, document.group_key(at), "point")
        return Quantity("value", None, None, None, tuple(map(document.number, at)))
