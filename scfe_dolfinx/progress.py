"""Saying what long work is doing, for whoever wants to show it.

The work names its phases and prints nothing. A display asks for them, from any thread.
"""

import contextlib
from collections.abc import Iterator

_UNDER_WAY: list[str] = []


@contextlib.contextmanager
def phase(description: str) -> Iterator[None]:
    """Name the work inside, as in "bounding the error of T_base". Phases nest. Not collective."""
    _UNDER_WAY.append(description)
    try:
        yield
    finally:
        _UNDER_WAY.pop()


def phases() -> tuple[str, ...]:
    """The descriptions of this process's phases that are under way, the outermost first."""
    return tuple(_UNDER_WAY)
