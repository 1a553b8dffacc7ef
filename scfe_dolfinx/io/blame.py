"""Saying where in which file a mistake lies."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager

from scfe_dolfinx.errors import InputError


@contextmanager
def blame(where: object) -> Iterator[None]:
    """Put `where`, a file or a key, before the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def dotted(table: str, key: str) -> str:
    """The TOML spelling of a key in a table, such as `dirichlet."left side"`."""
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", key)
    return f"{table}.{key if bare else json.dumps(key, ensure_ascii=False)}"


def excerpt(value: object) -> str:
    """A value as a message quotes it: on one line, and cut short if it is long."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]} ..."
