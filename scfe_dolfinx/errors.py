"""The exception for mistakes in what the user gave, and help in wording it."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A mistake in an argument or a file. The one-line message names it and says what to do."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the complaint about a name that does not exist, with the nearest one that does."""
    names = [str(candidate) for candidate in known]
    if not names:
        return f"unknown {kind} {name!r}; there are none"
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" (did you mean {folded[nearest[0]]!r}?)" if nearest else ""
    return f"unknown {kind} {name!r}{hint}; choose from {', '.join(names)}"


def abridged(names: Sequence[str], most: int) -> str:
    """The first of some names, quoted, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest
