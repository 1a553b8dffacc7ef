"""The exception for mistakes in what the user gave, and help in telling and wording failures."""

import difflib
import errno
import re
from collections.abc import Iterable, Sequence

PETSC_ERR_MEM = 55  # The code of a `PETSc.Error` for an allocation that failed.
# MUMPS could not allocate in its analysis (-5, -7) or later (-13), or passed a set limit (-19).
MUMPS_OUT_OF_MEMORY = re.compile(r"INFOG\(1\)=-(5|7|13|19)\b")
# What only a message tells: that, and no room for a library or a thread.
_FAILED_ALLOCATION = re.compile(
    f"{MUMPS_OUT_OF_MEMORY.pattern}|failed to map segment|can't start new thread|std::bad_alloc"
)


class InputError(ValueError):
    """A mistake in an argument or a file. The one-line message names it and says what to do."""


def is_lack_of_memory(error: BaseException) -> bool:
    """Whether an error says that memory ran out, in Python, C++, PETSc, MUMPS or the system."""
    if isinstance(error, InputError):  # It may quote any words.
        return False
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or getattr(error, "ierr", None) == PETSC_ERR_MEM
        or bool(_FAILED_ALLOCATION.search(str(error)))
        or (error.__cause__ is not None and is_lack_of_memory(error.__cause__))
    )


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the complaint about a name that does not exist, with the nearest one that does."""
    names = [str(candidate) for candidate in known]
    if not names:
        return f"unknown {kind} {name!r}; there are none"
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    return f"unknown {kind} {name!r}{hint}; choose from {', '.join(names)}"


def enumerated(items: Sequence[str], most: int, kind: str) -> str:
    """Items as "a, b and c". If there are more than `most`, the last entry counts the rest."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more {kind}"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def abridged(names: Sequence[str], most: int) -> str:
    """The first of some names, quoted, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
