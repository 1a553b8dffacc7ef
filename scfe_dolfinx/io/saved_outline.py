"""The outline of the problem in a saved file. docs/file-format.md describes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfe_dolfinx.io.archive import Array, DamagedError, Reader
from scfe_dolfinx.problem.outline import Outline, Part

_HEADER_FIELDS = "regions", "boundaries", "axes", "distributions", "quantities", "motions"
_INDEX_ARRAYS = "cells", "region", "facets", "boundary"


def stored_outline(outline: Outline, arrays: dict[str, Array]) -> dict[str, Any]:
    """The entry "outline" of the header. Its arrays are added to `arrays`."""
    arrays["outline/x"] = outline.x
    arrays |= {f"outline/{name}": getattr(outline, name).astype(np.int32) for name in _INDEX_ARRAYS}
    return {name: getattr(outline, name) for name in _HEADER_FIELDS}


def read_outline(reader: Reader, entry: Mapping[str, Any], N: int) -> Outline:
    """The outline of a problem with N parameters, from its entry in the header and its arrays."""
    axes, distributions = str(entry["axes"]), list(map(str, entry["distributions"]))
    regions, boundaries = (
        [
            Part(str(name), float(size), tuple(map(str, statements)))
            for name, size, statements in entry[key]
        ]
        for key in ("regions", "boundaries")
    )
    x = reader.array("outline/x", "f", (None, len(axes)))
    cells = reader.array("outline/cells", "i", (None, len(axes) + 1))
    facets = reader.array("outline/facets", "i", (None, len(axes)))
    region = reader.array("outline/region", "i", (len(cells),))
    boundary = reader.array("outline/boundary", "i", (len(facets),))
    links = (cells, len(x)), (facets, len(x)), (region, len(regions)), (boundary, len(boundaries))
    in_range = (0 <= indices.min() <= indices.max() < count for indices, count in links)
    if len(distributions) != N or not all(in_range):
        raise DamagedError("its outline names what does not exist")
    quantities = {name: str(words) for name, words in entry["quantities"].items()}
    words = axes, distributions, quantities, list(map(str, entry.get("motions", [])))
    return Outline(x, cells, region, facets, boundary, regions, boundaries, *words)
