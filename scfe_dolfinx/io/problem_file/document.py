"""A problem file as TOML: its tables, and the types of its values."""

import math
import re
import tomllib
from collections.abc import Collection
from typing import Any

from scfe_dolfinx.errors import InputError, unknown_name
from scfe_dolfinx.io.blame import excerpt
from scfe_dolfinx.io.problem_file.expression import translate
from scfe_dolfinx.io.problem_file.syntax import Tree, parse

MAX_BYTES = 1_000_000  # A larger file is most likely a mesh, named by mistake.

KEYS = (
    "mesh",
    "axisymmetric",
    "parameters",
    "fields",
    "coefficient",
    "reaction",
    "source",
    "dirichlet",
    "neumann",
    "robin",
    "shape",
    "quantities",
)

RANGE_HINT = "; for a range, list a parameter under [parameters] and use its name"

# What a line that is not TOML may look like, and the mend. The first match counts.
_MENDS = (
    (r"^```", "remove the lines of the Markdown code fence"),
    (r"[\u2018\u2019\u201c\u201d\u201e\u00ab]", 'use straight quotes ("), not typographic ones'),
    (r"[\u00a0\u202f\u200b\ufeff]", "replace the invisible no-break character with a plain space"),
    (r'"[^"]*\\', "write paths with / in place of \\"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point in place of the decimal comma"),
    (r"""^\s*[^\s="'\[#][^="']*?([^\x00-\x7f]| +[^\s=])[^="']*=""", "put the name in quotes"),
    (r"^\s*[^=\s]*[^\x00-\x7f][^=\s]*\s*=", "put the name in quotes"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)(?!\w{2})", "write a digit on each side of a decimal point"),
    (r"=\s*(True|TRUE|False|FALSE|[Yy]es|[Nn]o)\s*(#|$)", "write true or false, in small letters"),
    (r"""=\s*\[([^"'=#]|"[^"]*")*\b[^\W\d](?!\w*\s*=)""", "put each formula in the list in quotes"),
    (r"""=\s*[^\s"'\[{][^"']*$""", "put a formula or a path in quotes"),
)


def load(text: str) -> dict[str, Any]:
    """Parse TOML, and add the line and the likely mend to a complaint about its syntax."""
    too_deep = InputError("the file is nested too deeply; no value needs more than four levels")
    if re.search(r"(?:\.[\w-]+){64}", text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        cause = str(error)
    except ValueError:
        raise InputError("a number has thousands of digits; write it with an exponent") from None
    place = re.search(r"at line (\d+)", cause)
    lines = text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip(" \t")
    if "overwrite" in cause or "twice" in cause:
        mend = "give each key and table once"
    else:
        mends = (mend for pattern, mend in _MENDS if re.search(pattern, line[:200]))
        mend = next(mends, "mend the line, or the one before it if that is left open")
    raise InputError(f"not valid TOML: {cause} in {excerpt(line)}; {mend}")


def table(value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """A value that must be a table, and hold no keys but `keys` if those are given."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table of `name = value` entries, found {excerpt(value)}")
    for key in value:
        if keys is not None and key not in keys:
            raise InputError(unknown_name("key", key, keys))
    return value


def formula(value: Any) -> Tree:
    """A value that must be a number or an expression."""
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(
            f"{'NaN' if math.isnan(value) else value} is not a finite number; give one"
        )
    if isinstance(value, int | float) and not isinstance(value, bool):
        return parse(repr(value))
    hint = ""
    if isinstance(value, list):
        hint = RANGE_HINT
    elif isinstance(value, dict):
        hint = "; if the name has a dot in it, put the name in quotes"
    raise InputError(f"expected a number or a formula in quotes, found {excerpt(value)}{hint}")


def number(value: Any) -> float:
    """A value that must be a finite number, which may be in quotes and may be arithmetic."""
    return float(translate(formula(value), {}))


def group_key(value: Any) -> str:
    """A value that must be the name or number of a group."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"expected the name or number of one group, found {excerpt(value)}")
    return str(value)


def as_written(value: Any) -> str:
    """A formula as the file has it, on one line."""
    return " ".join(str(value).split())


def misplaced(key: str | None) -> str:
    """A remark for a key that may belong to the top of the file, or else nothing."""
    if key not in KEYS:
        return ""
    return f" (for the problem's own {key}, move this above the first [table])"
