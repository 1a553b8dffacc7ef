"""The complaints of `Problem`, in the keys and the syntax of a problem file."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from scfe_dolfinx.arrays import Ints
from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import dotted
from scfe_dolfinx.io.problem_file.entries import Entry
from scfe_dolfinx.io.problem_file.expression import Value
from scfe_dolfinx.io.problem_file.motions import Motion
from scfe_dolfinx.io.problem_file.piecewise import Piecewise

_PHRASES = {
    "set axisymmetric and": "write axisymmetric = true above the first [table], and",
    ": the tag lies": ": the boundary lies",
}


def in_file_terms(message: str, keys: Mapping[int, str], axes: str) -> str:
    """Reword a message of `Problem`, given the key of each facet tag and the coordinates' names."""
    message = re.sub(r"(?:dirichlet|neumann|robin)\[(\d+)\]", lambda m: keys[int(m[1])], message)
    message = re.sub(r"quantities\[(['\"])(.*?)\1\]", lambda m: dotted("quantities", m[2]), message)
    message = re.sub(r"\bx\[([0-2])\]", lambda m: axes[int(m[1])], message)
    for python, file in _PHRASES.items():
        message = message.replace(python, file)
    return re.sub(r"^msh:", "mesh:", message)


def of_motions(message: str, entries: Sequence[Entry[Motion]]) -> str:
    """Put a complaint about the displacement under the entries whose ranges it would narrow."""
    narrowed = set(re.findall(r"(\w+) within \[", message))
    blamed = [entry for entry in entries if entry.value.symbols & narrowed] or entries
    keys = " and ".join(entry.where for entry in blamed)
    cause = message.removeprefix("displacement: ").replace("it folds", "the motion folds")
    advice = "move the boundaries that are in its way too"
    return f"{keys}: {cause.replace('spread the motion over more of the part', advice)}"


def of_wells(message: str, keys: Mapping[str, str]) -> str:
    """Put a complaint about a well under its entry, given the key for the words of each place."""
    blamed = [key for place, key in keys.items() if place in message]
    return blamed[0] + message.removeprefix("well") if blamed else message


def of_one_entry(message: str, datum: Piecewise, check: Callable[[Value], object]) -> str:
    """Trace a complaint about a whole datum to the entry at fault, by bisection. Collective.

    Args:
        message: What `Problem` said of the datum, in which it sees no regions.
        datum: The datum.
        check: Builds a problem with another value for the datum, and nothing else that is wrong.
    """

    def complaint(kept: Ints) -> str | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                check(datum.only(kept, elsewhere=1.0))  # Every datum may be 1.
        except InputError as error:
            return str(error)
        return None

    suspects = datum.present
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        suspects = first if complaint(first) else second
    if len(suspects) and (cause := complaint(suspects)):
        return f"{datum.entries[suspects[0]].where}:{cause.partition(':')[2]}"
    return message
