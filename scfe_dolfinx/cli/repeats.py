"""Keeping Python from showing a warning that the command prints in its own words."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Hold Python's warnings back, and at the end show those that are not in the yielded list."""
    held: list[tuple[Any, ...]] = []
    sentences: list[str] = []
    # `catch_warnings` would also undo the filters that a problem's script sets.
    show = warnings.showwarning
    warnings.showwarning = lambda *details: held.append(details)
    try:
        yield sentences
    finally:
        warnings.showwarning = show
        for message, *details in held:
            if not any(_says(sentence, str(message)) for sentence in sentences):
                show(message, *details)


def _says(sentence: str, message: str) -> bool:
    """Whether a sentence of ours repeats a Python warning. They name a quantity differently."""
    about = re.fullmatch(r"""The quantity (['"])(.*?)\1( .*)\.""", sentence)
    return sentence == message or bool(about and about[2] in message and message.endswith(about[3]))
