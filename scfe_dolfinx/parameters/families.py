"""Numbered parameters that belong together, such as the modes logK_1, logK_2, ... of a field."""

import re
from collections.abc import Iterable, Mapping

from scfe_dolfinx.parameters.box import Box

_MIN_FAMILY_SIZE = 4  # Fewer parameters than this are as easily read one by one.


def families(box: Box) -> dict[str, list[str]]:
    """The names of unbounded parameters by their stem, where many share it."""
    found: dict[str, list[str]] = {}
    for name, unbounded in zip(box.names, box.unbounded, strict=True):
        if unbounded and (match := re.fullmatch(r"(.+)_[0-9]+", name)):
            found.setdefault(match[1], []).append(name)
    return {stem: names for stem, names in found.items() if len(names) >= _MIN_FAMILY_SIZE}


def summed(first: Mapping[str, float], names: Iterable[str]) -> float:
    """The sum of some first-order Sobol indices, which sampling may have put outside [0, 1]."""
    return min(max(sum(first[name] for name in names), 0.0), 1.0)
