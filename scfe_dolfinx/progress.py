"""Saying what long work is doing, for whoever wants to show it.

The work names its phases and prints nothing. A display listens to them.
"""

import contextlib
from collections.abc import Callable, Iterator

type Listener = Callable[[tuple[str, ...]], None]

_UNDER_WAY: list[str] = []
_LISTENERS: list[Listener] = []


@contextlib.contextmanager
def phase(description: str) -> Iterator[None]:
    """Name the work inside, as in "bounding the error of T_base". Phases nest. Not collective."""
    _UNDER_WAY.append(description)
    try:
        _tell()
        yield
    finally:
        _UNDER_WAY.pop()
        _tell()


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Give a function the phases under way, the outermost first, whenever one begins or ends."""
    _LISTENERS.append(listener)
    try:
        yield
    finally:
        _LISTENERS.remove(listener)


def _tell() -> None:
    for listener in _LISTENERS:
        listener(tuple(_UNDER_WAY))
