"""The entries of a problem file's table of motions, checked as far as possible without the mesh."""

from dataclasses import dataclass
from typing import Any

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import blame, dotted, excerpt
from scfe_dolfinx.io.problem_file import document
from scfe_dolfinx.io.problem_file.entries import Entry
from scfe_dolfinx.io.problem_file.syntax import Tree, symbols_of

_KEYS = ("offset", "shift", "out_of")
_EXAMPLES = '{ offset = "dr" } or { shift = ["e", 0] }'


@dataclass(frozen=True)
class Motion:
    """How a boundary or a region moves.

    Attributes:
        offset: How far it moves along its normal, or None.
        shift: How far it moves along each axis, or nothing.
        out_of: The region that the normal leaves, or None if that is the domain.
        words: What it does, as the end of a sentence.
    """

    offset: Tree | None
    shift: tuple[Tree, ...]
    out_of: str | None
    words: str

    @property
    def symbols(self) -> set[str]:
        """The names in its formulas."""
        return {name for tree in (self.offset or 0.0, *self.shift) for name in symbols_of(tree)}


def motion_entries(given: Any) -> list[Entry[Motion]]:
    """The entries of `shape`."""
    with blame("shape"):
        table = document.table(given)
    entries = []
    for key, value in table.items():
        where = dotted("shape", key)
        with blame(where + document.misplaced(key)):
            entries.append(Entry(where, key, _motion(value)))
    return entries


def _motion(value: Any) -> Motion:
    given = document.table(value, _KEYS) if isinstance(value, dict) else {}
    if "offset" not in given and "shift" not in given:
        raise InputError(
            f"expected an offset or a shift, found {excerpt(value)}; give the name of a group, "
            f"and then for example {_EXAMPLES}"
        )
    offset, shift, out_of, words = None, given.get("shift", []), None, []
    if "out_of" in given:
        with blame("out_of"):
            if "offset" not in given:
                raise InputError("it gives an offset its direction, so a shift needs none; drop it")
            out_of = document.group_key(given["out_of"])
    if "offset" in given:
        with blame("offset"):
            offset = document.formula(given["offset"])
        amount = document.as_written(given["offset"])
        words.append(f"moves by {amount} along its normal, out of {out_of or 'the domain'}")
    with blame("shift"):
        if "shift" in given and (not isinstance(shift, list) or len(shift) < 2):
            raise InputError(
                f'found {excerpt(shift)}; give a distance along each axis, such as ["e", 0]'
            )
        trees = tuple(map(document.formula, shift))
    if shift:
        words.append(f"shifts by ({', '.join(map(document.as_written, shift))})")
    return Motion(offset, trees, out_of, ", and ".join(words))
